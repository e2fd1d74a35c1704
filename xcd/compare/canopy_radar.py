"""The loss of a canopy in radar. Arrays are cover in dB as (date, ...)."""

from dataclasses import replace

import numpy as np

from xcd.classify.outline import graded
from xcd.compare.canopy import (
    DENSEST,
    LIKELY_DEVIATIONS,
    SURE_DEVIATIONS,
    LossRule,
    above_seasonal_cover,
)
from xcd.compare.drift import Drift
from xcd.kernels.filters import maximum_filter, trim_halo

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
