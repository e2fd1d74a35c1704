"""A plot of one pixel's history, and of what ``monitor`` makes of it."""

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcd.assess.charts import Picture, as_text, check_picture_name, colour, new_figure, saved
from xcd.engine.window import Window
from xcd.errors import InputError, check_float
from xcd.io.atomic import PathLike
from xcd.raster.grid import Grid, apply_transform
from xcd.series.departures import HALO, SHIFT, STATUS_NAMES, BandModel, Layers, find_changes, to_decibels
from xcd.series.monitoring import learn_baseline
from xcd.series.views import as_series, dates_of, radar_units, sample_series
from xcd.stats.windows import read_windows

MOST_BANDS = 12


def plot_history(
    image: xr.Dataset | xr.DataArray,
    x: float,
    y: float,
    *,
    start: str | datetime.date | np.datetime64 | None = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> Picture:
    """Draw one pixel's views through time, a panel for each band. Radar is drawn in dB.

    Parameters
    ----------
    x, y
        The place, in the series' own coordinates.
    start
        As for ``monitor``. With it, the plot also shows what the pixel's history and the scene's weather led it
        to expect on each date, and the date of the change that it finds.
    path
        Write the figure to this file.
    overwrite
        Replace an existing file.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from xcd.series.simulation import simulate_series
    >>> series, _ = simulate_series(32)
    >>> figure = series.cd.plot_history(500_105, 4_199_895, start="2023-01-01")
    >>> figure.axes[0].get_ylabel()
    'ndvi'
    """
    check_picture_name(path, overwrite)
    series = as_series(image)
    if len(series.bands) > MOST_BANDS:
        raise InputError(f"The series has {len(series.bands)} bands: select up to {MOST_BANDS}, or plot an index.")
    pixel = _pixel_at(series.grid, check_float("x", x), check_float("y", y))
    dates = dates_of(series)
    baseline = None if start is None else learn_baseline(series, start)
    units = baseline.units if baseline else radar_units(series, sample_series(series.field))
    (surroundings,) = read_windows(series.field, [pixel.grown(HALO)])
    views = to_decibels(surroundings[:, :, HALO, HALO], units)

    figure = new_figure(10, 1.2 + 2.2 * len(series.bands))
    panels = figure.subplots(len(series.bands), sharex=True, squeeze=False)[:, 0]
    for panel, name, values in zip(panels, series.names, views.T):
        panel.plot(dates, values, "o", color="0.15", markersize=3.5, label="view", zorder=3)
        panel.set_ylabel(as_text(f"{name} (dB)" if units else name))

    title = f"x = {x:.10g}, y = {y:.10g}"
    if baseline:
        for panel, model, values in zip(panels, baseline.bands, views.T):
            _draw_expected(panel, dates, values, model)
        verdict = Layers(*find_changes(surroundings, baseline.bands, units, SHIFT)[:, 0, 0])
        title += f": {_draw_verdict(panels, dates, verdict)}"
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    elif np.isnan(views).all():
        title += ": no clear view"
    panels[0].set_title(title)
    return saved(figure, path, overwrite)


def _pixel_at(grid: Grid, x: float, y: float) -> Window:
    col, row = map(math.floor, apply_transform(~grid.transform, x, y))
    pixel = Window(row, row + 1, col, col + 1)
    if not Window.of(grid.shape).contains(pixel):
        raise InputError(
            f"x={x:.10g}, y={y:.10g} is outside the series, which covers {grid.describe()}: use those units."
        )
    return pixel


def _draw_expected(panel: Any, dates: pd.DatetimeIndex, values: np.ndarray, model: BandModel) -> None:
    """Shade the history, and draw the fitted values with twice the pixel's noise about them."""
    panel.axvspan(dates[0], dates[model.history - 1], color="0.94", label="history", zorder=0)
    residuals = model.fit(values[:, None])
    expected = values - residuals.values[:, 0]
    seen = ~np.isnan(expected)
    spread = 2 * residuals.noise[0]
    blue = colour(2)
    panel.plot(dates[seen], expected[seen], color=blue, linewidth=1, label="expected")
    panel.fill_between(
        dates[seen], expected[seen] - spread, expected[seen] + spread, color=blue, alpha=0.2, linewidth=0
    )


def _draw_verdict(panels: Any, dates: pd.DatetimeIndex, verdict: Layers) -> str:
    """Mark the date of the change, if there is one, and put the verdict in words."""
    if np.isnan(verdict.status):
        return "no data, for lack of clear views"
    status = STATUS_NAMES[int(verdict.status)]
    if not verdict.status:
        return status
    date = dates[int(verdict.first_date)]
    for panel in panels:
        panel.axvline(date, color=colour(1), label="change")
    return f"changed on {date:%Y-%m-%d}, {status}"
