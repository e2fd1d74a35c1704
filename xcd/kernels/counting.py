"""Ranges, histograms, and the hash that ranks pixels for sampling."""

import numpy as np

from xcd.kernels.jit import inline, kernel

NO_CLASS = 255
GOLDEN_GAMMA = 0x9E3779B97F4A7C15
"""The increment of SplitMix64, which keeps a seed of 0 from hashing to 0."""


def finite_range(values: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest finite value; ``(inf, -inf)`` if there is none."""
    low = np.fmin.reduce(values, initial=np.inf)
    high = np.fmax.reduce(values, initial=-np.inf)
    if low == -np.inf or high == np.inf:
        return finite_range(values[np.isfinite(values)])
    return float(low), float(high)


def bin_counts(values: np.ndarray, per_unit: float, first: int, bins: int) -> np.ndarray:
    """Count values in ``bins`` bins of width ``1 / per_unit``, of which the first starts at ``first / per_unit``."""
    counts = np.zeros(bins, np.int64)
    _count_in_bins(values, per_unit, first, counts)
    return counts


@kernel
def _count_in_bins(values: np.ndarray, per_unit: float, first: int, counts: np.ndarray) -> None:
    bins = len(counts)
    for value in values:
        position = np.floor(np.float64(value) * per_unit) - first
        if 0 <= position < bins:
            counts[np.uint64(position)] += 1


@inline
def mix(bits: np.uint64) -> np.uint64:
    """Scramble 64 bits one to one, by the finaliser of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def ranked_pixels(
    classes: np.ndarray, top: int, left: int, seed: int, share: float, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the pixels of a block whose hash may be among the ``size`` smallest of their class.

    The hash is of the seed and of the pixel's row and column in the scene, in which the block starts
    at ``(top, left)``. Hashes beyond the first ``share`` of their range are left out.

    Returns the candidates' hashes, their flat indexes in the block, and the pixels in each class.
    """
    class_totals = np.zeros(NO_CLASS + 1, np.int64)
    _count_labels(classes.ravel(), class_totals)
    class_totals[NO_CLASS] = 0
    hashes = np.empty(classes.size, np.uint64)
    indexes = np.empty(classes.size, np.int64)

    # A hash far beyond the expected last one is not worth sorting. Widen the margin until every class has enough.
    margin = 2.0
    while True:
        class_share = np.minimum(share, margin * (size + 16) / np.maximum(class_totals, 1))
        ceiling = (np.minimum(class_share, 1.0) * 2.0**53).astype(np.uint64)
        ceiling[NO_CLASS] = 0
        count = _list_candidates(classes, top, left, seed, ceiling, hashes, indexes)
        candidates = np.bincount(classes.ravel()[indexes[:count]], minlength=NO_CLASS + 1)
        if ((candidates >= np.minimum(class_totals, size)) | (class_share >= share)).all():
            return hashes[:count].copy(), indexes[:count].copy(), class_totals[:NO_CLASS]
        margin *= 4


@kernel
def _count_labels(labels: np.ndarray, totals: np.ndarray) -> None:
    for label in labels:
        totals[label] += 1


@kernel
def _list_candidates(
    classes: np.ndarray, top: int, left: int, seed: int, ceiling: np.ndarray, hashes: np.ndarray, indexes: np.ndarray
) -> int:
    """List the pixels whose hash's highest 53 bits are under their class's ``ceiling``. Returns their number."""
    height, width = classes.shape
    salt = mix(np.uint64(seed) + np.uint64(GOLDEN_GAMMA))
    count = 0
    for i in range(height):
        row_bits = (np.uint64(top + i) << np.uint64(32)) + salt
        for j in range(width):
            pixel_hash = mix(row_bits + np.uint64(left + j))
            if pixel_hash >> np.uint64(11) < ceiling[classes[i, j]]:
                hashes[count] = pixel_hash
                indexes[count] = i * width + j
                count += 1
    return count
