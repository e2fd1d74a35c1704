"""Composites: a pair from two periods of a series."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcd.engine.field import concatenate
from xcd.engine.graph import to_dask
from xcd.engine.stacks import map_histories, take_dates
from xcd.errors import InputError, recording, warn
from xcd.io.units import from_decibels
from xcd.opening.days import as_period
from xcd.series.views import as_series, dates_of, describe_dates, median_of_clear, radar_units, sample_series

SAMPLED_DATES = 24


def composite(image: xr.Dataset | xr.DataArray, before: Any, after: Any) -> xr.Dataset:
    """Make a pair from two periods of a series, for any method to compare. A sample is read now; the pair is lazy.

    Each pixel gets the median of its clear views, which also sheds the clouds that were missed. Radar
    gets the mean of its power, which has the least speckle, in the units that it came in.

    Parameters
    ----------
    before, after
        Each a period, as ``slice("2023-06", "2023-08")`` or ``("2023-06", "2023-08")``, or one year, month or
        day, as ``"2023"``. Both ends are included whole, and either may be None.

    Returns
    -------
    xarray.Dataset
        ``image(time, band, y, x)`` as from ``open_pair``, and ``views(time, y, x)``: the number of clear
        views in the band that has fewest. A pixel with none is no data.

    Examples
    --------
    >>> from xcd.series.simulation import simulate_series
    >>> series, truth = simulate_series(64)
    >>> pair = series.cd.composite(before=slice("2022-10", "2022-12"), after=slice("2023-10", "2023-12"))
    >>> dict(pair.views.sizes)
    {'time': 2, 'y': 64, 'x': 64}
    """
    with recording() as messages:
        series = as_series(image)
        dates = dates_of(series)
        first = _dates_within(dates, "before", before)
        second = _dates_within(dates, "after", after)
        _check_order(dates, first, second)
        units = radar_units(series, sample_series(take_dates(series.field, _some_of(np.union1d(first, second)))))

    bands = len(series.bands)
    periods = []
    for positions in (first, second):
        period = take_dates(series.field, positions)
        periods.append(map_histories(period, _composite_and_views, units, leading_shape=(1, bands + 1)))
    layers = concatenate(periods, axis=0)

    attrs = {**series.attrs, "before": describe_dates(dates[first]), "after": describe_dates(dates[second])}
    if units:
        attrs["units"] = units
    pair = replace(
        series,
        field=layers[:, :bands],
        times=xr.Variable("time", np.array(["before", "after"], object)),
        attrs=messages.added_to(attrs),
        coords={name: coord for name, coord in series.coords.items() if "time" not in coord.dims},
        doubted={},
        as_dataset=True,
    ).to_xarray("composite")
    views = to_dask(layers[:, bands].map(np.asarray, dtype=np.int32), "views")
    return pair.assign(views=series.geo.dataset({"views": (("time",), views, {})}, {})["views"])


def _dates_within(dates: pd.DatetimeIndex, name: str, period: Any) -> np.ndarray:
    """Return the positions of the dates in a period."""
    first, last = as_period(name, period)
    positions = np.flatnonzero((dates >= first) & (dates <= last))
    if not len(positions):
        raise InputError(f"No date lies in the period {name}= (--{name}): the series has {describe_dates(dates)}.")
    return positions


def _check_order(dates: pd.DatetimeIndex, before: np.ndarray, after: np.ndarray) -> None:
    shared = np.intersect1d(before, after)
    if len(shared):
        raise InputError(f"The periods share {describe_dates(dates[shared])}: choose two that do not overlap.")
    if after[0] < before[0]:
        warn("The period before= is the later of the two, so each change has the opposite direction.")


def _some_of(positions: np.ndarray) -> np.ndarray:
    """Choose a few dates, spread evenly: enough to tell radar from optical, though some are empty."""
    return positions[:: math.ceil(len(positions) / SAMPLED_DATES)]


def _composite_and_views(values: np.ndarray, units: str | None) -> np.ndarray:
    """Reduce (date, band, y, x) to (1, band + 1, y, x): the composite, and then the number of views."""
    views = np.count_nonzero(~np.isnan(values), axis=0)
    composite = median_of_clear(values, axis=0) if units is None else _mean_backscatter(values, views, units)
    return np.concatenate([composite, views.min(axis=0, keepdims=True)], dtype=np.float32)[None]


def _mean_backscatter(values: np.ndarray, views: np.ndarray, units: str) -> np.ndarray:
    """Average as power, date by date so that the order of the sum is fixed, and convert back."""
    total = np.zeros(views.shape)
    for date in values:
        power = from_decibels(date) if units == "dB" else date.astype(np.float64) ** (2 if units == "amplitude" else 1)
        total += np.where(np.isnan(power), 0, power)
    mean = np.where(views > 0, total / np.maximum(views, 1), np.nan)
    if units == "dB":
        return 10 * np.log10(mean)
    return np.sqrt(mean) if units == "amplitude" else mean
