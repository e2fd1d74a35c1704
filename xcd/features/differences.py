"""The difference image of OB-MMUA: absolute differences of features, each normalised (Tan et al. 2019, section 2.1.2).

It is held in bytes, so that a scene's worth can wait on disk while the scales are worked through.
"""

from collections.abc import Sequence

import numpy as np

from xcd.compare.difference import subtract_dates
from xcd.engine.field import NODATA, Field, concatenate
from xcd.features.layers import Layer, compute_layers
from xcd.features.scaling import Levels
from xcd.kernels.norm import vector_length

FULL_SCALE = 254
"""The byte that stands for a normalised difference of 1; 255 is no data."""


def absolute_differences(image: Field, layers: Sequence[Layer], levels: Levels) -> Field:
    """Equation 1: compute some feature layers of both dates, and take their absolute difference."""
    differences = [subtract_dates(layer, absolute=True)[0] for layer in compute_layers(image, layers, levels)]
    return concatenate(differences, axis=0)


def difference_image(image: Field, layers: Sequence[Layer], levels: Levels, tops: np.ndarray) -> Field:
    """Equations 1 and 2 together. Each layer is turned into bytes before the next is computed."""
    fields = []
    for layer, top in zip(compute_layers(image, layers, levels), tops[:, None]):
        fields.append(layer.map(_difference_bytes, top, leading_shape=(1,), dtype=np.uint8))
    return concatenate(fields, axis=0)


def _difference_bytes(dates: np.ndarray, tops: np.ndarray) -> np.ndarray:
    differences = dates[1] - dates[0]
    return normalised_bytes(np.abs(differences, out=differences), tops)


def top_differences(differences: np.ndarray, quantile: float) -> np.ndarray:
    """Find the difference of each layer of a (layer, y, x) array that is normalised to 1. It is never 0."""
    maxima = np.maximum(np.nanmax(differences, axis=(1, 2)), 1e-30)
    if quantile == 1:
        return maxima
    tops = np.nanquantile(differences[:, ::3, ::3], quantile, axis=(1, 2))
    return np.where(tops > 0, tops, maxima)


def normalised_bytes(differences: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """Equation 2: scale each layer of a (layer, y, x) array from 0 to ``FULL_SCALE``."""
    scaled = differences * (FULL_SCALE / tops).astype(np.float32)[:, None, None]
    np.minimum(scaled, FULL_SCALE, out=scaled)
    scaled += 0.5
    return np.fmin(scaled, NODATA, out=scaled).astype(np.uint8)  # NaN becomes no data


def change_intensity(difference_bytes: np.ndarray) -> np.ndarray:
    """Equation 3: the length of each pixel's vector of normalised differences, or NaN where there is no data."""
    return np.where(difference_bytes[0] == NODATA, np.nan, vector_length(difference_bytes)[0])
