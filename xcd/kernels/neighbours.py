"""Nearest neighbours and Gaussian kernels, from a matrix product."""

import numpy as np

from xcd.kernels.jit import LOG2_E, contiguous, fused_multiply_add, halved, higher, kernel, lower

GROUP = 16
"""Training samples whose least distance is found first, so that most groups need no closer look."""

AXES = 6
"""Along which :func:`least_distance` measures."""

RUN = 512
"""Pixels whose coordinates stay in the processor's first cache."""

ROWS = 4
"""Points that are compared with a pixel while what is known of it stays in registers."""

TIE_BREAK = 1e-6
"""What the nearest neighbour's vote counts more than the others'."""


def extended(table: np.ndarray, points: np.ndarray, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Return two matrices, in the table's type, whose product is ``scale`` times the squared distances to the points.

    That is ``|a|² - 2 a·b + |b|²``, about the points' mean so that little is lost to rounding.
    """
    centre = points.mean(axis=0)
    left = np.empty_like(table, shape=(len(table), table.shape[1] + 2))  # in the table's own order, rows or columns
    centred_table = np.subtract(table, centre.astype(table.dtype), out=left[:, :-2])
    left[:, -2] = np.einsum("ij,ij->i", centred_table, centred_table)
    left[:, -1] = 1
    centred_points = points - centre
    point_norms = np.einsum("ij,ij->i", centred_points, centred_points)
    right = scale * np.column_stack([-2 * centred_points, np.ones(len(points)), point_norms])
    return left, np.ascontiguousarray(right.T, table.dtype)


@kernel
def gaussians(distances: np.ndarray) -> None:
    """Replace each float32 value of a flat array by ``exp(-value)``."""
    for n in range(len(distances)):
        distances[n] = halved(distances[n] * np.float32(LOG2_E))


def k_least(values: np.ndarray, k: int) -> np.ndarray:
    """Find the ``k`` least of each column of float32 values, in order. Those that a column lacks are infinite."""
    return _three_least(values)[:k] if k <= 3 else _insertion_sort(values, k)


@kernel
def _three_least(values: np.ndarray) -> np.ndarray:
    """Do as :func:`_insertion_sort` does for three slots, which stay in registers for some rows."""
    least = _insertion_sort(values[: len(values) % ROWS], 3)
    for first_row in range(len(values) % ROWS, len(values), ROWS):
        rows = values[first_row : first_row + ROWS]
        for n in range(values.shape[1]):
            first, second, third = least[0, n], least[1, n], least[2, n]
            for row in range(ROWS):
                value = rows[row, n]
                third = lower(third, higher(second, value))
                second = lower(second, higher(first, value))
                first = lower(first, value)
            least[0, n], least[1, n], least[2, n] = first, second, third
    return least


@kernel
def _insertion_sort(values: np.ndarray, k: int) -> np.ndarray:
    """Keep the ``k`` least of each column in order, in steps that vectorise along the rows."""
    least = np.full((k, values.shape[1]), np.inf, np.float32)
    displaced = np.empty(values.shape[1], np.float32)
    for row in range(len(values)):
        for n in range(len(displaced)):
            displaced[n] = values[row, n]
        for slot in range(k):
            for n in range(len(displaced)):
                a = least[slot, n]
                b = displaced[n]
                least[slot, n] = a if a < b else b
                displaced[n] = b if a < b else a
    return least


def least_distance(pixels: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Find the least squared distance from each of (axis, pixel) to (point, axis), in float32 along ``AXES`` axes."""
    points = np.pad(points, ((0, -len(points) % ROWS), (0, 0)), mode="edge")
    point_norms = np.einsum("pa,pa->p", points, points)
    return _least_linear(contiguous(pixels, np.float32), -2 * points, point_norms) + (pixels * pixels).sum(axis=0)


@kernel
def _least_linear(pixels: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Find the least of each column of ``weights @ pixels + offsets``, which is never held."""
    least = np.full(pixels.shape[1], np.inf, np.float32)
    for first in range(0, len(least), RUN):
        for first_row in range(np.uint64(0), np.uint64(len(weights)), np.uint64(ROWS)):
            for n in range(np.uint64(first), np.uint64(min(first + RUN, len(least)))):
                so_far = least[n]
                for step in range(ROWS):
                    row = first_row + np.uint64(step)
                    value = offsets[row]
                    for axis in range(AXES):
                        value = fused_multiply_add(weights[row, axis], pixels[axis, n], value)
                    so_far = lower(value, so_far)
                least[n] = so_far
    return least


@kernel
def nearest_votes(distances: np.ndarray, classes: np.ndarray, k: int, out: np.ndarray) -> None:
    """Add to ``out``, which is (pixel, class), the votes of each pixel's ``k`` nearest samples.

    ``distances`` is (sample, pixel). The first two steps vectorise along the pixels.
    """
    samples, pixels = distances.shape

    # 1. The least distance in each group of samples.
    group_least = np.full(((samples + GROUP - 1) // GROUP, pixels), np.inf, np.float32)
    for sample in range(samples):
        source = distances[sample]
        target = group_least[sample // GROUP]
        for n in range(pixels):
            target[n] = source[n] if source[n] < target[n] else target[n]

    # 2. No neighbour lies further than the k-th least of those.
    bounds = _insertion_sort(group_least, k)[k - 1]

    # 3. An insertion sort of the samples within that bound.
    nearest_distance = np.empty(k, np.float32)
    nearest_sample = np.zeros(k, np.int64)
    for n in range(pixels):
        for slot in range(k):
            nearest_distance[slot] = np.inf
        bound = bounds[n]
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
