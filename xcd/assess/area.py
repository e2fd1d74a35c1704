"""The area of each class."""

from typing import Any

import numpy as np
import pandas as pd

from xcd.engine.field import NODATA, Field
from xcd.engine.run import stream_windows
from xcd.engine.window import Window, regular_chunks
from xcd.errors import InputError, check_choice, warn
from xcd.io.vectors import Rasterized, is_vector, read_vector
from xcd.raster.grid import Grid
from xcd.raster.result import ChangeMap, as_change_map

LATTICE = 64
"""A pixel's area is exact on a lattice of this many pixels, and linear between."""


def hectares(grid: Grid, window: Window) -> np.ndarray:
    """The area of each pixel of a window; NaN without a CRS.

    A projection's own nominal area is used where it is within 1% of the ellipsoid's, as in a UTM
    zone, so that the figures agree with a GIS.
    """
    height, width = grid.shape
    probes = grid.pixel_areas(*np.meshgrid([0, width / 2, width - 1], [0, height / 2, height - 1]))
    if probes is None or grid.crs is None:
        return np.broadcast_to(np.nan, window.shape)
    if grid.crs.is_projected:
        nominal = abs(grid.transform.determinant) * grid.crs.linear_units_factor[1] ** 2
        if np.all(np.abs(probes / nominal - 1) < 0.01):
            return np.broadcast_to(nominal / 1e4, window.shape)
    step = max(1, min(LATTICE, int(1e4 / np.sqrt(np.nanmax(probes)))))  # knots at most 10 km apart
    outer = window.rounded_out(step)
    rows, cols = np.arange(outer.top, outer.bottom + 1, step), np.arange(outer.left, outer.right + 1, step)
    knots = grid.pixel_areas(*np.meshgrid(np.minimum(cols, width - 1), np.minimum(rows, height - 1)))
    assert knots is not None
    for places, start, stop, end in (
        (rows, window.top, window.bottom, height),
        (cols, window.left, window.right, width),
    ):
        places, at = np.minimum(places, end - 1), np.arange(start, stop)
        low = at // step - start // step
        part = ((at - places[low]) / np.maximum(places[low + 1] - places[low], 1))[:, None]
        knots = (knots[low] * (1 - part) + knots[low + 1] * part).T
    return knots / 1e4


def _tally(classes: np.ndarray, areas: np.ndarray, count: int) -> np.ndarray:
    return np.array([np.bincount(classes, weights, NODATA + 1)[:count] for weights in (None, areas)]).T


def _areas(window: Window, classes: np.ndarray, grid: Grid, count: int, zones: Any) -> dict[int, np.ndarray]:
    areas = hectares(grid, window)
    if zones is None:
        return {0: _tally(classes.ravel(), areas.ravel(), count)}
    found = {}
    for index, box, inside in zones.each_inside(window):
        part = box.within(window)
        found[index] = _tally(classes[part][inside], areas[part][inside], count)
    return found


def class_areas(classes: Field, grid: Grid, count: int, zones: Any = None) -> np.ndarray:
    """One pass: (zone, class, pixels and hectares). Sums are taken in an order that the chunks do not set."""
    parts: dict[Window, dict[int, np.ndarray]] = {}
    stream_windows("Measuring", [classes], regular_chunks(grid.shape), _areas, parts.__setitem__, grid, count, zones)
    total = np.zeros((1 if zones is None else len(zones.shapes), count, 2))
    for window in sorted(parts):
        for zone, own in parts[window].items():
            total[zone] += own
    return total


def _zone_names(table: Any, column: str | None) -> list[Any]:
    columns = [name for name in table.columns if name != "geometry"]
    column = next((name for name in columns if str(name).lower() == "name"), None) if column is None else column
    return list(range(1, len(table) + 1)) if column is None else list(table[check_choice("column", column, columns)])


def area_table(change: ChangeMap, zones: Any = None, column: str | None = None) -> pd.DataFrame:
    grid, names, burnt = change.geo.grid, pd.Index(change.names, name="class"), None
    if zones is not None:
        if not is_vector(zones):
            raise InputError("zones must be polygons: a vector file or a GeoDataFrame.")
        table = read_vector(zones, grid, "The zones")
        names = pd.MultiIndex.from_product([_zone_names(table, column), change.names], names=["zone", "class"])
        burnt = Rasterized(table.geometry.values, np.ones(len(table), np.uint8), 0, grid.shape)
    counted = class_areas(change.field, grid, len(change.names), burnt).reshape(-1, 2)
    found = pd.DataFrame(counted, names, ["pixels", "hectares"]).astype({"pixels": np.int64})
    found = found.groupby(level=list(range(names.nlevels)), sort=False, dropna=False).sum()
    if grid.crs is None or not grid.placed:
        found["hectares"] = np.nan
    valid = found["pixels"].sum() if zones is None else found.groupby(level=0, dropna=False)["pixels"].transform("sum")
    return found.assign(percent=100 * found["pixels"] / valid)


def area(result: Any, zones: Any = None, *, column: str | None = None) -> pd.DataFrame:
    """Count the pixels and hectares of each class, in one pass.

    These are the map's own areas, errors included: ``estimate_area`` corrects them. In a geographic
    CRS, or a projection that distorts area by over 1%, each pixel is measured on the ellipsoid.

    Parameters
    ----------
    zones
        Polygons, as a file or a GeoDataFrame. A pixel counts in each zone that holds its centre.
    column
        The column that names the zones; by default ``name``, or else they are numbered. Zones of
        one name are added up.

    Returns
    -------
    pandas.DataFrame
        ``pixels``, ``hectares``, and ``percent`` of the valid pixels, by class or by zone and class.
    """
    table = area_table(as_change_map(result), zones, column)
    if table["hectares"].isna().all():
        warn("The map has no CRS, so its areas are in pixels only.")
    return table
