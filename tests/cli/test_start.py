"""What keeps a small job short: the command imports, compiles and searches for garbage no more than it must."""

import json
import os
import subprocess
import sys

import dask
import pytest

import xcd
from xcd.cli import flags

COMMAND = """
import gc, json, sys, weakref
from numba.core import event
from xcd.cli import main

class Cycle:
    def __init__(self):
        self.itself = self

with event.install_recorder("numba:compile") as compilations:
    main()
searched = len(gc.get_objects())
gc.collect()
cycle = weakref.ref(Cycle())
gc.collect()
print(json.dumps({
    "modules": list(sys.modules),
    "compiled": [started.data["dispatcher"].py_func.__module__ for _, started in compilations.buffer],
    "searched": searched,
    "exempt": gc.get_freeze_count(),
    "collects": cycle() is None,
}))
"""


def detect_in_new_process(folder):
    """Run the command on a folder's pair, with the kernels that the folder holds, and report on its process."""
    command = [sys.executable, "-c", COMMAND, "detect", "0.tif", "1.tif", "-o", "change.tif", "--overwrite"]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder)}
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def write_pair(folder, sensor):
    pair, _ = xcd.simulate_pair(256, sensor)
    for date in (0, 1):
        pair.isel(time=date).cd.to_raster(folder / f"{date}.tif")


@pytest.fixture(scope="module")
def radar_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("radar")
    write_pair(folder, "sar")
    return {"first": detect_in_new_process(folder), "second": detect_in_new_process(folder)}


def test_a_radar_job_imports_no_library_that_it_does_not_use(radar_runs):
    modules = set(radar_runs["first"]["modules"])
    assert "sklearn.ensemble" in modules
    assert modules & {"distributed", "geopandas", "matplotlib", "skops", "torch", "zarr"} == set()


def test_an_optical_job_does_not_import_scikit_learn(tmp_path):
    write_pair(tmp_path, "optical")
    modules = set(detect_in_new_process(tmp_path)["modules"])
    assert "xcd.methods.optical" in modules
    assert modules & {"distributed", "scipy.stats", "sklearn"} == set()


def test_a_radar_job_compiles_none_of_numbas_costly_array_functions(radar_runs):
    """``np.where`` in a kernel takes seconds to compile. So does copying to a slice, for the text of its error."""
    compiled = set(radar_runs["first"]["compiled"])
    assert {"xcd.kernels.nlmeans", "xcd.kernels.trees"} <= compiled
    assert compiled & {"numba.np.arraymath", "numba.cpython.unicode"} == set()


def test_cached_kernels_load_without_the_compilers_tables(radar_runs):
    assert radar_runs["second"]["compiled"] == []
    assert "numba.np.arraymath" in radar_runs["first"]["modules"]
    assert "numba.np.arraymath" not in radar_runs["second"]["modules"]


def test_the_collector_leaves_out_the_libraries_and_still_collects(radar_runs):
    run = radar_runs["second"]
    assert run["searched"] < run["exempt"] / 4
    assert run["collects"]


def test_a_scheduler_that_the_user_chose_stays(monkeypatch):
    monkeypatch.delitem(sys.modules, "distributed", raising=False)
    with dask.config.set(scheduler="synchronous"), flags.without_cluster():
        assert dask.config.get("scheduler") == "synchronous"
