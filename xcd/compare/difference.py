"""From two dates to one: differences, and the length of the change vector."""

from typing import Any

import numpy as np

from xcd.engine.field import Field
from xcd.errors import InputError
from xcd.kernels.norm import vector_length
from xcd.opening.image import as_cube, as_pair
from xcd.raster.cube import wrap_like


def _subtract(values: np.ndarray, absolute: bool) -> np.ndarray:
    out = values[1:] - values[:1]
    return np.abs(out, out=out) if absolute else out


def subtract_dates(pair: Field, absolute: bool = False) -> Field:
    return pair.map(_subtract, absolute, leading_shape=(1, pair.leading_shape[1]))


def difference(image: Any, *, absolute: bool = False) -> Any:
    """The second date minus the first, for each band. Lazy.

    Parameters
    ----------
    absolute
        Drop the sign.
    """
    pair = as_pair(image)
    return wrap_like(image, pair.derive(subtract_dates(pair.field, absolute)), "difference")


def magnitude(image: Any) -> Any:
    """The length of each pixel's vector of differences; for one band, the absolute value. Lazy."""
    cube = as_cube(image)
    if cube.dates > 1:
        raise InputError("magnitude measures a comparison of the dates: call difference or log_ratio first.")
    return wrap_like(
        image, cube.derive(cube.field.map(vector_length, leading_shape=(1, 1)), ["magnitude"]), "magnitude"
    )
