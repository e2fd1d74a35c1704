"""Non-local means, and the measure of noise to which smoothing is scaled."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from xcd.engine.field import Field
from xcd.errors import check_float, check_int
from xcd.kernels import nlmeans
from xcd.kernels.filters import gaussian_taps, smooth, trim_halo
from xcd.kernels.jit import contiguous
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like


def estimate_noise(windows: Iterable[np.ndarray], lag: int = 2) -> np.ndarray:
    """Each band's noise as a standard deviation, from the median step between pixels ``lag`` apart.

    Next neighbours would understate it, since resampling correlates them. Flat ground is left out.
    """
    steps: dict[int, list[np.ndarray]] = {}
    for window in windows:
        for band in range(window.shape[-3]):
            plane = window[..., band, :, :]
            found = (np.abs(plane[..., lag:] - plane[..., :-lag]), np.abs(plane[..., lag:, :] - plane[..., :-lag, :]))
            steps.setdefault(band, []).extend(part[part > 0] for part in found)
    joined = [np.concatenate(parts) for parts in steps.values()]
    return np.array([np.median(part) / (0.6745 * np.sqrt(2)) if len(part) else 1.0 for part in joined], np.float64)


def _denoise(values: np.ndarray, search: int, patch: int, h: np.ndarray, noise: np.ndarray) -> np.ndarray:
    out = np.empty(trim_halo(values, search + patch).shape, np.float32)
    for index in np.ndindex(values.shape[:-2]):
        nlmeans.nl_means(
            contiguous(values[index], np.float32), out[index], search, patch, h[index[-1]], noise[index[-1]]
        )
    return out


def nl_means_field(field: Field, search: int, patch: int, h: Any, noise: Any = 0.0) -> Field:
    """Non-local means, with ``h`` and ``noise`` for all bands or for each."""
    h, noise = (np.broadcast_to(np.asarray(values, np.float64), field.leading_shape[-1]) for values in (h, noise))
    return field.map(_denoise, search, patch, np.maximum(h, 1e-18), noise, halo=search + patch)


def blurred(field: Field, sigma: float) -> Field:
    """A Gaussian blur of the valid pixels."""
    return field.map(smooth, gaussian_taps(sigma), halo=len(gaussian_taps(sigma)) // 2) if sigma else field


def nl_means(
    image: Any, *, search_radius: int = 4, patch_radius: int = 1, smoothing: float | None = None, noise: float = 0.0
) -> Any:
    """Denoise each band and date by non-local means (Buades et al. 2005).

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
    """
    cube = as_cube(image)
    search, patch = check_int("search_radius", search_radius, 1, 50), check_int("patch_radius", patch_radius, 0, 15)
    h = estimate_noise(cube.sample.values) if smoothing is None else check_float("smoothing", smoothing, 0, above=True)
    return wrap_like(
        image,
        cube.with_values(nl_means_field(cube.field, search, patch, h, check_float("noise", noise, 0))),
        "nl_means",
    )
