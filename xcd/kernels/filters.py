"""Filters on plain arrays that leave out missing pixels. Each window is summed in a fixed order.

A filter is given its block with a halo, and returns only the pixels whose whole window it saw.
"""

import numpy as np
from scipy import ndimage

from xcd.kernels.jit import contiguous, kernel

PROJECTION_RUN = 2048
"""Pixels are projected in runs of this length, which stay in the processor's cache."""


def trim_halo(values: np.ndarray, halo: int) -> np.ndarray:
    """Cut ``halo`` pixels from each side of the last two axes."""
    height, width = values.shape[-2:]
    return values[..., halo : height - halo, halo : width - halo]


def gaussian_radius(sigma: float) -> int:
    """Find how far a Gaussian reaches: three standard deviations, to the nearest pixel."""
    return int(3 * sigma + 0.5)


def gaussian_taps(sigma: float, radius: int | None = None) -> np.ndarray:
    """Sample a Gaussian at whole pixels, so that the samples add up to 1."""
    if radius is None:
        radius = gaussian_radius(sigma)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


def correlate(plane: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Correlate a plane with the separable filter whose taps are ``down`` a column and ``across`` a row."""
    plane = contiguous(plane, np.float32)
    height, width = plane.shape
    out = np.zeros((height - len(down) + 1, width - len(across) + 1), np.float32)
    column_sums = np.empty(width, np.float32)
    _correlate(plane, contiguous(down, np.float32), contiguous(across, np.float32), column_sums, out)
    return out


@kernel
def _correlate(
    plane: np.ndarray, down: np.ndarray, across: np.ndarray, column_sums: np.ndarray, out: np.ndarray
) -> None:
    rows, cols = out.shape
    for row in range(rows):
        for col in range(len(column_sums)):
            column_sums[col] = 0
        for offset in range(len(down)):
            source = plane[row + offset]
            tap = down[offset]
            for col in range(len(column_sums)):
                column_sums[col] += tap * source[col]
        target = out[row]
        for offset in range(len(across)):
            source = column_sums[offset:]
            tap = across[offset]
            for col in range(cols):
                target[col] += tap * source[col]


def smooth(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Take the weighted mean of the valid pixels around each valid pixel, in each plane."""
    radius = len(taps) // 2
    out = np.empty_like(trim_halo(values, radius), np.float32, order="C")
    for index in np.ndindex(values.shape[:-2]):
        plane = values[index]
        missing = np.isnan(plane)
        if missing.any():
            plane = np.where(missing, np.float32(0), plane)
            weight = correlate(~missing, taps, taps)
            weight[trim_halo(missing, radius)] = np.nan
        else:
            # Not 1: the sum must round as it does in a block that has a hole somewhere else.
            weight = correlate(np.ones((len(taps), len(taps))), taps, taps)
        out[index] = correlate(plane, taps, taps) / weight
    return out


def maximum_filter(plane: np.ndarray, radius: int) -> np.ndarray:
    """Find the greatest value in the square around each pixel, leaving out NaN."""
    side = 2 * radius + 1
    return _running_maximum(_running_maximum(plane, side).T, side).T


def _running_maximum(plane: np.ndarray, length: int) -> np.ndarray:
    """Take the maximum of each ``length`` rows, doubling the number that are covered at each step."""
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        plane = np.fmax(plane[step:], plane[:-step])
        covered += step
    return plane


def fill_nearest(values: np.ndarray, reach: int) -> np.ndarray:
    """Give each missing pixel within ``reach`` of data its nearest valid pixel's values, and trim ``reach``.

    All layers must miss the same pixels.
    """
    planes = contiguous(values, np.float32).reshape(-1, *values.shape[-2:])
    missing = np.isnan(planes[0])
    if missing.any() and not missing.all():
        if missing.mean() > 0.1:  # spare the search for pixels that are far from any data
            missing &= ndimage.maximum_filter(~missing, 2 * reach + 1)
        rows, cols = np.nonzero(missing)
        filled = planes.copy()
        _fill(planes, contiguous(rows, np.int64), contiguous(cols, np.int64), _offsets_by_distance(reach), filled)
        planes = filled
    return trim_halo(planes.reshape(values.shape), reach)


def _offsets_by_distance(reach: int) -> np.ndarray:
    """List the (row, column) offsets of a square, the nearest first."""
    side = 2 * reach + 1
    offsets = np.argwhere(np.ones((side, side))) - reach
    order = np.argsort((offsets**2).sum(axis=1), kind="stable")
    return contiguous(offsets[order], np.int64)


@kernel
def _fill(planes: np.ndarray, rows: np.ndarray, cols: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    layers, height, width = planes.shape
    for hole in range(len(rows)):
        for offset in range(len(offsets)):
            row = rows[hole] + offsets[offset, 0]
            col = cols[hole] + offsets[offset, 1]
            if 0 <= row < height and 0 <= col < width and not np.isnan(planes[0, row, col]):
                for layer in range(layers):
                    out[layer, rows[hole], cols[hole]] = planes[layer, row, col]
                break


def project(values: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Compute ``weights @ (pixel - mean)`` over all the layers, as (1, row of weights, y, x)."""
    planes = contiguous(values, np.float32).reshape(len(mean), -1)
    projected = np.zeros((len(weights), planes.shape[1]), np.float32)
    centred = np.empty(PROJECTION_RUN, np.float32)
    _project(planes, contiguous(mean, np.float32), contiguous(weights, np.float32), centred, projected)
    return projected.reshape(1, -1, *values.shape[-2:])


@kernel
def _project(planes: np.ndarray, mean: np.ndarray, weights: np.ndarray, centred: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, planes.shape[1], PROJECTION_RUN):
        for layer in range(len(planes)):
            source = planes[layer, start : start + PROJECTION_RUN]
            for pixel in range(len(source)):
                centred[pixel] = source[pixel] - mean[layer]
            for component in range(len(weights)):
                target = out[component, start:]
                weight = weights[component, layer]
                for pixel in range(len(source)):
                    target[pixel] += weight * centred[pixel]
