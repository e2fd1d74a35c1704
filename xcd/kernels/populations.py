"""The populations in a sample of values: the peaks of its density, and the valleys between them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

VALLEY = 0.5
"""Two peaks are two populations if the density between them falls under this share of the lower one."""

BINS_PER_WIDTH = 4
MOST_BINS = 4096
HALF_WIDTH = 1.1774
"""Of a Gaussian at half its height, in standard deviations."""


class Population(NamedTuple):
    """The values from ``low`` up to ``high``."""

    centre: float
    """Where they are densest."""
    spread: float
    """The standard deviation of a Gaussian as wide as the peak. Tails and neighbours do not enter."""
    share: float
    low: float
    high: float

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Tell which of some values belong to this population."""
        return (values >= self.low) & (values < self.high)


def populations(values: np.ndarray, width: float) -> list[Population]:
    """Split finite values into populations, the lowest first, from their density smoothed over ``width``."""
    least, greatest = np.quantile(values, [0.0005, 0.9995])
    span = (least - 4 * width, greatest + 4 * width)
    bins = min(int((span[1] - span[0]) / width * BINS_PER_WIDTH), MOST_BINS)
    counts, edges = np.histogram(values.astype(np.float64), bins, span)
    bin_width = edges[1] - edges[0]
    density = ndimage.gaussian_filter1d(counts.astype(np.float64), width / bin_width, mode="constant")

    peaks = _distinct_peaks(density)
    valleys = [left + int(density[left:right].argmin()) for left, right in pairwise(peaks)]
    described = []
    for peak, (start, stop) in zip(peaks, pairwise([0, *valleys, bins])):
        above_half = start + np.flatnonzero(density[start:stop] >= density[peak] / 2)
        half_width = (above_half[-1] - above_half[0] + 1) * bin_width / 2
        centre = np.average(edges[above_half], weights=density[above_half]) + bin_width / 2
        share = counts[start:stop].sum() / len(values)
        spread = half_width / HALF_WIDTH
        described.append(Population(*map(float, (centre, spread, share, edges[start], edges[stop]))))
    return described


def _distinct_peaks(density: np.ndarray) -> list[int]:
    """Find the peaks that a deep valley parts from every higher one."""
    padded = np.pad(density, 1)
    summits = np.flatnonzero((density > padded[:-2]) & (density >= padded[2:]))
    peaks: list[int] = []
    for summit in summits[np.argsort(-density[summits], kind="stable")].tolist():
        valleys = [density[min(summit, peak) : max(summit, peak)].min() for peak in peaks]
        if max(valleys, default=0) < VALLEY * density[summit]:
            peaks.append(summit)
    return sorted(peaks)
