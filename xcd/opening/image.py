"""The one way in: any accepted xarray image as a cube, decoded as ``open_pair`` decodes a file."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xcd.errors import InputError, recording, warn
from xcd.io.fill import ATTRIBUTE_CURE, Search, without_found_fill
from xcd.io.images import with_alpha_as_mask
from xcd.io.naming import is_ancillary
from xcd.products.bands import COMMON_NAME, common_names
from xcd.products.cubes import with_product
from xcd.raster.coordinates import Image, with_yx
from xcd.raster.cube import Cube, cube_of
from xcd.raster.layers import Layers, sort_layers
from xcd.raster.record import RECORD


def as_cube(image: Image | Cube) -> Cube:
    """Decode any accepted image: its bands, its declared and undeclared no data, its scale, and its clouds.

    No dask array is computed. Of other input, a few windows are read.
    """
    return _decode(image, zero_is_data=False)


def as_measure(image: Image | Cube) -> Cube:
    """As :func:`as_cube`, for a difference or a magnitude, in which solid zeros mean that nothing changed."""
    return _decode(image, zero_is_data=True)


def as_pair(image: Image | Cube) -> Cube:
    """As :func:`as_cube`, for steps that compare two dates."""
    cube = as_cube(image)
    if cube.dates == 1:
        raise InputError(
            "This needs two dates, and the image has one: open both with xcd.open_pair(before, after), "
            "and compare them only once."
        )
    if cube.dates > 2:
        raise InputError(f"The image has {cube.dates} dates: select two, as in .isel(time=[0, -1]).")
    if isinstance(image, Cube):
        return cube
    with recording() as messages:
        _warn_if_backwards(cube)
    return replace(cube, attrs=messages.added_to(cube.attrs))


def _decode(image: Image | Cube, zero_is_data: bool) -> Cube:
    if isinstance(image, Cube):
        return image
    if not isinstance(image, xr.Dataset | xr.DataArray):
        raise InputError(f"Expected an xarray Dataset or DataArray, not {type(image).__name__}: see xcd.open_pair.")
    with recording() as messages:
        layers = sort_layers(with_alpha_as_mask(with_yx(image)), is_ancillary)
        search = Search(_date_labels(layers.dates), ATTRIBUTE_CURE, zero_is_data)
        cube = cube_of(layers, partial(without_found_fill, search=search))
        is_own = RECORD in layers.first.attrs  # what is known of its product is in its coordinates
        if not zero_is_data and (layers.ancillary or not is_own):
            cube = _with_product(cube, layers)
    return replace(cube, attrs=messages.added_to(cube.attrs))


def _with_product(cube: Cube, layers: Layers) -> Cube:
    """Hide clouds and add common names and a calibration, where the layers show what product they are."""
    quality = {}
    for name, layer in layers.ancillary.items():
        codes = layer.codes()
        quality[name] = codes.reshape(codes.leading_shape[0])
    names = tuple(layer.name for layer in layers.bands)
    named = with_product(replace(cube, bands=names), quality, layers.metadata())
    if names == cube.bands:
        return named
    common_name = xr.Variable("band", np.array([name or "" for name in common_names(named)], object))
    return replace(named, bands=cube.bands, coords={**named.coords, COMMON_NAME: common_name})


def _date_labels(dates: int) -> tuple[str, ...]:
    if dates == 1:
        return ("The image",)
    if dates == 2:
        return ("The first date", "The second date")
    return ("The series",)


def _warn_if_backwards(pair: Cube) -> None:
    """Warn if the labels of the dates, or their times of acquisition, put the first after the second."""
    for dates in (pair.coords.get("acquired"), pair.times):
        if dates is not None and dates.size == 2 and _run_backwards(*dates.values.ravel()):
            first, second = (_as_text(date) for date in dates.values.ravel())
            warn(
                f"The dates run backwards in time, from {first} to {second}, so each change has the opposite "
                "direction. Unless that is meant, give the earlier date first, or use .isel(time=[1, 0])."
            )
            return


def _run_backwards(first: Any, second: Any) -> bool:
    try:
        if isinstance(first, str) and isinstance(second, str):
            is_relabelled = (first.lower(), second.lower()) in (("after", "before"), ("post", "pre"))
            return is_relabelled or bool(np.datetime64(first) > np.datetime64(second))
        return bool(first > second)
    except (TypeError, ValueError):  # labels that have no order
        return False


def _as_text(date: Any) -> str:
    return str(np.datetime_as_string(date, unit="auto") if isinstance(date, np.datetime64) else date)
