"""How rough the ground is: one cheap texture that tells roofs and woods from fields of the same colour."""

import numpy as np

from xcd.engine.field import Field
from xcd.kernels.filters import gaussian_taps, smooth, trim_halo

_FINE, _WIDE = gaussian_taps(0.7), gaussian_taps(2.0)


def _roughness(values: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    standard = (values - centre.astype(np.float32)[..., None, None]) / spread.astype(np.float32)[..., None, None]
    grey = smooth(sum(standard.swapaxes(0, 1)), _FINE)  # type: ignore[arg-type]
    here, squares = trim_halo(grey, 1), 0
    for first, second in ((grey[:, :-2, 1:-1], grey[:, 2:, 1:-1]), (grey[:, 1:-1, :-2], grey[:, 1:-1, 2:])):
        squares += (np.where(np.isnan(second), here, second) - np.where(np.isnan(first), here, first)) ** 2
    return np.sqrt(smooth(np.sqrt(squares) + 0 * here, _WIDE))[:, None]


def roughness(image: Field, centre: np.ndarray, spread: np.ndarray) -> Field:
    """For each date, the root of the local mean gradient of its standardised bands' sum."""
    return image.map(
        _roughness,
        centre,
        spread,
        halo=len(_FINE) // 2 + 1 + len(_WIDE) // 2,
        leading_shape=(image.leading_shape[0], 1),
    )
