"""The layer ``date`` of a result: when each change was first seen, and NaT where there is none."""

from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.field import Field
from xcd.engine.graph import from_array
from xcd.errors import InputError, check_choice
from xcd.raster.decoding import in_memory
from xcd.raster.unloaded import Unloaded

DATE_TYPE = np.dtype("datetime64[ns]")
NO_DATE = np.datetime64("NaT", "ns")

PERIODS = {"day": "datetime64[D]", "month": "datetime64[M]", "quarter": "datetime64[3M]", "year": "datetime64[Y]"}
"""The periods by which dates are grouped, with the NumPy type that counts them from 1970."""


def is_date_map(array: xr.DataArray) -> bool:
    """Tell whether an array holds dates."""
    return array.dtype.kind == "M"


def _look_up_dates(position: np.ndarray, times: np.ndarray) -> np.ndarray:
    known = position >= 0
    dates = np.full(position.shape, NO_DATE)
    dates[known] = times[position[known].astype(np.intp)]
    return dates


def dates_at(position: Field, times: Any) -> Field:
    """Turn positions in a list of times into dates. A position that is NaN or negative gives NaT."""
    return position.map(_look_up_dates, np.asarray(times, DATE_TYPE), dtype=DATE_TYPE)


def date_field(array: xr.DataArray) -> Field:
    """Return a map of dates as a field of ``datetime64[ns]``, with nothing read."""
    if set(array.dims) != {"y", "x"}:
        raise InputError(f"A map of dates has the dimensions y and x, not {array.dims}: select one map.")
    array = array.transpose("y", "x")
    unread = array.chunks is None and not in_memory(array)
    dates = Unloaded(array.variable, array.dims) if unread else from_array(array.data)
    if dates.dtype == DATE_TYPE:
        return dates
    return dates.map(np.asarray, dtype=DATE_TYPE)


def dates_of(result: xr.Dataset | xr.DataArray) -> Field | None:
    """Return a result's ``date``, or None if it has none."""
    if isinstance(result, xr.Dataset) and "date" in result.data_vars and is_date_map(result["date"]):
        return date_field(result["date"])
    return None


def dates_to_group(result: xr.Dataset | xr.DataArray, period: str) -> Field:
    """Return the dates of a result that is to be grouped by a period, or say why it cannot be."""
    check_choice("period for by= (--by)", period, PERIODS)
    dates = dates_of(result)
    if dates is None:
        raise InputError(
            f"Grouping by {period} needs the date of each change, which monitor gives and this map lacks: "
            "leave out by= (--by). A stored map needs its NAME.date.tif beside it."
        )
    return dates


def period_numbers(dates: np.ndarray, period: str) -> np.ndarray:
    """Count the days, months, quarters or years from the start of 1970 to each date."""
    return dates.astype(PERIODS[period]).view(np.int64)


def period_label(number: int, period: str) -> str:
    """Name a period, as in ``2024-03-15``, ``2024-03``, ``2024-Q1`` or ``2024``."""
    if period == "quarter":
        years, quarter = divmod(number, 4)
        return f"{1970 + years}-Q{quarter + 1}"
    return str(np.int64(number).astype(PERIODS[period]))
