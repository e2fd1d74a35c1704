"""Figures that are not maps, and what all figures share."""

import io
import os
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from xcd.engine.field import Field
from xcd.engine.window import ceil_div
from xcd.errors import InputError
from xcd.io.atomic import PathLike, check_output, replacing
from xcd.io.colours import class_colour
from xcd.stats.histogram import histograms
from xcd.stats.sample import NO_VALID_PIXELS

DPI = 120
CHART_WIDTH = 6.5
"""In inches."""

HISTOGRAM_BARS = 100
PERIOD_LABELS = 12
"""At most this many periods are named along an axis."""

GREY = 0.6


class Picture(Figure):
    """A figure that a notebook shows, without pyplot and its global state."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Picture:
    """Make an empty figure, whose size is in inches."""
    return Picture(figsize=(width, height), dpi=DPI, layout="constrained")


def check_picture_name(path: PathLike | None, overwrite: bool) -> None:
    """Refuse, before any work, a picture that could not be saved."""
    if path is None:
        return
    suffix = os.path.splitext(path)[1][1:].lower()
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} is not the name of a picture: end it with .png, .jpg, .svg or .pdf.")
    check_output(path, overwrite)


def saved(figure: Picture, path: PathLike | None, overwrite: bool) -> Picture:
    """Save a figure if there is a path, and return it."""
    check_picture_name(path, overwrite)
    if path is not None:
        with replacing(path, overwrite) as target:
            figure.savefig(target)
    return figure


def as_text(text: Any) -> str:
    """Escape a user's words, which matplotlib would otherwise read as mathematics between dollar signs."""
    return str(text).replace("$", r"\$")


def colour(code: int) -> np.ndarray:
    """Return a class's colour as matplotlib takes it, from 0 to 1."""
    return np.divide(class_colour(code), 255)


def histogram_chart(values: Field, name: str, threshold: float | None) -> Picture:
    """Draw the histogram of a magnitude or probability, with its threshold, in one pass."""
    (histogram,) = histograms(values.reshape(1))
    if not histogram.total:
        raise InputError(NO_VALID_PIXELS)
    # The axis leaves out the far tail, which the last bar takes, but always reaches the threshold.
    high = max(histogram.quantile(0.9999), histogram.low + histogram.width, 1.1 * (threshold or histogram.low))
    clipped = np.minimum(histogram.values, high)
    counts, edges = np.histogram(clipped, HISTOGRAM_BARS, (histogram.values[0], high), weights=histogram.counts)
    centres = (edges[:-1] + edges[1:]) / 2
    changed = centres > (np.inf if threshold is None else threshold)

    figure = new_figure(CHART_WIDTH, 3.4)
    axes = figure.subplots()
    colours = np.where(changed[:, None], colour(1), GREY)
    axes.bar(edges[:-1], counts, np.diff(edges), align="edge", color=colours, log=True)
    if threshold is not None:
        axes.axvline(threshold, color="black", linestyle="--", label=f"threshold, {threshold:.3g}")
        axes.legend()
    axes.set(xlabel=name, ylabel="pixels (logarithmic)", title=f"Histogram of the {name}")
    return figure


def period_chart(areas: pd.DataFrame) -> Picture:
    """Draw the changed area of each period, from a table that ``area(by=...)`` gave."""
    measure = "pixels" if areas["hectares"].isna().any() else "hectares"
    positions = np.arange(len(areas))
    every = max(ceil_div(len(areas), PERIOD_LABELS), 1)

    figure = new_figure(CHART_WIDTH, 3.4)
    axes = figure.subplots()
    axes.bar(positions, areas[measure].to_numpy(), color=colour(1))
    axes.set_xticks(positions[::every], list(areas.index[::every]), rotation=45, ha="right", fontsize=8)
    axes.set(ylabel=measure, title=f"Change by {areas.index.name}")
    return figure


def importance_chart(importances: pd.Series | None, top: int, path: PathLike | None, overwrite: bool) -> Picture:
    """Draw the ``top`` most important features as bars."""
    if importances is None:
        raise InputError("There are no feature importances here: eitaps, ob-mmua and select_features give them.")
    ranked = importances.sort_values(ascending=False, kind="stable")
    best: Any = ranked.head(max(top, 1))[::-1]

    figure = new_figure(CHART_WIDTH, 1.1 + 0.22 * len(best))
    axes = figure.subplots()
    axes.barh(range(len(best)), best.to_numpy(), color=colour(2), tick_label=[as_text(name) for name in best.index])
    axes.set(xlabel="Gini importance", title=f"The {len(best)} most important features")
    axes.tick_params(axis="y", labelsize=8)
    return saved(figure, path, overwrite)
