"""How much a pixel's change looks like the loss of a canopy.

"Cover" is whatever stands for the amount of vegetation: an index, or radar backscatter in dB. Its fall is the "loss".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xcd.classify.outline import graded
from xcd.compare.drift import Drift
from xcd.errors import check_float
from xcd.features.indices import normalized_difference
from xcd.kernels.filters import gaussian_radius, gaussian_taps, maximum_filter, smooth, trim_halo

SURE_DEVIATIONS = 4.0
LIKELY_DEVIATIONS = 2.0
"""How far a sure and a likely loss lie above that of standing vegetation."""

DENSEST = 0.9
"""The quantile of the first date's cover that stands for the scene's densest vegetation."""


@dataclass(frozen=True)
class LossRule:
    """What counts as vegetation in one scene, and as its loss."""

    vegetation: float
    """The least cover before."""
    standing: Drift
    """The loss of vegetation that was not cleared."""
    sure: float
    likely: float
    """The least loss beyond that, for a seed and for growth."""
    water: float | None = None
    """For radar: ground that is darker afterwards is flooded."""
    brightest: float | None = None
    """The brightest that a canopy is: its backscatter, or its reflectance in the near infrared."""

    def check(self) -> None:
        """Raise a ValueError unless this rule, read from a file, could have been learnt."""
        self.standing.check()
        check_float("the cover of vegetation", self.vegetation)
        check_float("a sure loss", self.sure, 0, above=True)
        check_float("a likely loss", self.likely, 0, above=True)


# Optical images. Arrays are reflectance or a ready index as (date, band, ...), in the order of their ``names``.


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
EDGE_OF_VEGETATION = 0.1
"""Growth may enter vegetation that is sparser by this much."""
SURE_LOSS = (0.3, 0.5)
LIKELY_LOSS = (0.15, 0.3)
LARGEST_SEASON = 0.35

LEFT_STANDING = 0.6
"""At most this share of a pixel's own cover is left after a sure clearing."""

CLOUD_RED = 0.35
DARKEST_CANOPY_NIR = 0.1
WATER = {"nir": 0.1, "swir16": 0.06, "swir22": 0.05}
"""Water is darker than this in the near infrared, and in the short-wave infrared too, as char is not."""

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
    is_canopy = before >= vegetation

    brightest = None
    if is_learnt and "nir" in names and is_canopy.any():
        nir = pixels[0, names.index("nir")]
        brightest = _brightest_trees(nir[is_canopy], loss[is_canopy], index)
        if brightest is not None:
            is_canopy &= nir <= brightest

    standing = _standing_vegetation(loss[is_canopy], index)
    sure = standing.margin(SURE_DEVIATIONS, *map(index.span, SURE_LOSS))
    likely = standing.margin(LIKELY_DEVIATIONS, *map(index.span, LIKELY_LOSS))
    return LossRule(vegetation, standing, sure * strictness, likely * strictness, brightest=brightest)


def _standing_vegetation(loss: np.ndarray, index: VegetationIndex) -> Drift:
    """Describe the vegetation that changed least. If even that lost more than a season takes, the rest is real."""
    standing = Drift.of_least_changed(loss, width=index.span(0.02))
    largest = index.span(LARGEST_SEASON)
    return standing if standing.centre < largest else Drift(largest, 0.0)


def _brightest_trees(nir: np.ndarray, loss: np.ndarray, index: VegetationIndex) -> float | None:
    """Find the near infrared above which vegetation is grass that dried, or crops that were harvested.

    Clearing takes dark canopies as well as bright ones. A loss that keeps to the bright ones, and takes much of them,
    is the season's. None if there is no such loss.
    """
    trees = float(np.quantile(nir, 0.1))
    is_dark = nir <= np.quantile(nir, 0.2)
    lost = loss - _standing_vegetation(loss[is_dark], index).centre > index.span(SURE_LOSS[0])
    lost_of_dark = lost[is_dark].mean()

    grass = BRIGHTER_THAN_TREES * trees
    crops = max(grass, LUSH_NIR)
    for limit, telling_share in ((grass, 0.5), (crops, 0.1)):
        is_bright = nir > limit
        if is_bright.mean() > 0.02 and lost[is_bright].mean() > max(telling_share, 2 * lost_of_dark):
            return limit
    return None


def grade_optical(values: np.ndarray, names: tuple[str, ...], rule: LossRule) -> np.ndarray:
    """Grade each pixel by how like a clearing its change is."""
    index = vegetation_index(names)
    before, after = optical_cover(values, names)
    after = after + np.float32(rule.standing.centre)
    loss = before - after
    bared = _is_bared(dict(zip(names, values[0])), dict(zip(names, values[1])), index)
    if rule.brightest is not None:
        bared &= values[0, names.index("nir")] <= rule.brightest

    mostly_gone = after - index.bare < LEFT_STANDING * (before - index.bare)
    sure = bared & (before >= rule.vegetation) & (loss > rule.sure) & mostly_gone
    likely = bared & (before >= rule.vegetation - index.span(EDGE_OF_VEGETATION)) & (loss > rule.likely)
    return graded(np.isnan(loss), sure=sure, likely=likely)


def _is_bared(before: dict[str, np.ndarray], after: dict[str, np.ndarray], index: VegetationIndex) -> np.ndarray:
    """Tell which pixels show ground afterwards, and not the water, shadow or cloud that also lower an index."""
    if "nir" not in before:
        return after[index.name] > (0 if index.name == "ndvi" else -np.inf)
    others = [band for band in before if band != "nir"]
    infrareds = [band for band in before if band in WATER]
    is_water = np.logical_and.reduce([after[band] < WATER[band] for band in infrareds])
    is_shaded = np.logical_and.reduce([after[band] < before[band] for band in others])
    bared = (before["nir"] > DARKEST_CANOPY_NIR) & ~is_water & ~is_shaded
    if "red" in before:
        bared &= (after["red"] < CLOUD_RED) & (after["red"] < after["nir"])
        # Thin cloud adds more to the visible than to the short-wave infrared, and soil does not.
        for band in infrareds[1:]:
            bared &= after[band] - before[band] > 0.5 * (after["red"] - before["red"])
    return bared


