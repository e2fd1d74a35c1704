"""A user's image as a series: its dates in order, a sample of it, and whether it is radar."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from xcd.compare.ratio import declared_units, units_of
from xcd.engine.evaluator import Evaluator
from xcd.engine.field import ArraySource, Field, concatenate
from xcd.engine.stacks import map_histories
from xcd.engine.window import Window
from xcd.errors import InputError, note
from xcd.io.fill import without_undeclared_fill
from xcd.io.units import small_cells, with_checked_units
from xcd.methods.sensor import sensor_of
from xcd.opening.days import as_datetimes, one_view_a_day
from xcd.opening.image import as_cube
from xcd.products.bands import common_names
from xcd.products.calibration import COORDINATES, calibrated
from xcd.raster.coordinates import Image
from xcd.raster.cube import Cube
from xcd.stats.sample import sample_pixels
from xcd.stats.windows import SAMPLE_BYTES, read_windows, spread_windows

PATCH = 5
"""The side of the squares of pixels that are pooled. The sample is a whole number of them."""

SAMPLE_SIDE = 64
SAMPLE_WINDOWS = 16
SMALLEST_SAMPLE_SIDE = 16

SKEW_DATES = 16
SPECKLE_SKEW = 0.1
"""Speckle has a bright tail even as amplitude of many looks. The noise of an optical index has none."""

SPECKLE_FLICKER = 0.25
"""Power of up to 15 looks flickers by more than this share. Only the darkest optical bands come near."""


def as_series(image: Image) -> Cube:
    """Take an image with dated views: in order, one a day, and in physical values where its product is known."""
    cube = as_cube(image)
    if cube.times is None or cube.dates < 2:
        raise InputError("This needs a series of dates, and the image has one: open them with xcd.open_series.")
    if as_datetimes(cube.times.values) is None:
        raise InputError(
            f"The image's time holds {cube.times.values[0]!r} and not dates: open the images with xcd.open_series, "
            "or set the dates, as in .assign_coords(time=pandas.to_datetime([...]))."
        )
    cube = without_undeclared_fill(cube)
    if COORDINATES["scale"] in {**cube.coords, **cube.doubted}:
        cube = calibrated(cube)
    return one_view_a_day(cube)


def dates_of(series: Cube) -> pd.DatetimeIndex:
    """Return the dates of what :func:`as_series` gave."""
    assert series.times is not None
    return pd.DatetimeIndex(series.times.values)


def describe_dates(dates: pd.DatetimeIndex) -> str:
    """Say how many dates there are, from when to when."""
    if len(dates) == 1:
        return f"1 date, {dates[0]:%Y-%m-%d}"
    return f"{len(dates)} dates from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"


def sample_series(field: Field) -> np.ndarray:
    """Read a few windows on all dates, laid side by side as (date, band, y, x); or a small scene whole.

    If they hold next to no data, one pass finds where the data are.
    """
    pixels = math.prod(field.shape)
    if pixels <= SAMPLE_WINDOWS * SAMPLE_SIDE**2 and pixels * field.pixel_bytes <= SAMPLE_BYTES:
        return _read_mosaic(field, [Window.of(field.shape)])
    side = SAMPLE_SIDE
    while SAMPLE_WINDOWS * side * side * field.pixel_bytes > SAMPLE_BYTES and side > SMALLEST_SAMPLE_SIDE:
        side //= 2
    places = spread_windows(field.shape, side, SAMPLE_WINDOWS)
    mosaic = _read_mosaic(field, places)
    if np.count_nonzero(~np.isnan(_ever_seen(mosaic))) >= side * side:
        return mosaic
    seen = sample_pixels(map_histories(field, _ever_seen, leading_shape=(1,)), SAMPLE_WINDOWS, seed=0)
    corners = sorted(set(zip((seen.rows // side * side).tolist(), (seen.cols // side * side).tolist())))
    places = [Window(top, top + side, left, left + side) & Window.of(field.shape) for top, left in corners]
    return _read_mosaic(field, places)


def _ever_seen(values: np.ndarray) -> np.ndarray:
    """Return (1, y, x): some value of each pixel that has one on any date, and else NaN."""
    return np.fmax.reduce(values, axis=(0, 1))[None]


def _read_mosaic(field: Field, places: list[Window]) -> np.ndarray:
    """Read date by date where that can be done, so that a file is opened once, and no chunk holds all the dates."""
    height, width = (math.ceil(max(sides) / PATCH) * PATCH for sides in zip(*(place.shape for place in places)))
    mosaic = np.full((*field.leading_shape, height, width * len(places)), np.nan, np.float32)
    parts = field.split_dates() or [field]
    if not Evaluator(field).reads_directly:
        parts = [concatenate(parts, axis=0)]
    for part, target in zip(parts, np.split(mosaic, len(parts))):
        for number, values in enumerate(read_windows(part, places)):
            rows, cols = values.shape[-2:]
            target[..., :rows, number * width : number * width + cols] = values
    return mosaic


def radar_units(series: Cube, sample: np.ndarray) -> str | None:
    """Return the units of a radar series, or None if it is optical, with a note of why."""
    is_clear = ~np.isnan(sample).any(axis=1)
    clear_pixels = np.count_nonzero(is_clear, axis=(1, 2))
    if not clear_pixels.any():
        raise InputError("The series has no valid pixel on any date: check nodata=, mask= and bounds=.")
    by_fullness = np.argsort(-clear_pixels, kind="stable")
    fullest = by_fullness[0]
    overlaps = np.count_nonzero(is_clear & is_clear[fullest], axis=(1, 2))
    overlaps[fullest] = 1  # it is its own partner only if no other date shows the same ground
    pair = with_checked_units(replace(series, field=ArraySource(sample[[fullest, overlaps.argmax()]]), times=None))
    sensor, reason = sensor_of(pair)
    # What a pair's pixels suggest, a whole series can check.
    is_stated = declared_units(pair) or any(common_names(pair)) or len(series.bands) > 2
    if (
        not is_stated
        and sensor == "sar"
        and not _could_be_backscatter(np.concatenate(sample[by_fullness[:SKEW_DATES]]))
    ):
        sensor = "optical"
        reason = "its noise has no bright tail, as speckle has"
    elif not is_stated and sensor == "optical" and _flicker(sample, fullest) > SPECKLE_FLICKER:
        sensor = "sar"
        reason = "each pixel flickers from date to date, apart from its neighbours, as speckle does"
    units = units_of(pair) if sensor == "sar" else None
    note(f"The series is taken to be {'radar' if units else 'optical'}: {reason}.")
    return units


def _could_be_backscatter(values: np.ndarray) -> bool:
    """Tell planes of radar from a noisy index, which also varies anew on each date, and lies from -1 to 1."""
    if np.abs(values[~np.isnan(values)]).mean() > 1:
        return True
    cells = small_cells(values).astype(np.float64)
    cells = cells[cells.std(axis=1) > 0]
    standard = (cells - cells.mean(axis=1, keepdims=True)) / cells.std(axis=1, keepdims=True)
    return bool(np.median(np.mean(standard**3, axis=1)) > SPECKLE_SKEW)


def _flicker(sample: np.ndarray, date: int) -> float:
    """Measure how much one date's neighbouring pixels differ, once each is divided by its own median through time.

    That leaves speckle and nothing of the ground, whose relief can hide speckle from a pair.
    """
    if np.nanmin(sample[date]) < 0:
        return 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.abs(np.diff(np.log(sample[date] / median_of_clear(sample, axis=0))))
    steps = steps[np.isfinite(steps)]
    return float(np.median(steps)) if steps.size else 0.0


def median_of_clear(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the median of the values that are not NaN, or NaN. Sorting is much faster than ``np.nanmedian``."""
    ordered = np.moveaxis(values, axis, -1).copy()
    ordered.sort(axis=-1)
    count = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
    lower = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=-1)
    upper = np.take_along_axis(ordered, count // 2, axis=-1)
    return (lower / 2 + upper / 2)[..., 0]
