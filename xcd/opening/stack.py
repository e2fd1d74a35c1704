"""From opened dates to one cube: the steps that a pair and a series share.

``match_dates`` gives all dates the same bands. The caller then chooses a grid, and ``stack_dates`` puts them on it.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from xcd import limits
from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field, concatenate
from xcd.engine.window import Chunks, split_length
from xcd.errors import InputError, as_list, check_int, note, recording
from xcd.io.align import note_resampling, overlap
from xcd.io.date import Band, Date
from xcd.io.fill import OPTION_CURE, Search, without_fill, without_found_fill
from xcd.io.fill_in_crop import is_remote_crop_without_fill
from xcd.io.masks import Mask, hide, worst_verdict
from xcd.io.raster import FileField
from xcd.io.units import known_units, stated_units, to_power
from xcd.opening.masking import KEEP_ALL, masks_of, rule_of_options
from xcd.opening.matching import match_bands, select_bands, with_band_names
from xcd.opening.regrid import crop_to_bounds, hide_outside
from xcd.opening.scaling import (
    calibrate_dates,
    check_scales,
    remaining_calibrations,
    with_confirmed_calibration,
    with_given_scaling,
)
from xcd.opening.sources import warn_if_only_quality
from xcd.products.bands import COMMON_NAME, common_name_of
from xcd.products.calibration import calibration_coords
from xcd.products.cubes import Unreported
from xcd.products.identity import ACQUIRED
from xcd.products.quality import Hiding, report_hidden
from xcd.raster.coordinates import GeoCoords
from xcd.raster.cube import FILL_CHECKED, KEEP_FILL, Cube
from xcd.raster.decoding import scaled, to_float
from xcd.raster.grid import Grid
from xcd.raster.warp import rechunked, warp_onto

FEW_DATES = 4
"""With more, a file that declares its no data is believed, and is not searched for other fill."""


@dataclass(frozen=True, eq=False)
class Options:
    """The keywords of :func:`xcd.open_pair` that serve any number of dates."""

    chunks: Any = "auto"
    bands: Any = None
    band_names: Any = None
    calibrate: bool = False
    bounds: Any = None
    nodata: Any = None
    mask: Any = None
    mask_values: Sequence[float] | None = None
    mask_bits: Sequence[int] | None = None
    units: Any = None
    scale_factor: Any = None
    add_offset: Any = None
    resampling: str = "bilinear"

    def __post_init__(self) -> None:
        if not isinstance(self.calibrate, bool | np.bool_):
            raise InputError(f"calibrate must be True or False, not {self.calibrate!r}.")
        has_codes = self.mask_values is not None or self.mask_bits is not None
        if has_codes and (self.mask is None or isinstance(self.mask, bool)):
            raise InputError("mask_values and mask_bits choose among the values of a mask: give mask= (--mask) too.")

    @property
    def wanted(self) -> list[Any] | None:
        """The bands to select, if the files' own names will serve to find them."""
        return None if self.bands is None or self.band_names is not None else as_list("bands", self.bands)

    def each(self, name: str, count: int) -> list[Any]:
        """Spread an option over the dates. It is one value for all, or one for each."""
        value = getattr(self, name)
        if not isinstance(value, tuple | list):
            return [value] * count
        if len(value) == count:
            return list(value)
        if count == 2:
            raise InputError(f"{name} takes one value for both dates, or two as (before, after), not {len(value)}.")
        raise InputError(f"{name} takes one value for all dates, or one for each of the {count}, not {len(value)}.")


def match_dates(dates: Sequence[Date], options: Options) -> list[Date]:
    """Give all dates the same bands in the same order, each with the scale and offset that it will get."""
    count = len(dates)
    scales = options.each("scale_factor", count)
    offsets = options.each("add_offset", count)
    stated = [given != (None, None, None) for given in zip(scales, offsets, options.each("units", count))]

    dates = with_band_names(dates, options.band_names)
    dates = [with_given_scaling(*given, options.calibrate) for given in zip(dates, scales, offsets)]
    dates = [with_confirmed_calibration(date, options.calibrate) for date in dates]  # while the dark bands are there
    for date in dates[:2]:
        warn_if_only_quality(date)
    dates = match_bands(dates) if options.bands is None else select_bands(dates, as_list("bands", options.bands))
    if options.calibrate:
        dates = calibrate_dates(dates, stated)
    check_scales(dates, stated, options.bounds)
    return dates


