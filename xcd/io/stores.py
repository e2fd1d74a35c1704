"""Open NetCDF files and Zarr stores."""

import os
from typing import Any

import xarray as xr

from xcd.errors import InputError
from xcd.io.naming import is_zarr
from xcd.io.raster import is_remote


def is_xarray_store(path: str) -> bool:
    return is_zarr(path) or (path.lower().endswith((".nc", ".nc4", ".cdf")) and not is_remote(path))


def open_store(path: str) -> xr.Dataset:
    """Open NetCDF or Zarr without reading pixels."""
    if not is_remote(path) and not os.path.exists(path):
        raise InputError(f"No such file: {path}")
    path = path if is_remote(path) else os.path.abspath(path)
    options: dict[str, Any] = {"engine": "zarr", "consolidated": False} if is_zarr(path) else {}
    try:
        if not options:
            _check_classic_netcdf(path)
        store = xr.open_dataset(path, decode_coords="all", cache=False, **options)
    except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"Cannot read {path}: it is truncated, damaged or not an image. ({reason})") from None
    for array in store.data_vars.values():
        array.encoding["source"] = path
    return store


def _check_classic_netcdf(path: str) -> None:
    """The C library reads the missing end of a classic file as zeros; SciPy's reader notices."""
    with open(path, "rb") as file:
        if file.read(4) in (b"CDF\x01", b"CDF\x02"):
            xr.open_dataset(path, engine="scipy", decode_cf=False).close()
