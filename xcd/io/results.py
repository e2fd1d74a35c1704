"""Open what xcd wrote, or any class raster, as a result again."""

import json
import os
from dataclasses import replace
from typing import Any

import xarray as xr
from rasterio.crs import CRS
from rasterio.errors import CRSError

from xcd.engine.field import NODATA, Field
from xcd.engine.graph import to_dask
from xcd.errors import InputError, warn
from xcd.io.atomic import PathLike
from xcd.io.date_raster import holds_dates, read_dates
from xcd.io.geotiff import CRS_TAG, crs_from_keys
from xcd.io.labels import open_classes, open_labels
from xcd.io.raster import read_header
from xcd.io.stores import is_xarray_store, open_store
from xcd.io.write import COMPANIONS_TAG, companion_path
from xcd.raster.classes import (
    BINARY,
    checked_classes,
    class_attrs,
    is_class_map,
    stated_names,
    trusted_class_field,
    vouch_for_names,
)
from xcd.raster.coordinates import GeoCoords, geo_coords_of, with_yx
from xcd.raster.grid import Grid
from xcd.raster.result import layer_field, safe_attrs

RECORD_TAGS = ("method", "parameters", "xcd_version", "before", "after", "notes", "warnings")
"""The tags that say how a map was made."""

Variable = tuple[tuple[()], Any, dict[str, Any]]
"""A map as ``GeoCoords.dataset`` takes it: no leading dimensions, the array, and its attributes."""


def open_result(path: PathLike) -> xr.Dataset:
    """Open a stored change map, lazily, for ``score``, ``area``, ``to_polygons`` and the like.

    Parameters
    ----------
    path
        A GeoTIFF, Zarr or NetCDF result of xcd, or a class raster from another tool, which is read
        once to see how it is coded.

    Returns
    -------
    xarray.Dataset
        ``change``, and the other variables that were stored: all of a Zarr or NetCDF file, and the class
        maps and dates that ``to_raster`` wrote beside a GeoTIFF. A lone class map of any name is ``change``.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(64)
    >>> pair.cd.detect("log-ratio", threshold=2).cd.to_raster("change.tif")
    >>> xcd.open_result("change.tif").attrs["method"]
    'log-ratio'
    """
    name = os.path.expanduser(os.fspath(path))
    if not is_xarray_store(name):
        return vouch_for_names(_from_geotiffs(name))
    store = _with_change(open_store(name))
    if "change" in store:
        return vouch_for_names(_from_store(store))
    change, grid, attrs = _open_class_raster(name)
    return GeoCoords.on(grid).dataset({"change": change}, _record(attrs))


def _with_change(store: xr.Dataset) -> xr.Dataset:
    """Take a store's only class map, such as a burn's severity, for its ``change``."""
    class_maps = [name for name, array in store.data_vars.items() if is_class_map(array)]
    if "change" not in store and len(class_maps) == 1:
        return store.rename({class_maps[0]: "change"})
    return store


def _from_store(store: xr.Dataset) -> xr.Dataset:
    """Read a store's maps as fields, whose tokens follow its content."""
    store = with_yx(store)
    variables: dict[str, Variable] = {}
    for name, array in store.data_vars.items():
        if set(array.dims) != {"y", "x"} or array.dtype.kind not in "biufM":
            continue
        attrs = safe_attrs(array.attrs)
        if name == "change" or is_class_map(array):
            names = stated_names(array)
            classes = trusted_class_field(array, len(names) or NODATA)
            attrs.update(class_attrs(names) if names else {"_FillValue": NODATA})
            variables[str(name)] = (), to_dask(classes, "open"), attrs
        else:
            variables[str(name)] = (), to_dask(layer_field(array), "open"), attrs
    return geo_coords_of(store).dataset(variables, safe_attrs(store.attrs))


def _from_geotiffs(path: str) -> xr.Dataset:
    """Open a class raster, with the files that were written beside it."""
    variables, grid, tags = _open_raster(path)
    for name in _companion_names(tags):
        companion = _open_companion(path, name, grid, tags)
        if companion is not None:
            variables[name] = companion
    return GeoCoords.on(grid).dataset(variables, _record(tags))


def _open_raster(path: str) -> tuple[dict[str, Variable], Grid, dict[str, Any]]:
    """Open one file as ``change``, and as ``date`` too if it holds dates. Also return its grid and tags."""
    header = read_header(path)
    if holds_dates(header):
        dates, changed = read_dates(header)
        variables = {"change": _class_variable(changed, BINARY), "date": ((), to_dask(dates, "open"), {})}
        return variables, _with_tagged_crs(header.grid, header.tags), header.tags
    change, grid, tags = _open_class_raster(path)
    return {"change": change}, _with_tagged_crs(grid, tags), tags


def _open_class_raster(path: str) -> tuple[Variable, Grid, dict[str, Any]]:
    values, grid, tags = open_classes(path, path)
    if "flag_meanings" in tags:
        names = tuple(tags["flag_meanings"].split())
        return _class_variable(checked_classes(values, len(names)), names), grid, tags
    labels = open_labels(path, grid, values.chunks)
    return _class_variable(labels.field, labels.names), grid, tags


def _class_variable(classes: Field, names: tuple[str, ...]) -> Variable:
    return (), to_dask(classes, "open"), class_attrs(names)


def _with_tagged_crs(grid: Grid, tags: dict[str, Any]) -> Grid:
    """Restore a CRS that GeoTIFF cannot hold from its tag, if the sidecar file was left behind."""
    if CRS_TAG not in tags:
        return grid
    try:
        tagged = CRS.from_wkt(tags[CRS_TAG])
    except CRSError:
        return grid
    # Any other CRS than what the keys keep was set later, by a program that copied the tags.
    return replace(grid, crs=tagged) if grid.crs is None or grid.crs == crs_from_keys(tagged) else grid


def _record(tags: dict[str, Any]) -> dict[str, Any]:
    return safe_attrs({key: tags[key] for key in RECORD_TAGS if key in tags})


def _companion_names(tags: dict[str, Any]) -> list[str]:
    try:
        return [str(name) for name in json.loads(tags.get(COMPANIONS_TAG, "[]")) if name != "change"]
    except (TypeError, ValueError):
        return []


def _open_companion(path: str, name: str, grid: Grid, tags: dict[str, Any]) -> Variable | None:
    """Open a variable from its file beside a change map, or warn that the map comes without it."""
    companion = companion_path(path, name)
    try:
        variables, companion_grid, companion_tags = _open_raster(companion)
    except InputError as error:
        warn(f"The map is opened without its {name}, which was written to {companion}. {error}")
        return None
    same_grid = companion_grid.shape == grid.shape and companion_grid.transform == grid.transform
    if not same_grid or _record(companion_tags) != _record(tags):
        warn(f"The map is opened without its {name}, since {companion} is from another run or on another grid.")
        return None
    return variables.get("date", variables["change"])