def stack_dates(dates: Sequence[Date], target: Grid, options: Options) -> Cube:
    """Put matched dates on a grid, narrowed to the bounds, with their fill and clouds hidden. Nothing is computed.

    The cube's ``times`` number the dates, until the caller labels them.
    """
    count = len(dates)
    target, outline = crop_to_bounds(target, options.bounds)
    note_resampling(dates, target, options.resampling)
    rule = rule_of_options(options.mask_values, options.mask_bits)
    masks = [masks_of(date, mask, rule) for date, mask in zip(dates, options.each("mask", count))]
    nodata = options.each("nodata", count)

    fields = []
    has_warned = False
    for date, date_masks, date_nodata in zip(dates, masks, nodata):
        with recording() as messages:
            stored = _stored_by_grid(date, target, date_nodata, in_series=count > FEW_DATES, quietly=has_warned)
        has_warned |= count > FEW_DATES and bool(messages.warnings)
        fields.append(_on_grid(date, stored, date_masks, target, options.resampling))
    report_clouds(dates, masks, target)

    fields, attrs = _in_common_units(fields, dates, options.each("units", count))
    if outline is not None:
        fields = [field.map(hide_outside, others=[outline]) for field in fields]
    field = concatenate(fields, axis=0)
    field = rechunked(field, _chunks(options.chunks, field))
    keeps_fill = any(value is not None and value != value for value in nodata)
    attrs[FILL_CHECKED] = KEEP_FILL if keeps_fill else 1
    labels = _band_labels(dates, options)
    times = xr.Variable("time", np.arange(count))
    return Cube(field, tuple(labels), GeoCoords.on(target), attrs, times, coords=_coords(dates, labels))


class _QuietSearch(Search):
    """A search for fill in a later date of a series, of which one warning is enough."""

    def messages(self, findings: Any) -> list[str]:
        return []


def _stored_by_grid(
    date: Date, target: Grid, nodata: Any, in_series: bool, quietly: bool
) -> list[tuple[list[int], Field]]:
    """Join the bands that share a grid, with their fill hidden. Return their positions and their stored values."""
    positions_by_grid = defaultdict(list)
    for position, band in enumerate(date.bands):
        positions_by_grid[band.grid].append(position)

    groups = []
    for positions in positions_by_grid.values():
        bands = [date.bands[position] for position in positions]
        stored = _joined(bands, with_product_fill=nodata is None or nodata == nodata)
        is_settled = date.metadata.get(FILL_CHECKED) or all(_has_known_fill(band, in_series) for band in bands)
        would_search = not is_settled if nodata is None else isinstance(nodata, int | float) and nodata in (0, 255)
        if would_search and is_remote_crop_without_fill(stored, bands[0].grid, target):
            stored = stored if nodata is None else stored.map(to_float, (float(nodata),))
        elif nodata is None and quietly and not is_settled:
            stored = without_found_fill(stored, _QuietSearch((date.label,), OPTION_CURE))
        elif nodata is not None or not is_settled:
            stored = without_fill(stored, date.label, nodata)
        groups.append((positions, stored))
    return groups


def _has_known_fill(band: Band, in_series: bool) -> bool:
    """Tell whether a band needs no search: its product and its file both state its fill, or in a series either."""
    is_declared = isinstance(band.source, FileField) and None not in band.source.header.nodata
    is_products = band.fill is not None
    return is_declared or is_products if in_series else is_declared and is_products


def _joined(bands: Sequence[Band], with_product_fill: bool) -> Field:
    parts = []
    for (_, fill), neighbours in groupby(bands, key=lambda band: (band.source.token, band.fill)):
        of_source = list(neighbours)
        source = of_source[0].source
        indexes = [band.index for band in of_source]
        part = source if indexes == list(range(source.leading_shape[0])) else source[indexes]
        parts.append(part.map(to_float, (fill,)) if with_product_fill and fill is not None else part)
    return concatenate(parts, axis=0)


def _on_grid(
    date: Date, stored: Sequence[tuple[list[int], Field]], masks: Sequence[Mask], target: Grid, resampling: str
) -> Field:
    """Scale, mask and resample one date, as (1, band, y, x). Masking comes first, so that no cloud is smeared."""
    fields = []
    order: list[int] = []
    for positions, field in stored:
        bands = [date.bands[position] for position in positions]
        grid = bands[0].grid
        field = scaled(field, [band.scale for band in bands], [band.offset for band in bands])
        if masks:
            verdict = worst_verdict([mask.covering(grid) for mask in masks])
            marks = [_unreported(date, masks)] if masks[0].automatic and not _is_at_hand(masks) else []
            field = field.map(hide, *marks, others=[verdict])
        fields.append(warp_onto(field, grid, target, resampling))
        order += positions
    joined = concatenate(fields, axis=0)
    if order != sorted(order):
        joined = joined[np.argsort(order).tolist()]
    return joined.reshape(1, len(date.bands))


