"""Nearest neighbours and Gaussian kernels, from a matrix product."""

import numpy as np

from xcd.kernels.jit import decay, kernel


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
        distances[n] = decay(max(distances[n], np.float32(0)))


@kernel
def nearest_votes(distances: np.ndarray, classes: np.ndarray, k: int, out: np.ndarray) -> None:
    """Add to each row of ``out`` the classes of its ``k`` nearest columns. The nearest counts a trifle more."""
    best, which, groups = np.empty(k, np.float32), np.zeros(k, np.int64), np.empty(32, np.float32)
    for row in range(len(distances)):
        own, bound = distances[row], np.float32(np.inf)
        groups[:] = np.inf
        for start in range(
            0, len(own) - 31, 32
        ):  # the least of each of 32 groups vectorises, and bounds the k-th
            part = own[start:]
            for n in range(32):
                groups[n] = part[n] if part[n] < groups[n] else groups[n]
        best[:] = np.inf
        for value in groups:
            for slot in range(k):
                best[slot], value = min(best[slot], value), max(best[slot], value)
        bound = best[k - 1]
        best[:] = np.inf
        for n in range(len(own)):
            if own[n] <= bound and own[n] < best[k - 1]:
                slot = k - 1
                while slot and best[slot - 1] > own[n]:
                    best[slot], which[slot] = best[slot - 1], which[slot - 1]
                    slot -= 1
                best[slot], which[slot] = own[n], n
        for slot in range(k):
            out[row, classes[which[slot]]] += (1 + (1e-6 if slot == 0 else 0.0)) / k
