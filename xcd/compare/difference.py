"""From two dates to one: differences, and the length of the change vector."""

from typing import Any

import numpy as np

from xcd.engine.field import Field
from xcd.errors import InputError
from xcd.kernels.norm import vector_length
from xcd.opening.image import as_measure, as_pair
from xcd.raster.cube import wrap_like


def _subtract(values: np.ndarray, absolute: bool) -> np.ndarray:
    differences = values[1:] - values[:1]
    return np.abs(differences, out=differences) if absolute else differences


def subtract_dates(pair: Field, absolute: bool = False) -> Field:
    """Subtract the first date of a (date, band) field from the second."""
    return pair.map(_subtract, absolute, leading_shape=(1, pair.leading_shape[1]))


def band_length(comparison: Field) -> Field:
    """Measure each pixel's vector of bands in a (1, band) field."""
    return comparison.map(vector_length, leading_shape=(1, 1))


def difference(image: Any, *, absolute: bool = False) -> Any:
    """Subtract the first date from the second, for each band.

    Parameters
    ----------
    absolute
        Drop the sign.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A lazy image of the input's kind, without ``time``.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(64, "optical")
    >>> pair.cd.difference().image.shape
    (4, 64, 64)
    """
    pair = as_pair(image)
    return wrap_like(image, pair.derive(subtract_dates(pair.field, absolute)), "difference")


def magnitude(image: Any) -> Any:
    """Measure the length of each pixel's vector of differences; for one band, the absolute value.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A lazy image of the input's kind, with the one band ``"magnitude"``.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(64, "optical")
    >>> pair.cd.difference().cd.magnitude().image.shape
    (1, 64, 64)
    """
    cube = as_measure(image)
    if cube.dates > 1:
        raise InputError("magnitude measures a comparison of the dates: call difference or log_ratio first.")
    return wrap_like(image, cube.derive(band_length(cube.field), ["magnitude"]), "magnitude")
