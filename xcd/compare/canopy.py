"""How much a pixel's change looks like the loss of a canopy.

"Cover" is whatever stands for the amount of vegetation: an index, or radar backscatter in dB. Its fall is the "loss".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xcd.classify.outline import graded
from xcd.compare.drift import LEAST_SHARE, Drift
from xcd.errors import check_float
from xcd.features.indices import normalized_difference
from xcd.kernels.filters import maximum_filter, trim_halo
from xcd.kernels.populations import populations

SURE_DEVIATIONS = 4.0
LIKELY_DEVIATIONS = 2.0
"""How far a sure and a likely loss lie above that of standing vegetation."""

SPARSE_SHARE = 0.33
BRIGHT_SHARE = 0.5
LUSH_SHARE = 0.15
"""How much of the vegetation that is sparser or brighter than trees, or lush, must be lost to show a season."""

MORE_THAN_TREES = 3.0
"""And how many times as much as of the trees."""

ALL = 0.95
MOST_LIKE_TREES = 0.25
FEWEST_PIXELS = 100

DENSEST = 0.9
"""The quantile of the first date's cover that stands for the scene's densest vegetation."""


@dataclass(frozen=True)
class LossRule:
    """What counts as vegetation in one scene, and as its loss."""

    vegetation: float
    fringe: float
    """The least cover before, for a seed and for growth."""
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
        check_float("the cover of its fringe", self.fringe)
        check_float("a sure loss", self.sure, 0, above=True)
        check_float("a likely loss", self.likely, 0, above=True)


def seasonal_limit(unlike_trees: np.ndarray, lost: np.ndarray, limits: np.ndarray, share: float) -> float | None:
    """Find where vegetation begins whose loss is the season's: grass that dried, or crops that were harvested.

    Clearing takes the ground that is most like trees, and the season spares it. So a loss is the season's if it keeps
    to other vegetation, and takes much of that.

    Parameters
    ----------
    unlike_trees
        For each pixel of vegetation, a measure that is lowest for trees.
    lost
        Which of the pixels lost their cover.
    limits
        The values of the measure to try, evenly spaced and rising.
    share
        How much must be lost beyond a limit, and also just beyond it.

    Returns
    -------
    float or None
        The lowest such limit, less a step for safety.
    """
    if len(limits) < 2 or not lost.any():
        return None
    step = limits[1] - limits[0]
    lost_of_trees = lost[unlike_trees <= np.quantile(unlike_trees, MOST_LIKE_TREES)].mean()
    telling = max(share, MORE_THAN_TREES * lost_of_trees)
    for limit in limits:
        beyond = unlike_trees > limit
        just_beyond = beyond & (unlike_trees <= limit + step)
        if just_beyond.sum() >= FEWEST_PIXELS and min(lost[beyond].mean(), lost[just_beyond].mean()) > telling:
            return float(limit - step)
    return None


def above_seasonal_cover(before: np.ndarray, loss: np.ndarray, rule: LossRule, trees: float, step: float) -> LossRule:
    """Raise the cover that counts as vegetation above what the season took, but not far above that of ``trees``."""
    is_vegetation = before >= rule.fringe
    if not is_vegetation.any():
        return rule
    cover = before[is_vegetation]
    lost = loss[is_vegetation] - rule.standing.centre > rule.likely
    highest = min(trees, float(np.median(cover)))
    limit = seasonal_limit(-cover, lost, np.arange(-highest, -rule.fringe, step), SPARSE_SHARE)
    if limit is not None:
        return replace(rule, vegetation=max(rule.vegetation, step - limit), fringe=-limit)

    # Where many trees were lost too, only a sparser population of its own that was lost whole shows the season.
    for population in reversed(populations(cover, step / 2)):
        members = population.holds(cover)
        is_sparse = population.centre < trees and population.high < np.median(cover)
        if is_sparse and members.sum() >= FEWEST_PIXELS and lost[members].mean() > ALL:
            return replace(rule, vegetation=max(rule.vegetation, population.high), fringe=population.high)
    return rule


def lost_throughout(cover: np.ndarray, rule: LossRule, large: float) -> bool:
    """Tell whether what is taken for standing vegetation, or else nearly all vegetation, had a large loss."""
    before, after = cover
    loss = (before - after)[before >= rule.vegetation]
    return rule.standing.centre > large or bool(loss.size and np.quantile(loss, LEAST_SHARE) > large)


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


# Radar. Arrays are cover in dB as (date, ...).

FOREST_DB = {"copolar": (-13.0, -9.5), "crosspolar": (-19.5, -16.0), "unknown": (-19.5, -9.5)}
BELOW_DENSEST_DB = 2.5
"""Vegetation is at most this much darker than the scene's brightest; in calibrated values, within those bounds."""

