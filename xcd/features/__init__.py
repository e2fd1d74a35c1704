"""Steps that describe each pixel by its bands and its surroundings."""

from typing import TypeVar

import xarray as xr

from xcd.raster.cube import Cube

AnyImage = TypeVar("AnyImage", xr.Dataset, xr.DataArray, Cube)
"""A step returns the kind of object that it was given."""
