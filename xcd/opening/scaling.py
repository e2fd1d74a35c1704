"""Decide the scale and offset of each band: the file's, the user's, or the product's calibration."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field
from xcd.errors import InputError, check_float, note, warn
from xcd.io.date import Band, Date
from xcd.io.raster import comes_from_server
from xcd.io.units import MOSTLY_NEGATIVE, known_units
from xcd.opening.regrid import crop_to_bounds
from xcd.products.calibration import (
    BACKSCATTER,
    DARK_BANDS,
    Calibrations,
    confirmed_by_pixels,
    formula,
    sample_values,
    warn_of_unlike_scales,
)
from xcd.products.sentinel2 import SENSOR
from xcd.raster.warp import warp_onto

LARGEST_REFLECTANCE_OFFSET = 10

UNLIKE_LEVELS = 100
"""No light, season or cloud makes one date this many times brighter than the other."""


def _reads_directly(date: Date) -> bool:
    return Evaluator(*(band.source for band in date.bands)).reads_directly


def with_given_scaling(date: Date, scale_factor: Any, add_offset: Any, calibrate: bool) -> Date:
    """Put the user's scale and offset in place of the file's, and with ``calibrate`` in place of the product's too."""
    scale = None if scale_factor is None else check_float("scale_factor", scale_factor)
    offset = None if add_offset is None else check_float("add_offset", add_offset)
    if scale == 0:
        raise InputError("scale_factor must not be 0.")
    if scale is None and offset is None:
        return date
    return replace(date, bands=[_rescaled(band, scale, offset, calibrate) for band in date.bands])


def _rescaled(band: Band, scale: float | None, offset: float | None, calibrate: bool) -> Band:
    band = replace(band, scale=scale or band.scale, offset=band.offset if offset is None else offset)
    calibration = band.calibration
    if calibration is None:
        return band
    if calibrate:
        if scale is None and calibration.is_reflectance and abs(offset or 0) > LARGEST_REFLECTANCE_OFFSET:
            raise InputError(
                f"With calibrate=True (--calibrate) add_offset is in reflectance, so {offset:g} cannot be meant: "
                "leave it out, since the product's own offset is applied."
            )
        calibration = replace(calibration, scale=scale or calibration.scale)
        if offset is not None:
            calibration = replace(calibration, offset=offset, doubt="")
    elif offset is not None and calibration.doubt == "offset":  # the user's word settles it
        calibration = replace(calibration, offset=offset * calibration.scale / (band.scale or 1), doubt="scale")
    return replace(band, calibration=calibration)


def with_confirmed_calibration(date: Date, calibrate: bool) -> Date:
    """Hold a date's calibration against its pixels. A lazy image is read only if it is to be calibrated now."""
    calibrations = [band.calibration for band in date.bands]
    if not any(calibrations) or not (calibrate or _reads_directly(date)):
        return date
    names = [band.common_name for band in date.bands]
    confirmed = confirmed_by_pixels(calibrations, names, lambda position: date.bands[position].stored, date.label)
    bands = [replace(band, calibration=calibration) for band, calibration in zip(date.bands, confirmed)]
    return _with_confirmed_units(replace(date, bands=bands))


def _with_confirmed_units(date: Date) -> Date:
    band = date.bands[0]
    is_backscatter = band.calibration is not None and band.calibration.quantity.endswith(BACKSCATTER)
    if not is_backscatter or known_units(date.units) in (None, "dB"):
        return date
    values = sample_values(band.stored)
    if not values.size or np.mean(values < 0) <= MOSTLY_NEGATIVE:
        return date
    note(f"{date.product} is delivered as {date.units}, but {date.label} is mostly negative, so it is taken as dB.")
    return replace(date, units="dB")


def calibrate_dates(dates: Sequence[Date], stated: Sequence[bool]) -> list[Date]:
    """Give each band its product's scale and offset. ``stated`` says for which dates the user gave a scale or units."""
    unknown = [
        date
        for date, is_stated in zip(dates, stated)
        if not is_stated and not known_units(date.units) and not all(map(_is_physical, date.bands))
    ]
    if unknown:
        _report_unknown_scale(unknown[0], dates)
    return [replace(date, bands=[_calibrated(band) for band in date.bands]) for date in dates]


