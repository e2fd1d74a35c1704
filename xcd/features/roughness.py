"""How rough the ground is: one cheap texture that tells roofs and woods from fields of the same colour."""

import numpy as np

from xcd.engine.field import Field, concatenate
from xcd.kernels.filters import gaussian_radius, gaussian_taps, smooth, trim_halo

NOISE_SIGMA = 0.7
"""Of the Gaussian that calms the sensor's noise before the gradient is taken, in pixels."""

POOLING_SIGMA = 2.0
"""Of the Gaussian over which the gradient is averaged."""

LARGEST = 1e15
"""A standardised value is clipped to this, so that the square of a stray one does not overflow."""


def roughness(image: Field, centre: np.ndarray, spread: np.ndarray) -> Field:
    """Compute, for each date, the root of the local mean gradient of the sum of its standardised bands."""
    halo = gaussian_radius(NOISE_SIGMA) + 1 + gaussian_radius(POOLING_SIGMA)
    return image.map(_roughness, centre, spread, halo=halo, leading_shape=(image.leading_shape[0], 1))


def with_roughness(image: Field, centre: np.ndarray, spread: np.ndarray) -> Field:
    """Append each date's roughness to its bands."""
    return concatenate([image, roughness(image, centre, spread)], axis=1)


def _roughness(values: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        centred = values - centre.astype(np.float32)[..., None, None]
        standard = centred / spread.astype(np.float32)[..., None, None]
    np.clip(standard, -LARGEST, LARGEST, out=standard)
    grey = np.asarray(sum(standard.swapaxes(0, 1)))
    gradient = _gradient_magnitude(smooth(grey, gaussian_taps(NOISE_SIGMA)))
    return np.sqrt(smooth(gradient, gaussian_taps(POOLING_SIGMA)))[:, None]


def _gradient_magnitude(grey: np.ndarray) -> np.ndarray:
    """Take central differences, in which a pixel stands in for a missing neighbour."""
    centre = trim_halo(grey, 1)

    def or_centre(neighbour: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(neighbour), centre, neighbour)

    down = or_centre(grey[:, 2:, 1:-1]) - or_centre(grey[:, :-2, 1:-1])
    across = or_centre(grey[:, 1:-1, 2:]) - or_centre(grey[:, 1:-1, :-2])
    magnitude = np.sqrt(down**2 + across**2)
    magnitude[np.isnan(centre)] = np.nan
    return magnitude
