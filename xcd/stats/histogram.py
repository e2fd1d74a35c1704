"""A histogram of a scene in one pass, without knowing its range beforehand.

Bins are aligned to a power of two, so that the finer of two histograms can be coarsened
exactly to the other. The result is the same however the scene was cut.
"""

import math
from dataclasses import dataclass

import numpy as np

from xcd.engine.field import Field
from xcd.engine.run import reduce_scene
from xcd.engine.window import Window
from xcd.kernels.counting import bin_counts, finite_range

BINS = 2**16


@dataclass(frozen=True)
class Histogram:
    """Counts in bins of width ``2 ** exponent``, from the bin of ``low`` to that of ``high``."""

    low: float
    high: float
    exponent: int
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Histogram":
        """Count the finite values of an array."""
        flat = np.ascontiguousarray(values, np.float32).ravel()
        low, high = finite_range(flat)
        if low > high:
            return cls(math.inf, -math.inf, 0, np.zeros(0, np.int64))
        exponent = _exponent(low, high)
        first = _bin(low, exponent)
        last = _bin(high, exponent)
        return cls(low, high, exponent, bin_counts(flat, 2.0**-exponent, first, last - first + 1))

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    @property
    def width(self) -> float:
        return 2.0**self.exponent

    @property
    def values(self) -> np.ndarray:
        """The lower edge of each bin, which for integer data is the value itself."""
        return (_bin(self.low, self.exponent) + np.arange(len(self.counts))) * self.width

    def quantile(self, share: float) -> float:
        """Find the bin up to which lies a share of the values, and return its lower edge."""
        return float(self.values[np.searchsorted(np.cumsum(self.counts), share * self.total)])


def _bin(value: float, exponent: int) -> int:
    return math.floor(math.ldexp(value, -exponent))


def _exponent(low: float, high: float) -> int:
    """Choose the finest bins that span the range, but never finer than float32 can tell apart."""
    exponent = math.frexp(max(abs(low), abs(high), 1e-45))[1] - 24
    while _bin(high, exponent) - _bin(low, exponent) >= BINS:
        exponent += 1
    return exponent


def merge(parts: list[Histogram]) -> Histogram:
    """Add histograms up, in the bins of the widest range."""
    counted = [part for part in parts if len(part.counts)]
    if not counted:
        return parts[0]
    low = min(part.low for part in counted)
    high = max(part.high for part in counted)
    exponent = _exponent(low, high)
    counts = np.zeros(_bin(high, exponent) - _bin(low, exponent) + 1, np.int64)
    for part in counted:
        bins = np.floor(part.values * 2.0**-exponent).astype(np.int64) - _bin(low, exponent)
        counts += np.bincount(bins, part.counts, len(counts)).astype(np.int64)
    return Histogram(low, high, exponent, counts)


def _histograms(window: Window, values: np.ndarray) -> list[Histogram]:
    return [Histogram.of(values[..., band, :, :]) for band in range(values.shape[-3])]


def _merge_each(parts: list[list[Histogram]]) -> list[Histogram]:
    return [merge(list(same_band)) for same_band in zip(*parts)]


def histograms(field: Field) -> list[Histogram]:
    """Count the values in one pass: a histogram for each position on the last leading axis, over all the others."""
    return reduce_scene("Counting values", [field], _histograms, _merge_each)


def _ranges(window: Window, values: np.ndarray) -> np.ndarray:
    bands = [np.ascontiguousarray(values[..., band, :, :]).ravel() for band in range(values.shape[-3])]
    return np.array([finite_range(band) for band in bands])


def _widest(parts: list[np.ndarray]) -> np.ndarray:
    lows, highs = np.transpose(parts, (2, 0, 1))
    return np.column_stack([lows.min(axis=0), highs.max(axis=0)])


def ranges(field: Field) -> np.ndarray:
    """Find ``(low, high)`` of each band over all dates, in one pass; ``(0, 0)`` for an empty band."""
    extremes = reduce_scene("Finding the range", [field], _ranges, _widest)
    return np.where(np.isfinite(extremes), extremes, 0.0)
