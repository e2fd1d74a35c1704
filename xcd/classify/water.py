"""Classify water in two dates from a signal that is low over it, and grow the flood from sure seeds."""

from dataclasses import astuple, dataclass

import numpy as np

from xcd.engine.field import Field
from xcd.errors import check_float
from xcd.kernels.checks import require
from xcd.kernels.filters import correlate, maximum_filter, trim_halo
from xcd.kernels.growth import grown

CLASSES = ("dry", "flooded", "permanent water", "receded water")
DRY, FLOODED, PERMANENT, RECEDED = range(len(CLASSES))

WITNESS = -1
"""The position of the second witness among the layers."""

REACH = 32
"""How many pixels from a seed the flood may extend."""

SHORE = 2
"""Blur and misregistration draw a rim this wide along earlier water. It is flood only beside flood further out."""

GROUP_RADIUS = 7
GROUP_SHARE = 0.15
"""A group of seeds fills this share of the square of this radius around one of them."""

GAP_RADIUS = 2
"""Banks, hedges and roads up to twice this wide are closed over."""

HALO = REACH + GROUP_RADIUS + SHORE + 2 * GAP_RADIUS


@dataclass(frozen=True)
class WaterRule:
    """Thresholds on layers: the signal before, the signal after, and perhaps a second witness that is low over flood.

    A drop is how far the second date lies under ``gain * before + offset``.
    """

    water_before: float
    water_after: float
    """Under these, each date is water."""
    dry_after: float
    """Above this, earlier water has receded. Below it, it is the same water, roughened or turbid."""
    sure_water: float
    sure_drop: float
    """A seed is under the first, and dropped by the second."""
    least_drop: float | None
    """What the rest of the flood dropped by, where the dates' scales are known well enough to ask that."""
    gain: float = 1.0
    offset: float = 0.0
    witness_of_seeds: float | None = None
    witness_of_flood: float | None = None
    """The second witness is under the first at a seed, and under the second all over the flood."""
    witness_of_receding: float | None = None
    """And above this where water has receded."""
    by_extent: bool = False
    """Where no level is physical, a flood's extent must vouch for it: seeds count in groups, and narrow gaps close."""

    def check(self, has_witness: bool) -> None:
        """Raise ValueError unless all the thresholds are finite, and are for layers that there are."""
        for_witness = (self.witness_of_seeds, self.witness_of_flood, self.witness_of_receding)
        require(has_witness or for_witness == (None, None, None), "there is no second witness")
        for value in astuple(self):
            if not isinstance(value, bool | None):
                check_float("a threshold", value)

    def drop(self, layers: np.ndarray) -> np.ndarray:
        """Measure how far the signal fell from what the first date predicts."""
        before, after = layers[:2]
        return np.float32(self.gain) * before + np.float32(self.offset) - after

    def seeds(self, layers: np.ndarray) -> np.ndarray:
        """Mark the pixels that are flooded beyond doubt."""
        before, after = layers[:2]
        seeds = (after < self.sure_water) & (before >= self.water_before) & (self.drop(layers) > self.sure_drop)
        if self.witness_of_seeds is not None:
            seeds &= layers[WITNESS] < self.witness_of_seeds
        return seeds

    def new_water(self, layers: np.ndarray) -> np.ndarray:
        """Mark the pixels that may be flooded: water after and not before."""
        before, after = layers[:2]
        new = (after < self.water_after) & (before >= self.water_before)
        if self.least_drop is not None:
            new &= self.drop(layers) > self.least_drop
        if self.witness_of_flood is not None:
            new &= layers[WITNESS] < self.witness_of_flood
        return new

    def apply(self, layers: Field) -> Field:
        """Compute two layers: the class, and the drop."""
        return layers.map(_classify, self, halo=HALO, leading_shape=(2,))


def _classify(layers: np.ndarray, rule: WaterRule) -> np.ndarray:
    flooded = _flood(layers, rule)
    flooded = _closed(flooded) if rule.by_extent else trim_halo(flooded, 2 * GAP_RADIUS)
    layers = trim_halo(layers, HALO)
    before, after = layers[:2]
    was_water = before < rule.water_before
    is_water = after < rule.dry_after
    has_receded = was_water & ~is_water
    if rule.witness_of_receding is not None:
        has_receded &= layers[WITNESS] > rule.witness_of_receding

    classes = np.full(before.shape, DRY, np.float32)
    classes[was_water & is_water] = PERMANENT
    classes[has_receded] = RECEDED
    classes[flooded & ~was_water] = FLOODED
    classes[np.isnan(before)] = np.nan
    return np.stack([classes, rule.drop(layers)])


def _flood(layers: np.ndarray, rule: WaterRule) -> np.ndarray:
    """Grow the seeds through the new water away from earlier shores, and then up to those shores."""
    seeds = rule.seeds(layers)
    seeds = _in_groups(seeds) if rule.by_extent else trim_halo(seeds, GROUP_RADIUS)
    was_water = trim_halo(layers[0], GROUP_RADIUS - SHORE) < rule.water_before
    on_shore = maximum_filter(was_water, SHORE)
    new_water = rule.new_water(trim_halo(layers, GROUP_RADIUS))

    flooded = grown(new_water & ~on_shore, seeds, REACH)
    at_shore = maximum_filter(flooded, SHORE) & trim_halo(new_water & on_shore, REACH + SHORE)
    return trim_halo(flooded, SHORE) | at_shore


def _in_groups(seeds: np.ndarray) -> np.ndarray:
    ones = np.ones(2 * GROUP_RADIUS + 1)
    return trim_halo(seeds, GROUP_RADIUS) & (correlate(seeds, ones, ones) > GROUP_SHARE * len(ones) ** 2)


def _closed(flooded: np.ndarray) -> np.ndarray:
    return ~maximum_filter(~maximum_filter(flooded, GAP_RADIUS), GAP_RADIUS)
