"""One self-contained HTML page about a result, and its viewer in a notebook."""

import base64
import os
from contextlib import suppress
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd
import xarray as xr

from xcd.assess.area import class_tables, period_table
from xcd.assess.charts import Picture, period_chart
from xcd.assess.hectares import why_no_hectares
from xcd.assess.page.labelling import describe_points
from xcd.assess.page.viewer import render_page, viewer_data
from xcd.assess.plots import plot
from xcd.assess.scores import score
from xcd.errors import InputError
from xcd.io.atomic import PathLike, check_output, replacing
from xcd.raster.classes import is_class_map
from xcd.raster.coordinates import Image
from xcd.raster.dates import dates_of
from xcd.raster.grid import Grid
from xcd.raster.result import (
    ChangeMap,
    as_change_map,
    class_variables,
    persist_result,
    recorded_parameters,
    safe_attrs,
    strength_variable,
)
from xcd.version import __version__

NOTEBOOK_HEIGHT = 760
"""Of the viewer in a notebook, in pixels."""

AREA_CAVEAT = (
    '<p class="aside">These count the map\'s pixels, errors included. For areas with error bars, label the '
    "points from <code>xcd sample</code> and run <code>xcd estimate</code>.</p>"
)
AREA_FORMATS: dict[Any, Any] = {"pixels": "{:,}".format, "hectares": "{:,.2f}".format, "percent": "{:.2f}".format}


