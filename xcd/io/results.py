"""Open what xcd wrote, or any class raster, as a result again."""

import os

import numpy as np
import xarray as xr

from xcd.engine.graph import to_dask
from xcd.engine.window import CHUNK_SIDE
from xcd.io.atomic import PathLike
from xcd.io.labels import open_classes, open_labels
from xcd.io.stores import is_xarray_store, open_store
from xcd.raster.coordinates import GeoCoords, geo_coords_of, with_yx
from xcd.raster.result import as_classes, class_attrs

_RECORD = ("method", "parameters", "xcd_version", "before", "after", "notes", "warnings")


def open_result(path: PathLike) -> xr.Dataset:
    """Open a stored change map, lazily, for ``score``, ``area``, ``to_polygons`` and the like.

    It may be a GeoTIFF, Zarr or NetCDF result of xcd, or a class raster from another tool, which
    is read once to see how it is coded.
    """
    name = os.path.expanduser(os.fspath(path))
    if is_xarray_store(name) and "change" in (store := open_store(name)):
        store = with_yx(store).chunk({"y": CHUNK_SIDE, "x": CHUNK_SIDE})
        change = store["change"].fillna(255).astype(np.uint8)
        store["change"] = change.assign_attrs(store["change"].attrs, _FillValue=255)
        frame = geo_coords_of(store)
        layers = {str(key): ((), a.data, a.attrs) for key, a in store.data_vars.items() if a.dims == ("y", "x")}
        return frame.dataset(layers, store.attrs)
    field, grid, tags = open_classes(name, name)
    if "flag_meanings" in tags:
        classes, names = as_classes(field), tuple(tags["flag_meanings"].split())
    else:
        found = open_labels(name, grid, field.chunks)
        classes, names = found.field, found.names
    attrs = {key: tags[key] for key in _RECORD if key in tags}
    return GeoCoords.on(grid).dataset({"change": ((), to_dask(classes, "open"), class_attrs(names))}, attrs)
