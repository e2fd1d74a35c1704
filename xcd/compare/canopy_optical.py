"""The loss of a canopy in a vegetation index.

Arrays are reflectance or a ready index as (date, band, ...), in the order of their ``names``.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xcd.classify.outline import graded
from xcd.compare.canopy import (
    BRIGHT_SHARE,
    DENSEST,
    LIKELY_DEVIATIONS,
    LUSH_SHARE,
    SURE_DEVIATIONS,
    LossRule,
    above_seasonal_cover,
    seasonal_limit,
)
from xcd.compare.drift import Drift
from xcd.features.indices import normalized_difference


class VegetationIndex(NamedTuple):
    """An index, and its values on bare ground and on a closed canopy."""

    name: str
    partner: str | None
    """The band whose normalized difference from the near infrared it is."""
    bare: float
    dense: float

    def at(self, share: float) -> float:
        """Give the index a share of the way from bare to dense."""
        return self.bare + self.span(share)

    def span(self, share: float) -> float:
        """Give a share of the difference between dense and bare."""
        return share * (self.dense - self.bare)


VEGETATION_INDICES = (
    VegetationIndex("ndvi", "red", 0.15, 0.85),
    VegetationIndex("nbr", "swir22", 0.0, 0.7),
    VegetationIndex("ndmi", "swir16", -0.15, 0.4),
    VegetationIndex("evi", None, 0.1, 0.55),
    VegetationIndex("savi", None, 0.1, 0.55),
)

# These are shares of the way from bare ground to a closed canopy.
LEAST_VEGETATION = (0.45, 0.75)
BELOW_DENSEST = 0.2
"""Vegetation is at most this much sparser than the scene's densest, within those bounds."""
FRINGE = 0.1
"""Growth may enter vegetation that is sparser by this much."""
TREES = 0.8
SURE_LOSS = (0.3, 0.5)
LIKELY_LOSS = (0.15, 0.3)
LARGE_SEASON = 0.35
LARGEST_SEASON = 0.65
"""A loss of all the vegetation is in doubt from the first, and beyond the second is taken for clearing."""

LEFT_STANDING = 0.6
"""At most this share of a pixel's own cover is left after a sure clearing."""

CLOUD = {"red": 0.35, "nir": 0.42}
"""Bare ground is seldom brighter than this."""

NIR_NOISE = 0.02
WHITE = 0.8
"""Cloud adds at least this share as much to the blue or the green as to the red. Soil is brown, and adds less."""

VISIBLE = ("blue", "green")
SHORT_WAVE = ("swir16", "swir22")

DARKEST_CANOPY_NIR = 0.1
MUDDY_WATER_NIR = 0.16
WATER = {"nir": 0.1, "swir16": 0.06, "swir22": 0.05}
"""Water is darker than this in the near infrared, and in the short-wave infrared too, as char is not."""

NIR_STEP = 0.02
BRIGHTEST_NIR = 0.7
BRIGHTER_THAN_TREES = 1.3
LUSH_NIR = 0.38
"""Crowns shade each other, so grass and crops are brighter than trees in the near infrared."""


def vegetation_index(names: tuple[str, ...]) -> VegetationIndex:
    """Choose the best index that bands of these names allow."""
    return next(index for index in VEGETATION_INDICES if index.name in names or index.partner in names)


