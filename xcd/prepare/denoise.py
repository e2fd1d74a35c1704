"""Non-local means, and the measure of noise to which smoothing is scaled."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xcd.engine.field import Field
from xcd.errors import check_float, check_int
from xcd.kernels import nlmeans
from xcd.kernels.filters import gaussian_taps, smooth, trim_halo
from xcd.kernels.jit import contiguous
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like

MEDIAN_STEP = 0.6745 * np.sqrt(2)
"""The median absolute difference of two independent standard normal values."""


def estimate_noise(windows: Iterable[np.ndarray], lag: int = 2) -> np.ndarray:
    """Estimate each band's noise as a standard deviation, from the median step between pixels ``lag`` apart.

    Next neighbours would understate it, since resampling correlates them. Flat ground is left
    out, and a band that is flat throughout gets 1.
    """
    steps_by_band: dict[int, list[np.ndarray]] = defaultdict(list)
    for window in windows:
        for band in range(window.shape[-3]):
            plane = window[..., band, :, :]
            across = np.abs(plane[..., lag:] - plane[..., :-lag])
            down = np.abs(plane[..., lag:, :] - plane[..., :-lag, :])
            steps_by_band[band] += [across[across > 0], down[down > 0]]
    noise = np.ones(len(steps_by_band))
    for band, parts in steps_by_band.items():
        steps = np.concatenate(parts)
        if len(steps):
            noise[band] = np.median(steps) / MEDIAN_STEP
    return noise


def _denoise(values: np.ndarray, search: int, patch: int, smoothing: np.ndarray, noise: np.ndarray) -> np.ndarray:
    denoised = np.empty(trim_halo(values, search + patch).shape, np.float32)
    for layer in np.ndindex(values.shape[:-2]):
        band = layer[-1]
        plane = contiguous(values[layer], np.float32)
        nlmeans.nl_means(plane, denoised[layer], search, patch, smoothing[band], noise[band])
    return denoised


def nl_means_field(field: Field, search: int, patch: int, h: ArrayLike, noise: ArrayLike = 0.0) -> Field:
    """Denoise by non-local means, with the smoothing ``h`` and the ``noise`` given for all bands or for each."""
    bands = field.leading_shape[-1]
    smoothing = np.broadcast_to(np.asarray(h, np.float64), bands)
    noise = np.broadcast_to(np.asarray(noise, np.float64), bands)
    return field.map(_denoise, search, patch, np.maximum(smoothing, 1e-18), noise, halo=search + patch)


def blurred(field: Field, sigma: float) -> Field:
    """Blur the valid pixels with a Gaussian."""
    if not sigma:
        return field
    taps = gaussian_taps(sigma)
    return field.map(smooth, taps, halo=len(taps) // 2)


def nl_means(
    image: Any, *, search_radius: int = 4, patch_radius: int = 1, smoothing: float | None = None, noise: float = 0.0
) -> Any:
    """Denoise each band and date by non-local means.

    A pixel becomes the mean of its search window, weighted by ``exp(-max(d - 2 noise², 0) / smoothing²)``,
    where ``d`` is the mean squared difference between the valid pixels of two patches.

    Parameters
    ----------
    search_radius, patch_radius
        In pixels: 4 and 1 give a 9 x 9 search for 3 x 3 patches.
    smoothing
        In the image's units. By default it is each band's noise, measured on a few windows when
        the step is called; given, the step is lazy.
    noise
        The noise's standard deviation, if differences up to it are to count as none.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A lazy image like the input.

    References
    ----------
    Buades, Coll and Morel (2005), A non-local algorithm for image denoising, CVPR.

    Examples
    --------
    >>> ratio = xcd.simulate_pair(64, change=0)[0].cd.log_ratio()
    >>> bool(ratio.cd.nl_means().image.std() < ratio.image.std() / 2)
    True
    """
    cube = as_cube(image)
    search_radius = check_int("search_radius", search_radius, 1, 50)
    patch_radius = check_int("patch_radius", patch_radius, 0, 15)
    noise = check_float("noise", noise, 0)
    h = estimate_noise(cube.sample.values) if smoothing is None else check_float("smoothing", smoothing, 0, above=True)
    denoised = nl_means_field(cube.field, search_radius, patch_radius, h, noise)
    return wrap_like(image, cube.with_values(denoised), "nl_means")
