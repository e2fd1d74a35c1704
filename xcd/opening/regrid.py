"""Put the bands of a date on the common grid."""

from itertools import groupby
from typing import Any

import numpy as np

from xcd.engine.field import Field, concatenate, per_date
from xcd.engine.window import Window
from xcd.errors import InputError, as_list, check_float, note
from xcd.io.align import pixels_at_any_turn, pixels_within, with_seam_outside
from xcd.io.date import Date
from xcd.io.fill import without_fill
from xcd.io.units import to_power
from xcd.io.vectors import Rasterized, is_vector, read_vector
from xcd.raster.decoding import scaled
from xcd.raster.grid import Grid, Points, apply_transform
from xcd.raster.warp import warp_onto


def date_on_grid(date: Date, target: Grid, resampling: str, nodata: Any, mask: Any) -> Field:
    """Put one date on the grid, as (1, band, y, x). No data is settled on each band's own grid, before resampling."""
    fields = []
    for grid, on_one_grid in groupby(date.bands, key=lambda band: band.grid):
        bands = list(on_one_grid)
        parts = []
        for source, of_one_source in groupby(bands, key=lambda band: band.source):
            indexes = [band.index for band in of_one_source]
            parts.append(source if indexes == list(range(source.leading_shape[0])) else source[indexes])
        field = without_fill(concatenate(parts, axis=0), date.label, nodata)
        field = scaled(field, [band.scale for band in bands], [band.offset for band in bands])
        if mask is not None:
            field = mask.hide(field, grid)
        fields.append(warp_onto(field, grid, target, resampling))
    return concatenate(fields, axis=0).reshape(1, len(date.bands))


def in_common_units(fields: list[Field], units: list[str | None]) -> tuple[Field, dict[str, Any]]:
    """Join two dates, as power if their SAR units differ, and return the attribute that names the units."""
    first, second = units
    if first is None or second is None:
        return concatenate(fields, axis=0), {}
    if first == second:
        return concatenate(fields, axis=0), {"units": first}
    note(f"The dates are in {first} and {second}; both are converted to power.")
    return concatenate([to_power(fields[0], first), to_power(fields[1], second)], axis=0), {"units": "power"}


def crop_to_bounds(grid: Grid, bounds: Any) -> tuple[Grid, Field | None]:
    """Cut the grid to a box or to polygons. For polygons, also return a layer that is 1 inside them."""
    if bounds is None:
        return grid, None
    if not is_vector(bounds):
        cols, rows = _corners_of_box(grid, bounds)
        rolled = with_seam_outside(grid, cols)
        if rolled != grid:
            cols, rows = _corners_of_box(rolled, bounds)
        return rolled.crop(_checked(pixels_at_any_turn(rolled, cols, rows), grid)), None
    shapes = read_vector(bounds, grid, "bounds").geometry
    left, top, right, bottom = shapes.total_bounds
    window = _checked(pixels_within(grid, np.array([left, right]), np.array([top, bottom])), grid)
    moved = shapes.translate(-window.left, -window.top).values
    return grid.crop(window), Rasterized(moved, np.ones(len(moved), np.uint8), 0, window.shape)


def _corners_of_box(grid: Grid, bounds: Any) -> Points:
    """Find the (columns, rows) of a box's corners. As in GeoJSON, one from 179 to -179 crosses the antimeridian."""
    box = [check_float("bounds", edge) for edge in as_list("bounds", bounds)]
    if len(box) != 4:
        raise InputError("bounds must be (left, bottom, right, top), or polygons.")
    left, bottom, right, top = box
    if grid.full_turn is not None and left - right > grid.full_turn / 2:
        right += grid.full_turn
    return apply_transform(~grid.transform, *np.meshgrid([left, right], [bottom, top]))


def _checked(window: Window, grid: Grid) -> Window:
    if not window.size:
        raise InputError(f"The bounds hold no pixel of the images, which cover {grid.describe()}: use those units.")
    return window


@per_date
def hide_outside(values: np.ndarray, outline: np.ndarray) -> np.ndarray:
    """Put no data outside the polygons of ``bounds``."""
    return np.where(outline == 1, values, np.float32(np.nan))
