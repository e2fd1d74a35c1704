"""Open two dates as one lazy Dataset on one grid."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from xcd import limits
from xcd.engine.evaluator import Reader
from xcd.engine.field import Field, concatenate
from xcd.engine.window import Chunks, cut
from xcd.errors import InputError, listed, note, number, recording, whole
from xcd.io.align import common_grid, note_resampling, pixels_within
from xcd.io.date import Date, match_bands, open_date, select_bands
from xcd.io.fill import find_fill, without_fill
from xcd.io.masks import Mask, open_mask
from xcd.io.units import known_units, stated_units, to_power
from xcd.io.vectors import Burnt, is_vector, read_vector
from xcd.raster.coordinates import Frame
from xcd.raster.cube import FILL_CHECKED, Cube, scaled, to_float
from xcd.raster.grid import Grid, apply
from xcd.raster.warp import onto, rechunked
from xcd.stats.windows import read_windows, spread_windows


def open_pair(
    before: Any,
    after: Any,
    *,
    chunks: int | dict[str, Any] | str = "auto",
    bands: Sequence[str | int] | str | int | None = None,
    bounds: Any = None,
    nodata: Any = None,
    mask: Any = None,
    mask_values: Sequence[float] | None = None,
    mask_bits: Sequence[int] | None = None,
    units: Any = None,
    scale_factor: Any = None,
    add_offset: Any = None,
    grid: str = "coarser",
    resampling: str = "bilinear",
) -> xr.Dataset:
    """Open two dates of one place, lazily, on one grid over their overlap.

    Only headers and a few small windows are read. ``nodata``, ``mask``, ``units``,
    ``scale_factor`` and ``add_offset`` take one value for both dates, or ``(before, after)``.

    Parameters
    ----------
    before, after
        A raster that GDAL reads, a NetCDF or Zarr store, a folder, pattern or list of band
        files, or an xarray object.
    chunks
        Pixels a side, ``{"y": ..., "x": ...}``, or ``"auto"`` to follow the files' blocks.
    bands
        Names, or positions counted from 1.
    bounds
        ``(left, bottom, right, top)`` in the images' CRS, or polygons (a vector file, a
        GeoDataFrame or a shapely geometry) outside which there is no data.
    nodata
        A stored value that means no data, besides what the files declare. Giving one, even NaN,
        turns off the search for undeclared fill.
    mask
        A raster of pixels to hide, or the name of a quality layer that came with the bands.
    mask_values, mask_bits
        The mask's values, or bits counted from 0, that hide a pixel. By default all but 0 do.
    units
        For SAR: ``"amplitude"``, ``"power"`` or ``"dB"``. By default they are inferred when needed.
    scale_factor, add_offset
        Replace what the files declare, in ``value = stored * scale_factor + add_offset``.
    grid
        Whose grid to use: ``"before"``, ``"after"``, or ``"coarser"``, which is the first
        date's unless the second's pixels are clearly larger.
    resampling
        ``"nearest"``, ``"bilinear"`` or ``"cubic"``, for bands on another grid.

    Returns
    -------
    xarray.Dataset
        ``image(time, band, y, x)``, float32, with NaN for no data.
    """
    if mask is None and (mask_values is not None or mask_bits is not None):
        raise InputError("mask_values and mask_bits choose among the values of a mask: give mask= (--mask) too.")
    with recording() as messages:
        dates = [open_date(before, "before"), open_date(after, "after")]
        if bands is None:
            dates = list(match_bands(*_grey_as_one_band(dates)))
        else:
            dates = _selected(dates, listed("bands", bands))
        *dates, target = common_grid(dates[0], dates[1], grid)
        target, outline = _narrowed(target, bounds)
        note_resampling(dates, target, resampling)
        fields, checked = [], True
        options = (
            _each(n, v) for n, v in (("nodata", nodata), ("scale_factor", scale_factor), ("add_offset", add_offset))
        )
        for date, layer, missing, scale, offset in zip(dates, _each("mask", mask), *options):
            hide = None if layer is None else open_mask(layer, date, mask_values, mask_bits)
            fields.append(_on_grid(_rescaled(date, scale, offset), target, resampling, missing, hide))
            checked &= missing is not None or all(Reader(band.source).direct for band in date.bands)
        own = [known_units(d.units) if u is None else stated_units(u) for d, u in zip(dates, _each("units", units))]
        field, attrs = _in_common_units(fields, own)
    if outline is not None:
        field = field.map(_inside, others=[outline])
    attrs.update({FILL_CHECKED: int(checked), "before": dates[0].label, "after": dates[1].label})
    names = dates[0].names if dates[0].bands[0].name else dates[1].names
    field = rechunked(field, _chunks(chunks, field))
    return Cube(field, tuple(names), Frame.on(target), messages.added_to(attrs), _times(dates)).to_xarray("open")


def _each(name: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list):
        return value, value
    if len(value) != 2:
        raise InputError(f"{name} takes one value for both dates, or two as (before, after), not {len(value)}.")
    return value[0], value[1]


def _selected(dates: list[Date], wanted: list[Any]) -> list[Date]:
    """Positions count the first date's bands; the second follows by name where it can."""
    first = select_bands(dates[0], wanted)
    if all(band.name for date in dates for band in date.bands):
        try:
            return [first, select_bands(dates[1], first.names)]
        except InputError:
            if len(dates[0].bands) != len(dates[1].bands):
                raise
    return [first, select_bands(dates[1], wanted)]


