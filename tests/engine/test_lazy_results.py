"""A lazy result is fixed when it is made, and can be computed later by any scheduler."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import xcd
from tests.helpers import image, noisy
from xcd.engine.graph import from_array
from xcd.engine.spill import SpillBuffer
from xcd.stats.windows import read_whole

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")


def changed_pixels(result):
    """As xcd counts them from the fields behind a result, and as they are in its dask array."""
    return int(result.cd.area().pixels.iloc[1]), int((result.change.values == 1).sum())


def loopback_client():
    dashboards = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    return Client(processes=False, n_workers=1, host="127.0.0.1", protocol="tcp", **dashboards)


def test_editing_a_dask_input_does_not_change_the_result():
    pair = image(noisy((2, 1, 40, 40))).chunk()
    result = pair.cd.detect("cva", threshold=30)
    expected = changed_pixels(result)
    pair[1, :, :20] = 500
    assert changed_pixels(result) == expected


def test_reusing_a_buffer_does_not_change_the_pair():
    before, after = noisy((2, 1, 40, 40))
    pair = xcd.open_pair(before, after)
    expected = xcd.open_pair(before.copy(), after.copy()).cd.detect("cva")
    after[:, :20] = 500
    result = pair.cd.detect("cva")
    assert result.attrs["threshold"] == expected.attrs["threshold"]
    assert changed_pixels(result) == changed_pixels(expected)


def test_a_result_outlives_its_client(sar):
    expected = sar[0].cd.detect("sar")
    with loopback_client():
        result = sar[0].chunk(80).cd.detect("sar")
    xr.testing.assert_equal(result.compute(), expected)
    assert changed_pixels(result) == changed_pixels(expected)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_detect_does_not_repeat_what_its_fit_persisted(on_cluster, sar, tmp_path, monkeypatch):
    stored = []
    spill = SpillBuffer.append

    def counted(buffer, values):
        stored.append(values.size)
        spill(buffer, values)

    monkeypatch.setattr(SpillBuffer, "append", counted)
    with loopback_client() if on_cluster else dask.config.set(scheduler="threads"):
        result = sar[0].chunk(80).cd.detect("sar")
        by_the_fit = sum(stored)
        result.cd.to_raster(tmp_path / "change.tif")
    assert sum(stored) == by_the_fit >= result.change.size


@pytest.mark.parametrize("setting", ["pool", "scheduler"])
@pytest.mark.parametrize("processes", [False, True])
def test_any_pool_gives_the_same_values(setting, processes):
    pair = image(noisy((2, 1, 40, 40)))
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) if processes else ThreadPoolExecutor(1)
    with pool, dask.config.set({setting: pool}):
        difference = pair.cd.difference()
    np.testing.assert_array_equal(difference, pair.values[1] - pair.values[0])


def test_two_local_functions_of_one_name_are_two_fields():
    field = from_array(np.ones((4, 4), np.float32))
    doubled = field.map(lambda values: 2 * values)
    tripled = field.map(lambda values: 3 * values)
    np.testing.assert_array_equal(read_whole(doubled.map(np.add, others=[tripled])), 5)
