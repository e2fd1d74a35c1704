"""Separable filters that leave out missing pixels. Each window is summed in a fixed order."""

import numpy as np
from scipy import ndimage

from xcd.kernels.jit import contiguous, kernel


@kernel
def _correlate(plane: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    rows, cols = plane.shape[0] - len(down) + 1, plane.shape[1] - len(across) + 1
    out, line = np.zeros((rows, cols), np.float32), np.empty(plane.shape[1], np.float32)
    for i in range(rows):
        line[:] = 0
        for k in range(len(down)):
            source, tap = plane[i + k], down[k]
            for j in range(len(line)):
                line[j] += tap * source[j]
        target = out[i]
        for k in range(len(across)):
            source, tap = line[k:], across[k]
            for j in range(cols):
                target[j] += tap * source[j]
    return out


def correlate(plane: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The part of a separable correlation that needs nothing from beyond the plane."""
    return _correlate(*(contiguous(values, np.float32) for values in (plane, down, across)))


def trim_halo(values: np.ndarray, halo: int) -> np.ndarray:
    return values[..., halo : values.shape[-2] - halo, halo : values.shape[-1] - halo]


def gaussian_taps(sigma: float, radius: int | None = None) -> np.ndarray:
    radius = int(3 * sigma + 0.5) if radius is None else radius
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


def smooth(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The weighted mean of the valid pixels around each valid pixel."""
    out = np.empty_like(trim_halo(values, len(taps) // 2), np.float32, order="C")
    for index in np.ndindex(values.shape[:-2]):
        missing = np.isnan(values[index])
        if missing.any():
            weight = correlate(~missing, taps, taps)
            weight[trim_halo(missing, len(taps) // 2)] = np.nan
            out[index] = correlate(np.where(missing, np.float32(0), values[index]), taps, taps) / weight
        else:
            out[index] = correlate(values[index], taps, taps) / correlate(np.ones((len(taps),) * 2), taps, taps)
    return out


@kernel
def _fill(planes: np.ndarray, rows: np.ndarray, cols: np.ndarray, steps: np.ndarray) -> np.ndarray:
    out, (_, height, width) = planes.copy(), planes.shape
    for n in range(len(rows)):
        for s in range(len(steps)):
            i, j = rows[n] + steps[s, 0], cols[n] + steps[s, 1]
            if 0 <= i < height and 0 <= j < width and not np.isnan(planes[0, i, j]):
                for p in range(len(planes)):
                    out[p, rows[n], cols[n]] = planes[p, i, j]
                break
    return out


def fill_nearest(values: np.ndarray, reach: int) -> np.ndarray:
    """The core, in which each missing pixel within ``reach`` of data repeats its nearest valid pixel.

    All layers must miss the same pixels.
    """
    planes = contiguous(values, np.float32).reshape(-1, *values.shape[-2:])
    missing = np.isnan(planes[0])
    if missing.any() and not missing.all():
        near = missing & ndimage.maximum_filter(~missing, 2 * reach + 1) if missing.mean() > 0.1 else missing
        steps = np.argwhere(np.ones((2 * reach + 1,) * 2)) - reach
        steps = steps[np.argsort((steps**2).sum(axis=1), kind="stable")]
        planes = _fill(planes, *(contiguous(axis, np.int64) for axis in np.nonzero(near)), contiguous(steps, np.int64))
    return trim_halo(planes.reshape(values.shape), reach)


@kernel
def _project(planes: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
    out, centred = np.zeros((len(weights), planes.shape[1]), np.float32), np.empty(2048, np.float32)
    for start in range(0, planes.shape[1], len(centred)):
        for p in range(len(planes)):
            source = planes[p, start : start + len(centred)]
            for n in range(len(source)):
                centred[n] = source[n] - mean[p]
            for k in range(len(weights)):
                target, weight = out[k, start:], weights[k, p]
                for n in range(len(source)):
                    target[n] += weight * centred[n]
    return out


def project(values: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``weights @ (pixel - mean)`` over all the layers, as (1, row of weights, y, x), summed in a fixed order."""
    planes = contiguous(values, np.float32).reshape(len(mean), -1)
    return _project(planes, contiguous(mean, np.float32), contiguous(weights, np.float32)).reshape(
        1, -1, *values.shape[-2:]
    )


def maximum_filter(plane: np.ndarray, radius: int) -> np.ndarray:
    """The greatest value in the square around each pixel of the core, leaving out NaN."""
    for _ in range(2):
        done = 1
        while done < 2 * radius + 1:
            step = min(done, 2 * radius + 1 - done)
            plane, done = np.fmax(plane[step:], plane[:-step]), done + step
        plane = plane.T
    return plane
