"""Tiles that share a task give what tiles with tasks of their own give."""

import pickle

import dask
import numpy as np
import pytest
from dask.sizeof import sizeof

import xcd
from tests.helpers import image, noisy
from tests.released import cases
from xcd.stitch.reduction import MOST_BLOCKS

OPERATORS = {
    "segment": lambda pair: pair.cd.segment([8, 20]).segments,
    "objects": lambda pair: pair.cd.segment(15).cd.object_features(value_range=(0, 200)).image,
    "morphology": lambda pair: pair.cd.morphology(radius=2),
    "profiles": lambda pair: pair.cd.attribute_profiles(area=300, std=5),
}


@pytest.mark.parametrize("most_blocks", [12, 1])
@pytest.mark.parametrize("name", OPERATORS)
def test_grouping_the_tiles_does_not_show(name, most_blocks, tile, monkeypatch):
    tile(16)
    pair = image(noisy((2, 1, 70, 83), holes=True)).chunk()
    alone = OPERATORS[name](pair)
    monkeypatch.setattr("xcd.stitch.reduction.MOST_BLOCKS", most_blocks)
    grouped = OPERATORS[name](pair)
    assert len(grouped.data.dask) < len(alone.data.dask) / 2
    np.testing.assert_array_equal(grouped, alone)


def test_a_full_scene_has_a_task_for_each_usual_chunk_and_a_small_one_for_each_tile():
    for side, block_side in ((7700, 1024), (2048, 512)):
        pair, _ = xcd.simulate_pair(side, "optical")
        assert pair.cd.segment(300).segments.data.chunksize == (block_side, block_side)


def test_dask_knows_what_a_block_of_tiles_weighs_in_transit(tile, monkeypatch):
    tile(64)
    monkeypatch.setattr("xcd.stitch.reduction.MOST_BLOCKS", 1)
    graph = dict(image(noisy((128, 128))).chunk().cd.attribute_profiles(area=300).data.dask)
    for stage in ("stored", "block"):
        (key,) = (key for key in graph if key[0].startswith(f"attribute_profiles_{stage}"))
        value = dask.get(graph, key)
        assert sizeof(value) == pytest.approx(len(pickle.dumps(value)), rel=0.05)


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
def test_the_largest_graph_stays_small_on_a_huge_scene(monkeypatch):
    """A 64th of 100,000 by 100,000 pixels, with its tiles grouped as they are there."""
    monkeypatch.setattr("xcd.stitch.reduction.MOST_BLOCKS", MOST_BLOCKS // 64)
    pair, _ = xcd.simulate_pair(12_500, "optical")
    assert len(pair.cd.predict(cases.FOLDER / "87f6ab3" / "ob-mmua.xcd").change.data.dask) < 400_000 / 64
