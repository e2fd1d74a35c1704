"""The refinement of a probability map by histograms of gradient directions (Ma et al. 2019)."""

import numpy as np

from xcd.kernels.jit import inline, kernel

DIRECTIONS = 8

# The columns of a direction's bin in the histogram.
PIXELS = 0
PROBABILITY = 1
AMPLITUDE = 2


@inline
def _slope(before: float, here: float, after: float) -> float:
    """Return a central difference, in which a missing neighbour counts as equal to the pixel."""
    return (after if after == after else here) - (before if before == before else here)


@kernel
def _gradients(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient's amplitude and the octant of its direction; both are 0 on the outermost pixels."""
    height, width = plane.shape
    amplitude = np.zeros((height, width))
    direction = np.zeros((height, width), np.uint8)
    for i in range(1, height - 1):
        for j in range(1, width - 1):
            down = np.float64(_slope(plane[i - 1, j], plane[i, j], plane[i + 1, j]))
            right = np.float64(_slope(plane[i, j - 1], plane[i, j], plane[i, j + 1]))
            amplitude[i, j] = np.sqrt(down * down + right * right)
            direction[i, j] = 4 * (down < 0) + 2 * (right < 0) + (abs(down) > abs(right))
    return amplitude, direction


@kernel
def refine(probability: np.ndarray, difference: np.ndarray) -> np.ndarray:
    """Average the probability over each 3 x 3 block, direction by direction.

    The block's pixels are binned by the direction of the difference image's gradient. Each bin's mean
    probability counts by its share of the gradient's amplitude. Both planes have a halo of 2.
    """
    height, width = difference.shape
    amplitude, direction = _gradients(difference)
    refined = np.full((height - 4, width - 4), np.nan, np.float32)
    histogram = np.empty((DIRECTIONS, 3))
    for i in range(height - 4):
        for j in range(width - 4):
            centre = probability[i + 2, j + 2]
            if np.isnan(centre):
                continue
            histogram[:] = 0
            for row in range(i + 1, i + 4):
                for col in range(j + 1, j + 4):
                    if not np.isnan(probability[row, col]):
                        octant = direction[row, col]
                        histogram[octant, PIXELS] += 1
                        histogram[octant, PROBABILITY] += probability[row, col]
                        histogram[octant, AMPLITUDE] += amplitude[row, col]
            total = 0.0
            weight = 0.0
            for m in range(DIRECTIONS):
                mean_probability = histogram[m, PROBABILITY] / max(histogram[m, PIXELS], 1)
                total += mean_probability * histogram[m, AMPLITUDE]
                weight += histogram[m, AMPLITUDE]
            refined[i, j] = total / weight if weight > 0 else centre
    return refined
