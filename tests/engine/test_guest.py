"""xcd is a good guest: it cleans up after itself, and leaves settings as it found them."""

import copy
import os
import signal
import subprocess
import sys

import dask
import numpy as np
import pytest

import xcd
from xcd.engine.cluster import running_on
from xcd.engine.spill import SpillBuffer

HOLDING_SCRATCH = """
import sys
import numpy as np
from xcd.engine.checkpoint import checkpoint
from xcd.engine.graph import from_array
from xcd.engine.persist import persist

stored = persist(checkpoint(from_array(np.random.default_rng(0).random((100, 100)))))
print("stored", flush=True)
sys.stdin.read()
"""

ONE_KERNEL = """
from xcd.kernels.jit import kernel

@kernel
def doubled(number):
    return 2 * number

print(doubled(21), sum(doubled.stats.cache_hits.values()))
"""


def large_buffer():
    return SpillBuffer([np.random.default_rng(0).random(10_000)])


@pytest.fixture
def other_run(tmp_path):
    """Another process, which holds scratch files in ``tmp_path`` until it is ended."""
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDING_SCRATCH], env=environment, text=True, **pipes) as process:
        assert process.stdout.readline() == "stored\n"
        assert list(tmp_path.rglob("*.spill"))
        yield process


def test_a_missing_scratch_folder_is_made_and_left_empty(tmp_path):
    folder = tmp_path / "not" / "yet"
    with dask.config.set({"temporary-directory": str(folder)}):
        buffer = large_buffer()
    assert len(list(folder.rglob("*.spill"))) == 1
    del buffer
    assert list(folder.iterdir()) == []


def test_an_unusable_scratch_folder_names_the_setting_that_chose_it(tmp_path):
    (tmp_path / "file").touch()
    with (
        dask.config.set({"temporary-directory": str(tmp_path / "file" / "below")}),
        pytest.raises(OSError, match="set dask's temporary-directory"),
    ):
        large_buffer()


def test_sigterm_removes_the_scratch_files_and_still_ends_the_process(other_run, tmp_path):
    other_run.terminate()
    assert other_run.wait() == -signal.SIGTERM
    assert list(tmp_path.iterdir()) == []


def test_the_files_of_a_dead_run_are_cleared_and_those_of_a_live_one_are_not(other_run, tmp_path):
    theirs = set(tmp_path.rglob("*"))
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        large_buffer()
        assert set(tmp_path.rglob("*")) == theirs
        other_run.kill()
        other_run.wait()
        assert set(tmp_path.rglob("*")) == theirs
        large_buffer()
    assert list(tmp_path.iterdir()) == []


def test_a_programs_own_sigterm_handler_stays(sar):
    earlier = signal.signal(signal.SIGTERM, print)
    try:
        sar[0].cd.detect("sar")
        assert signal.getsignal(signal.SIGTERM) is print
    finally:
        signal.signal(signal.SIGTERM, earlier)


def test_dasks_settings_and_the_environment_stay_as_they_were(tmp_path):
    import distributed  # noqa: F401  (it adds its own defaults to dask's settings)

    settings = copy.deepcopy(dask.config.config)
    environment = dict(os.environ)
    with running_on(workers=1):
        xcd.simulate_pair(64)[0].cd.difference().cd.to_raster(tmp_path / "difference.tif")
    routes = "distributed.scheduler.http.routes"  # a scheduler without bokeh adds one by itself
    dask.config.get(routes)[:] = dask.config.get(routes, config=settings)
    assert dask.config.config == settings
    assert dict(os.environ) == environment


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_a_damaged_numba_cache_is_mended(damaged, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(ONE_KERNEL)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}

    def answer_and_cache_hits():
        return subprocess.check_output([sys.executable, script], env=environment, text=True).split()

    answer_and_cache_hits()
    for path in tmp_path.rglob(damaged):
        path.write_bytes(path.read_bytes()[:40])
    assert answer_and_cache_hits() == ["42", "0"]
    assert answer_and_cache_hits() == ["42", "1"]
