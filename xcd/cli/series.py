"""``xcd monitor``, ``composite`` and ``history``: the commands for many dates."""

import os
from typing import Any

import click

from xcd.cli import flags, mapping, opening
from xcd.errors import InputError, note

_series = flags.flag_group(
    click.argument("sources", metavar="SERIES...", nargs=-1, required=True),
    click.option("--dates", help="Where names do not tell: the dates, with commas, or a format such as %d-%m-%Y."),
    click.option("--index", help="Use an index of the bands, such as ndvi or nbr, in their place."),
)
_SERIES_IS = "SERIES is a folder, a quoted pattern, several files or products, or a NetCDF or Zarr store with time."


def _opened_series(given: dict[str, Any]) -> Any:
    import xcd

    sources = given["sources"]
    dates = given["dates"]
    if dates is not None and "%" not in dates:
        dates = dates.split(",")
    source = sources[0] if len(sources) == 1 else list(sources)
    series = xcd.open_series(source, dates=dates, **opening.opening_options(given))
    return series.cd.index(*given["index"].split(",")) if given["index"] else series


def _refuse_inputs(paths: list[str | None], given: dict[str, Any]) -> None:
    inputs = set(map(os.path.realpath, given["sources"]))
    for path in filter(None, paths):
        if os.path.realpath(path) in inputs:
            raise InputError(f"{path} is already an input: choose another name.")


def _period(text: str) -> Any:
    """Read FROM,TO or FROM/TO, of which either may be empty, or one year, month or day."""
    ends = [end.strip() or None for end in text.replace("/", ",").split(",")]
    return ends[0] if len(ends) == 1 else ends


@click.command(epilog=_SERIES_IS)
@_series
@click.option("--start", required=True, help="The first day to monitor, such as 2024-01-01. Earlier dates are history.")
@mapping.result_flags
@click.option("--sensitivity", default=0.5, show_default=True, help="From 0 to 1: higher finds fainter changes.")
@click.option("--min-area", default=0, help="Leave out changed regions of fewer pixels.")
@opening.reading_flags
@flags.coding
@flags.running
def monitor(**given: Any) -> None:
    """Map and date change in a series, each pixel against its own history."""
    mapping.check_result_flags(given)
    _refuse_inputs([given["output"], *(path for _, path in given["layer"])], given)
    with flags.engine(given):
        series = _opened_series(given)
        result = series.cd.monitor(given["start"], sensitivity=given["sensitivity"], min_area=given["min_area"])
        mapping.write_result(result, _pair_for_report(series, given["start"]) if given["report"] else None, given)


def _pair_for_report(series: Any, start: str) -> Any:
    """Composite the last few dates of the history, and of the series, to show beside the map."""
    import numpy as np

    from xcd.opening.days import as_datetime

    times = series["time"].values
    history = int(np.searchsorted(times, as_datetime("start", start).to_datetime64()))
    before = times[:history][-5:]
    after = times[history:][-5:]
    return series.cd.composite((before[0], before[-1]), (after[0], after[-1]))


@click.command(epilog=_SERIES_IS)
@_series
@click.option("--before", "first_period", required=True, help="A period, such as 2023-06,2023-08, or 2023.")
@click.option("--after", "second_period", required=True, help="The later period.")
@click.option("-o", "--output", nargs=2, required=True, metavar="BEFORE AFTER", help="The two GeoTIFFs.")
@click.option("--views", metavar="FILE", help="Write the number of clear views too, a band for each period.")
@flags.overwrite
@opening.reading_flags
@flags.running
def composite(**given: Any) -> None:
    """Make a pair for xcd detect from two periods of a series: the median, or for radar the mean of power."""
    from xcd.io.write import check_geotiff_name

    paths = [*given["output"], given["views"]]
    for path in filter(None, paths):
        check_geotiff_name(path)
    _refuse_inputs(paths, given)
    mapping.check_outputs(paths, given)
    with flags.engine(given):
        pair = _opened_series(given).cd.composite(_period(given["first_period"]), _period(given["second_period"]))
        for date, path in enumerate(given["output"]):
            pair[["image"]].isel(time=date).cd.to_raster(path, overwrite=given["overwrite"])
            note(f"Wrote {path}")
        if given["views"]:
            pair.cd.to_raster(given["views"], variable="views", overwrite=given["overwrite"])
            note(f"Wrote {given['views']}")


@click.command(epilog=_SERIES_IS)
@_series
@click.option("--at", required=True, metavar="X,Y", help="The place, in the series' own coordinates.")
@click.option("--start", help="Show also what xcd monitor expects and finds from this day.")
@click.option("-o", "--output", required=True, help="The picture: .png, .svg or .pdf.")
@flags.overwrite
@opening.reading_flags
def history(**given: Any) -> None:
    """Plot one pixel of a series through time."""
    from xcd.assess.charts import check_picture_name

    place = flags.items(given["at"]) or []
    if len(place) != 2:
        raise InputError(f"--at takes X,Y, such as 500105,4199895, not {given['at']!r}.")
    _refuse_inputs([given["output"]], given)
    check_picture_name(given["output"], given["overwrite"])
    series = _opened_series(given)
    series.cd.plot_history(*place, start=given["start"], path=given["output"], overwrite=given["overwrite"])
    note(f"Wrote {given['output']}")


COMMANDS = (monitor, composite, history)
