"""Connected regions of a class map."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.checkpoint import checkpoint
from xcd.engine.field import NODATA, Field
from xcd.engine.graph import from_array, to_dask
from xcd.engine.window import Shape, Window
from xcd.errors import check_connectivity, check_int
from xcd.kernels.components import flat_zones
from xcd.raster.coordinates import with_yx
from xcd.raster.result import Result, as_change_map, class_attrs
from xcd.stitch.components import ZoneReduction
from xcd.stitch.reduction import reduce_tiles


def id_type(shape: Shape) -> Any:
    return np.uint32 if math.prod(shape) < 2**32 - 1 else np.int64


def scene_index(local: np.ndarray, window: Window, shape: Shape) -> np.ndarray:
    """The flat index in the scene of pixels given by their flat index in a window."""
    rows, cols = np.divmod(local, window.shape[1])
    return (rows + window.top) * shape[1] + cols + window.left


@dataclass(frozen=True)
class _Labelling(ZoneReduction):
    """Columns: the area, and minus the first pixel."""

    connectivity: int

    def summed(self, part: int) -> int:
        return 1

    def describe(self, sums: np.ndarray) -> np.ndarray:
        return np.array([1 - sums[:, 1], sums[:, 0]], np.int64)

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[Any, Any]]:
        zones, first = flat_zones(arrays[0], self.connectivity)
        area = np.bincount(zones.ravel() + 1, minlength=len(first) + 1)[1:]
        sums = np.column_stack([area, -scene_index(first, window, shape)]).astype(np.float64)
        known, border = self.zone_border(zones, arrays[0].flat[first], window, shape)
        yield (zones, self.describe(sums), known), border(sums[known])


def label_zones(values: Field, connectivity: int = 4) -> Field:
    """Two layers: the id and the area of each connected zone of one value, or 0 where the value is 0.

    An id is the flat index of the zone's first pixel, plus 1.
    """
    return reduce_tiles("labelling", _Labelling(connectivity), [values], (2,), np.int64)


def _changed(classes: np.ndarray, kinds: bool) -> np.ndarray:
    return np.where(classes == NODATA, np.uint8(0), classes if kinds else classes > 0)


def changed_regions(classes: Field, connectivity: int = 4, kinds: bool = True) -> Field:
    """:func:`label_zones` for each kind of change, or for all kinds together."""
    return label_zones(classes.map(_changed, kinds), connectivity)


def _without_specks(classes: np.ndarray, regions: np.ndarray, least: int) -> np.ndarray:
    return np.where((regions[1] > 0) & (regions[1] < least), np.uint8(0), classes)


def sieved(classes: Field, least: int, connectivity: int = 4) -> Field:
    """The map without its changed regions of fewer than ``least`` pixels."""
    once = checkpoint(classes, "mapping")
    return once.map(_without_specks, least, others=[changed_regions(once, connectivity, kinds=False)])


def _where_changed(direction: np.ndarray, classes: np.ndarray) -> np.ndarray:
    return np.where(classes == 0, np.float32(0), direction)


def direction_within(direction: Field, classes: Field) -> Field:
    return direction.map(_where_changed, others=[classes])


def without_specks(result: Result, least: int) -> Result:
    """A method's result with its map sieved."""
    views = dict(result.views)
    views["change"] = lambda own: sieved(result.views["change"](own), least)
    if "direction" in views:
        views["direction"] = lambda own: direction_within(result.views["direction"](own), views["change"](own))
    return replace(result, views=views)


def sieve(result: Any, min_area: int, *, connectivity: int = 4) -> Any:
    """Make unchanged each changed region of fewer than ``min_area`` pixels. Lazy.

    Parameters
    ----------
    min_area
        In pixels. Kinds of change that touch count as one region.
    connectivity
        4 or 8 neighbours.
    """
    change, result = as_change_map(result), with_yx(result)
    classes = sieved(change.field, check_int("min_area", min_area, 0, 2**40), check_connectivity(connectivity))
    layers = {"change": ((), to_dask(classes, "sieve"), class_attrs(change.names))}
    if isinstance(result, xr.DataArray):
        return change.geo.dataset(layers, {})["change"]
    if "direction" in result:
        direction = from_array(result["direction"].transpose("y", "x").data)
        layers["direction"] = ((), to_dask(direction_within(direction, classes), "direction"), {})
    return result.assign(change.geo.dataset(layers, {}).data_vars)


def regions(result: Any, *, connectivity: int = 4) -> xr.DataArray:
    """Label the connected regions of each kind of change, across the whole scene. Lazy.

    Parameters
    ----------
    connectivity
        4 or 8 neighbours.

    Returns
    -------
    xarray.DataArray
        ``segments``: 0 outside the regions, and in each the flat index of its first pixel, plus 1.
    """
    change = as_change_map(result)
    found = changed_regions(change.field, check_connectivity(connectivity))[0]
    ids = to_dask(found.map(np.asarray, dtype=id_type(found.shape)), "regions")
    return change.geo.dataset({"segments": ((), ids, {})}, {})["segments"]
