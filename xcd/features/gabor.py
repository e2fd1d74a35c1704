"""A bank of Gabor filters."""

from typing import Any

import numpy as np

from xcd import limits
from xcd.engine.field import Field
from xcd.errors import check_float, check_int, distinct_values
from xcd.kernels.filters import correlate, fill_nearest, gaussian_taps, trim_halo
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like

SIZES = (7, 9, 11, 13, 15, 17)
DIRECTIONS = (0, 45, 90, 135)


def _response(plane: np.ndarray, size: int, degrees: float) -> np.ndarray:
    """A round envelope makes the complex filter separable. Its response to flat ground is taken out."""
    envelope, phase = gaussian_taps(size / 5, size // 2), 4 * np.pi / size * (np.arange(size) - size // 2)
    down, across = (envelope * np.exp(1j * phase * f(np.radians(degrees))) for f in (np.sin, np.cos))
    real = -np.float32((down.sum() * across.sum()).real) * correlate(plane, envelope, envelope)
    imaginary = np.zeros_like(real)
    terms = [(down.real, across.real), (-down.imag, across.imag), (down.real, across.imag), (down.imag, across.real)]
    for total, (first, second) in zip((real, real, imaginary, imaginary), terms):
        if min(np.abs(first).max(), np.abs(second).max()) > 1e-12:
            total += correlate(plane, first, second)
    return np.sqrt(real * real + imaginary * imaginary)


def _bank(values: np.ndarray, sizes: list[int], directions: list[float]) -> np.ndarray:
    reach = max(sizes) // 2
    shape = trim_halo(values, 2 * reach).shape[2:]
    out = np.empty((*values.shape[:2], len(sizes), len(directions), *shape), np.float32)
    for date, band, size in np.ndindex(out.shape[:3]):
        own = sizes[size] // 2
        plane = fill_nearest(trim_halo(values[date, band], 2 * (reach - own)), own)
        for index, degrees in enumerate(directions):
            out[date, band, size, index] = _response(plane, sizes[size], degrees)
        out[date, band, size][:, np.isnan(trim_halo(values[date, band], 2 * reach))] = np.nan
    return out.reshape(len(values), -1, *shape)


def gabor_responses(image: Field, sizes: list[int], directions: list[float]) -> Field:
    """Layers by band, size and direction."""
    leading_shape = image.leading_shape[0], image.leading_shape[1] * len(sizes) * len(directions)
    return image.map(_bank, sizes, directions, halo=2 * (max(sizes) // 2), leading_shape=leading_shape)


def gabor(image: Any, *, window: Any = SIZES, directions: Any = DIRECTIONS) -> Any:
    """The amplitude of each band's response to complex, zero-mean Gabor filters. Lazy.

    Beyond the data, the nearest valid pixel is repeated. Bands are named like ``red_gabor_7_45deg``.

    Parameters
    ----------
    window
        One or more odd sides, in pixels. The wavelength is half of it, and the envelope's standard
        deviation a fifth.
    directions
        In which the wave runs, in degrees: 0 is along a row, and so answers to upright stripes.
    """
    cube = as_cube(image)
    sizes = distinct_values("window", window, lambda name, side: check_int(name, side, 5, limits.WINDOW, odd=True))
    angles = distinct_values("directions", directions, lambda name, angle: check_float(name, angle, -360, 360))
    names = [f"{band}_gabor_{size}_{angle:g}deg" for band in cube.names for size in sizes for angle in angles]
    return wrap_like(image, cube.derive(gabor_responses(cube.field, sizes, angles), names), "gabor")
