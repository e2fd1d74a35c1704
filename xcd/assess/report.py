"""One self-contained HTML page about a result."""

import base64
import os
from contextlib import suppress
from html import escape
from typing import Any

import pandas as pd
import xarray as xr

from xcd.assess.area import class_tables, period_table
from xcd.assess.charts import Picture, period_chart
from xcd.assess.hectares import why_no_hectares
from xcd.assess.plots import plot
from xcd.assess.scores import score
from xcd.errors import InputError
from xcd.io.atomic import PathLike, check_output, replacing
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

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; max-width: 1150px; margin: 2em auto; padding: 0 1em }
h1 { margin-bottom: 0 } h2 { margin-top: 1.6em; border-bottom: 1px solid #ccd } img { max-width: 100% }
table { border-collapse: collapse; border: 0; margin: 0 2.5em 1em 0; display: inline-table; vertical-align: top }
th, td { border: 0; border-bottom: 1px solid #dde; padding: .25em .8em; text-align: right; overflow-wrap: anywhere }
tbody th { text-align: left; font-weight: 500; overflow-wrap: normal }
.lead { font-size: 1.25em } .aside { color: #556 }
.warnings { background: #fff4e0; border-left: 4px solid #e69f00; padding: .6em 1em .6em 2em }
"""

PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>Change report</title>
<meta name="viewport" content="width=device-width, initial-scale=1"><style>{style}</style></head>
<body><h1>Change report</h1>
<p class="lead">{headline}</p>
{sections}<p class="aside">Made with xcd {version}.</p></body></html>
"""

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
    reference: Any = None,
    model: Any = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML page with a result's pictures, areas, warnings, parameters and scores.

    It shows each class variable, and for a result with dates, the change in each month.

    Parameters
    ----------
    path
        The page, which needs no other file.
    pair
        The images, to draw beside the map.
    reference
        Adds the scores and a map of the errors.
    model
        Adds its feature importances, if it has any.
    overwrite
        Replace an existing file.

    Examples
    --------
    >>> pair, truth = xcd.simulate_pair(64)
    >>> pair.cd.detect("log-ratio", threshold=2).cd.report("report.html", pair, reference=truth)
    """
    check_output(path, overwrite)
    if not isinstance(result, xr.Dataset) or "change" not in result:
        raise InputError("A report needs the Dataset that detect, predict or xcd.open_result returns.")
    attrs = safe_attrs(result.attrs)
    result = persist_result(result)
    maps = {name: as_change_map(result, name) for name in ("change", *class_variables(result))}
    areas = dict(zip(maps, class_tables(list(maps.values()))))
    grid = maps["change"].geo.grid

    sections = {
        "Warnings": _bullets(attrs.get("warnings"), "warnings"),
        "Maps": _picture(plot(result, pair, reference=reference), "The two dates and the change map"),
        "Areas": _areas_section(areas, grid),
        "Change by month": _months_section(result, maps["change"]),
        "Scores against the reference": "" if reference is None else score(result, reference)._repr_html_(),
        "The decision": _decision_section(result, model),
        "How it was made": _record_section(attrs, grid),
    }
    page = PAGE.format(
        style=STYLE,
        headline=_headline(areas["change"]),
        sections="".join(f"<h2>{title}</h2>\n{content}\n" for title, content in sections.items() if content),
        version=escape(str(attrs.get("xcd_version", __version__))),
    )
    with replacing(path, overwrite) as target:
        target.write_text(page, encoding="utf-8", errors="replace")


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
    return f"<table>{''.join(rows)}</table>"
