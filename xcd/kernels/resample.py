"""Interpolation that leaves out missing pixels."""

import numpy as np

from xcd.kernels.jit import inline, kernel

NEAREST, BILINEAR, CUBIC = range(3)


@inline
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Catmull-Rom weights of the four pixels around a position ``t`` past the second."""
    return (
        ((-0.5 * t + 1) * t - 0.5) * t,
        (1.5 * t - 2.5) * t * t + 1,
        ((-1.5 * t + 2) * t + 0.5) * t,
        (0.5 * t - 0.5) * t * t,
    )


@inline
def _cubic(plane: np.ndarray, i: int, j: int, down: float, right: float) -> float:
    """Held within the four nearest pixels' range, so that it cannot overshoot to a negative power."""
    wy, wx, total = _cubic_weights(down), _cubic_weights(right), 0.0
    for a in range(4):
        for b in range(4):
            total += wy[a] * wx[b] * plane[i + a - 1, j + b - 1]
    if np.isnan(total):
        return total
    low = min(plane[i, j], plane[i, j + 1], plane[i + 1, j], plane[i + 1, j + 1])
    return min(max(total, low), max(plane[i, j], plane[i, j + 1], plane[i + 1, j], plane[i + 1, j + 1]))


@inline
def _bilinear(plane: np.ndarray, i: int, j: int, down: float, right: float) -> float:
    total = weights = 0.0
    for a in range(2):
        for b in range(2):
            value = plane[i + a, j + b]
            if not np.isnan(value):
                weight = (down if a else 1 - down) * (right if b else 1 - right)
                total += weight * value
                weights += weight
    return total / weights


@kernel
def interpolate(planes: np.ndarray, top: int, left: int, rows: np.ndarray, cols: np.ndarray, method: int) -> np.ndarray:
    """Planes that start at scene pixel (top, left), at scene positions; pixel centres are at halves.

    A position is no data exactly when the pixel that it falls in is.
    """
    count, height, width = planes.shape
    out = np.full((count, rows.shape[0], rows.shape[1]), np.nan, np.float32)
    for p in range(count):
        plane = planes[p]
        for r in range(rows.shape[0]):
            for c in range(rows.shape[1]):
                y, x = rows[r, c] - 0.5, cols[r, c] - 0.5
                if not (top + 1 <= y < top + height - 2 and left + 1 <= x < left + width - 2):
                    continue
                down, right = y - np.floor(y), x - np.floor(x)
                i, j = int(np.floor(y)) - top, int(np.floor(x)) - left
                value = np.float64(plane[i + int(down >= 0.5), j + int(right >= 0.5)])
                if method != NEAREST and not np.isnan(value):
                    value = _cubic(plane, i, j, down, right) if method == CUBIC else np.nan
                    if np.isnan(value):
                        value = _bilinear(plane, i, j, down, right)
                out[p, r, c] = value
    return out
