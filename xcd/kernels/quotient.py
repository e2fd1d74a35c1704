"""The logarithm of the ratio of two dates, in one pass."""

import numpy as np

from xcd.kernels.jit import bits_of_float, contiguous, float_from_bits, fused_multiply_add, inline, kernel

_SERIES = tuple(
    np.array([0.085191354, -0.1420466, 0.14949527, -0.16586734, 0.19960634, -0.25001034, 0.33333972, -0.5], np.float32)
)
"""A least-squares fit to ``(ln(1 + f) - f) / f ** 2``, from the highest power down."""

_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))


@inline
def _log(value: np.float32) -> np.float32:
    """Of a positive, normal number, to float32 precision, in operations that vectorise."""
    exponent = np.int32(np.int32(bits_of_float(value) - _ROOT_HALF) >> 23)
    f = float_from_bits(np.int32(bits_of_float(value) - (exponent << 23))) - np.float32(1)
    c, square = _SERIES, f * f
    high = fused_multiply_add(fused_multiply_add(c[0], f, c[1]), square, fused_multiply_add(c[2], f, c[3]))
    series = fused_multiply_add(
        high,
        square * square,
        fused_multiply_add(fused_multiply_add(c[4], f, c[5]), square, fused_multiply_add(c[6], f, c[7])),
    )
    return fused_multiply_add(
        np.float32(exponent), np.float32(0.6931471805599453), fused_multiply_add(series, square, f)
    )


@kernel
def _compare(before: np.ndarray, after: np.ndarray, floor: np.float32, out: np.ndarray) -> None:
    least, most = np.float32(1e-37), np.float32(1e37)
    for n in range(len(out)):
        ratio = (floor if after[n] <= 0 else after[n]) / (floor if before[n] <= 0 else before[n])
        ratio = least if ratio < least else ratio
        out[n] = most if ratio > most else ratio
    for n in range(len(out)):
        out[n] = _log(out[n]) if out[n] == out[n] else out[n]


def log_quotients(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """``ln(after / before)`` of (date, band, y, x), where each band's floor stands in for zero and below."""
    values, out = contiguous(values, np.float32), np.empty((1, *values.shape[1:]), np.float32)
    for band, floor in enumerate(floors.astype(np.float32)):
        _compare(values[0, band].ravel(), values[1, band].ravel(), floor, out[0, band].ravel())
    return out