def optical_loss(values: np.ndarray, names: tuple[str, ...], rule: LossRule) -> np.ndarray:
    """Compute the fall of the index, less that of standing vegetation."""
    before, after = optical_cover(values, names)
    return before - after - np.float32(rule.standing.centre)


# Radar. Arrays are cover in dB as (date, ...).

FOREST_DB = {"copolar": (-13.0, -9.5), "crosspolar": (-19.5, -16.0), "unknown": (-19.5, -9.5)}
BELOW_DENSEST_DB = 3.0
"""Vegetation is at most this much darker than the scene's brightest; in calibrated values, within those bounds."""

EDGE_OF_VEGETATION_DB = 1.0
SURE_LOSS_DB = 1.8
LIKELY_LOSS_DB = 0.9
LARGEST_SEASON_DB = 2.5

BUILDING_DB = 0.0
BRIGHTEST_WATER_DB = -17.0
WATER_BELOW_DENSEST_DB = 10.0

RESIDUAL_SPECKLE_DB = 0.45
BLURS = (0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6)
"""The least of these Gaussians, in pixels, is used that leaves no more speckle than that in the loss."""


def radar_cover(decibels: np.ndarray, gain: float = 1.0) -> np.ndarray:
    """Average the polarisations of (date, band, ...), whose speckle is independent. Both dates miss the same pixels."""
    bands = decibels.swapaxes(0, 1)
    cover = sum(bands) * np.float32(gain / len(bands))
    return np.where(np.isnan(cover).any(axis=0), np.float32(np.nan), cover)


def blur_for_speckle(cover: np.ndarray) -> float:
    """Choose the Gaussian by trial, since speckle that filters or resampling have correlated falls more slowly."""
    loss = cover[0] - cover[1]
    for sigma in BLURS:
        blurred = smooth(np.pad(loss, gaussian_radius(sigma), constant_values=np.nan), gaussian_taps(sigma))
        lag = gaussian_radius(sigma) + 1
        steps = (blurred[::2, lag:] - blurred[::2, :-lag]).ravel()
        if Drift.of(steps[np.isfinite(steps)]).spread / np.sqrt(2) <= RESIDUAL_SPECKLE_DB:
            break
    return sigma


def forest_bounds(polarisations: list[str | None]) -> tuple[float, float]:
    """Find the bounds on the darkest vegetation in the mean of calibrated bands."""
    kinds = {"VV": "copolar", "HH": "copolar", "VH": "crosspolar", "HV": "crosspolar"}
    least, most = np.mean([FOREST_DB[kinds.get(name or "", "unknown")] for name in polarisations], axis=0)
    return float(least), float(most)


def radar_rule(
    pixels: np.ndarray, bounds: tuple[float, float] | None, strictness: float, vegetation: float | None
) -> LossRule:
    """Learn the rule from valid pixels of blurred cover. Values that are not calibrated have no ``bounds``."""
    before, after = pixels
    densest = float(np.quantile(before, DENSEST))
    if vegetation is None:
        vegetation = float(np.clip(densest - BELOW_DENSEST_DB, *(bounds or (-np.inf, np.inf))))
    loss = (before - after)[before >= vegetation]

    # Without calibration, no change need not be 0 dB: standing vegetation is then what lost least of all.
    no_change = 0.0 if bounds or not loss.size else float(np.quantile(loss, 0.1))
    standing = Drift.of_least_changed(loss - no_change, width=0.15)
    standing = replace(standing, centre=standing.centre + no_change)

    sure = standing.margin(SURE_DEVIATIONS, SURE_LOSS_DB) * strictness
    likely = standing.margin(LIKELY_DEVIATIONS, LIKELY_LOSS_DB) * strictness
    water = densest - WATER_BELOW_DENSEST_DB
    if bounds is None:
        return LossRule(vegetation, standing, sure, likely, water - standing.centre)
    return LossRule(vegetation, standing, sure, likely, min(water, BRIGHTEST_WATER_DB), BUILDING_DB)


def radar_loss(cover: np.ndarray, rule: LossRule) -> np.ndarray:
    """Compute the fall in dB, less that of standing vegetation."""
    return cover[0] - cover[1] - np.float32(rule.standing.centre)


def grade_radar(cover: np.ndarray, rule: LossRule, halo: int) -> np.ndarray:
    """Grade each pixel of blurred cover by how like a clearing its change is. The blur reaches ``halo`` pixels."""
    wide_loss = radar_loss(cover, rule)
    loss = trim_halo(wide_loss, halo)
    before = trim_halo(cover[0], halo)

    # The blur turns the shore of a new flood into a rim of moderate loss.
    is_new_water = (cover[1] < rule.water) & (wide_loss > rule.sure)
    possible = ~maximum_filter(is_new_water, halo)
    if rule.brightest is not None:
        possible &= before < rule.brightest

    # A blurred edge lies where the loss is half of that inside. Noise lifts the greatest nearby loss above that.
    inside = maximum_filter(wide_loss, halo) - np.float32(rule.standing.spread)
    possible &= loss > inside / 2

    sure = possible & (before >= rule.vegetation) & (loss > rule.sure)
    likely = possible & (before >= rule.vegetation - EDGE_OF_VEGETATION_DB) & (loss > rule.likely)
    return graded(np.isnan(loss), sure=sure, likely=likely)
