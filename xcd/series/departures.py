"""Find where a block of pixels has left its history: the per-block NumPy of ``monitor``.

Each band is tested twice. A change that is strong shows in the pixel's own views. One that is weaker
than the noise, as most are in radar, shows in the mean of its neighbourhood, and the pixel then only
has to agree.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xcd.kernels import runs
from xcd.kernels.filters import trim_halo
from xcd.kernels.history import PRIOR_VIEWS, fit_history
from xcd.kernels.jit import contiguous
from xcd.series.views import PATCH, median_of_clear

STATUS_NAMES = ("unchanged", "provisional", "confirmed")
UNCHANGED, PROVISIONAL, CONFIRMED = range(3)

SHIFT = 3.5
"""The least change that is looked for, in standard deviations. Views beyond half of it speak for a change."""

CONFIRMING_EVIDENCE = 12.0
"""The log-likelihood ratio that confirms a run. Chance reaches it from one in e¹² views, or 160,000."""

PROVISIONAL_EVIDENCE = 8.0
"""The same for a run that lasts to the end of the series. It has had one chance, not one for each date."""

RAREST_OUTLIERS = 0.015
"""However clean the series, one view never weighs more than this allows: two are provisional, three confirm."""

STRONG = 3.0
"""A change of this many deviations is dated by the pixel alone, and kept from spilling onto its neighbours."""

FAINT = 4.0
"""Only scores within this many deviations are pooled."""

POOL_RADIUS = PATCH // 2
EDGE_RADIUS = 3
"""From just outside a changed patch, this reaches a pixel whose whole neighbourhood is inside."""

HALO = POOL_RADIUS + EDGE_RADIUS

NEIGHBOURS_WEIGHT = 10.0
"""The log odds that part a pixel in the midst of a changed patch from one far outside, before its own views count."""

MEMBERSHIP_EVIDENCE = 1.0


class Layers(NamedTuple):
    """What is found for each pixel, in the order in which :func:`find_changes` stacks it."""

    status: np.ndarray
    first_date: np.ndarray
    """The position in the series of the first view that showed the change, or -1."""
    magnitude: np.ndarray
    direction: np.ndarray


class Residuals(NamedTuple):
    """A band's departures from each pixel's fitted history, as (date, pixel)."""

    values: np.ndarray
    scores: np.ndarray
    """The same in standard deviations."""
    noise: np.ndarray
    """Each pixel's standard deviation; NaN if it has too little history."""


class OutlierRates(NamedTuple):
    """The share of views that are far too low, or too high, for no lasting reason."""

    low: float = RAREST_OUTLIERS
    high: float = RAREST_OUTLIERS


FEW_OUTLIERS = OutlierRates()


@dataclass(frozen=True)
class BandModel:
    """What all pixels of one band have in common."""

    design: np.ndarray
    """(date, term): a constant, the weather, and the harmonics of the year."""
    seasons: np.ndarray
    """For each date, the half month of the year in which it lies."""
    history: int
    """The number of dates before the start."""
    cutoffs: tuple[float, ...]
    fewest_views: int
    noise_floor: float
    typical_noise: float = 0.0
    outliers: OutlierRates = FEW_OUTLIERS
    pooled_outliers: OutlierRates = FEW_OUTLIERS
    shared_variance: float = 0.0
    """The share of the noise's variance that neighbours have in common."""

    def fit(self, values: np.ndarray) -> Residuals:
        """Fit the history of each pixel of (date, ...) values."""
        return Residuals(
            *fit_history(
                contiguous(values, np.float32).reshape(len(values), -1),
                contiguous(self.design, np.float32),
                self.history,
                np.array(self.cutoffs, np.float32),
                np.float32(self.typical_noise),
                np.float32(self.noise_floor),
                self.fewest_views,
            )
        )


