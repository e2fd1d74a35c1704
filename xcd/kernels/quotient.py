"""The ratio of two dates in one pass."""

import numpy as np

from xcd.kernels.jit import kernel, plain


@kernel
def _divide(before: np.ndarray, after: np.ndarray, floor: np.float32, out: np.ndarray) -> None:
    least, most = np.float32(1e-37), np.float32(1e37)
    for n in range(len(out)):
        ratio = (floor if after[n] <= 0 else after[n]) / (floor if before[n] <= 0 else before[n])
        out[n] = least if ratio < least else most if ratio > most else ratio


def quotients(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """``after / before`` of (date, band, y, x), where each band's floor stands in for zero and below."""
    values, out = plain(values, np.float32), np.empty((1, *values.shape[1:]), np.float32)
    for band, floor in enumerate(floors.astype(np.float32)):
        _divide(values[0, band].ravel(), values[1, band].ravel(), floor, out[0, band].ravel())
    return out
