"""Open one date from a path, a folder, a pattern, a list of files or an xarray object."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xcd.errors import InputError
from xcd.io.date import Date
from xcd.io.images import date_from_file, date_from_xarray
from xcd.io.naming import list_files, name_files
from xcd.raster.grid import check_size


def open_date(source: Any, role: str) -> Date:
    """Open a path, a folder, a pattern, a list of band files or an xarray object."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        return date_from_xarray(source, role)
    if isinstance(source, np.ndarray) and source.ndim in (2, 3):
        if source.ndim == 3 and source.shape[2] <= 4 < source.shape[0]:
            raise InputError(f"{role} has its bands last: give an array of (band, y, x), or a DataArray.")
        values = np.ma.filled(source.astype(np.float32), np.nan) if np.ma.isMaskedArray(source) else source
        return date_from_xarray(xr.DataArray(values, dims=("band", "y", "x")[-source.ndim :]), role)
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(os.fspath(source))
        files = list_files(path)
        return date_from_file(path) if files is None else _from_files(files, path, chosen=False)
    if isinstance(source, list | tuple) and source and all(isinstance(p, str | os.PathLike) for p in source):
        return _from_files([os.path.expanduser(os.fspath(path)) for path in source], role, chosen=True)
    raise InputError(f"{role} must be a path, a list of band files or an xarray object, not {source!r:.60}.")


def _from_files(files: list[str], label: str, chosen: bool) -> Date:
    named, quality = name_files(files, chosen)
    dates = {name: date_from_file(file) for name, file in named.items()}
    bands = []
    for name, date in dates.items():
        if len(date.bands) == 1:
            bands.append(replace(date.bands[0], name=name))
        elif len(dates) == 1:
            bands += date.bands
        else:
            bands += [replace(band, name=f"{name}.{n}") for n, band in enumerate(date.bands, 1)]
    check_size(label, bands[0].grid.shape, len(bands))
    return Date(label, bands, next(iter(dates.values())).units, quality=quality)
