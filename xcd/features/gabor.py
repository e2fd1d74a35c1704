"""A bank of Gabor filters."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from xcd import limits
from xcd.engine.field import Field
from xcd.errors import check_float, check_int, distinct_values
from xcd.features import AnyImage
from xcd.kernels.filters import correlate, fill_nearest, gaussian_taps, trim_halo
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like

SIZES = (7, 9, 11, 13, 15, 17)
DIRECTIONS = (0, 45, 90, 135)

NEGLIGIBLE_TAP = 1e-12
"""A wave along one axis leaves the other's imaginary taps at rounding error, and their correlation is skipped."""

check_size = partial(check_int, low=5, high=limits.WINDOW, odd=True)
check_direction = partial(check_float, low=-360, high=360)


def gabor(
    image: AnyImage, *, window: int | Sequence[int] = SIZES, directions: float | Sequence[float] = DIRECTIONS
) -> AnyImage:
    """Compute the amplitude of each band's response to complex, zero-mean Gabor filters. Lazy.

    Beyond the data, the nearest valid pixel is repeated.

    Parameters
    ----------
    window
        One or more odd sides, in pixels. The wavelength is half of it, and the envelope's standard
        deviation a fifth.
    directions
        In which the wave runs, in degrees: 0 is along a row, and so answers to upright stripes.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A band for each band, window and direction, named like ``red_gabor_7_45deg``.

    References
    ----------
    Daugman (1985). Uncertainty relation for resolution in space, spatial frequency, and orientation optimized by
    two-dimensional visual cortical filters. Journal of the Optical Society of America A 2(7).

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(32)
    >>> pair.cd.gabor(window=7, directions=[0, 90]).band.values.tolist()
    ['VV_gabor_7_0deg', 'VV_gabor_7_90deg']
    """
    cube = as_cube(image)
    sizes = distinct_values("window", window, check_size)
    angles = distinct_values("directions", directions, check_direction)
    names = [f"{band}_gabor_{size}_{angle:g}deg" for band in cube.names for size in sizes for angle in angles]
    responses = gabor_responses(cube.field, sizes, angles)
    return wrap_like(image, cube.derive(responses, names), "gabor")


def gabor_responses(image: Field, sizes: list[int], directions: list[float]) -> Field:
    """Filter each date, giving layers by band, size and direction."""
    dates, bands = image.leading_shape
    # One radius is for the filter, and one for finding the nearest valid pixel.
    halo = 2 * (max(sizes) // 2)
    return image.map(
        _bank, sizes, directions, halo, halo=halo, leading_shape=(dates, bands * len(sizes) * len(directions))
    )


def _bank(values: np.ndarray, sizes: list[int], directions: list[float], halo: int) -> np.ndarray:
    missing = np.isnan(trim_halo(values, halo))
    dates, bands, height, width = missing.shape
    out = np.empty((dates, bands, len(sizes), len(directions), height, width), np.float32)
    for date, band, size_index in np.ndindex(dates, bands, len(sizes)):
        size = sizes[size_index]
        radius = size // 2
        plane = np.ascontiguousarray(fill_nearest(trim_halo(values[date, band], halo - 2 * radius), radius))
        responses = out[date, band, size_index]
        for direction_index, degrees in enumerate(directions):
            responses[direction_index] = _response(plane, size, degrees)
        np.copyto(responses, np.nan, where=missing[date, band])
    return out.reshape(dates, -1, height, width)


def _response(plane: np.ndarray, size: int, degrees: float) -> np.ndarray:
    """Apply one filter. Its envelope is round, so it is the product of complex taps down and across."""
    envelope = gaussian_taps(size / 5, size // 2)
    phase = 4 * np.pi / size * (np.arange(size) - size // 2)
    down = envelope * np.exp(1j * phase * np.sin(np.radians(degrees)))
    across = envelope * np.exp(1j * phase * np.cos(np.radians(degrees)))

    response_to_flat_ground = np.float32((down.sum() * across.sum()).real)
    real = -response_to_flat_ground * correlate(plane, envelope, envelope)
    _add_correlation(real, plane, down.real, across.real)
    _add_correlation(real, plane, -down.imag, across.imag)
    imaginary = np.zeros_like(real)
    _add_correlation(imaginary, plane, down.real, across.imag)
    _add_correlation(imaginary, plane, down.imag, across.real)
    return np.sqrt(real * real + imaginary * imaginary)


def _add_correlation(total: np.ndarray, plane: np.ndarray, down: np.ndarray, across: np.ndarray) -> None:
    if min(np.abs(down).max(), np.abs(across).max()) > NEGLIGIBLE_TAP:
        total += correlate(plane, down, across)
