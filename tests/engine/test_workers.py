"""What spares a cluster's time: several windows to a task, workers checked once, and memory that is reused."""

import os
import platform
import resource

import dask
import numpy as np
import pytest
from distributed import get_client, get_task_stream

import xcd
from tests.helpers import noisy, write
from xcd.engine import batches
from xcd.engine.checkpoint import checkpoint
from xcd.engine.cluster import running_on
from xcd.engine.graph import from_array
from xcd.engine.persist import persist
from xcd.engine.run import reduce_scene, stream_windows
from xcd.engine.window import Window, chunk_windows

SIDE = 200
CHUNK = 16
"""These give 169 windows, which is no multiple of a batch."""


@pytest.fixture
def values():
    return noisy((SIDE, SIDE)).reshape(1, SIDE, SIDE)


@pytest.fixture
def field(values, tmp_path):
    write(tmp_path / "a.tif", values)
    return field_of(tmp_path / "a.tif")


def field_of(path):
    return from_array(xcd.open_pair(path, path, chunks=CHUNK).image.data)[0]


def windows_of(field):
    return [window for _, window in chunk_windows(field.chunks)]


def listed(window, values):
    return [(window, values)]


def joined(parts):
    return [item for part in parts for item in part]


def assert_each_window_once_with_a_halo_of_two(seen, field, values):
    padded = np.pad(values.astype(field.dtype), ((0, 0), (2, 2), (2, 2)), constant_values=np.nan)
    assert [window for window, _ in seen] == windows_of(field)
    for window, part in seen:
        np.testing.assert_array_equal(part, padded[:, window.top : window.bottom + 4, window.left : window.right + 4])


def test_a_pass_on_a_cluster_sees_each_window_once_with_its_halo_in_few_tasks(cluster, field, values):
    with cluster.as_current(), get_task_stream(cluster) as stream:
        seen = reduce_scene("", [field], listed, joined, halo=2)
    assert_each_window_once_with_a_halo_of_two(seen, field, values)
    assert 0 < len(stream.data) < len(seen) / 4


def test_windows_come_back_from_a_cluster_under_their_own_places(cluster, field, values):
    seen = {}
    with cluster.as_current():
        stream_windows("", [field], field.chunks, lambda window, array: array, seen.__setitem__)
    assert set(seen) == set(windows_of(field))
    for window, part in seen.items():
        np.testing.assert_array_equal(part, values[window.within(Window.of(field.shape))])


def test_a_task_returns_a_bounded_number_of_bytes(field, monkeypatch):
    monkeypatch.setattr(batches, "MOST_BYTES", 3 * CHUNK**2 * field.pixel_bytes)
    assert max(map(len, batches.batched(windows_of(field), [field], threads=2, returned=True))) == 3


def test_a_task_holds_no_more_stored_blocks_than_one_window_needs(field):
    stored = checkpoint(field)
    assert max(map(len, batches.batched(windows_of(field), [stored], threads=2, returned=False))) == 1


def test_neighbours_in_a_row_read_persisted_blocks_and_their_halo_in_one_task(cluster, field, values):
    with cluster.as_current():
        (stored,) = persist(checkpoint(field))
        seen = reduce_scene("", [stored], listed, joined, halo=2)
    assert_each_window_once_with_a_halo_of_two(seen, field, values)
    rows = batches.batched(windows_of(field), [stored], threads=2, returned=False)
    assert [batches.cover(row).shape for row in rows[:-1]] == [(CHUNK, SIDE)] * (SIDE // CHUNK)


def test_a_large_cluster_gets_a_task_for_each_window(field):
    assert max(map(len, batches.batched(windows_of(field), [field], threads=100, returned=False))) == 1


def test_workers_are_asked_once_about_each_file(cluster, field, values, tmp_path, monkeypatch):
    questions = []
    ask = cluster.run
    monkeypatch.setattr(cluster, "run", lambda *args, **options: questions.append(args) or ask(*args, **options))
    write(tmp_path / "b.tif", values)
    counts = []
    with cluster.as_current():
        for source in (field, field, field_of(tmp_path / "b.tif")):
            questions.clear()
            reduce_scene("", [source], listed, joined)
            counts.append(len(questions))
    assert counts[0] > 0
    assert counts[1:] == [0, 1]


@pytest.mark.filterwarnings("error:Sending large graph")
@pytest.mark.parametrize("method", ["optical", "burn", "ob-mmua"])
def test_a_fit_does_not_send_its_sample_to_the_workers(method, cluster, tmp_path):
    simulated, _ = xcd.simulate_pair(200, "optical", change=0.2)
    paths = [tmp_path / "before.tif", tmp_path / "after.tif"]
    for date, path in enumerate(paths):
        simulated.isel(time=date).cd.to_raster(path)
    pair = xcd.open_pair(*paths, band_names=["blue", "swir22", "red", "nir"])
    under_the_sample = {"distributed.admin.large-graph-warning-threshold": simulated.image.nbytes // 4}
    with cluster.as_current(), dask.config.set(under_the_sample):
        model = pair.cd.fit(method)
    assert model.fitted == pair.cd.fit(method).fitted


def test_starting_workers_leaves_this_process_its_threads(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with running_on(workers=1):
        assert "OMP_NUM_THREADS" not in os.environ
        assert list(get_client().run(os.getenv, "OMP_NUM_THREADS").values()) == ["1"]


def new_pages_for_a_second_array(window, values):
    """Count the pages that the system supplies for an array of a megabyte, just after its like was freed."""
    np.ones(2**20, np.uint8)
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    np.ones(2**20, np.uint8)
    return [resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="tunes glibc's allocator")
def test_workers_keep_freed_memory_for_the_next_array(cluster, field):
    with cluster.as_current():
        assert np.median(reduce_scene("", [field], new_pages_for_a_second_array, joined)) == 0
