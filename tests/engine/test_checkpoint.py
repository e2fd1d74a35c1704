"""A checkpoint gives any window, and unpacks only what lies under it."""

import numpy as np
import pytest

from xcd.engine import checkpoint, spill
from xcd.engine.field import ArraySource
from xcd.engine.run import stream_windows
from xcd.engine.window import Window

VALUES = np.arange(2 * 70 * 90, dtype=np.float32).reshape(2, 70, 90)


def read(field, window):
    values = {}
    stream_windows("", [field], [window], lambda window, array: array, values.__setitem__)
    return values[window]


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(checkpoint, "TILE", 32)


@pytest.mark.parametrize(("margin", "tile"), [(0, 0), (0, 32), (3, 0), (3, 32)])
@pytest.mark.parametrize("window", [Window(0, 70, 0, 90), Window(20, 66, 31, 33), Window(0, 2, 5, 80)], ids=str)
def test_a_window_is_put_together_from_the_stored_tiles(margin, tile, window):
    stored = checkpoint.checkpoint(ArraySource(VALUES).map(np.negative, tile=tile), margin=margin)
    np.testing.assert_array_equal(read(stored, window), -VALUES[window.within(Window.of((70, 90)))])


def test_one_tile_is_read_without_unpacking_the_block(monkeypatch):
    unpacked = []
    decode = spill.unpack
    monkeypatch.setattr(spill, "unpack", lambda data: unpacked.append(decode(data)) or unpacked[-1])
    read(checkpoint.checkpoint(ArraySource(VALUES)), Window(32, 64, 0, 32))
    assert [part.shape for part in unpacked] == [(2, 32, 32)]


def test_a_block_costs_a_scheduler_one_task():
    blocks = checkpoint.checkpoint(ArraySource(VALUES).map(np.negative)).blocks
    own_tasks = [key for key in blocks.dask.layers[blocks.name] if key[0].startswith("computing")]
    assert len(own_tasks) == blocks.npartitions
