"""Dates as users write them, and the time axis of a series: in order, with one view a day."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcd.engine.field import Field, concatenate
from xcd.engine.stacks import take_dates
from xcd.errors import InputError, note
from xcd.products.calibration import COORDINATES
from xcd.raster.cube import Cube

_YEAR_FIRST = re.compile(r"\d{4}(?:-\d\d?(?:-\d\d?(?:[T ].+)?)?|\d{4}(?:T.+)?)?", re.ASCII)
"""Other orders are refused, since 01/02/2024 is two different days."""


def _timestamp(value: Any) -> pd.Timestamp | None:
    """Convert a date of any usual type to UTC, or return None."""
    if type(value).__module__.startswith("cftime"):
        value = value.isoformat()
    if isinstance(value, str):
        if not _YEAR_FIRST.fullmatch(value.strip()):
            return None
        value = str(value).strip()
    elif not isinstance(value, datetime.date | np.datetime64):
        return None
    try:
        stamp = pd.Timestamp(value)
        if pd.isna(stamp):
            return None
        return (stamp.tz_convert(None) if stamp.tzinfo else stamp).as_unit("ns")
    except (ValueError, OverflowError):
        return None


def as_datetimes(values: Iterable[Any]) -> np.ndarray | None:
    """Convert labels to datetime64[ns], or return None unless all are dates."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "M":
        return None if np.isnat(values).any() else values.astype("datetime64[ns]")
    stamps = [_timestamp(value) for value in values]
    if any(stamp is None for stamp in stamps):
        return None
    return np.array(stamps, "datetime64[ns]")


def as_datetime(name: str, value: Any) -> pd.Timestamp:
    """Check an option that is a date. A year or a month stands for its first day."""
    if isinstance(value, xr.DataArray) and value.size == 1:
        value = value.values.ravel()[0]
    stamp = _timestamp(str(value) if isinstance(value, int) else value)
    if stamp is None:
        raise InputError(f"{name} must be a date with the year first, such as 2024-01-31, not {value!r:.60}.")
    return stamp


def as_period(name: str, period: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Check an option that is a period, and return its first and last instant.

    It is a slice, two ends, or one year, month or day. Each end is included whole, and None is open.
    """
    if isinstance(period, slice) and period.step is None:
        ends = [period.start, period.stop]
    elif isinstance(period, tuple | list) and len(period) == 2:
        ends = list(period)
    elif isinstance(period, slice | tuple | list) or period is None:
        raise InputError(f"{name} must be a period, such as slice('2023-06', '2023-08'), not {period!r:.60}.")
    else:
        ends = [period, period]
    first = pd.Timestamp.min if ends[0] is None else as_datetime(name, ends[0])
    last = pd.Timestamp.max if ends[1] is None else _end_of(as_datetime(name, ends[1]), ends[1])
    if last < first:
        raise InputError(
            f"{name} ends, {last:%Y-%m-%d}, before it begins, {first:%Y-%m-%d}: give the earlier end first."
        )
    return first, last


def _end_of(start: pd.Timestamp, given: Any) -> pd.Timestamp:
    """Return the last instant of the year, month or day that was given. A time of day stands for itself."""
    if start != start.normalize():
        return start
    length = len(str(given).strip())
    return start.to_period("Y" if length == 4 else "M" if length < 8 else "D").end_time


def one_view_a_day(series: Cube) -> Cube:
    """Sort a cube's dates, and mosaic those of one day, such as neighbouring tiles. The earlier lies on top.

    Views whose values are on different scales stay apart.
    """
    assert series.times is not None
    times = as_datetimes(series.times.values)
    assert times is not None
    scales = [series.coords[name] for name in COORDINATES.values() if name in series.coords]
    days: dict[Any, list[int]] = {}
    for position in np.argsort(times, kind="stable").tolist():
        scale = str([coord.isel(time=position, missing_dims="ignore").values.tolist() for coord in scales])
        days.setdefault((times[position].astype("datetime64[D]"), scale), []).append(position)
    firsts = [positions[0] for positions in days.values()]

    if len(days) == len(times):
        field = take_dates(series.field, firsts)
    else:
        note(f"Images of the same day are mosaicked: {len(times)} make {len(days)} dates.")
        field = concatenate([_mosaic(series.field, positions) for positions in days.values()], axis=0)

    def of_days(coords: dict[str, Any]) -> dict[str, Any]:
        return {
            name: coord.isel(time=firsts) if "time" in getattr(coord, "dims", ()) else coord
            for name, coord in coords.items()
        }

    labels = xr.Variable("time", times[firsts])
    return replace(series, field=field, times=labels, coords=of_days(series.coords), doubted=of_days(series.doubted))


def _mosaic(series: Field, positions: list[int]) -> Field:
    top, *beneath = (series[position : position + 1] for position in positions)
    return top.map(_first_clear, others=beneath) if beneath else top


def _first_clear(top: np.ndarray, *beneath: np.ndarray) -> np.ndarray:
    for values in beneath:
        top = np.where(np.isnan(top), values, top)
    return top
