"""The length of each pixel's vector, in one pass."""

import numpy as np

from xcd.kernels.jit import contiguous, kernel

_RUN = 2048
"""Pixels whose sums stay in the processor's cache while the bands are added."""


@kernel
def _norms(bands: np.ndarray, lengths: np.ndarray) -> None:
    for start in range(0, len(lengths), _RUN):
        total = lengths[start : start + _RUN]
        total[:] = 0
        for band in bands:
            run = band[start : start + _RUN]
            for n in range(len(total)):
                total[n] += np.float64(run[n]) * np.float64(run[n])
        for n in range(len(total)):
            total[n] = np.sqrt(total[n])


def vector_length(values: np.ndarray) -> np.ndarray:
    """Compute the Euclidean norm over the bands of (..., band, y, x), an axis that is kept."""
    *leading_shape, bands, rows, cols = values.shape
    if bands == 1:
        return np.abs(values)
    values = contiguous(values, np.result_type(values, np.float32))
    lengths = np.empty((*leading_shape, 1, rows, cols))
    for index in np.ndindex(*leading_shape):
        _norms(values[index].reshape(bands, rows * cols), lengths[index].ravel())
    return lengths
