"""The one way in: any accepted xarray image as a cube."""

import xarray as xr

from xcd.errors import InputError
from xcd.raster.coordinates import Image
from xcd.raster.cube import Cube, decode_cube


def as_cube(image: Image | Cube) -> Cube:
    """Read the structure of any accepted image. No pixel is computed."""
    if isinstance(image, Cube):
        return image
    if not isinstance(image, xr.Dataset | xr.DataArray):
        raise InputError(f"Expected an xarray Dataset or DataArray, not {type(image).__name__}: see xcd.open_pair.")
    return decode_cube(image)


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
    return cube
