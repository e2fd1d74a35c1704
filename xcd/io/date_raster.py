"""Dates in a GeoTIFF: whole numbers such as 20240315, which a GIS shows and colours as they are."""

import json

import numpy as np
import pandas as pd

from xcd.engine.field import NODATA, Field
from xcd.errors import InputError, warn
from xcd.io.raster import FileField, Header
from xcd.raster.dates import DATE_TYPE, NO_DATE

NO_CHANGE = 0
NO_DATA = -1

FORMAT_TAG = "date_format"
FORMAT = "YYYYMMDD"
TIMES_TAG = "acquisition_times"
"""Lists the dates that have a time of day, which the numbers do not hold."""


def date_numbers(dates: np.ndarray) -> np.ndarray:
    """Write dates as YYYYMMDD."""
    days = dates.astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    years, month = np.divmod(months.view(np.int64), 12)
    day = (days - months).view(np.int64)
    return ((1970 + years) * 10_000 + (month + 1) * 100 + day + 1).astype(np.int32)


def encode_dates(dates: np.ndarray, change: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return a window's numbers, and its distinct dates. Without ``change``, all undated pixels are no data."""
    numbers = np.full(dates.shape, NO_DATA, np.int32)
    if change is not None:
        numbers[change != NODATA] = NO_CHANGE
    dated = ~np.isnat(dates)
    position, distinct = pd.factorize(dates[dated])
    numbers[dated] = date_numbers(distinct)[position]
    return numbers, distinct


class TimesOfDay:
    """Gathers the time of day of each date as windows are written."""

    def __init__(self) -> None:
        self.earliest: dict[int, np.datetime64] = {}
        self.several_a_day = False

    def add(self, dates: np.ndarray) -> None:
        for day, date in zip(date_numbers(dates).tolist(), dates):
            known = self.earliest.setdefault(day, date)
            self.several_a_day |= bool(known != date)
            self.earliest[day] = min(known, date)

    def tags(self) -> dict[str, str]:
        if self.several_a_day:
            warn("A GeoTIFF keeps one time for each day, so each has its earliest. to_zarr keeps them all.")
        timed = [str(date) for _, date in sorted(self.earliest.items()) if date != date.astype("datetime64[D]")]
        return {FORMAT_TAG: FORMAT, TIMES_TAG: json.dumps(timed)}


def holds_dates(header: Header) -> bool:
    """Tell whether a raster is a map of dates that xcd wrote."""
    return header.tags.get(FORMAT_TAG) == FORMAT and header.dtype == "int32"


def _decode_dates(numbers: np.ndarray, times: np.ndarray, path: str) -> np.ndarray:
    dated = numbers > NO_CHANGE
    position, distinct = pd.factorize(numbers[dated])
    try:
        days = pd.to_datetime(distinct.astype(str), format="%Y%m%d").as_unit("ns").to_numpy(copy=True)
    except ValueError:
        raise InputError(f"{path} holds numbers that are not dates: resample dates by nearest neighbour.") from None
    for day, time in zip(date_numbers(times), times):
        days[distinct == day] = time
    dates = np.full(numbers.shape, NO_DATE)
    dates[dated] = days[position]
    return dates


def _is_dated(numbers: np.ndarray) -> np.ndarray:
    return np.where(numbers < NO_CHANGE, np.uint8(NODATA), numbers > NO_CHANGE)


def read_dates(header: Header) -> tuple[Field, Field]:
    """Return a raster's dates, and the change map that they imply."""
    try:
        times = np.array(json.loads(header.tags.get(TIMES_TAG, "[]")), DATE_TYPE, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{header.path} has a damaged tag {TIMES_TAG}: write the map again.") from None
    numbers = FileField(header, raw=True)[0]  # float32 would round them
    return numbers.map(_decode_dates, times, header.path, dtype=DATE_TYPE), numbers.map(_is_dated, dtype=np.uint8)
