"""Narrow the common grid to the user's bounds."""

from typing import Any

import numpy as np

from xcd.engine.field import Field, per_date
from xcd.engine.window import Window
from xcd.errors import InputError, as_list, check_float
from xcd.io.align import pixels_at_any_turn, pixels_within, with_seam_outside
from xcd.io.vectors import Rasterized, is_vector, read_vector
from xcd.raster.grid import Grid, Points, apply_transform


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
