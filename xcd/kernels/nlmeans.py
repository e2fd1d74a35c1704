"""Non-local means.

The image is done in small tiles that stay in the cache. Each tile is one flat run of pixels, with
``stride`` pixels from one row to the next, so that every step is a long loop that vectorises.
Each weight serves both pixels of its pair.
"""

import numpy as np

from xcd.kernels.jit import LOG2_E, fused_multiply_add, halved, inline, kernel, subroutine

TILE_ROWS = 56
TILE_COLS = 128

# The rows of the work array
TOTAL = 0
WEIGHT_SUM = 1
PAIR_WEIGHT = 2
SQUARES = 3
SCRATCH = 4
VALID = 5
VALID_COUNT = 6
TILE = 7
FILLED_TILE = 8
WORK_ROWS = 9


@subroutine
def _box_sum(values: np.ndarray, out: np.ndarray, scratch: np.ndarray, count: int, stride: int, radius: int) -> None:
    """Set ``out[k]`` to the sum of the square whose first pixel is ``values[k]``: down the columns, then along."""
    source = values
    target = scratch
    for step, length in ((stride, count + 2 * radius), (1, count)):
        if radius == 0:
            for n in range(length):
                target[n] = source[n]
        for k in range(radius):
            second = source[(2 * k + 1) * step :]
            third = source[(2 * k + 2) * step :]
            if k == 0:
                for n in range(length):
                    target[n] = source[n] + second[n] + third[n]
            else:
                for n in range(length):
                    target[n] += second[n] + third[n]
        source = scratch
        target = out


@subroutine
def _weigh(first: np.ndarray, second: np.ndarray, work: np.ndarray, count: int, stride: int, rule: tuple) -> None:
    """Leave in ``work[PAIR_WEIGHT]`` the weights of ``count`` pairs of patches, which have these first pixels.

    A weight is ``2 ** -(sharpness * mean squared difference + excused)``, and at most 1.
    """
    patch, has_holes, sharpness, excused = rule
    weights = work[PAIR_WEIGHT]
    squares = work[SQUARES]
    valid = work[VALID]
    valid_count = work[VALID_COUNT]
    to_centre = patch * (stride + 1)

    for n in range(count + 2 * to_centre):
        squares[n] = (first[n] - second[n]) * (first[n] - second[n])
    if has_holes:
        for n in range(count + 2 * to_centre):
            has_data = squares[n] == squares[n]
            squares[n] = squares[n] if has_data else np.float32(0)
            valid[n] = np.float32(has_data)
        _box_sum(valid, valid_count, work[SCRATCH], count, stride, patch)
    _box_sum(squares, weights, work[SCRATCH], count, stride, patch)

    if has_holes:
        both_centres_valid = valid[to_centre:]
        for n in range(count):
            per_pixel = sharpness / max(valid_count[n], np.float32(1))
            weights[n] = halved(fused_multiply_add(weights[n], per_pixel, excused)) * both_centres_valid[n]
    else:
        per_pixel = sharpness / np.float32((2 * patch + 1) ** 2)
        for n in range(count):
            weights[n] = halved(fused_multiply_add(weights[n], per_pixel, excused))


@inline
def _tile(work: np.ndarray, size: int, stride: int, search: int, patch: int, h: float, noise: float) -> None:
    """Denoise the first ``size`` pixels of ``work[TILE]``.

    The result is left in ``work[TOTAL]``, whose first element is the first pixel inside the halo.
    """
    tile = work[TILE]
    total = work[TOTAL]
    weight_sum = work[WEIGHT_SUM]
    weight_behind = work[PAIR_WEIGHT]
    start = (search + patch) * (stride + 1)
    to_centre = patch * (stride + 1)
    length = size - 2 * start
    centre = tile[start:]

    has_holes = False
    for n in range(size):
        has_holes |= tile[n] != tile[n]
    values = work[FILLED_TILE if has_holes else TILE]
    if has_holes:
        for n in range(size):
            values[n] = tile[n] if tile[n] == tile[n] else np.float32(0)  # a hole's weight is 0
    rule = (patch, has_holes, np.float32(LOG2_E / h**2), np.float32(-2 * LOG2_E * (noise / h) ** 2))

    for n in range(length):
        total[n] = 0
        weight_sum[n] = 1
    for shift in range(1, search * (stride + 1) + 1):
        outside_search_window = search < shift % stride < stride - search
        if outside_search_window:
            continue
        # Weigh the pairs that start, or end, inside the halo.
        _weigh(tile[start - shift - to_centre :], tile[start - to_centre :], work, length + shift, stride, rule)
        behind = values[start - shift :]
        ahead = values[start + shift :]
        weight_ahead = weight_behind[shift:]
        for n in range(length):
            with_ahead: np.float32 = fused_multiply_add(weight_ahead[n], ahead[n] - centre[n], total[n])
            total[n] = fused_multiply_add(weight_behind[n], behind[n] - centre[n], with_ahead)
            weight_sum[n] += weight_behind[n] + weight_ahead[n]
    for n in range(length):
        total[n] = centre[n] + total[n] / weight_sum[n]


def nl_means(plane: np.ndarray, out: np.ndarray, search: int, patch: int, h: float, noise: float) -> None:
    """Denoise a plane that has a halo of ``search + patch`` into ``out``, which has none."""
    margin = 2 * (search + patch)
    work = np.empty((WORK_ROWS, (TILE_ROWS + margin) * (TILE_COLS + margin)), np.float32)
    _tile_by_tile(plane, out, work, search, patch, h, noise)


@kernel
def _tile_by_tile(
    plane: np.ndarray, out: np.ndarray, work: np.ndarray, search: int, patch: int, h: float, noise: float
) -> None:
    margin = 2 * (search + patch)
    for top in range(0, out.shape[0], TILE_ROWS):
        for left in range(0, out.shape[1], TILE_COLS):
            rows = min(TILE_ROWS, out.shape[0] - top)
            cols = min(TILE_COLS, out.shape[1] - left)
            stride = cols + margin
            for i in range(rows + margin):
                source = plane[top + i, left:]
                target = work[TILE, i * stride :]
                for j in range(stride):
                    target[j] = source[j]
            _tile(work, (rows + margin) * stride, stride, search, patch, h, noise)
            for i in range(rows):
                source = work[TOTAL, i * stride :]
                target = out[top + i, left:]
                for j in range(cols):
                    target[j] = source[j]
