"""Monitoring: each pixel against its own history, with the date of each change."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcd.engine.field import NODATA, Field
from xcd.engine.stacks import map_histories
from xcd.errors import InputError, check_float, check_int, note, recording, warn
from xcd.kernels.history import WEATHER
from xcd.opening.days import as_datetime
from xcd.raster.cube import Cube
from xcd.raster.result import Result, View, as_classes, dates_at
from xcd.segment.regions import without_specks
from xcd.series.departures import HALO, SHIFT, STATUS_NAMES, BandModel, Layers, find_changes, to_decibels
from xcd.series.scene import FEWEST_VIEWS, MAD_TO_DEVIATION, has_seasons, learn_band
from xcd.series.views import as_series, dates_of, describe_dates, radar_units, sample_series

LASTING_VIEWS = 5
LASTING_SHIFT = 2.0
"""A whole scene that stays this many of its usual deviations off, for so many views, is worth a word."""


@dataclass(frozen=True)
class Baseline:
    """All that is learnt from the scene before any pixel is judged."""

    bands: tuple[BandModel, ...]
    units: str | None
    """Those of a radar series; None for an optical one."""

    @property
    def history(self) -> int:
        """The number of dates before the start."""
        return self.bands[0].history


def monitor(
    image: xr.Dataset | xr.DataArray,
    start: str | datetime.date | np.datetime64,
    *,
    sensitivity: float = 0.5,
    min_area: int = 0,
) -> xr.Dataset:
    """Compare each pixel with its own history, and date the changes. A sample is read now; the map is lazy.

    1. Each pixel's views before ``start`` are fitted robustly: a level, the seasons if there is about a
       year of history, and a response to the weather, which is what the whole scene does on each date.
    2. Later views that depart from that curve add to a cumulative sum of evidence, for the pixel alone and
       for its neighbourhood. One view never suffices, and the cloudier the series, the more it takes.
    3. A run with enough evidence is confirmed. One with less, which lasts to the last view, is provisional.

    Radar is judged in dB. Each band is watched on its own, and the one with most evidence gives the date.

    Parameters
    ----------
    start
        The first day that is monitored. The dates before it are the history.
    sensitivity
        From 0 to 1: higher finds fainter changes and raises more false alarms.
    min_area
        Changed regions of fewer pixels are made unchanged.

    Returns
    -------
    xarray.Dataset
        ``change``: 1 if provisional or confirmed, and 255 where there is too little history or no later view.
        ``status``: 0 unchanged, 1 provisional, 2 confirmed. ``date``: of the first view that showed the change.
        ``magnitude``: the median departure, in the image's units, or dB. ``direction``: 1 up, -1 down.
        A pixel that changed twice has the change with more evidence.

    References
    ----------
    Page (1954), Continuous inspection schemes, Biometrika 41.

    Examples
    --------
    >>> from xcd.series.simulation import simulate_series
    >>> series, truth = simulate_series(64)
    >>> result = series.cd.monitor("2023-01-01")
    >>> bool(result.cd.score(truth).kappa > 0.9)
    True
    >>> str(result.date.dtype)
    'datetime64[ns]'
    """
    sensitivity = check_float("sensitivity", sensitivity, 0, 1)
    min_area = check_int("min_area", min_area, 0, 2**40)
    with recording() as messages:
        series = as_series(image)
        baseline = learn_baseline(series, start)
    dates = dates_of(series)

    result = _as_result(changes_in(series.field, baseline, sensitivity), dates)
    if min_area > 1:
        result = without_specks(result, min_area)

    periods = {"before": describe_dates(dates[: baseline.history]), "after": describe_dates(dates[baseline.history :])}
    parameters = {"start": f"{as_datetime('start', start):%Y-%m-%d}", "sensitivity": sensitivity, "min_area": min_area}
    return result.to_dataset(series.geo, messages.added_to({**series.attrs, **periods}), "monitor", parameters)


def learn_baseline(series: Cube, start: Any) -> Baseline:
    """Learn from a sample what the pixels have in common, and say what that means for the map."""
    dates = dates_of(series)
    history = _count_history(dates, as_datetime("start", start))
    sample = sample_series(series.field)
    units = radar_units(series, sample)
    bands = []
    for band in range(len(series.bands)):
        bands.append(learn_band(to_decibels(sample[:, band], units), dates, history, is_radar=units is not None))
    baseline = Baseline(tuple(bands), units)
    _report(baseline, series)
    return baseline


def changes_in(field: Field, baseline: Baseline, sensitivity: float = 0.5) -> Field:
    """Monitor a (date, band) field, and return its :class:`Layers`."""
    shift = SHIFT * 2 ** (1 - 2 * sensitivity)
    layers = (len(Layers._fields),)
    return map_histories(field, find_changes, baseline.bands, baseline.units, shift, halo=HALO, leading_shape=layers)


def _count_history(dates: pd.DatetimeIndex, start: pd.Timestamp) -> int:
    history = int(dates.searchsorted(start))
    if history in (0, len(dates)):
        lacking = "before" if history == 0 else "from"
        raise InputError(
            f"The series has no date {lacking} {start:%Y-%m-%d}: it has {describe_dates(dates)}. "
            "Choose a start (--start) with history before it and views after it."
        )
    return history


def _report(baseline: Baseline, series: Cube) -> None:
    """Tell the user what the history allows."""
    dates = dates_of(series)
    past = describe_dates(dates[: baseline.history])
    if not any(band.typical_noise for band in baseline.bands):
        warn(
            f"The history, {past}, is too short: a pixel needs {FEWEST_VIEWS} clear views, and is no data without "
            "them. Choose a later start (--start), or add earlier dates."
        )
        return
    if any(map(has_seasons, baseline.bands)):
        note(f"The history has {past}; the seasons are allowed for.")
    else:
        note(f"The history has {past}: too little to know the seasons, which may pass for change.")
    if len(dates) - baseline.history == 1:
        warn("Only one date follows the start, and one view is never an alarm: for a pair, use composite and detect.")

    for name, band in zip(series.names, baseline.bands):
        weather = band.design[:, WEATHER]
        past_weather = weather[: band.history][weather[: band.history] != 0]
        recent = weather[band.history :][weather[band.history :] != 0][-LASTING_VIEWS:]
        if len(past_weather) and len(recent) == LASTING_VIEWS:
            lasting = float(np.median(recent))
            usual = max(MAD_TO_DEVIATION * float(np.median(np.abs(past_weather))), band.typical_noise / 2)
            if abs(lasting) > LASTING_SHIFT * usual:
                warn(
                    f"On the last dates the whole scene is off its history, in {name} by {lasting:+.2g}"
                    f"{' dB' if baseline.units else ''}. That much is taken for weather. If all of it may have "
                    "changed, widen the area (--bounds) to take in ground that has not."
                )
                return


def _is_changed(status: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(status), NODATA, status > 0)


def _as_result(layers: Field, dates: pd.DatetimeIndex) -> Result:
    def layer(shared: Field, name: str) -> Field:
        return shared[Layers._fields.index(name)]

    views: dict[str, View] = {
        "change": lambda shared: layer(shared, "status").map(_is_changed, dtype=np.uint8),
        "status": lambda shared: as_classes(layer(shared, "status")),
        "date": lambda shared: dates_at(layer(shared, "first_date"), dates.values),
        "magnitude": lambda shared: layer(shared, "magnitude"),
        "direction": lambda shared: layer(shared, "direction"),
    }
    return Result(layers, views, classes={"status": STATUS_NAMES})