def optical_cover(values: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """Compute the vegetation index of both dates."""
    index = vegetation_index(names)
    if index.partner is None or index.name in names:
        return values[:, names.index(index.name)]
    return normalized_difference(values[:, names.index("nir")], values[:, names.index(index.partner)])


def optical_rule(pixels: np.ndarray, names: tuple[str, ...], strictness: float, vegetation: float | None) -> LossRule:
    """Learn the rule from a sample of valid pixels. ``vegetation`` is the user's own least cover, if any."""
    index = vegetation_index(names)
    before, after = optical_cover(pixels, names)
    loss = before - after
    is_learnt = vegetation is None
    if vegetation is None:
        least, most = (index.at(share) for share in LEAST_VEGETATION)
        vegetation = float(np.clip(np.quantile(before, DENSEST) - index.span(BELOW_DENSEST), least, most))
    fringe = vegetation - index.span(FRINGE)

    standing = _standing_vegetation(loss[before >= vegetation], index)
    sure = standing.margin(SURE_DEVIATIONS, *map(index.span, SURE_LOSS))
    likely = standing.margin(LIKELY_DEVIATIONS, *map(index.span, LIKELY_LOSS))
    rule = LossRule(vegetation, fringe, standing, sure * strictness, likely * strictness)
    if not is_learnt:
        return rule

    loss = np.where(_is_bared(pixels, names), loss, 0)
    rule = above_seasonal_cover(before, loss, rule, trees=index.at(TREES), step=index.span(0.03))
    if "nir" not in names:
        return rule
    is_canopy = before >= rule.fringe
    lost = loss - standing.centre > rule.sure
    return replace(rule, brightest=_brightest_trees(pixels[0, names.index("nir"), is_canopy], lost[is_canopy]))


def _standing_vegetation(loss: np.ndarray, index: VegetationIndex) -> Drift:
    """Describe the vegetation that changed least, unless even that lost more than a season takes."""
    standing = Drift.of_least_changed(loss, width=index.span(0.02))
    return standing if standing.centre < index.span(LARGEST_SEASON) else Drift()


def _brightest_trees(nir: np.ndarray, lost: np.ndarray) -> float | None:
    """Find the near infrared above which the loss of vegetation is the season's, if there is any such loss."""
    if not lost.any():
        return None
    grass = BRIGHTER_THAN_TREES * float(np.quantile(nir, 0.1))
    dried = seasonal_limit(nir, lost, np.arange(grass, BRIGHTEST_NIR, NIR_STEP), BRIGHT_SHARE)
    harvested = seasonal_limit(nir, lost, np.arange(max(grass, LUSH_NIR), BRIGHTEST_NIR, NIR_STEP), LUSH_SHARE)
    return min((limit for limit in (dried, harvested) if limit is not None), default=None)


def grade_optical(values: np.ndarray, names: tuple[str, ...], rule: LossRule) -> np.ndarray:
    """Grade each pixel by how like a clearing its change is."""
    index = vegetation_index(names)
    before, after = optical_cover(values, names)
    after = after + np.float32(rule.standing.centre)
    loss = before - after
    bared = _is_bared(values, names)
    if rule.brightest is not None:
        bared &= values[0, names.index("nir")] <= rule.brightest

    mostly_gone = after - index.bare < LEFT_STANDING * (before - index.bare)
    sure = bared & (before >= rule.vegetation) & (loss > rule.sure) & mostly_gone
    likely = bared & (before >= rule.fringe) & (loss > rule.likely)
    return graded(np.isnan(loss), sure=sure, likely=likely)


def _is_bared(values: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """Tell which pixels show ground afterwards, and not the water, shadow or cloud that also lower an index."""
    before = dict(zip(names, values[0]))
    after = dict(zip(names, values[1]))
    if "nir" not in names:
        return after["ndvi"] > 0 if "ndvi" in names else np.ones(values.shape[2:], bool)
    rise = {band: after[band] - before[band] for band in before}
    is_water = np.logical_and.reduce([after[band] < darkest for band, darkest in WATER.items() if band in after])
    is_shaded = np.logical_and.reduce([rise[band] < 0 for band in ("red", *SHORT_WAVE) if band in rise])
    bared = (before["nir"] > DARKEST_CANOPY_NIR) & ~is_water & ~is_shaded
    if "red" in before:
        is_muddy_water = (after["red"] > after["nir"]) & (after["nir"] < MUDDY_WATER_NIR)
        bared &= ~is_muddy_water & ~_is_clouded(after, rise)
    return bared


def _is_clouded(after: dict[str, np.ndarray], rise: dict[str, np.ndarray]) -> np.ndarray:
    """Tell which pixels went under cloud: it is bright, or thin and white, and does not darken the near infrared."""
    signs = [rise[band] > WHITE * rise["red"] for band in VISIBLE if band in rise]
    signs += [rise[band] < rise["red"] for band in SHORT_WAVE if band in rise]
    if not signs:
        signs = [after["nir"] > CLOUD["nir"], rise["nir"] > NIR_NOISE]
    is_thin_cloud = (rise["nir"] > -NIR_NOISE) & np.logical_and.reduce(signs)
    return is_thin_cloud | (after["red"] > CLOUD["red"])


def optical_loss(values: np.ndarray, names: tuple[str, ...], rule: LossRule) -> np.ndarray:
    """Compute the fall of the index, less that of standing vegetation."""
    before, after = optical_cover(values, names)
    return before - after - np.float32(rule.standing.centre)
