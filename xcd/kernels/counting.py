"""Ranges, histograms, and the hash that ranks pixels for sampling."""

import numpy as np

from xcd.kernels.jit import inline, kernel


def finite_range(values: np.ndarray) -> tuple[float, float]:
    """The least and greatest value that is not NaN; ``(inf, -inf)`` if there is none."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if low == -np.inf or high == np.inf:
        return finite_range(values[np.isfinite(values)])
    return float(low), float(high)


@kernel
def bin_counts(values: np.ndarray, per_unit: float, first: int, bins: int) -> np.ndarray:
    counts = np.zeros(bins, np.int64)
    for value in values:
        position = np.floor(np.float64(value) * per_unit) - first
        if 0 <= position < bins:
            counts[np.uint64(position)] += 1
    return counts


@inline
def mix(bits: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64: a one-to-one scramble of 64 bits."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def ranked_pixels(
    classes: np.ndarray, top: int, left: int, seed: int, share: float, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Hash and flat index of the pixels that may be among their class's ``size`` smallest; class totals.

    Hashes beyond the first ``share`` of their range are left out.
    """
    height, width = classes.shape
    totals = np.zeros(256, np.int64)
    for label in classes.ravel():
        totals[label] += 1
    totals[255] = 0
    salt = mix(np.uint64(seed) + np.uint64(0x9E3779B97F4A7C15))
    rank, at = np.empty(classes.size, np.uint64), np.empty(classes.size, np.int64)
    margin = 2.0
    while True:  # a hash far beyond the expected last one is not worth sorting
        limit = np.minimum(share, margin * (size + 16) / np.maximum(totals, 1))
        cut = (np.minimum(limit, 1.0) * 2.0**53).astype(np.uint64)
        cut[255] = 0
        kept, count = np.zeros(256, np.int64), 0
        for i in range(height):
            row = (np.uint64(top + i) << np.uint64(32)) + salt
            for j in range(width):
                value = mix(row + np.uint64(left + j))
                if value >> np.uint64(11) < cut[classes[i, j]]:
                    rank[count], at[count] = value, i * width + j
                    kept[classes[i, j]] += 1
                    count += 1
        if ((kept >= np.minimum(totals, size)) | (limit >= share)).all():
            return rank[:count].copy(), at[:count].copy(), totals[:255]
        margin *= 4
