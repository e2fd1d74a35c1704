"""Nearest neighbours and Gaussian kernels, from a matrix product."""

import numpy as np

from xcd.kernels.jit import LOG2_E, halved, kernel

GROUP = 16


def extended(table: np.ndarray, points: np.ndarray, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Two matrices, in the table's type, whose product is ``scale`` times the squared distances to the points."""
    centre = points.mean(axis=0)
    rows, own = table - centre.astype(table.dtype), points - centre
    left = np.column_stack([rows, np.einsum("ij,ij->i", rows, rows), np.ones(len(rows), table.dtype)])
    right = scale * np.column_stack([-2 * own, np.ones(len(own)), np.einsum("ij,ij->i", own, own)])
    return left, np.ascontiguousarray(right.T, table.dtype)


@kernel
def gaussians(distances: np.ndarray) -> None:
    """Replace each float32 value of a flat array by ``exp(-value)``."""
    for n in range(len(distances)):
        distances[n] = halved(distances[n] * np.float32(LOG2_E))


@kernel
def nearest_votes(distances: np.ndarray, classes: np.ndarray, k: int, out: np.ndarray) -> None:
    """Add to each column's row of ``out`` the classes of its ``k`` nearest rows. The nearest counts a trifle more.

    The least of each group of rows vectorises over the columns, and only ``k`` groups can hold the nearest.
    """
    count, width = distances.shape
    least = np.full((-(-count // GROUP), width), np.inf, np.float32)
    for row in range(count):
        source, target = distances[row], least[row // GROUP]
        for n in range(width):
            target[n] = source[n] if source[n] < target[n] else target[n]
    bounds, moving = np.full((k, width), np.inf, np.float32), np.empty(width, np.float32)
    for group in range(len(least)):
        moving[:] = least[group]
        for slot in range(k):
            kept = bounds[slot]
            for n in range(width):
                a, b = kept[n], moving[n]
                kept[n], moving[n] = (a if a < b else b), (b if a < b else a)
    best, which = np.empty(k, np.float32), np.zeros(k, np.int64)
    for n in range(width):
        best[:], bound = np.inf, bounds[k - 1, n]
        for group in range(len(least)):
            if least[group, n] <= bound:
                for row in range(group * GROUP, min((group + 1) * GROUP, count)):
                    if distances[row, n] <= bound and distances[row, n] < best[k - 1]:
                        slot = k - 1
                        while slot and best[slot - 1] > distances[row, n]:
                            best[slot], which[slot] = best[slot - 1], which[slot - 1]
                            slot -= 1
                        best[slot], which[slot] = distances[row, n], row
        for slot in range(k):
            out[n, classes[which[slot]]] += (1 + (1e-6 if slot == 0 else 0.0)) / k
