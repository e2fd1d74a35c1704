"""Non-local means.

The image is done in small tiles that stay in the cache. Each tile is one flat run of pixels, so
that every step is a long loop that vectorises, and each weight serves both pixels of its pair.
"""

import numpy as np

from xcd.kernels.jit import LOG2_E, fused_multiply_add, halved, kernel

ROWS, COLS = 56, 128


@kernel
def _box(values: np.ndarray, out: np.ndarray, scratch: np.ndarray, count: int, stride: int, radius: int) -> None:
    """``out[k]`` is the sum of the square whose first pixel is ``values[k]``."""
    source, target = values, scratch
    for step, length in ((stride, count + 2 * radius), (1, count)):
        first = source
        if radius == 0:
            target[:length] = source[:length]
        for k in range(radius):
            second, third = source[(2 * k + 1) * step :], source[(2 * k + 2) * step :]
            if k == 0:
                for n in range(length):
                    target[n] = first[n] + second[n] + third[n]
            else:
                for n in range(length):
                    target[n] += second[n] + third[n]
        source, target = scratch, out


@kernel
def _weigh(first: np.ndarray, second: np.ndarray, work: np.ndarray, count: int, stride: int, rule: tuple) -> None:
    """Leave in ``work[2]`` the weights of ``count`` pairs of patches, which have these first pixels."""
    (patch, holes, sharpness, excused), zero, one = rule, np.float32(0), np.float32(1)
    sums, squares, scratch, valid, counts = work[2], work[3], work[4], work[5], work[6]
    corner, scale = patch * (stride + 1), sharpness / np.float32((2 * patch + 1) ** 2)
    for n in range(count + 2 * corner):
        squares[n] = (first[n] - second[n]) * (first[n] - second[n])
    if holes:
        for n in range(count + 2 * corner):
            known = squares[n] == squares[n]
            squares[n], valid[n] = squares[n] if known else zero, np.float32(known)
        _box(valid, counts, scratch, count, stride, patch)
    _box(squares, sums, scratch, count, stride, patch)
    if holes:
        paired = valid[corner:]
        for n in range(count):
            sums[n] = halved(fused_multiply_add(sums[n], sharpness / max(counts[n], one), excused)) * paired[n]
    else:
        for n in range(count):
            sums[n] = halved(fused_multiply_add(sums[n], scale, excused))


@kernel
def _tile(tile: np.ndarray, work: np.ndarray, stride: int, search: int, patch: int, h: float, noise: float) -> None:
    """Leave the result in ``work[0]``, whose first element is the first pixel of the core."""
    total, weights, sums = work[0], work[1], work[2]
    start, corner = (search + patch) * (stride + 1), patch * (stride + 1)
    length, holes = len(tile) - 2 * start, np.isnan(tile).any()
    rule = patch, holes, np.float32(LOG2_E / h**2), np.float32(-2 * LOG2_E * (noise / h) ** 2)
    values = np.where(np.isnan(tile), np.float32(0), tile) if holes else tile  # a hole's weight is 0
    centre = tile[start:]
    total[:length], weights[:length] = 0, 1
    for shift in range(1, search * (stride + 1) + 1):
        if search < shift % stride < stride - search:
            continue
        # the pairs that start, or end, in the core
        _weigh(tile[start - shift - corner :], tile[start - corner :], work, length + shift, stride, rule)
        behind, ahead, onward = values[start - shift :], values[start + shift :], sums[shift:]
        for n in range(length):
            total[n] = fused_multiply_add(
                sums[n], behind[n] - centre[n], fused_multiply_add(onward[n], ahead[n] - centre[n], total[n])
            )
            weights[n] += sums[n] + onward[n]
    for n in range(length):
        total[n] = centre[n] + total[n] / weights[n]


@kernel
def nl_means(plane: np.ndarray, out: np.ndarray, search: int, patch: int, h: float, noise: float) -> None:
    """Denoise the core of a plane that has a margin of ``search + patch``."""
    margin = 2 * (search + patch)
    work = np.empty((7, (ROWS + margin) * (COLS + margin)), np.float32)
    for top in range(0, out.shape[0], ROWS):
        for left in range(0, out.shape[1], COLS):
            rows, cols = min(ROWS, out.shape[0] - top), min(COLS, out.shape[1] - left)
            stride = cols + margin
            tile = np.empty((rows + margin) * stride, np.float32)
            for i in range(rows + margin):
                source, target = plane[top + i, left:], tile[i * stride :]
                for j in range(stride):
                    target[j] = source[j]
            _tile(tile, work, stride, search, patch, h, noise)
            for i in range(rows):
                source, target = work[0, i * stride :], out[top + i, left:]
                for j in range(cols):
                    target[j] = source[j]
