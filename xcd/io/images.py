"""Read the dates and bands of one raster file, store or xarray object."""

import os
import posixpath
from collections.abc import Sequence
from typing import Any

import xarray as xr

from xcd.engine.window import CHUNK_SIDE
from xcd.errors import InputError, note, warn, without_secrets
from xcd.io.date import Band, Date
from xcd.io.naming import band_key, is_ancillary
from xcd.io.raster import FileField, read_header
from xcd.io.stores import Address, is_xarray_store, open_store
from xcd.raster.coordinates import Image, geo_coords_of, with_yx
from xcd.raster.decoding import declared_scaling, in_memory, stored_codes, stored_values, warn_if_scaled_already
from xcd.raster.grid import Grid, check_size
from xcd.raster.layers import Layers, UnknownDimension, sort_layers

LONGEST_NAME = 40
"""A longer description of a band is a sentence, not a name."""


def dates_from_file(path: str) -> list[Date]:
    """Read a raster, which holds one date, or a NetCDF, HDF5 or Zarr store, which may hold several."""
    label = without_secrets(path)
    if is_xarray_store(path):
        return _dates_from_store(path, label)
    header = read_header(path)
    source = FileField(header)
    if header.palette is not None:
        channels = [Band(None, source, index, header.grid) for index in range(source.leading_shape[0])]
        return [Date(label, channels, metadata=dict(header.tags))]

    if "time" in header.tags.get("NETCDF_DIM_EXTRA", "") and "," in header.tags.get("NETCDF_DIM_time_VALUES", ""):
        warn(f"GDAL reads the dates of {label} as bands: to choose one, give the NetCDF file itself, as FILE@DATE.")
    names = _usable_names(header.descriptions)
    ancillary = {name: index for index, name in enumerate(names) if name and is_ancillary(name)}
    if len(ancillary) == len(names):
        ancillary = {}
    if ancillary:
        note(f"Not taken as bands, being quality layers: {', '.join(ancillary)}.")
    bands = [
        Band(name, source, index, header.grid, header.scales[index], header.offsets[index])
        for index, name in enumerate(names)
        if name not in ancillary
    ]
    quality = {name: Band(name, FileField(header, raw=True), index, header.grid) for name, index in ancillary.items()}
    return [Date(label, bands, header.units, quality=quality, metadata=dict(header.tags))]


def _dates_from_store(path: str, label: str) -> list[Date]:
    try:
        return dates_from_xarray(open_store(path, packed=True), label)
    except UnknownDimension as error:
        address = Address.of(path)
        variable = posixpath.join(address.member.removesuffix(str(error.variable)), str(error.variable))
        subdataset = (
            f'ZARR:"{address.store}":/{variable}' if address.is_zarr else f'NETCDF:"{address.store}":{variable}'
        )
        raise InputError(
            f"{label} has a dimension {error.dim!r} besides time, band, y and x: to read its slices as bands, "
            f"among which bands= (--bands) chooses, give '{subdataset}'"
        ) from None


def _usable_names(names: Sequence[Any]) -> list[str | None]:
    """Return the names if they are short, distinct and more than positions; otherwise none."""
    texts = [name if isinstance(name, str) else "" for name in names]
    are_short = all(0 < len(text) <= LONGEST_NAME for text in texts)
    are_distinct = len({band_key(text) for text in texts}) == len(texts)
    are_positions = all(text.lower().replace(" ", "") == f"band{number}" for number, text in enumerate(texts, 1))
    return list(texts) if are_short and are_distinct and not are_positions else [None] * len(texts)


def dates_from_xarray(image: Image, label: str) -> list[Date]:
    """Read each date of an xarray object. No pixel is computed."""
    image = with_alpha_as_mask(with_yx(image))
    grid = geo_coords_of(image).grid
    layers = sort_layers(image, is_ancillary)
    check_size(label, grid.shape, len(layers.bands) if layers.dates else 0)
    warn_if_scaled_already(layers.first)
    if not grid.placed and _has_swath_coordinates(image):
        warn(
            f"{label} is located only by a latitude and longitude for each pixel, which are not used: unless the "
            "dates match pixel for pixel, geocode them first, as with gdalwarp -geoloc."
        )
    return [_date_of(layers, date, grid, label, metadata) for date, metadata in enumerate(layers.metadata())]


def _has_swath_coordinates(image: Image) -> bool:
    coords = image.coords.items()
    return any(str(name).lower() in ("lat", "latitude") and {"y", "x"} <= set(coord.dims) for name, coord in coords)


def _at_date(array: xr.DataArray, date: int) -> xr.DataArray:
    return array.isel(time=[date]) if array.sizes.get("time", 1) > 1 else array


def _date_of(layers: Layers, date: int, grid: Grid, label: str, metadata: dict[str, Any]) -> Date:
    names = iter(_usable_names([layer.name for layer in layers.bands]))
    bands = []
    for array, indexes in layers.by_array():
        source = stored_values(_at_date(array, date))[0]
        scalings = declared_scaling(array)
        bands += [Band(next(names), source, index, grid, *scalings[index]) for index in indexes]
    quality = {}
    for name, layer in layers.ancillary.items():
        is_whole_array = layer.label == layer.array.name
        at_date = layer._replace(array=_at_date(layer.array, date))
        codes = stored_codes(at_date.array) if is_whole_array else at_date.codes()
        quality[name] = Band(name, codes[0], 0, grid)
    return Date(label, bands, metadata.get("units"), metadata.get("time"), quality, metadata)


def with_alpha_as_mask(image: Image) -> Image:
    """Apply the alpha band of an array that rioxarray read from a local file, as for the file itself."""
    if not isinstance(image, xr.DataArray) or "rasterio_dtype" not in image.encoding or image.sizes.get("band", 1) < 2:
        return image
    path = str(image.encoding.get("source"))
    if image.encoding["rasterio_dtype"] not in ("uint8", "uint16") or not os.path.isfile(path):
        return image
    try:
        alpha = read_header(path).alpha
    except InputError:
        return image
    if alpha is None or alpha not in image["band"].values.tolist():
        return image
    if image.chunks is None and not in_memory(image):
        image = image.chunk({"y": CHUNK_SIDE, "x": CHUNK_SIDE})
    masked = image.drop_sel(band=alpha).where(image.sel(band=alpha, drop=True) > 0)
    masked.attrs = image.attrs
    masked.encoding = image.encoding
    return masked
