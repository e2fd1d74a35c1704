"""Figures that are not maps, and what all figures share."""

import io
import os
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from xcd.engine.field import Field
from xcd.errors import InputError
from xcd.io.atomic import PathLike, check_output, replacing
from xcd.io.write import class_colour
from xcd.stats.histogram import histograms
from xcd.stats.sample import NO_VALID_PIXELS

DPI = 120


class Picture(Figure):
    """A figure that a notebook shows, without pyplot and its global state."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Picture:
    return Picture(figsize=(width, height), dpi=DPI, layout="constrained")


def check_picture_name(path: PathLike | None, overwrite: bool) -> None:
    if path is not None:
        if os.path.splitext(path)[1][1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise InputError(f"{path} is not the name of a picture: end it with .png, .jpg, .svg or .pdf.")
        check_output(path, overwrite)


def saved(figure: Picture, path: PathLike | None, overwrite: bool) -> Picture:
    check_picture_name(path, overwrite)
    if path is not None:
        with replacing(path, overwrite) as target:
            figure.savefig(target)
    return figure


def as_text(text: Any) -> str:
    """A user's words, which matplotlib would otherwise read as mathematics between dollar signs."""
    return str(text).replace("$", r"\$")


def colour(code: int) -> np.ndarray:
    return np.divide(class_colour(code), 255)


def histogram_chart(values: Field, name: str, threshold: float | None) -> Picture:
    """One pass."""
    (counted,) = histograms(values.reshape(1))
    if not counted.total:
        raise InputError(NO_VALID_PIXELS)
    high = max(counted.quantile(0.9999), counted.low + counted.width, 1.1 * (threshold or counted.low))
    counts, edges = np.histogram(
        np.minimum(counted.values, high), 100, (counted.values[0], high), weights=counted.counts
    )
    figure = new_figure(6.5, 3.4)
    axes = figure.subplots()
    changed = (edges[:-1] + edges[1:]) / 2 > (np.inf if threshold is None else threshold)
    axes.bar(
        edges[:-1], counts, np.diff(edges), align="edge", color=np.where(changed[:, None], colour(1), 0.6), log=True
    )
    if threshold is not None:
        axes.axvline(threshold, color="black", linestyle="--", label=f"threshold, {threshold:.3g}")
        axes.legend()
    axes.set(xlabel=name, ylabel="pixels (logarithmic)", title=f"Histogram of the {name}")
    return figure


def importance_chart(importances: pd.Series | None, top: int, path: PathLike | None, overwrite: bool) -> Picture:
    if importances is None:
        raise InputError("There are no feature importances here: eitaps, ob-mmua and select_features give them.")
    best: Any = importances.sort_values(ascending=False, kind="stable").head(max(top, 1))[::-1]
    figure = new_figure(6.5, 1.1 + 0.22 * len(best))
    axes = figure.subplots()
    axes.barh(range(len(best)), best.to_numpy(), color=colour(2), tick_label=list(map(as_text, best.index)))
    axes.set(xlabel="Gini importance", title=f"The {len(best)} most important features")
    axes.tick_params(axis="y", labelsize=8)
    return saved(figure, path, overwrite)
