"""Put the bands of a date on the common grid."""

from itertools import groupby
from typing import Any

import numpy as np

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field, concatenate
from xcd.errors import InputError, as_list, check_float, note
from xcd.io.align import pixels_within
from xcd.io.date import Date
from xcd.io.fill import find_fill, without_fill
from xcd.io.masks import Mask
from xcd.io.units import to_power
from xcd.io.vectors import Rasterized, is_vector, read_vector
from xcd.raster.decoding import scaled, to_float
from xcd.raster.grid import Grid, apply_transform
from xcd.raster.warp import warp_onto


def date_on_grid(date: Date, target: Grid, resampling: str, nodata: Any, mask: Mask | None) -> Field:
    """One date as (1, band, y, x). No data is settled on each band's own grid, before resampling."""
    runs = [list(run) for _, run in groupby(date.bands, key=lambda band: band.grid)]
    stored = []
    for run in runs:
        groups = [(source, [b.index for b in same]) for source, same in groupby(run, key=lambda b: b.source)]
        parts = [source if index == list(range(source.leading_shape[0])) else source[index] for source, index in groups]
        stored.append(concatenate(parts, axis=0))
    fills: tuple[float, ...] = ()
    if nodata is None and Evaluator(stored[0]).reads_directly:
        fills = find_fill(stored[0], date.label)
    elif nodata is not None and nodata == nodata:
        stored = [field.map(to_float, (check_float("nodata", nodata, -np.inf, np.inf),)) for field in stored]
    fields = []
    for run, field in zip(runs, stored):
        field = scaled(without_fill(field, fills), [band.scale for band in run], [band.offset for band in run])
        field = field if mask is None else mask.hide(field, run[0].grid)
        fields.append(warp_onto(field, run[0].grid, target, resampling))
    return concatenate(fields, axis=0).reshape(1, len(date.bands))


def in_common_units(fields: list[Field], units: list[str | None]) -> tuple[Field, dict[str, Any]]:
    if units[0] == units[1]:
        return concatenate(fields, axis=0), {"units": units[0]} if units[0] else {}
    if units[0] is None or units[1] is None:
        return concatenate(fields, axis=0), {}
    note(f"The dates are in {units[0]} and {units[1]}; both are converted to power.")
    return concatenate([to_power(field, str(own)) for field, own in zip(fields, units)], axis=0), {"units": "power"}


def crop_to_bounds(grid: Grid, bounds: Any) -> tuple[Grid, Field | None]:
    """The grid cut to the bounds, and a layer that is 1 inside them if they are polygons."""
    if bounds is None:
        return grid, None
    if is_vector(bounds):
        shapes = read_vector(bounds, grid, "bounds").geometry
        box = shapes.total_bounds
        cols, rows = box[[0, 2]], box[[1, 3]]
    else:
        shapes, box = None, [check_float("bounds", edge) for edge in as_list("bounds", bounds)]
        if len(box) != 4:
            raise InputError("bounds must be (left, bottom, right, top), or polygons.")
        cols, rows = apply_transform(~grid.transform, *np.meshgrid(box[::2], box[1::2]))
    window = pixels_within(grid, cols, rows)
    if not window.size:
        raise InputError(f"The bounds hold no pixel of the images, which cover {grid.describe()}: use those units.")
    if shapes is None:
        return grid.crop(window), None
    moved = shapes.translate(-window.left, -window.top).values
    return grid.crop(window), Rasterized(moved, np.ones(len(moved), np.uint8), 0, window.shape)


def hide_outside(values: np.ndarray, outline: np.ndarray) -> np.ndarray:
    return np.where(outline == 1, values, np.float32(np.nan))
