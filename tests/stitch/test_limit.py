"""Joins are bounded by the boundary where that can be done, and refused early where it cannot."""

import dask
import numpy as np
import pytest
from skimage.morphology import disk, erosion, reconstruction

import xcd
from tests.helpers import image
from xcd.stitch import limit, reduction

SIDE = 256
ROWS, COLS = np.indices((SIDE, SIDE))
NOISE = np.random.default_rng(0).random((SIDE, SIDE), np.float32)
RAMP = (ROWS**2 + COLS**2).astype(np.float32) / 100
CHESSBOARD = 1 + (ROWS + COLS) % 2


def features_of_single_pixels(levels):
    segmented = image(CHESSBOARD).to_dataset(name="image").assign(segments=image(CHESSBOARD.astype(np.uint32)))
    return segmented.chunk().cd.object_features(levels=levels, value_range=(0, 2)).image


WORST_AND_CURED = {
    "levels=256": [
        lambda: image(NOISE).chunk().cd.attribute_profiles(std=0.1),
        lambda: image(NOISE).chunk().cd.attribute_profiles(std=0.1, levels=256),
    ],
    "a smaller scale": [
        lambda: image(RAMP).chunk().cd.segment(1000).segments,
        lambda: image(RAMP).chunk().cd.segment(1).segments,
    ],
    "fewer levels": [lambda: features_of_single_pixels(32), lambda: features_of_single_pixels(4)],
}


@pytest.fixture
def joins(tile, monkeypatch):
    """The side of each join, and the bytes of its borders."""
    tile(32)
    seen = []
    check = limit.JoinLimit.check

    def noted(self, borders, window, cure):
        seen.append((max(window.shape), limit._array_bytes(borders)))
        check(self, borders, window, cure)

    monkeypatch.setattr(reduction.JoinLimit, "check", noted)
    with dask.config.set(scheduler="synchronous"):
        yield seen


@pytest.mark.parametrize("cure", WORST_AND_CURED)
def test_a_join_too_large_is_refused_early_and_its_cure_works(cure, joins):
    worst, cured = WORST_AND_CURED[cure]
    with dask.config.set({limit.SETTING: "5MB"}):
        with pytest.raises(xcd.InputError, match=f"above the limit of 5 MB: give.*{cure}.*bounds=.*xcd.join-memory"):
            worst().compute()
        assert max(side for side, _ in joins) < SIDE
        assert cured().compute().notnull().all()


def test_a_small_worker_lowers_the_limit_unless_the_user_set_it(monkeypatch):
    assert limit.JoinLimit.configured("", (8000, 8000)).allowed() == 2e9
    assert limit.JoinLimit.configured("", (10, 100_000)).allowed() == 4e9
    monkeypatch.setattr(limit, "worker_memory_limit", lambda: 10**9)
    assert limit.JoinLimit.configured("", (8000, 8000)).allowed() == 1e9
    with dask.config.set({limit.SETTING: "8GB"}):
        assert limit.JoinLimit.configured("", (8000, 8000)).allowed() == 8e9


def test_an_unreadable_limit_is_named():
    with dask.config.set({limit.SETTING: "plenty"}), pytest.raises(xcd.InputError, match="write it like 8GB"):
        image(NOISE).cd.morphology()


def test_reconstruction_of_one_net_over_the_scene_hands_up_only_its_skeleton(joins):
    net = np.where((ROWS % 2 == 0) | (COLS % 2 == 0), 1 + NOISE, 0).astype(np.float32)
    net[200:210, 30:40] = 1.6  # the one place where the disc fits
    opened = image(net).cd.morphology(radius=2, operations="opening")
    expected = reconstruction(erosion(net, disk(2), mode="ignore"), net)
    np.testing.assert_array_equal(opened.squeeze(), expected)
    _, size = max(joins)
    assert size < 4 * SIDE * 64  # for each pixel on a seam, two nodes and its place