def _is_grey(date: Date) -> bool:
    source = date.bands[0].source
    if len(date.bands) != 3 or any(band.source is not source for band in date.bands) or not Reader(source).direct:
        return len(date.bands) == 1
    seen = read_windows(source, spread_windows(source.shape, 128, 16))
    return all(np.array_equal(part[0], other, equal_nan=True) for part in seen for other in part[1:])


def _grey_as_one_band(dates: list[Date]) -> list[Date]:
    if all(len(date.bands) == 1 for date in dates) or not all(map(_is_grey, dates)):
        return dates
    note("Three equal channels are read as one grey band.")
    return [replace(date, bands=[replace(date.bands[0], name=None)]) for date in dates]


def _rescaled(date: Date, scale: Any, offset: Any) -> Date:
    given = {"scale": scale, "offset": offset}
    changes: dict[str, Any] = {key: number(key, value) for key, value in given.items() if value is not None}
    if changes.get("scale") == 0:
        raise InputError("scale_factor must not be 0.")
    return replace(date, bands=[replace(band, **changes) for band in date.bands])


def _on_grid(date: Date, target: Grid, resampling: str, nodata: Any, mask: Mask | None) -> Field:
    """One date as (1, band, y, x). No data is settled on each band's own grid, before resampling."""
    runs = [list(run) for _, run in groupby(date.bands, key=lambda band: band.grid)]
    stored = []
    for run in runs:
        groups = [(source, [b.index for b in same]) for source, same in groupby(run, key=lambda b: b.source)]
        parts = [source if index == list(range(source.lead[0])) else source[index] for source, index in groups]
        stored.append(concatenate(parts, axis=0))
    fills: tuple[float, ...] = ()
    if nodata is None and Reader(stored[0]).direct:
        fills = find_fill(stored[0], date.label)
    elif nodata is not None and nodata == nodata:
        stored = [field.map(to_float, (number("nodata", nodata, -np.inf, np.inf),)) for field in stored]
    fields = []
    for run, field in zip(runs, stored):
        field = scaled(without_fill(field, fills), [band.scale for band in run], [band.offset for band in run])
        field = field if mask is None else mask.hide(field, run[0].grid)
        fields.append(onto(field, run[0].grid, target, resampling))
    return concatenate(fields, axis=0).reshape(1, len(date.bands))


def _in_common_units(fields: list[Field], units: list[str | None]) -> tuple[Field, dict[str, Any]]:
    if units[0] == units[1]:
        return concatenate(fields, axis=0), {"units": units[0]} if units[0] else {}
    if units[0] is None or units[1] is None:
        return concatenate(fields, axis=0), {}
    note(f"The dates are in {units[0]} and {units[1]}; both are converted to power.")
    return concatenate([to_power(field, str(own)) for field, own in zip(fields, units)], axis=0), {"units": "power"}


def _narrowed(grid: Grid, bounds: Any) -> tuple[Grid, Field | None]:
    """The grid cut to the bounds, and a layer that is 1 inside them if they are polygons."""
    if bounds is None:
        return grid, None
    if is_vector(bounds):
        shapes = read_vector(bounds, grid, "bounds").geometry
        box = shapes.total_bounds
        cols, rows = box[[0, 2]], box[[1, 3]]
    else:
        shapes, box = None, [number("bounds", edge) for edge in listed("bounds", bounds)]
        if len(box) != 4:
            raise InputError("bounds must be (left, bottom, right, top), or polygons.")
        cols, rows = apply(~grid.transform, *np.meshgrid(box[::2], box[1::2]))
    window = pixels_within(grid, cols, rows)
    if not window.size:
        raise InputError(f"The bounds hold no pixel of the images, which cover {grid.describe()}: use those units.")
    if shapes is None:
        return grid.crop(window), None
    moved = shapes.translate(-window.left, -window.top).values
    return grid.crop(window), Burnt(moved, np.ones(len(moved), np.uint8), 0, window.shape)


def _inside(values: np.ndarray, outline: np.ndarray) -> np.ndarray:
    return np.where(outline == 1, values, np.float32(np.nan))


def _chunks(chunks: Any, field: Field) -> Chunks:
    given = chunks if isinstance(chunks, dict) else {"y": chunks, "x": chunks}
    if unknown := set(given) - {"time", "band", "y", "x"}:
        raise InputError(f"chunks has no dimension {unknown.pop()!r}: use y and x.")
    axes = []
    for name, length, automatic in zip("yx", field.shape, field.chunks):
        size = given.get(name, "auto")
        if isinstance(size, tuple | list):
            axes.append(tuple(whole("chunks", part, 1, length) for part in size))
            if sum(size) != length:
                raise InputError(f"The chunks along {name} add up to {sum(size)}, not to {length}.")
        elif size is None or size == "auto":
            axes.append(automatic)
        else:
            axes.append((length,) if size == -1 else cut(length, whole("chunks", size, 1, limits.PIXELS)))
    return axes[0], axes[1]


def _times(dates: list[Date]) -> xr.Variable:
    times = [date.time for date in dates]
    real = all(isinstance(time, np.datetime64) for time in times) and times[0] != times[1]
    return xr.Variable("time", np.array(times if real else ["before", "after"], None if real else object))
