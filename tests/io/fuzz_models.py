"""Edit model files at random, for longer than the tests do. Linux only.

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) python -m tests.io.fuzz_models EDITS SEED [NAME ...]

It prints each edit that gives neither a map nor an InputError, or that takes too much memory or time.
"""

import os
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from multiprocessing import Value
from pathlib import Path

import dask
import numpy as np
import psutil

from tests.io.estimator_zoo import ZOO
from tests.io.model_edits import estimator_subject, is_refused, method_subject, random_edit, use_model
from xcd.methods import METHODS

SPARE_BYTES = 2**30
SECONDS_PER_EDIT = 20


def edit_of(subject, seed, number):
    return random_edit(np.random.default_rng([seed, number]), subject.archive)


def try_edits(subject, folder, seed, edits, current, refused):
    """In a child process, which a crash or the alarm may end. ``current`` tells its parent where it was."""
    cap = psutil.Process().memory_info().vms + SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    while current.value < edits:
        edit = edit_of(subject, seed, current.value)
        signal.alarm(SECONDS_PER_EDIT)
        try:
            refused.value += is_refused(edit.data, subject.pair, folder)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            print(f"  {current.value} {edit.description}: {error!r:.120} in {place.name}", flush=True)
        current.value += 1


def fuzz(name, folder, seed, edits):
    subject = estimator_subject(ZOO[name], folder, classes=3) if name in ZOO else method_subject(name, folder)
    use_model(subject.archive.with_members({}), subject.pair, folder)  # which also compiles the kernels
    current = Value("i", 0, lock=False)
    refused = Value("i", 0, lock=False)
    while current.value < edits:
        if os.fork() == 0:
            try_edits(subject, folder, seed, edits, current, refused)
            os._exit(0)
        _, status = os.wait()
        if status:
            description = edit_of(subject, seed, current.value).description
            print(f"  {current.value} {description}: ended by {signal.strsignal(os.WTERMSIG(status))}", flush=True)
            current.value += 1
    print(f"{name}: {refused.value} of {edits} refused", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, dask.config.set({"scheduler": "sync", "xcd.progress": False}):
        for name in sys.argv[3:] or [*METHODS, *ZOO]:
            fuzz(name, Path(folder), seed=int(sys.argv[2]), edits=int(sys.argv[1]))