def report(
    result: Image,
    path: PathLike,
    pair: Image | None = None,
    *,
    points: Any = None,
    reference: Any = None,
    model: Any = None,
    bands: Any = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML page in which to inspect a result and label points. It needs no server and no network.

    The page has a map with a swipe between the dates, the largest regions, and the result's areas,
    warnings, parameters and scores.

    Parameters
    ----------
    path
        The page, which needs no other file.
    pair
        The images, to show under the map. Of a series, the first and the last clear views are shown.
    points
        Points to label, from ``sample_points`` or ``suggest_points``, or their file. The page saves a CSV for
        ``estimate_area`` or ``labels=``. Unless they were suggested, it hides the map while you label.
    reference
        Adds the scores and a map of the errors.
    model
        Adds its feature importances, if it has any.
    bands
        One band to show, or three for red, green and blue. By default true colour and infrared, as the bands allow.
    overwrite
        Replace an existing file.

    Examples
    --------
    >>> pair, truth = xcd.simulate_pair(64)
    >>> result = pair.cd.detect("log-ratio", threshold=2)
    >>> result.cd.report("report.html", pair, points=result.cd.sample_points(10))
    """
    check_output(path, overwrite)
    result, maps, data = _prepare(result, pair, points, bands)
    attrs = safe_attrs(result.attrs)
    areas = dict(zip(maps, class_tables(list(maps.values()))))
    grid = maps["change"].geo.grid

    sections = {
        "Areas": _areas_section(areas, grid),
        "Change by month": _months_section(result, maps["change"]),
        "Maps": _picture(plot(result, reference=reference), "The change map"),
        "Scores against the reference": "" if reference is None else score(result, reference)._repr_html_(),
        "The decision": _decision_section(result, model),
        "How it was made": _record_section(attrs, grid),
    }
    header = f'<h1>Change report</h1>\n<p class="lead reveals-classes">{_headline(areas["change"])}</p>'
    header += _bullets(attrs.get("warnings"), "warnings")
    footer = '<article class="reveals-classes">'
    for title, content in sections.items():
        if content:
            footer += f'<h2>{title}</h2>\n<div class="scrolls">{content}</div>\n'
    footer += f'</article><p class="aside">Made with xcd {escape(str(attrs.get("xcd_version", __version__)))}.</p>'
    with replacing(path, overwrite) as target:
        page = render_page(data, "Change report", header, footer)
        target.write_text(page, encoding="utf-8", errors="replace", newline="\n")


@dataclass(frozen=True, repr=False)
class Explorer:
    """The viewer, as a notebook shows it.

    Attributes
    ----------
    html : str
        The whole page.
    """

    html: str

    def _repr_html_(self) -> str:
        style = f"width: 100%; height: {NOTEBOOK_HEIGHT}px; border: 0"
        return f'<iframe title="Change map" style="{style}" srcdoc="{escape(self.html)}"></iframe>'

    def __repr__(self) -> str:
        return "<xcd viewer: a notebook shows it; elsewhere, write a page with cd.report>"


def explore(result: Image, pair: Image | None = None, *, points: Any = None, bands: Any = None) -> Explorer:
    """Show the viewer of ``report`` in a notebook: a swipe between the dates, the largest regions, points to label.

    Parameters
    ----------
    pair, points, bands
        As for ``report``.

    Returns
    -------
    Explorer
        A notebook shows it as a cell's output. It holds its pictures, so it works without a kernel too.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(64)
    >>> pair.cd.detect("log-ratio", threshold=2).cd.explore(pair)
    <xcd viewer: a notebook shows it; elsewhere, write a page with cd.report>
    """
    _, _, data = _prepare(result, pair, points, bands)
    return Explorer(render_page(data, "Change map"))


def _prepare(
    result: Image, pair: Image | None, points: Any, bands: Any
) -> tuple[xr.Dataset, dict[str, ChangeMap], dict[str, Any]]:
    """Compute a result once, and return it with its class maps and the viewer's data."""
    if isinstance(result, xr.DataArray) and is_class_map(result):
        result = result.to_dataset(name="change")
    if not isinstance(result, xr.Dataset) or "change" not in result:
        raise InputError("This needs the Dataset that detect, predict or xcd.open_result returns.")
    if pair is not None and not isinstance(pair, xr.Dataset | xr.DataArray):
        raise InputError(f"pair must be the images from xcd.open_pair, not a {type(pair).__name__}.")
    if points is not None and pair is None:
        raise InputError("Points are labelled by looking at the images: give the pair too (--images BEFORE AFTER).")
    to_label = None if points is None else describe_points(points, as_change_map(result))
    persisted = persist_result(result)
    maps = {name: as_change_map(persisted, name) for name in ("change", *class_variables(persisted))}
    return persisted, maps, viewer_data(persisted, maps, pair, to_label, bands)


def _headline(areas: pd.DataFrame) -> str:
    changed = areas.iloc[1:].sum(skipna=False)
    amount = f"{changed['hectares']:,.1f} hectares"
    if pd.isna(changed["hectares"]):
        amount = f"{changed['pixels']:,.0f} pixels"
    if not areas["pixels"].any():
        return "<b>No pixel has data</b>, so nothing is mapped."
    return f"<b>{amount}</b> are mapped as changed, {changed['percent']:.2f}% of the ground that has data."


def _areas_section(areas: dict[str, pd.DataFrame], grid: Grid) -> str:
    tables = "".join(_area_table(table, variable if len(areas) > 1 else None) for variable, table in areas.items())
    if areas["change"]["hectares"].isna().any():
        tables += f'<p class="aside">{escape(why_no_hectares(grid))}</p>'
    return tables + AREA_CAVEAT


def _months_section(result: xr.Dataset, change: ChangeMap) -> str:
    dates = dates_of(result)
    if dates is None:
        return ""
    months = period_table(change, dates, "month")
    if months.empty:
        return ""
    return _area_table(months, "month") + _picture(period_chart(months), "The changed area of each month")


def _decision_section(result: xr.Dataset, model: Any) -> str:
    pictures = []
    if strength_variable(result) is not None:
        with suppress(InputError):  # no pixel has a magnitude; the rest of the page still has something to say
            pictures.append(_picture(plot(result, kind="histogram"), "Histogram, with the threshold"))
    if model is not None and model.importances is not None:
        pictures.append(_picture(model.plot(), "Feature importances"))
    return "".join(pictures)


def _record_section(attrs: dict[str, Any], grid: Grid) -> str:
    scene: dict[str, Any] = {}
    for date in ("before", "after"):
        if date in attrs:
            scene[date] = os.path.basename(str(attrs[date]).rstrip("/"))
    scene["size"] = f"{grid.shape[0]} x {grid.shape[1]} pixels"
    scene["extent"] = grid.describe()
    settings = {"method": attrs.get("method", "unknown"), **recorded_parameters(attrs)}
    return _facts(scene) + _facts(settings) + _bullets(attrs.get("notes"), "notes")


def _area_table(areas: pd.DataFrame, title: str | None) -> str:
    shown = areas.dropna(axis=1, how="all").rename_axis(index=None, columns=title)
    return shown.to_html(formatters=AREA_FORMATS)


def _picture(figure: Picture, description: str) -> str:
    encoded = base64.b64encode(figure._repr_png_()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'


def _bullets(text: Any, style: str) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in str(text or "").splitlines())
    return f'<ul class="{style}">{items}</ul>' if items else ""


def _facts(facts: dict[str, Any]) -> str:
    rows = []
    for name, value in facts.items():
        shown = "automatic" if value is None else str(value)
        rows.append(f"<tr><th>{escape(name)}</th><td>{escape(shown)}</td></tr>")
    return f'<table class="facts">{"".join(rows)}</table>'
