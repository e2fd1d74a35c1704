"""Open an image that is already in Python: an xarray object or a NumPy array."""

from typing import Any

import numpy as np
import xarray as xr

from xcd.errors import InputError
from xcd.io.date import Date
from xcd.io.images import dates_from_xarray


def is_array(source: Any) -> bool:
    return isinstance(source, xr.Dataset | xr.DataArray) or (isinstance(source, np.ndarray) and source.ndim in (2, 3))


def dates_from_array(source: Any, role: str) -> list[Date]:
    """Open the dates of an xarray object, or the one in an array of (y, x) or (band, y, x)."""
    if isinstance(source, np.ndarray):
        if source.ndim == 3 and source.shape[2] <= 4 < source.shape[0]:
            raise InputError(f"{role} has its bands last: give an array of (band, y, x), or a DataArray.")
        values = np.ma.filled(source.astype(np.float32), np.nan) if np.ma.isMaskedArray(source) else source
        source = xr.DataArray(values, dims=("band", "y", "x")[-source.ndim :])
    return dates_from_xarray(source, role)


def open_date(source: Any, role: str) -> Date:
    """Open an array that must hold one date."""
    if not is_array(source):
        raise InputError(f"{role} must be a path or an xarray object, not {source!r:.60}.")
    dates = dates_from_array(source, role)
    if len(dates) > 1:
        raise InputError(f"{role} has {len(dates)} dates: select one, as in .isel(time=0).")
    return dates[0]
