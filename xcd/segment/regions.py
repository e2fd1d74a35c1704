"""Connected regions of a class map."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.checkpoint import checkpoint
from xcd.engine.field import NODATA, Field
from xcd.engine.graph import from_array, to_dask
from xcd.engine.window import Shape, Window
from xcd.errors import check_connectivity, check_int
from xcd.kernels.components import flat_zones
from xcd.raster.classes import class_attrs, class_names
from xcd.raster.coordinates import with_yx
from xcd.raster.dates import is_date_map
from xcd.raster.result import ABOUT_THE_DECISION, Result, as_change_map, class_variables, cleared, layer_field
from xcd.stitch.components import ZoneReduction
from xcd.stitch.reduction import reduce_tiles

# The layers of label_zones.
ZONE_ID = 0
ZONE_AREA = 1


def id_type(shape: Shape) -> type[np.integer]:
    """Return the smallest type that holds an id for every pixel of a scene."""
    return np.uint32 if math.prod(shape) < 2**32 - 1 else np.int64


def scene_index(local: np.ndarray, window: Window, shape: Shape) -> np.ndarray:
    """Convert flat indexes in a window to flat indexes in the scene."""
    rows, cols = np.divmod(local, window.shape[1])
    return (rows + window.top) * shape[1] + cols + window.left


@dataclass(frozen=True)
class _Labelling(ZoneReduction):
    """Paints each zone with its id and area. Its sums are its area, and minus its first pixel, as a maximum."""

    connectivity: int

    def summed(self, part: int) -> int:
        return 1

    def describe(self, sums: np.ndarray) -> np.ndarray:
        area, minus_first_pixel = sums.T
        return np.array([1 - minus_first_pixel, area], np.int64)

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[Any, Any]]:
        (values,) = arrays
        zones, first_pixels = flat_zones(values, self.connectivity)
        area = np.bincount(zones.ravel() + 1, minlength=len(first_pixels) + 1)[1:]
        sums = np.column_stack([area, -scene_index(first_pixels, window, shape)]).astype(np.float64)
        on_boundary, border = self.zone_border(zones, values.flat[first_pixels], window, shape)
        yield (zones, self.describe(sums), on_boundary), border(sums[on_boundary])


def label_zones(values: Field, connectivity: int = 4) -> Field:
    """Label the connected zones of one value, as two layers: ``ZONE_ID`` and ``ZONE_AREA``.

    Both are 0 where the value is 0. An id is the flat index of the zone's first pixel, plus 1.
    """
    return reduce_tiles("labelling", _Labelling(connectivity), [values], (2,), np.int64)


def _changed(classes: np.ndarray, kinds: bool) -> np.ndarray:
    return np.where(classes == NODATA, np.uint8(0), classes if kinds else classes > 0)


def changed_regions(classes: Field, connectivity: int = 4, kinds: bool = True) -> Field:
    """Label the changed regions, as :func:`label_zones` does: each kind of change apart, or all kinds together."""
    return label_zones(classes.map(_changed, kinds), connectivity)


def _unmark_small(classes: np.ndarray, zones: np.ndarray, min_area: int) -> np.ndarray:
    area = zones[ZONE_AREA]
    return np.where((area > 0) & (area < min_area), np.uint8(0), classes)


def sieved(classes: Field, min_area: int, connectivity: int = 4) -> Field:
    """Make unchanged the changed regions of fewer than ``min_area`` pixels."""
    stored = checkpoint(classes, "mapping")
    return stored.map(_unmark_small, min_area, others=[changed_regions(stored, connectivity, kinds=False)])


def _where_changed(direction: np.ndarray, classes: np.ndarray) -> np.ndarray:
    return np.where(classes == 0, np.float32(0), direction)


def direction_within(direction: Field, classes: Field) -> Field:
    """Set the direction to 0 where the map is unchanged."""
    return direction.map(_where_changed, others=[classes])


def without_specks(result: Result, min_area: int) -> Result:
    """Sieve a method's result. Its direction, its dates and its other class maps follow."""

    def change(shared: Field) -> Field:
        return sieved(result.views["change"](shared), min_area)

    def following(name: str, shared: Field) -> Field:
        layer = result.views[name](shared)
        if name == "direction":
            return direction_within(layer, change(shared))
        return cleared(layer, result.views["change"](shared), change(shared))

    views = {**result.views, "change": change}
    for name in result.views:
        if name in ("direction", "date", *result.classes) and name not in ("change", *ABOUT_THE_DECISION):
            views[name] = partial(following, name)
    return replace(result, views=views)


def sieve(result: xr.Dataset | xr.DataArray, min_area: int, *, connectivity: int = 4) -> xr.Dataset | xr.DataArray:
    """Make unchanged each changed region of fewer than ``min_area`` pixels. Lazy.

    Parameters
    ----------
    min_area
        In pixels. Kinds of change that touch count as one region.
    connectivity
        4 or 8 neighbours.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The result or the map, whichever came in. Where a region goes, so do its direction, date and other classes.

    Examples
    --------
    >>> import xarray as xr
    >>> change = xr.DataArray([[1, 1, 0, 1], [1, 0, 0, 0]], dims=("y", "x"))
    >>> change.cd.sieve(2).values.tolist()
    [[1, 1, 0, 0], [1, 0, 0, 0]]
    """
    change = as_change_map(result)
    result = with_yx(result)
    classes = sieved(change.field, check_int("min_area", min_area, 0, 2**40), check_connectivity(connectivity))
    if isinstance(result, xr.DataArray):
        variables = {"change": ((), to_dask(classes, "sieve"), class_attrs(change.names))}
        return change.geo.dataset(variables, {})["change"]

    layers = {"change": (classes, class_attrs(change.names))}
    if "direction" in result:
        direction = from_array(result["direction"].transpose("y", "x").data)
        layers["direction"] = (direction_within(direction, classes), {})
    if "date" in result and is_date_map(result["date"]):
        layers["date"] = (cleared(layer_field(result["date"]), change.field, classes), {})
    for name in class_variables(result):
        attrs = class_attrs(class_names(result[name]))
        layers[name] = (cleared(layer_field(result[name]), change.field, classes), attrs)

    sizes = result["change"].chunksizes
    chunks = (sizes["y"], sizes["x"]) if sizes else None  # those of the variables that stay
    variables = {name: ((), to_dask(layer, name, chunks=chunks), attrs) for name, (layer, attrs) in layers.items()}
    return result.assign(change.geo.dataset(variables, {}).data_vars)


def regions(result: xr.Dataset | xr.DataArray, *, connectivity: int = 4) -> xr.DataArray:
    """Label the connected regions of each kind of change, across the whole scene. Lazy.

    Parameters
    ----------
    connectivity
        4 or 8 neighbours.

    Returns
    -------
    xarray.DataArray
        ``segments``: 0 outside the regions, and in each the flat index of its first pixel, plus 1.

    Examples
    --------
    >>> import xarray as xr
    >>> change = xr.DataArray([[1, 1, 0, 1], [1, 0, 0, 0]], dims=("y", "x"))
    >>> change.cd.regions().values.tolist()
    [[1, 1, 0, 4], [1, 0, 0, 0]]
    """
    change = as_change_map(result)
    ids = changed_regions(change.field, check_connectivity(connectivity))[ZONE_ID]
    array = to_dask(ids.map(np.asarray, dtype=id_type(ids.shape)), "regions")
    return change.geo.dataset({"segments": ((), array, {})}, {})["segments"]
