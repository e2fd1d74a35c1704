"""Two worker processes against two threads, on the full scene, from files to a file.

The cluster is dask's ``LocalCluster`` with its own settings, and is already running. Each side first maps a small
scene, which loads its modules and kernels. ``XCD_METHODS`` narrows the methods, as in ``XCD_METHODS=sar,gcforest``.
"""

import gc
import os
import sys
import time
from functools import partial
from typing import NamedTuple

import dask
import numpy as np
import rasterio

import xcd
from benchmarks.common import FULL, SCRATCH, fastest, heading, measured, row, simulated_files
from benchmarks.job import mapped
from benchmarks.scale import NAMES, sensor
from xcd.engine.cluster import running_on
from xcd.engine.run import active_client
from xcd.methods import EVENTS

WARM_UP = (1100, 1100)
"""Several chunks, so that both workers get some."""

ENGINES = {"threads": None, "processes": 2}
"""The number of worker processes."""

METHODS = NAMES if "XCD_METHODS" in os.environ else [*EVENTS, *NAMES]
BAND_NAMES = {"flood": "blue,green,red,nir", "burn": "blue,swir22,red,nir", "clearing": "blue,swir22,red,nir"}
"""The simulated files have no SWIR, so their green is read as one: it costs the same."""

TIMED_SECONDS = 5
"""A quick method is run again until so much time has passed, and its best run counts."""

QUICK_SECONDS = 20
ROUNDS_IF_QUICK = 3
"""The engines take turns, since the machine's speed drifts."""


class Run(NamedTuple):
    seconds: float
    peak: float
    """The GB of the largest process."""


def write_map(method: str, shape: tuple[int, int], engine: str) -> None:
    before, after, reference = simulated_files(sensor(method), shape)
    band_names = BAND_NAMES[method].split(",") if method in EVENTS else None
    pair = xcd.open_pair(before, after, band_names=band_names)
    mapped(pair, method, reference).cd.to_raster(SCRATCH / f"{engine}.tif", overwrite=True)


def forget_results() -> None:
    """Wait until the cluster holds nothing of an earlier run, since the next would reuse it."""
    gc.collect()
    client = active_client()
    while client is not None and any(client.has_what().values()):
        time.sleep(0.05)


def time_on(engine: str, method: str) -> None:
    """Print the seconds that a method takes on one engine. This runs in a process of its own."""
    with dask.config.set({"xcd.progress": False, "num_workers": 2}), running_on(ENGINES[engine]):
        write_map(method, WARM_UP, engine)
        start = time.perf_counter()
        runs = []
        while time.perf_counter() - start < TIMED_SECONDS:
            forget_results()
            runs.append(fastest(partial(write_map, method, FULL, engine), 1))
        print(f"seconds {min(runs)}", flush=True)


def both_engines(method: str) -> list[Run]:
    runs = []
    for engine in ENGINES:
        _, peak, printed = measured([sys.executable, "-m", "benchmarks.processes", engine, method])
        runs.append(Run(float(printed.split("seconds ")[-1].split()[0]), peak))
    return runs


def same_maps() -> bool:
    with rasterio.open(SCRATCH / "threads.tif") as threads, rasterio.open(SCRATCH / "processes.tif") as processes:
        return np.array_equal(threads.read(), processes.read())


def main() -> None:
    columns = "method", "threads, s", "processes, s", "ratio", "threads, peak GB", "a process, peak GB", "same map"
    heading(f"{FULL[0]} x {FULL[1]}, fitting included, on two threads and on two workers", *columns)
    for method in METHODS:
        for shape in (WARM_UP, FULL):
            simulated_files(sensor(method), shape)
        rounds = [both_engines(method)]
        while rounds[0][0].seconds < QUICK_SECONDS and len(rounds) < ROUNDS_IF_QUICK:
            rounds.append(both_engines(method))
        threads, processes = map(min, zip(*rounds))
        seconds = (f"{run.seconds:.1f}" for run in (threads, processes))
        peaks = (f"{run.peak:.2f}" for run in (threads, processes))
        row(method, *seconds, f"{processes.seconds / threads.seconds:.2f}", *peaks, same_maps())


if __name__ == "__main__":
    if len(sys.argv) > 1:
        time_on(*sys.argv[1:])
    else:
        main()
