"""Open two dates as one lazy Dataset on one grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xcd import limits
from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field
from xcd.engine.window import Chunks, split_length
from xcd.errors import InputError, as_list, check_float, check_int, note, recording
from xcd.io.align import common_grid, note_resampling
from xcd.io.bands import match_bands, select_bands
from xcd.io.date import Date
from xcd.io.masks import open_mask
from xcd.io.sources import open_date
from xcd.io.units import known_units, stated_units
from xcd.opening.regrid import crop_to_bounds, date_on_grid, hide_outside, in_common_units
from xcd.raster.coordinates import GeoCoords
from xcd.raster.cube import FILL_CHECKED, Cube
from xcd.raster.warp import rechunked
from xcd.stats.windows import read_windows, spread_windows


def open_pair(
    before: Any,
    after: Any,
    *,
    chunks: int | dict[str, Any] | str = "auto",
    bands: Sequence[str | int] | str | int | None = None,
    band_names: Any = None,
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
        if band_names is not None:
            names = as_list("band_names", band_names)
            each = names if isinstance(names[0], list | tuple) else [names, names]
            dates = [
                replace(date, bands=[replace(band, name=name) for band, name in zip(date.bands, names, strict=True)])
                for date, names in zip(dates, each)
            ]
        if bands is None:
            dates = list(match_bands(*_grey_as_one_band(dates)))
        else:
            dates = _selected(dates, as_list("bands", bands))
        *dates, target = common_grid(dates[0], dates[1], grid)
        target, outline = crop_to_bounds(target, bounds)
        note_resampling(dates, target, resampling)
        fields, checked = [], True
        options = (
            _each(n, v) for n, v in (("nodata", nodata), ("scale_factor", scale_factor), ("add_offset", add_offset))
        )
        for date, layer, missing, scale, offset in zip(dates, _each("mask", mask), *options):
            hide = None if layer is None else open_mask(layer, date, mask_values, mask_bits)
            fields.append(date_on_grid(_rescaled(date, scale, offset), target, resampling, missing, hide))
            checked &= missing is not None or all(Evaluator(band.source).reads_directly for band in date.bands)
        own = [known_units(d.units) if u is None else stated_units(u) for d, u in zip(dates, _each("units", units))]
        field, attrs = in_common_units(fields, own)
    if outline is not None:
        field = field.map(hide_outside, others=[outline])
    attrs.update({FILL_CHECKED: int(checked), "before": dates[0].label, "after": dates[1].label})
    names = dates[0].names if dates[0].bands[0].name else dates[1].names
    field = rechunked(field, _chunks(chunks, field))
    return Cube(field, tuple(names), GeoCoords.on(target), messages.added_to(attrs), _times(dates)).to_xarray("open")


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
    if (
        len(date.bands) != 3
        or any(band.source is not source for band in date.bands)
        or not Evaluator(source).reads_directly
    ):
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
    changes: dict[str, Any] = {key: check_float(key, value) for key, value in given.items() if value is not None}
    if changes.get("scale") == 0:
        raise InputError("scale_factor must not be 0.")
    return replace(date, bands=[replace(band, **changes) for band in date.bands])


def _chunks(chunks: Any, field: Field) -> Chunks:
    given = chunks if isinstance(chunks, dict) else {"y": chunks, "x": chunks}
    if unknown := set(given) - {"time", "band", "y", "x"}:
        raise InputError(f"chunks has no dimension {unknown.pop()!r}: use y and x.")
    axes = []
    for name, length, automatic in zip("yx", field.shape, field.chunks):
        size = given.get(name, "auto")
        if isinstance(size, tuple | list):
            axes.append(tuple(check_int("chunks", part, 1, length) for part in size))
            if sum(size) != length:
                raise InputError(f"The chunks along {name} add up to {sum(size)}, not to {length}.")
        elif size is None or size == "auto":
            axes.append(automatic)
        else:
            axes.append((length,) if size == -1 else split_length(length, check_int("chunks", size, 1, limits.PIXELS)))
    return axes[0], axes[1]


def _times(dates: list[Date]) -> xr.Variable:
    times = [date.time for date in dates]
    real = all(isinstance(time, np.datetime64) for time in times) and times[0] != times[1]
    return xr.Variable("time", np.array(times if real else ["before", "after"], None if real else object))
