"""Apply the forests of method "supervised" to a scene."""

from dataclasses import dataclass

import numpy as np

from xcd.classify.calibration import Calibration
from xcd.classify.screening import ScreeningForest
from xcd.engine.field import Field
from xcd.engine.window import Window
from xcd.features.context import EVIDENCE, REACH, tile_features, tiles_of
from xcd.kernels.checks import require
from xcd.kernels.filters import gaussian_taps, smooth, trim_halo
from xcd.kernels.trees import Trees

_TAPS = gaussian_taps(0.6)
"""A light blur of the votes, against the grain of a small forest."""

_BLUR_REACH = len(_TAPS) // 2
HALO = REACH + _BLUR_REACH


@dataclass(frozen=True)
class ChangeForest:
    """A calibrated forest that finds change, and another that tells its kinds apart, if there are several."""

    trees: ScreeningForest
    calibration: Calibration
    threshold: float
    kinds: Trees | None
    codes: np.ndarray
    """The class of each kind."""

    def check(self, features: int) -> None:
        require(0 <= self.threshold <= 1, "the threshold is not a probability")
        require(self.codes[0] > 0, "unchanged is not a kind of change")
        self.trees.check(features)
        self.calibration.check()
        if self.kinds is not None:
            self.kinds.check(features=features, classes=len(self.codes))


def map_change(planes: Field, forest: ChangeForest) -> Field:
    """Compute two layers from the base planes: each pixel's class, and its probability of any change."""
    return planes.map(_map_block, forest, halo=HALO, leading_shape=(2,))


def _map_block(planes: np.ndarray, forest: ChangeForest) -> np.ndarray:
    valid = ~np.isnan(trim_halo(planes[0], HALO))
    layers = np.full((2, *valid.shape), np.nan, np.float32)
    for tile in tiles_of(valid.shape):
        place = tile.within(Window.of(valid.shape))
        if valid[place].any():
            with_halo = planes[:, tile.top : tile.bottom + 2 * HALO, tile.left : tile.right + 2 * HALO]
            layers[place] = _map_tile(with_halo, forest)
    return layers


def _map_tile(planes: np.ndarray, forest: ChangeForest) -> np.ndarray:
    features = tile_features(planes)
    evidence = trim_halo(planes[EVIDENCE], REACH)
    pixels = np.flatnonzero(~np.isnan(evidence))
    votes = np.full(evidence.size, np.nan, np.float32)
    votes[pixels] = forest.trees.votes_of_planes(features, pixels)

    votes = smooth(votes.reshape(evidence.shape), _TAPS)
    probability = forest.calibration.probability(votes, trim_halo(evidence, _BLUR_REACH))
    changed = probability > np.float32(forest.threshold)

    classes = np.where(np.isnan(probability), np.float32(np.nan), np.float32(0))
    if forest.kinds is None:
        classes[changed] = forest.codes[0]
    else:
        changed_pixels = np.flatnonzero(np.pad(changed, _BLUR_REACH))
        classes[changed] = forest.codes[forest.kinds.of_planes(features, changed_pixels).argmax(axis=0)]
    return np.stack([classes, probability])