def _is_at_hand(masks: Sequence[Mask]) -> bool:
    return Evaluator(*(mask.verdict for mask in masks)).reads_directly


def _unreported(date: Date, masks: Sequence[Mask]) -> Unreported:
    return Unreported((date.label,), ", ".join(mask.name for mask in masks), masks[0].hides, KEEP_ALL)


def hiding_of(date: Date, masks: Sequence[Mask], target: Grid) -> Hiding:
    """Gather what the masks of a date hide on a grid."""
    verdict = worst_verdict([mask.nearest_on(target) for mask in masks])
    hides = max((mask.hides for mask in masks), key=len)
    return Hiding(date.label, ", ".join(mask.name for mask in masks), hides, verdict)


def report_clouds(dates: Sequence[Date], masks: Sequence[Sequence[Mask]], target: Grid) -> None:
    """Note what the recognised layers hide. For a lazy image the share is counted when it is mapped."""
    hidings = []
    for date, date_masks in zip(dates, masks):
        if not date_masks or not date_masks[0].automatic:
            continue
        if not _is_at_hand(date_masks):
            note(f"Pixels that {date_masks[0].name} flags as {date_masks[0].hides} are hidden; {KEEP_ALL}.")
        elif all(not mask.grid.placed or overlap(target, mask.grid).size for mask in date_masks):
            hidings.append(hiding_of(date, date_masks, target))
    report_hidden(hidings, KEEP_ALL)


def _in_common_units(fields: list[Field], dates: Sequence[Date], given: Sequence[Any]) -> tuple[list[Field], dict]:
    """Convert radar to power if its dates are in different units. Return the fields and their attributes."""
    units = [known_units(date.units) if stated is None else stated_units(stated) for date, stated in zip(dates, given)]
    if None in units:
        return fields, {}
    distinct = list(dict.fromkeys(map(str, units)))
    if len(distinct) == 1:
        return fields, {"units": distinct[0]}
    note(f"The dates are in {' and '.join(distinct)}; {'both' if len(dates) == 2 else 'all'} are converted to power.")
    return [to_power(field, str(of_date)) for field, of_date in zip(fields, units)], {"units": "power"}


def _band_labels(dates: Sequence[Date], options: Options) -> list[str]:
    """Label the bands as the first date that names them does. Calibrated bands keep the common names asked for."""
    labels = next((date for date in dates if date.bands[0].name), dates[0]).names
    if options.calibrate and options.wanted:
        return [wanted if common_name_of(wanted) else label for label, wanted in zip(labels, options.wanted)]
    return labels


def _coords(dates: Sequence[Date], labels: Sequence[str]) -> dict[str, xr.Variable]:
    coords = calibration_coords([remaining_calibrations(date) for date in dates])
    common_names = []
    for of_dates in zip(*(date.bands for date in dates)):
        common_names.append(next((band.common_name for band in of_dates if band.common_name), ""))
    if any(common_names):
        coords[COMMON_NAME] = xr.Variable("band", np.array(common_names, object))
    if any(date.acquired is not None for date in dates):
        coords[ACQUIRED] = xr.Variable("time", np.array([date.acquired for date in dates], "datetime64[ns]"))
    return coords


def _chunks(chunks: Any, field: Field) -> Chunks:
    """Read the option ``chunks``: one size, or for each of y and x a size, a list of sizes or ``"auto"``."""
    given = chunks if isinstance(chunks, dict) else {"y": chunks, "x": chunks}
    unknown = set(given) - {"time", "band", "y", "x"}
    if unknown:
        raise InputError(f"chunks has no dimension {unknown.pop()!r}: use y and x.")
    rows, cols = (
        _chunks_along(name, given.get(name, "auto"), length, automatic)
        for name, length, automatic in zip("yx", field.shape, field.chunks)
    )
    return rows, cols


def _chunks_along(name: str, size: Any, length: int, automatic: tuple[int, ...]) -> tuple[int, ...]:
    if isinstance(size, tuple | list):
        sizes = tuple(check_int("chunks", part, 1, length) for part in size)
        if sum(sizes) != length:
            raise InputError(f"The chunks along {name} add up to {sum(sizes)}, not to {length}.")
        return sizes
    if size is None or size == "auto":
        return automatic
    return (length,) if size == -1 else split_length(length, check_int("chunks", size, 1, limits.PIXELS))
