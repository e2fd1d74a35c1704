"""One self-contained HTML page about a result."""

import base64
import json
import os
from html import escape
from typing import Any

import pandas as pd
import xarray as xr

from xcd.assess.area import area_table
from xcd.assess.charts import Picture
from xcd.assess.plots import plot
from xcd.assess.scores import score
from xcd.errors import InputError
from xcd.io.atomic import PathLike, check_output, replacing
from xcd.raster.result import as_change_map, persist_result
from xcd.version import __version__

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; max-width: 1150px; margin: 2em auto; padding: 0 1em }
h1 { margin-bottom: 0 } h2 { margin-top: 1.6em; border-bottom: 1px solid #ccd } img { max-width: 100% }
table { border-collapse: collapse; border: 0; margin: 0 2.5em 1em 0; display: inline-table; vertical-align: top }
th, td { border: 0; border-bottom: 1px solid #dde; padding: .25em .8em; text-align: right; overflow-wrap: anywhere }
tbody th { text-align: left; font-weight: 500; overflow-wrap: normal }
.lead { font-size: 1.25em } .aside { color: #556 }
.warnings { background: #fff4e0; border-left: 4px solid #e69f00; padding: .6em 1em .6em 2em }
"""


def _picture(figure: Picture, alt: str) -> str:
    return f'<img alt="{alt}" src="data:image/png;base64,{base64.b64encode(figure._repr_png_()).decode()}">'


def _bullets(text: Any, kind: str) -> str:
    lines = "".join(f"<li>{escape(line)}</li>" for line in str(text or "").splitlines())
    return lines and f'<ul class="{kind}">{lines}</ul>'


def _facts(facts: dict[str, Any]) -> str:
    shown = ((name, "automatic" if value is None else value) for name, value in facts.items())
    return "<table>" + "".join(f"<tr><th>{escape(n)}</th><td>{escape(str(v))}</td></tr>" for n, v in shown) + "</table>"


def _headline(areas: pd.DataFrame) -> str:
    changed = areas.iloc[1:].sum(min_count=1)
    amount = (
        f"{changed['pixels']:,.0f} pixels" if pd.isna(changed["hectares"]) else f"{changed['hectares']:,.1f} hectares"
    )
    return f"<b>{amount}</b> are mapped as changed, {changed['percent']:.2f}% of the ground that has data."


def report(
    result: Any, path: PathLike, pair: Any = None, *, reference: Any = None, model: Any = None, overwrite: bool = False
) -> None:
    """Write one HTML page with a result's pictures, areas, warnings, parameters and scores.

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
    """
    check_output(path, overwrite)
    if not isinstance(result, xr.Dataset) or "change" not in result:
        raise InputError("A report needs the Dataset that detect, predict or xcd.open_result returns.")
    result, attrs = persist_result(result), result.attrs
    change = as_change_map(result)
    areas, grid = area_table(change), change.geo.grid
    formats = {"pixels": "{:,}".format, "hectares": "{:,.2f}".format, "percent": "{:.2f}".format}
    charts = []
    if {"magnitude", "probability"} & set(result.data_vars):
        charts.append(_picture(plot(result, kind="histogram"), "Histogram, with the threshold"))
    if model is not None and model.importances is not None:
        charts.append(_picture(model.plot(), "Feature importances"))
    dates = {date: os.path.basename(str(attrs[date]).rstrip("/")) for date in ("before", "after") if date in attrs}
    scene = {**dates, "size": f"{grid.shape[0]} x {grid.shape[1]} pixels", "extent": grid.describe()}
    settings = {"method": attrs.get("method", "unknown"), **json.loads(attrs.get("parameters", "{}"))}
    sections = {
        "Warnings": _bullets(attrs.get("warnings"), "warnings"),
        "Maps": _picture(plot(result, pair, reference=reference), "The two dates and the change map"),
        "Areas": areas.dropna(axis=1, how="all").rename_axis(None).to_html(formatters=formats)
        + '<p class="aside">These count the map\'s pixels, errors included. For areas with error bars, label the '
        "points from <code>xcd sample</code> and run <code>xcd estimate</code>.</p>",
        "Scores against the reference": "" if reference is None else score(result, reference)._repr_html_(),
        "The decision": "".join(charts),
        "How it was made": _facts(scene) + _facts(settings) + _bullets(attrs.get("notes"), "notes"),
    }
    body = "".join(f"<h2>{title}</h2>\n{content}\n" for title, content in sections.items() if content)
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>Change report</title>\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style></head>\n'
        f'<body><h1>Change report</h1>\n<p class="lead">{_headline(areas)}</p>\n{body}'
        f'<p class="aside">Made with xcd {escape(str(attrs.get("xcd_version", __version__)))}.</p></body></html>\n'
    )
    with replacing(path, overwrite) as target:
        target.write_text(page, encoding="utf-8")
