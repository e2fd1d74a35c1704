"""The logarithm of the ratio of two dates, in one pass."""

import numpy as np

from xcd.kernels.jit import bits_of_float, contiguous, float_from_bits, fused_multiply_add, inline, kernel

_SERIES = tuple(
    np.array([0.085191354, -0.1420466, 0.14949527, -0.16586734, 0.19960634, -0.25001034, 0.33333972, -0.5], np.float32)
)
"""A least-squares fit to ``(ln(1 + f) - f) / f ** 2``, from the highest power down."""

_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))
_MANTISSA_BITS = 23
_LN_2 = np.float32(0.6931471805599453)
_LEAST_RATIO = np.float32(1e-37)
_GREATEST_RATIO = np.float32(1e37)


@inline
def _cubic(first: int, f: np.float32, square: np.float32) -> np.float32:
    """Evaluate four terms of the series, in two halves that need not wait for each other."""
    upper: np.float32 = fused_multiply_add(_SERIES[first], f, _SERIES[first + 1])
    lower: np.float32 = fused_multiply_add(_SERIES[first + 2], f, _SERIES[first + 3])
    return fused_multiply_add(upper, square, lower)


@inline
def _log(value: np.float32) -> np.float32:
    """Take the logarithm of a positive, normal number, to float32 precision, in operations that vectorise.

    The value is written as ``2 ** exponent * (1 + f)``, with ``1 + f`` within a factor of √2 of 1.
    """
    exponent = np.int32(np.int32(bits_of_float(value) - _ROOT_HALF) >> _MANTISSA_BITS)
    f = float_from_bits(np.int32(bits_of_float(value) - (exponent << _MANTISSA_BITS))) - np.float32(1)
    square = f * f
    series = fused_multiply_add(_cubic(0, f, square), square * square, _cubic(4, f, square))
    log_of_mantissa = fused_multiply_add(series, square, f)
    return fused_multiply_add(np.float32(exponent), _LN_2, log_of_mantissa)


@kernel
def _log_quotient(before: np.ndarray, after: np.ndarray, floor: np.float32, out: np.ndarray) -> None:
    for n in range(len(out)):
        ratio = (floor if after[n] <= 0 else after[n]) / (floor if before[n] <= 0 else before[n])
        ratio = _LEAST_RATIO if ratio < _LEAST_RATIO else ratio
        out[n] = _GREATEST_RATIO if ratio > _GREATEST_RATIO else ratio
    for n in range(len(out)):
        has_data = out[n] == out[n]
        out[n] = _log(out[n]) if has_data else out[n]


def log_quotients(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Compute ``ln(after / before)`` of (date, band, y, x), where each band's floor stands in for zero and below."""
    before, after = contiguous(values, np.float32)
    logs = np.empty((1, *before.shape), np.float32)
    for band, floor in enumerate(floors.astype(np.float32)):
        _log_quotient(before[band].ravel(), after[band].ravel(), floor, logs[0, band].ravel())
    return logs
