"""Rules that split a histogram in two. Each takes its occupied bins' values and counts."""

from collections.abc import Callable

import numpy as np

Rule = Callable[[np.ndarray, np.ndarray], float]


def _sides(values: np.ndarray, counts: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Share, mean and variance of the lower class and of the upper, for a cut after each bin."""
    shares = counts / counts.sum()
    centred = values - shares @ values
    moments = np.array([shares, shares * centred, shares * centred**2])
    sums = np.cumsum(moments, axis=1)[:, :-1], np.cumsum(moments[:, ::-1], axis=1)[:, -2::-1]
    return [(n, first / n, np.maximum(second / n - (first / n) ** 2, 0)) for n, first, second in sums]


def _after(values: np.ndarray, index: np.intp) -> float:
    return float(values[index] + values[index + 1]) / 2


def otsu(values: np.ndarray, counts: np.ndarray) -> float:
    """The cut with the greatest variance between the classes."""
    (low, low_mean, _), (high, high_mean, _) = _sides(values, counts)
    return _after(values, np.argmax(low * high * (high_mean - low_mean) ** 2))


def _least_variance(values: np.ndarray) -> float:
    """That of rounding to the data's own steps, which keeps a class from collapsing onto one value."""
    return max(float(np.median(np.diff(values))), float(np.ptp(values)) / 1e4) ** 2 / 12


def kittler(values: np.ndarray, counts: np.ndarray) -> float:
    """Kittler and Illingworth's minimum error, among cuts that leave most of the pixels unchanged if they can."""
    sides = _sides(values, counts)
    error = sum(share * np.log((variance + _least_variance(values)) / share**2) for share, _, variance in sides)
    return _after(values, np.argmin(np.where(sides[0][0] >= min(0.25, sides[0][0][-1]), error, np.inf)))


def _coarse(values: np.ndarray, counts: np.ndarray, bins: int = 2048) -> tuple[np.ndarray, np.ndarray]:
    """Fewer bins, each at its mean, for the rules that iterate."""
    index = ((values - values[0]) / np.ptp(values) * (bins - 1)).astype(int)
    total = np.bincount(index, counts)
    return np.bincount(index, counts * values)[total > 0] / total[total > 0], total[total > 0]


def fcm(values: np.ndarray, counts: np.ndarray) -> float:
    """Fuzzy c-means with exponent 2: memberships are equal midway between the centres."""
    high = values > otsu(values, counts)
    centres = np.array([np.average(values[side], weights=counts[side]) for side in (~high, high)])
    values, counts = _coarse(values, counts)
    for _ in range(1000):
        distances = (values - centres[:, None]) ** 2
        weights = (distances[::-1] / distances.sum(axis=0)) ** 2 * counts
        previous, centres = centres, weights @ values / weights.sum(axis=1)
        if np.abs(centres - previous).max() < 1e-9 * np.ptp(values):
            break
    return float(centres.mean())


def _mixture(values: np.ndarray, counts: np.ndarray, start: float, floor: float) -> tuple[float, float]:
    """The likelihood that expectation maximisation reaches from a first cut, and the cut that it ends with."""
    member, last = np.array([values <= start, values > start], float), -np.inf
    if not member.any(axis=1).all():
        return last, start
    for _ in range(1000):
        mass = np.maximum(member @ counts, 1e-12)
        mean = (member * values) @ counts / mass
        variance = np.maximum((member * (values - mean[:, None]) ** 2) @ counts / mass, floor)
        logs = np.log(mass / np.sqrt(variance))[:, None] - (values - mean[:, None]) ** 2 / (2 * variance[:, None])
        both = np.logaddexp(*logs)
        member, likelihood = np.exp(logs - both), both @ counts / counts.sum()
        if abs(likelihood - last) < 1e-9:
            break
        last = likelihood
    leading_shape = logs[np.argmax(mean)] - logs[np.argmin(mean)]
    rising = np.flatnonzero((leading_shape[:-1] <= 0) & (leading_shape[1:] > 0))
    if not len(rising):
        return likelihood, start
    return likelihood, float(np.interp(0, leading_shape[rising[0] : rising[0] + 2], values[rising[0] : rising[0] + 2]))


def em(values: np.ndarray, counts: np.ndarray) -> float:
    """Two Gaussians: where the upper becomes the likelier. Several kinds of change can trap a single start."""
    fits = (
        _mixture(*_coarse(values, counts), rule(values, counts), _least_variance(values)) for rule in (otsu, kittler)
    )
    return max(fits)[1]


RULES: dict[str, Rule] = {"otsu": otsu, "em": em, "kittler": kittler, "fcm": fcm}


def crowding(values: np.ndarray, counts: np.ndarray, cut: float) -> float:
    """The density at a cut, as a share of the highest below it. It is small between two populations."""
    low = values <= cut
    if low.all() or not low.any():
        return 0.0
    width = (cut - np.average(values[low], weights=counts[low])) / 2
    below = np.r_[0, np.cumsum(counts)]
    centres = cut - width * np.arange(0, 6, 0.25)
    mass = below[np.searchsorted(values, centres + width / 2)] - below[np.searchsorted(values, centres - width / 2)]
    return float(mass[0] / max(mass.max(), 1))
