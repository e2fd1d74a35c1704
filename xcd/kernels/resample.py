"""Interpolation that leaves out missing pixels.

A position lies ``down`` and ``right``, each from 0 to 1, of the centre of pixel ``(i, j)``.
"""

import numpy as np

from xcd.kernels.jit import inline, kernel

NEAREST = 0
BILINEAR = 1
CUBIC = 2


@inline
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Return the Catmull-Rom weights of the four pixels around a position ``t`` past the second."""
    return (
        ((-0.5 * t + 1) * t - 0.5) * t,
        (1.5 * t - 2.5) * t * t + 1,
        ((-1.5 * t + 2) * t + 0.5) * t,
        (0.5 * t - 0.5) * t * t,
    )


@inline
def _cubic(plane: np.ndarray, i: int, j: int, down: float, right: float) -> float:
    """Interpolate from 4 x 4 pixels; NaN if one is missing.

    The value is held within the range of the four nearest, so that it cannot overshoot to a negative power.
    """
    row_weights = _cubic_weights(down)
    col_weights = _cubic_weights(right)
    total = 0.0
    for row in range(4):
        for col in range(4):
            total += row_weights[row] * col_weights[col] * plane[i + row - 1, j + col - 1]
    if np.isnan(total):
        return total
    low = min(plane[i, j], plane[i, j + 1], plane[i + 1, j], plane[i + 1, j + 1])
    high = max(plane[i, j], plane[i, j + 1], plane[i + 1, j], plane[i + 1, j + 1])
    return min(max(total, low), high)


@inline
def _bilinear(plane: np.ndarray, i: int, j: int, down: float, right: float) -> float:
    """Interpolate from those of 2 x 2 pixels that are not missing."""
    total = 0.0
    total_weight = 0.0
    for row in range(2):
        for col in range(2):
            value = plane[i + row, j + col]
            if not np.isnan(value):
                weight = (down if row else 1 - down) * (right if col else 1 - right)
                total += weight * value
                total_weight += weight
    return total / total_weight


@kernel
def interpolate(planes: np.ndarray, top: int, left: int, rows: np.ndarray, cols: np.ndarray, method: int) -> np.ndarray:
    """Sample planes that start at scene pixel ``(top, left)`` at the scene positions ``rows`` and ``cols``.

    Pixel centres are at halves. A position is no data exactly when the pixel that it falls in is.
    Beside missing pixels, cubic interpolation gives way to bilinear.
    """
    count, height, width = planes.shape
    sampled = np.full((count, rows.shape[0], rows.shape[1]), np.nan, np.float32)
    for layer in range(count):
        plane = planes[layer]
        for row in range(rows.shape[0]):
            for col in range(rows.shape[1]):
                y = rows[row, col] - 0.5
                x = cols[row, col] - 0.5
                if not (top + 1 <= y < top + height - 2 and left + 1 <= x < left + width - 2):
                    continue
                down = y - np.floor(y)
                right = x - np.floor(x)
                i = int(np.floor(y)) - top
                j = int(np.floor(x)) - left
                value = np.float64(plane[i + int(down >= 0.5), j + int(right >= 0.5)])
                if method != NEAREST and not np.isnan(value):
                    value = _cubic(plane, i, j, down, right) if method == CUBIC else np.nan
                    if np.isnan(value):
                        value = _bilinear(plane, i, j, down, right)
                sampled[layer, row, col] = value
    return sampled
