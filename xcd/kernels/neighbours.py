"""Nearest neighbours and Gaussian kernels, from a matrix product."""

import numpy as np

from xcd.kernels.jit import LOG2_E, halved, kernel

GROUP = 16
"""Training samples whose least distance is found first, so that most groups need no closer look."""

TIE_BREAK = 1e-6
"""What the nearest neighbour's vote counts more than the others'."""


def extended(table: np.ndarray, points: np.ndarray, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Return two matrices, in the table's type, whose product is ``scale`` times the squared distances to the points.

    That is ``|a|² - 2 a·b + |b|²``, about the points' mean so that little is lost to rounding.
    """
    centre = points.mean(axis=0)
    centred_table = table - centre.astype(table.dtype)
    centred_points = points - centre
    table_norms = np.einsum("ij,ij->i", centred_table, centred_table)
    point_norms = np.einsum("ij,ij->i", centred_points, centred_points)
    left = np.column_stack([centred_table, table_norms, np.ones(len(table), table.dtype)])
    right = scale * np.column_stack([-2 * centred_points, np.ones(len(points)), point_norms])
    return left, np.ascontiguousarray(right.T, table.dtype)


@kernel
def gaussians(distances: np.ndarray) -> None:
    """Replace each float32 value of a flat array by ``exp(-value)``."""
    for n in range(len(distances)):
        distances[n] = halved(distances[n] * np.float32(LOG2_E))


@kernel
def nearest_votes(distances: np.ndarray, classes: np.ndarray, k: int, out: np.ndarray) -> None:
    """Add to ``out``, which is (pixel, class), the votes of each pixel's ``k`` nearest samples.

    ``distances`` is (sample, pixel). The first two steps vectorise along the pixels.
    """
    samples, pixels = distances.shape

    # 1. The least distance in each group of samples.
    group_least = np.full((-(-samples // GROUP), pixels), np.inf, np.float32)
    for sample in range(samples):
        source = distances[sample]
        target = group_least[sample // GROUP]
        for n in range(pixels):
            target[n] = source[n] if source[n] < target[n] else target[n]

    # 2. The k least of those, in order. No neighbour lies further than the last.
    bounds = np.full((k, pixels), np.inf, np.float32)
    displaced = np.empty(pixels, np.float32)
    for group in range(len(group_least)):
        displaced[:] = group_least[group]
        for slot in range(k):
            in_slot = bounds[slot]
            for n in range(pixels):
                a = in_slot[n]
                b = displaced[n]
                in_slot[n] = a if a < b else b
                displaced[n] = b if a < b else a

    # 3. An insertion sort of the samples within that bound.
    nearest_distance = np.empty(k, np.float32)
    nearest_sample = np.zeros(k, np.int64)
    for n in range(pixels):
        nearest_distance[:] = np.inf
        bound = bounds[k - 1, n]
        for group in range(len(group_least)):
            if group_least[group, n] <= bound:
                for sample in range(group * GROUP, min((group + 1) * GROUP, samples)):
                    distance = distances[sample, n]
                    if distance <= bound and distance < nearest_distance[k - 1]:
                        slot = k - 1
                        while slot and nearest_distance[slot - 1] > distance:
                            nearest_distance[slot] = nearest_distance[slot - 1]
                            nearest_sample[slot] = nearest_sample[slot - 1]
                            slot -= 1
                        nearest_distance[slot] = distance
                        nearest_sample[slot] = sample
        for slot in range(k):
            out[n, classes[nearest_sample[slot]]] += (1 + (TIE_BREAK if slot == 0 else 0.0)) / k
