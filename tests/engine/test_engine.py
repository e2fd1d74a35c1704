"""What waits between tasks, on disk or open, and their threads."""

import os
import pickle
import subprocess
import sys
from contextlib import nullcontext

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
from dask.sizeof import sizeof

import xcd
from tests.helpers import noisy, run, write
from xcd.engine.checkpoint import StoredBlock, checkpoint
from xcd.engine.graph import from_array
from xcd.engine.spill import SpillBuffer
from xcd.stats.windows import read_whole


def test_dask_knows_what_a_parked_block_weighs_in_transit():
    kept, message = (SpillBuffer([np.random.default_rng(0).random(count)]) for count in (100_000, 30_000))
    for value in (kept, StoredBlock(kept), StoredBlock(kept, message)):
        assert sizeof(value) == pytest.approx(len(pickle.dumps(value)), rel=0.01)


@pytest.mark.parametrize("halo", [1, 4, 5, 20])
def test_a_halo_within_or_beyond_the_stored_strips(halo):
    values = np.random.default_rng(0).random((2, 101, 90), np.float32)
    field = checkpoint(from_array(da.from_array(values, chunks=(2, (40, 11, 50), (45, 45)))), margin=4)
    corners = lambda a: a[..., : -2 * halo, : -2 * halo] + a[..., 2 * halo :, 2 * halo :]  # noqa: E731
    expected = corners(np.pad(values, ((0, 0), (halo, halo), (halo, halo)), constant_values=np.nan))
    np.testing.assert_array_equal(read_whole(field.map(corners, halo=halo)), expected)


def test_several_outputs_of_a_command_share_one_stored_result(tmp_path, capsys, monkeypatch):
    pair, truth = xcd.simulate_pair(100)
    for name, image in {"a": pair.isel(time=0), "b": pair.isel(time=1), "truth": truth}.items():
        image.cd.to_raster(tmp_path / f"{name}.tif")
    stored = []
    monkeypatch.setattr("xcd.raster.result.checkpoint", lambda *args: stored.append(args) or checkpoint(*args))
    monkeypatch.chdir(tmp_path)
    outputs = "-o", "map.tif", "--polygons", "map.gpkg", "--report", "map.html", "--reference", "truth.tif"
    assert (run(capsys, "detect", "a.tif", "b.tif", *outputs)[0], len(stored)) == (0, 1)


@pytest.mark.parametrize("damaged", [False, True])
def test_a_pass_opens_a_file_once_a_thread_and_leaves_none_open(damaged, tmp_path, monkeypatch):
    source = tmp_path / "a.tif"
    handles = []
    write(source, noisy((600, 600)), compress="deflate")
    if damaged:
        with open(source, "r+b") as file:  # in the middle, where opening does not look
            file.seek(source.stat().st_size // 2)
            file.write(b"\xff" * 20_000)
    lazy = xcd.open_pair(source, source, chunks=100, nodata=np.nan).cd.difference()
    monkeypatch.setattr(
        "xcd.io.gdal.quiet_open", lambda path, **options: handles.append(rasterio.open(path)) or handles[-1]
    )
    with (
        dask.config.set(scheduler="synchronous" if damaged else "threads", num_workers=2),
        pytest.raises(xcd.InputError, match="truncated") if damaged else nullcontext(),
    ):
        lazy.cd.to_raster(tmp_path / "out.tif")
    assert [handle.closed for handle in handles] in ([True], [True, True])


def test_blas_has_one_thread_in_every_task_and_its_own_number_afterwards():
    script = """
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_info
from xcd.engine.threads import one_thread

def count():
    return max((own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"), default=1)

def task():
    with one_thread():
        return count()

before = count()
with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
    print(task(), first.submit(task).result(), second.submit(task).result(), count() == before)
"""
    environment = {**os.environ, "OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "1 1 1 True\n"
