"""Describe what xcd sees in one or two sources, from their headers and a few windows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xcd.errors import InputError
from xcd.io.align import common_grid
from xcd.io.date import Band, Calibration, Date
from xcd.io.units import known_units
from xcd.opening.masking import masks_of, rule_of_options
from xcd.opening.matching import described, with_band_names
from xcd.opening.pair import open_two_dates
from xcd.opening.regrid import crop_to_bounds
from xcd.opening.scaling import with_confirmed_calibration, with_given_scaling
from xcd.opening.sources import open_source, warn_if_only_quality
from xcd.opening.stack import Options, hiding_of, match_dates
from xcd.products.calibration import formula
from xcd.products.quality import hidden_shares
from xcd.raster.grid import Grid

MOST_DATES = 4
"""Of a source with more, only the first and the last date are described."""


def describe_sources(sources: Sequence[Any], options: Options, grid: str = "coarser") -> dict[str, Any]:
    """Describe each date, and for two sources how they pair, in plain values that JSON can hold."""
    dates = list(open_two_dates(*sources)) if len(sources) == 2 else open_source(sources[0], "the image")
    count = len(dates)
    named = with_band_names(dates, options.band_names)
    per_date = zip(named, *(options.each(name, count) for name in ("scale_factor", "add_offset", "mask", "units")))
    descriptions = []
    for number, (date, scale, offset, mask, units) in enumerate(per_date):
        if count <= MOST_DATES or number in (0, count - 1):
            warn_if_only_quality(date)
            date = with_confirmed_calibration(with_given_scaling(date, scale, offset, options.calibrate), True)
            descriptions.append(_describe_date(replace(date, units=units or date.units), mask, options))
            dates[number] = date
    description: dict[str, Any] = {"date_count": count, "dates": descriptions}
    if len(sources) == 2:
        description["pair"] = _describe_pair(dates, replace(options, band_names=None), grid)
    return description


def _finest_grid(date: Date) -> Grid:
    return max((band.grid for band in date.bands), key=lambda grid: math.prod(grid.shape))


def _pixel_size(grid: Grid) -> float | None:
    return math.sqrt(abs(grid.transform.determinant)) if grid.placed else None


def _describe_grid(grid: Grid) -> dict[str, Any]:
    units = None
    if grid.crs:
        units = "degrees" if grid.crs.is_geographic else grid.crs.linear_units.replace("metre", "m")
    return {
        "rows": grid.shape[0],
        "columns": grid.shape[1],
        "pixel_size": _pixel_size(grid),
        "pixel_units": units,
        "crs": grid.crs.to_string() if grid.crs else None,
        "extent": grid.describe() if grid.placed else None,
    }


def _describe_date(date: Date, mask: Any, options: Options) -> dict[str, Any]:
    grid = _finest_grid(date)
    return {
        "source": date.label,
        "product": date.product,
        "sensor": date.sensor,
        "acquired": None if date.acquired is None else f"{np.datetime_as_string(date.acquired, 's')}Z",
        "grid": _describe_grid(grid),
        "units": known_units(date.units),
        "bands": [_describe_band(name, band) for name, band in zip(date.names, date.bands)],
        "mask": _describe_mask(date, mask, options, grid),
        "other_layers": list(date.quality),
    }


def _describe_band(name: str, band: Band) -> dict[str, Any]:
    calibration = band.calibration
    declared = Calibration(band.scale, band.offset, "")
    return {
        "name": name,
        "common_name": band.common_name,
        "pixel_size": _pixel_size(band.grid),
        "declared_scaling": None if (band.scale, band.offset) == (1, 0) else formula(declared),
        "quantity": calibration and calibration.quantity,
        "scale": calibration and calibration.scale,
        "offset": calibration and calibration.offset,
        "calibration": calibration and formula(calibration),
    }


def _describe_mask(date: Date, mask: Any, options: Options, grid: Grid) -> dict[str, Any] | None:
    masks = masks_of(date, mask, rule_of_options(options.mask_values, options.mask_bits))
    if not masks:
        return None
    if grid.placed:
        grid, _ = crop_to_bounds(grid, options.bounds)
    hiding = hiding_of(date, masks, grid)
    shares = hidden_shares([hiding.verdict])
    return {
        "layers": hiding.layers,
        "share_hidden": float(shares.obscured[0] + shares.fill[0]),
        "share_fill": float(shares.fill[0]),
        "hidden": shares.describe(0, hiding.hides),
    }


def _describe_pair(dates: Sequence[Date], options: Options, prefer: str) -> dict[str, Any]:
    """Say which bands pair and where the dates overlap. Either may fail, which is an answer too."""
    pair: dict[str, Any] = {"bands": None, "overlap": None, "problems": []}
    try:
        dates = match_dates(dates, options)
        pair["bands"] = [list(names) for names in zip(described(dates[0]), described(dates[1]))]
    except InputError as error:
        pair["problems"].append(str(error))
    try:
        first, second, target = common_grid(dates[0], dates[1], prefer)
        target, _ = crop_to_bounds(target, options.bounds)
        grids = [_finest_grid(first), _finest_grid(second)]
        shares = [math.prod(target.shape) * target.pixel_size_in(grid) ** 2 / math.prod(grid.shape) for grid in grids]
        pair["overlap"] = {**_describe_grid(target), "shares": [min(share, 1.0) for share in shares]}
    except InputError as error:
        pair["problems"].append(str(error))
    return pair
