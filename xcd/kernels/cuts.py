"""Rules that split a histogram in two. Each takes the values of its occupied bins, ascending, and their counts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Rule = Callable[[np.ndarray, np.ndarray], float]

MAX_ITERATIONS = 1000
TOLERANCE = 1e-9

COARSE_BINS = 2048
"""The rules that iterate work on at most this many bins."""

LEAST_UNCHANGED = 0.25
"""The share of the pixels that the minimum-error rule leaves below its cut, if it can."""


class _ClassMoments(NamedTuple):
    """One side of a histogram, for a cut after each bin."""

    share: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def from_sums(cls, sums: np.ndarray) -> "_ClassMoments":
        share, first_moment, second_moment = sums
        mean = first_moment / share
        return cls(share, mean, np.maximum(second_moment / share - mean**2, 0))


def _lower_and_upper(values: np.ndarray, counts: np.ndarray) -> tuple[_ClassMoments, _ClassMoments]:
    """Compute the moments of the class below and the class above every possible cut."""
    shares = counts / counts.sum()
    centred = values - shares @ values
    moments = np.array([shares, shares * centred, shares * centred**2])
    below = np.cumsum(moments, axis=1)[:, :-1]
    above = np.cumsum(moments[:, ::-1], axis=1)[:, -2::-1]
    return _ClassMoments.from_sums(below), _ClassMoments.from_sums(above)


def _threshold_after(values: np.ndarray, index: np.intp) -> float:
    return float(values[index] + values[index + 1]) / 2


def otsu(values: np.ndarray, counts: np.ndarray) -> float:
    """Find the threshold with the greatest variance between the classes (Otsu 1979)."""
    lower, upper = _lower_and_upper(values, counts)
    between_classes = lower.share * upper.share * (upper.mean - lower.mean) ** 2
    return _threshold_after(values, np.argmax(between_classes))


def _rounding_variance(values: np.ndarray) -> float:
    """Compute the variance of rounding to the data's own steps, which keeps a class from collapsing onto one value."""
    step = max(float(np.median(np.diff(values))), float(np.ptp(values)) / 1e4)
    return step**2 / 12


def kittler(values: np.ndarray, counts: np.ndarray) -> float:
    """Find the minimum-error threshold (Kittler and Illingworth 1986), among those that leave enough unchanged."""
    lower, upper = _lower_and_upper(values, counts)
    floor = _rounding_variance(values)
    error = sum(side.share * np.log((side.variance + floor) / side.share**2) for side in (lower, upper))
    allowed = lower.share >= min(LEAST_UNCHANGED, lower.share[-1])
    return _threshold_after(values, np.argmin(np.where(allowed, error, np.inf)))


def _coarsened(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge the bins into fewer, each at the mean of its pixels."""
    coarse_bin = ((values - values[0]) / np.ptp(values) * (COARSE_BINS - 1)).astype(int)
    totals = np.bincount(coarse_bin, counts)
    occupied = totals > 0
    means = np.bincount(coarse_bin, counts * values)[occupied] / totals[occupied]
    return means, totals[occupied]


def fcm(values: np.ndarray, counts: np.ndarray) -> float:
    """Cluster by fuzzy c-means with exponent 2. The memberships are equal midway between the two centres."""
    is_high = values > otsu(values, counts)
    centres = np.array([np.average(values[side], weights=counts[side]) for side in (~is_high, is_high)])
    values, counts = _coarsened(values, counts)
    for _ in range(MAX_ITERATIONS):
        distances = (values - centres[:, None]) ** 2
        memberships = distances[::-1] / distances.sum(axis=0)
        weights = memberships**2 * counts
        previous = centres
        centres = weights @ values / weights.sum(axis=1)
        if np.abs(centres - previous).max() < TOLERANCE * np.ptp(values):
            break
    return float(centres.mean())


class _Mixture(NamedTuple):
    log_likelihood: float
    threshold: float


def _fit_mixture(values: np.ndarray, counts: np.ndarray, start: float, least_variance: float) -> _Mixture:
    """Fit two Gaussians by expectation maximisation, starting from the two sides of a threshold."""
    memberships = np.array([values <= start, values > start], float)
    if not memberships.any(axis=1).all():
        return _Mixture(-np.inf, start)
    previous = -np.inf
    for _ in range(MAX_ITERATIONS):
        mass = np.maximum(memberships @ counts, 1e-12)
        mean = (memberships * values) @ counts / mass
        squares = (values - mean[:, None]) ** 2
        variance = np.maximum((memberships * squares) @ counts / mass, least_variance)
        log_density = np.log(mass / np.sqrt(variance))[:, None] - squares / (2 * variance[:, None])
        log_total = np.logaddexp(*log_density)
        memberships = np.exp(log_density - log_total)
        log_likelihood = log_total @ counts / counts.sum()
        if abs(log_likelihood - previous) < TOLERANCE:
            break
        previous = log_likelihood
    log_odds = log_density[np.argmax(mean)] - log_density[np.argmin(mean)]
    crossings = np.flatnonzero((log_odds[:-1] <= 0) & (log_odds[1:] > 0))
    if not len(crossings):
        return _Mixture(log_likelihood, start)
    around = slice(crossings[0], crossings[0] + 2)
    return _Mixture(log_likelihood, float(np.interp(0, log_odds[around], values[around])))


def em(values: np.ndarray, counts: np.ndarray) -> float:
    """Find where the upper of two Gaussians becomes the likelier.

    Several kinds of change can trap a single start, so the better of two is taken.
    """
    coarse_values, coarse_counts = _coarsened(values, counts)
    floor = _rounding_variance(values)
    starts = [otsu(values, counts), kittler(values, counts)]
    return max(_fit_mixture(coarse_values, coarse_counts, start, floor) for start in starts).threshold


RULES: dict[str, Rule] = {"otsu": otsu, "em": em, "kittler": kittler, "fcm": fcm}


def crowding(values: np.ndarray, counts: np.ndarray, threshold: float) -> float:
    """Measure the density at a threshold, as a share of the highest below it. It is small between two populations."""
    is_low = values <= threshold
    if is_low.all() or not is_low.any():
        return 0.0
    width = (threshold - np.average(values[is_low], weights=counts[is_low])) / 2
    cumulative = np.r_[0, np.cumsum(counts)]
    centres = threshold - width * np.arange(0, 6, 0.25)
    upper_ends = np.searchsorted(values, centres + width / 2)
    lower_ends = np.searchsorted(values, centres - width / 2)
    pixels = cumulative[upper_ends] - cumulative[lower_ends]
    return float(pixels[0] / max(pixels.max(), 1))