class Runs(NamedTuple):
    """For each pixel, the run of views that speaks most for a change."""

    status: np.ndarray
    evidence: np.ndarray
    first: np.ndarray
    last: np.ndarray
    sign: np.ndarray
    """1 for a rise and -1 for a fall. Like the evidence, it is 0 where the pixel is unchanged."""

    def replaced(self, where: np.ndarray, others: "Runs") -> "Runs":
        return Runs(*(np.where(where, theirs, ours) for ours, theirs in zip(self, others)))

    def or_stronger(self, others: "Runs") -> "Runs":
        return self.replaced(others.evidence > self.evidence, others)

    def mean_of(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Average (date, pixel) values over each run, counted along its sign. Also returns the number of views."""
        mean, views = runs.mean_between(values, self.first, self.last)
        return mean * self.sign.astype(np.float32), views


def find_runs(scores: np.ndarray, history: int, outliers: OutlierRates, shift: float) -> Runs:
    """Find each pixel's strongest confirmed run after the history, or else a provisional one at the end.

    One view is worth no more than the odds against an outlier, so the cloudier a series is, the more
    repeats it takes.
    """
    candidates = []
    for sign, rate in ((-1, outliers.low), (1, outliers.high)):
        evidence, first, last = runs.cusum(scores[history:], sign, shift, -np.log(rate))
        for row, status, needed in ((0, CONFIRMED, CONFIRMING_EVIDENCE), (1, PROVISIONAL, PROVISIONAL_EVIDENCE)):
            passes = evidence[row] >= needed
            candidate = Runs(
                status=passes * np.int8(status),
                evidence=passes * evidence[row],
                first=first[row] + np.int32(history),
                last=last[row] + np.int32(history),
                sign=passes * np.int8(sign),
            )
            candidates.append(candidate)
    strongest = candidates[0]
    for candidate in candidates[1:]:
        strongest = strongest.or_stronger(candidate)
    return strongest


def _new_runs(scores: np.ndarray, model: BandModel, outliers: OutlierRates, shift: float) -> tuple[Runs, np.ndarray]:
    """Find the runs, and drop those that began in the history, or that it shows each year. Also returns where."""
    candidates = find_runs(scores, model.history, outliers, shift)
    strength, _ = candidates.mean_of(scores)
    is_old = runs.began_earlier(scores, model.history, candidates.sign, candidates.first)
    is_old |= runs.recurs_each_year(
        scores, model.history, model.seasons, candidates.sign, strength, candidates.first, candidates.last
    )
    return candidates.replaced(is_old, Runs(*map(np.zeros_like, candidates))), is_old


def _band_runs(residuals: Residuals, model: BandModel, shape: tuple[int, int], shift: float) -> Runs:
    """Test each pixel of one band alone, and then with its neighbours."""
    alone, is_old = _new_runs(residuals.scores, model, model.outliers, shift)
    strength, _ = alone.mean_of(residuals.scores)
    is_strong = (strength > STRONG) & (alone.status == CONFIRMED)

    terms = model.design.shape[1]
    faint = runs.faint_scores(residuals.scores, model.history, FAINT, is_strong | is_old)
    means, variances = runs.pool(faint, shape[1], POOL_RADIUS, model.shared_variance)
    floor = np.float32(model.noise_floor) / residuals.noise
    pooled_scores = runs.standardise(means, variances, model.history, terms, PRIOR_VIEWS, floor)
    pooled, _ = _new_runs(pooled_scores, model, model.pooled_outliers, shift)

    is_member = _agrees_with_neighbours(pooled, faint, means, model, shape)
    pooled = pooled._replace(status=np.maximum(pooled.status, alone.status))
    return alone.replaced(is_member, pooled)


def _agrees_with_neighbours(
    pooled: Runs, faint: np.ndarray, means: np.ndarray, model: BandModel, shape: tuple[int, int]
) -> np.ndarray:
    """Decide whether each pixel is part of the change that its neighbourhood shows, or only beside it.

    The pixel's own views vote between no change and the patch's full change. Its neighbours vote by
    how much of that full change their mean has.
    """
    pooled_shift, _ = pooled.mean_of(means)
    pixel_shift, views = pooled.mean_of(faint)
    full_shift = ndimage.maximum_filter(pooled_shift.reshape(shape), 2 * EDGE_RADIUS + 1).ravel()
    history_views = np.count_nonzero(~np.isnan(faint[: model.history]), axis=0)
    variance = 1 / np.maximum(views, 1) + (model.design.shape[1] - 1) / np.maximum(history_views, 1)
    pixel_vote = full_shift * (pixel_shift - full_shift / 2) / variance
    neighbours_vote = NEIGHBOURS_WEIGHT * (pooled_shift / np.maximum(full_shift, 1e-6) - 0.5)
    return (pooled.status != UNCHANGED) & (pixel_vote + neighbours_vote > MEMBERSHIP_EVIDENCE)


def _typical_departure(residuals: np.ndarray, changes: Runs) -> np.ndarray:
    """Return the median residual of each changed pixel over its run, and 0 for the others."""
    changed = np.flatnonzero(changes.status)
    departure = np.zeros(residuals.shape[1], np.float32)
    if len(changed):
        dates = np.arange(changes.first[changed].min(), len(residuals))[:, None]
        in_run = (dates >= changes.first[changed]) & (dates <= changes.last[changed])
        in_run_residuals = np.where(in_run, residuals[dates[0, 0] :, changed], np.float32(np.nan))
        departure[changed] = np.nan_to_num(median_of_clear(in_run_residuals, axis=0))
    return departure


def to_decibels(values: np.ndarray, units: str | None) -> np.ndarray:
    """Put radar on a scale on which speckle adds. Nothing, or less, is no view. Optical values stay as they are."""
    if units in (None, "dB"):
        return values
    decibels = np.where(values > 0, values, np.float32(np.nan))
    np.log10(decibels, out=decibels)
    decibels *= np.float32(10 if units == "power" else 20)
    return decibels


def find_changes(values: np.ndarray, models: tuple[BandModel, ...], units: str | None, shift: float) -> np.ndarray:
    """Monitor a (date, band, y, x) block that has a halo of ``HALO``, and return its :class:`Layers`, stacked."""
    shape = values.shape[-2], values.shape[-1]
    fits = [model.fit(to_decibels(values[:, band], units)) for band, model in enumerate(models)]

    # The band with the most evidence gives the date.
    changes, *other_bands = [_band_runs(fit, model, shape, shift) for fit, model in zip(fits, models)]
    for band_changes in other_bands:
        changes = changes.or_stronger(band_changes)

    squares = np.zeros(len(changes.status), np.float32)
    total = np.zeros(len(changes.status), np.float32)
    is_watched = np.zeros(len(changes.status), bool)
    for fit, model in zip(fits, models):
        departure = _typical_departure(fit.values, changes)
        squares += departure * departure
        total += departure
        is_watched |= ~np.isnan(fit.values[model.history :]).all(axis=0)

    is_changed = changes.status != UNCHANGED
    layers = Layers(
        status=changes.status,
        first_date=np.where(is_changed, changes.first, -1),
        magnitude=np.sqrt(squares),
        direction=np.where(total == 0, changes.sign, np.sign(total)),
    )
    stacked = np.where(is_watched, np.array(layers, np.float32), np.float32(np.nan))
    return trim_halo(stacked.reshape(len(layers), *shape), HALO)
