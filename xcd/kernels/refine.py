"""Ma's refinement of a probability map by histograms of gradient directions."""

import numpy as np

from xcd.kernels.jit import inline, kernel


@inline
def _slope(before: float, here: float, after: float) -> float:
    """A central difference; a missing neighbour counts as equal to the pixel."""
    return (after if after == after else here) - (before if before == before else here)


@kernel
def refine(probability: np.ndarray, difference: np.ndarray) -> np.ndarray:
    """Over each 3 x 3 block, the mean probability in each of 8 directions, weighted by its share of amplitude.

    Both planes have a margin of 2.
    """
    height, width = difference.shape
    amplitude, direction = np.zeros((height, width)), np.zeros((height, width), np.uint8)
    for i in range(1, height - 1):
        for j in range(1, width - 1):
            down = np.float64(_slope(difference[i - 1, j], difference[i, j], difference[i + 1, j]))
            right = np.float64(_slope(difference[i, j - 1], difference[i, j], difference[i, j + 1]))
            amplitude[i, j] = np.sqrt(down * down + right * right)
            direction[i, j] = 4 * (down < 0) + 2 * (right < 0) + (abs(down) > abs(right))
    out = np.full((height - 4, width - 4), np.nan, np.float32)
    sums = np.empty((8, 3))
    for i in range(height - 4):
        for j in range(width - 4):
            if np.isnan(probability[i + 2, j + 2]):
                continue
            sums[:] = 0
            for a in range(i + 1, i + 4):
                for b in range(j + 1, j + 4):
                    if not np.isnan(probability[a, b]):
                        sums[direction[a, b], 0] += 1
                        sums[direction[a, b], 1] += probability[a, b]
                        sums[direction[a, b], 2] += amplitude[a, b]
            total = weight = 0.0
            for m in range(8):
                total += sums[m, 1] / max(sums[m, 0], 1) * sums[m, 2]
                weight += sums[m, 2]
            out[i, j] = total / weight if weight > 0 else probability[i + 2, j + 2]
    return out