def _report_unknown_scale(date: Date, dates: Sequence[Date]) -> None:
    """Refuse to calibrate a band in some dates only. If it stays as stored in all, a warning is enough."""
    positions = [position for position, band in enumerate(date.bands) if not _is_physical(band)]
    names = ", ".join(date.names[position] for position in positions)
    which = date.label if len(positions) == len(date.bands) else f"{names} of {date.label}"
    cause = "its metadata is missing or incomplete" if date.product else "it is no known product"
    message = f"calibrate=True (--calibrate) finds no scale for {which}: {cause}"
    cure = "Give the whole product, or scale_factor= (--scale-factor) and add_offset= (--add-offset)"
    if any(other.bands[position].calibration for other in dates for position in positions):
        raise InputError(f"{message}, and it cannot be compared with a calibrated date. {cure}.")
    warn(f"{message}, so the values are as stored. {cure}.")


def _is_physical(band: Band) -> bool:
    return band.calibration is not None or (band.scale, band.offset) != (1, 0)


def _calibrated(band: Band) -> Band:
    if band.calibration is None:
        return band
    return replace(band, scale=band.calibration.scale, offset=band.calibration.offset)


def remaining_calibrations(date: Date) -> Calibrations:
    """Give what is still to be applied to each band's values, once its scale and offset have been."""
    return [
        band.calibration.after(band.scale, band.offset) if band.calibration and band.scale else None
        for band in date.bands
    ]


def check_scales(dates: Sequence[Date], stated: Sequence[bool], bounds: Any = None) -> None:
    """Warn if the dates' values are on different scales, or if that is known of some dates only."""
    calibrations = [remaining_calibrations(date) for date in dates]
    if any(calibration and calibration.doubt for of_date in calibrations for calibration in of_date):
        return  # a lazy image, which is checked when it is mapped
    warn_of_unlike_scales(calibrations, [date.label for date in dates], dates[0].names)

    first_bands = [of_date[0] for of_date in calibrations]
    unknown = [date for date, band, is_stated in zip(dates, first_bands, stated) if not band and not is_stated]
    for date, calibration in zip(dates, first_bands):
        if unknown and calibration and (calibration.scale, calibration.offset) != (1, 0):
            warn(
                f"The dates may be on different scales: {date.label} holds {calibration.quantity} as "
                f"{formula(calibration)}, and nothing says what {unknown[0].label} holds. If it differs, open them "
                "with calibrate=True (--calibrate), and give its scale_factor= (--scale-factor) and add_offset= "
                "(--add-offset)."
            )
            return
    if len(unknown) == len(dates) == 2 and all(map(_reads_directly, dates)):
        _compare_levels(dates[0], dates[1], bounds)


def _worth_fetching(band: Band, bounds: Any) -> Field:
    """Return a band's stored values; if it is on a server, only those within the bounds."""
    if bounds is not None and comes_from_server(band.stored):
        with suppress(InputError):  # the bounds may be in the other date's CRS
            crop, _ = crop_to_bounds(band.grid, bounds)
            return warp_onto(band.stored, band.grid, crop, "nearest")
    return band.stored


def _compare_levels(first: Date, second: Date, bounds: Any) -> None:
    """Look in a dark band of two dates of no known product for the usual slips: a factor of 10,000, or 1000 added."""
    names = [band.common_name for band in first.bands]
    position = next((names.index(name) for name in DARK_BANDS if name in names), None)
    if position is None:
        return
    bands = [first.bands[position], second.bands[position]]
    samples = [sample_values(_worth_fetching(band, bounds)) * band.scale + band.offset for band in bands]
    if not all(values.size for values in samples):
        return
    medians = [abs(float(np.median(values))) for values in samples]
    darkest = [float(np.quantile(values, 0.01)) for values in samples]
    name = first.names[position]
    if max(medians) > UNLIKE_LEVELS * min(medians):
        warn(
            f"The dates are on different scales: {name} is about {medians[0]:.3g} in {first.label}, and "
            f"{medians[1]:.3g} in {second.label}. Give each its scale_factor= (--scale-factor BEFORE,AFTER)."
        )
    elif SENSOR in (first.sensor, second.sensor) and 0 <= min(darkest) < 700 and 700 < np.ptp(darkest) < 1300:
        offsets = "0,-1000" if darkest[1] > darkest[0] else "-1000,0"
        warn(
            f"The dates seem to have different offsets: the darkest ground in {name} is {darkest[0]:.0f} in "
            f"{first.label}, and {darkest[1]:.0f} in {second.label}. Sentinel-2 adds 1000 from baseline 04.00 on: "
            f"take it off with add_offset=({offsets}) (--add-offset={offsets})."
        )