FRINGE_DB = 1.0
SURE_LOSS_DB = 2.0
LIKELY_LOSS_DB = 0.9
"""The least loss, however quiet the scene. Rain and drought alone move whole scenes by as much as the first."""

BUILDING_DB = 0.0
BRIGHTEST_WATER_DB = -17.0
WATER_BELOW_DENSEST_DB = 10.0

RESIDUAL_SPECKLE_DB = 0.45
BLUR_BOUNDS = (0.7, 4.5)
"""A Gaussian within these bounds, in pixels, is to leave no more speckle than that in the loss."""

SPECKLE_LAG = 4
"""Filters and resampling correlate the speckle of nearer pixels."""


def radar_cover(decibels: np.ndarray, gain: float = 1.0) -> np.ndarray:
    """Average the polarisations of (date, band, ...), whose speckle is independent. Both dates miss the same pixels."""
    bands = decibels.swapaxes(0, 1)
    cover = sum(bands) * np.float32(gain / len(bands))
    return np.where(np.isnan(cover).any(axis=0), np.float32(np.nan), cover)


def blur_for_speckle(cover: np.ndarray) -> float:
    """Choose the Gaussian from the variogram of the loss, which gives the strength of the speckle and its grain."""
    loss = cover[0] - cover[1]
    semivariances = []
    for lag in range(1, SPECKLE_LAG + 1):
        steps = (loss[::2, lag:] - loss[::2, :-lag]).ravel()
        semivariances.append(Drift.of(steps[np.isfinite(steps)]).spread ** 2 / 2)
    variance = max(*semivariances, RESIDUAL_SPECKLE_DB**2)
    correlations = 1 - np.array(semivariances) / variance
    grain = (1 + 2 * correlations.sum()) ** 2  # the pixels that share one draw of the speckle

    # A Gaussian averages 4 π σ² pixels.
    draws = variance / RESIDUAL_SPECKLE_DB**2
    sigma = np.sqrt(grain * (draws - 1) / (4 * np.pi))
    return round(float(np.clip(sigma, *BLUR_BOUNDS)), 1)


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
    is_learnt = vegetation is None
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
    rule = LossRule(vegetation, vegetation - FRINGE_DB, standing, sure, likely, water - standing.centre)
    if bounds is None:
        return rule
    rule = replace(rule, water=min(water, BRIGHTEST_WATER_DB), brightest=BUILDING_DB)
    return above_seasonal_cover(before, before - after, rule, trees=bounds[1], step=0.3) if is_learnt else rule


def radar_loss(cover: np.ndarray, rule: LossRule) -> np.ndarray:
    """Compute the fall in dB, less that of standing vegetation."""
    return cover[0] - cover[1] - np.float32(rule.standing.centre)


def is_radar_clearing(cover: np.ndarray, rule: LossRule) -> np.ndarray:
    """Tell which pixels, taken alone, were vegetation, lost much, and are not flooded."""
    before, after = cover
    return (before >= rule.vegetation) & (radar_loss(cover, rule) > rule.sure) & (after >= rule.water)


def cell_means(cover: np.ndarray, side: int) -> np.ndarray:
    """Average (date, y, x) over whole squares, giving (date, square). It is a cheap stand-in for the blur."""
    rows = cover.shape[1] // side
    cols = cover.shape[2] // side
    squares = cover[:, : rows * side, : cols * side].reshape(2, rows, side, cols, side)
    return squares.mean(axis=(2, 4)).reshape(2, -1)


def grade_radar(cover: np.ndarray, rule: LossRule, radius: int) -> np.ndarray:
    """Grade each pixel by how like a clearing its change is.

    The cover was blurred over about ``radius`` pixels, and has a halo of three times that.
    """
    loss = radar_loss(cover, rule)

    # The blur turns the shore of a new flood into a rim of moderate loss.
    is_flooded = maximum_filter((cover[1] < rule.water) & (loss > rule.sure), radius)
    loss_on_land = np.where(is_flooded, np.float32(0), trim_halo(loss, radius))

    # A blurred edge lies where the loss is half of that inside, and what speckle adds beyond it is lower still.
    # Speckle also lifts the greatest loss above the true one.
    spread = np.float32(rule.standing.spread)
    nearby = maximum_filter(trim_halo(loss_on_land, radius), radius) - spread
    further = maximum_filter(loss_on_land, 2 * radius) - spread
    edge = np.maximum(nearby / 2, np.minimum(further / 2, rule.sure))

    before = trim_halo(cover[0], 3 * radius)
    loss_on_land = trim_halo(loss_on_land, 2 * radius)
    possible = loss_on_land > edge
    if rule.brightest is not None:
        possible &= before < rule.brightest
    sure = possible & (before >= rule.vegetation) & (loss_on_land > rule.sure)
    likely = possible & (before >= rule.fringe) & (loss_on_land > rule.likely)
    return graded(np.isnan(before), sure=sure, likely=likely, faint=loss_on_land > 0)
