"""Areas and accuracies estimated from a labelled stratified sample (Olofsson et al. 2014)."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcd.assess.area import area_table
from xcd.errors import InputError, check_float, note, warn
from xcd.io.tables import heading, read_csv
from xcd.io.vectors import is_vector, read_file
from xcd.raster.result import ChangeMap, as_change_map
from xcd.stats.sample import gather

Z = 1.96
_WORDS = ({"unchanged", "no_change", "no", "n", "false"}, {"changed", "change", "yes", "y", "true"})


@dataclass(frozen=True, eq=False, repr=False)
class AreaEstimate:
    """Each ``_margin`` is half the width of a 95% interval.

    Attributes
    ----------
    table : pandas.DataFrame
        By class: ``mapped`` and error-adjusted ``area``, ``users_accuracy`` and ``producers_accuracy``,
        with their margins.
    overall_accuracy, overall_accuracy_margin : float
    counts : pandas.DataFrame
        Points, with the map's classes in rows and the true ones in columns.
    units : str
        ``"hectares"``, or ``"pixels"`` for a map without a CRS.
    """

    table: pd.DataFrame
    overall_accuracy: float
    overall_accuracy_margin: float
    counts: pd.DataFrame
    units: str

    def to_dict(self) -> dict[str, Any]:
        """The same in values that JSON can hold."""
        overall = {name: getattr(self, name) for name in ("units", "overall_accuracy", "overall_accuracy_margin")}
        classes = json.loads(self.table.reset_index().to_json(orient="records"))
        return {**overall, "classes": classes, "counts": self.counts.to_numpy().tolist()}

    def _shown(self) -> tuple[pd.DataFrame, str]:
        table, style = self.table, ",.0f" if self.table["area"].min() >= 100 else ",.2f"

        def ranged(name: str, style: str) -> list[str]:
            return [
                f"{value:{style}} ± {margin:{style}}" for value, margin in zip(table[name], table[f"{name}_margin"])
            ]

        columns = {
            f"mapped {self.units}": [f"{value:{style}}" for value in table["mapped"]],
            f"estimated {self.units}": ranged("area", style),
            "user's accuracy": ranged("users_accuracy", ".3f"),
            "producer's accuracy": ranged("producers_accuracy", ".3f"),
        }
        overall = f"{self.overall_accuracy:.3f} ± {self.overall_accuracy_margin:.3f}"
        footer = f"Overall accuracy {overall}. 95% intervals, from {self.counts.to_numpy().sum()} points."
        return pd.DataFrame(columns, table.index), footer

    def __repr__(self) -> str:
        table, footer = self._shown()
        return f"{table.to_string()}\n{footer}"

    def _repr_html_(self) -> str:
        table, footer = self._shown()
        return f"{table.to_html()}<p>{footer}</p>"


def _estimated(counts: np.ndarray, mapped: np.ndarray, names: Sequence[str], units: str) -> AreaEstimate:
    points, weights = counts.sum(axis=1, keepdims=True), (mapped / mapped.sum())[:, None]
    if few := [name for name, n, own in zip(names, points[:, 0], mapped) if n < 2 and own > 0]:
        raise InputError(f"Fewer than two points are labelled in the map's class {few[0]!r}: label more.")
    shares = counts / np.maximum(points, 1)
    variances = shares * (1 - shares) / np.maximum(points - 1, 1)
    true, spread = (weights * shares).sum(axis=0), weights**2 * variances
    own, seen = np.diag(spread), np.where(true > 0, true, np.nan)
    producers, unmapped = np.diag(weights * shares) / seen, np.where(points[:, 0] > 0, 0, np.nan)
    columns = {
        "mapped": mapped,
        "area": true * mapped.sum(),
        "area_margin": Z * np.sqrt(spread.sum(axis=0)) * mapped.sum(),
        "users_accuracy": np.diag(shares) + unmapped,
        "users_accuracy_margin": Z * np.sqrt(np.diag(variances)) + unmapped,
        "producers_accuracy": producers,
        "producers_accuracy_margin": Z
        * np.sqrt((1 - producers) ** 2 * own + producers**2 * (spread.sum(0) - own))
        / seen,
    }
    if weights[0, 0] > 0.5 and shares[0, 0] == 1:
        unseen = f"{3 / points[0, 0] * mapped[0]:,.0f} {units}"
        warn(f"No point found missed change, so the intervals leave it out; up to {unseen} could have gone unseen.")
    table, overall = pd.DataFrame(columns, pd.Index(names, name="class")), float(np.trace(weights * shares))
    labelled = pd.DataFrame(counts, pd.Index(names, name="map"), pd.Index(names, name="reference"))
    return AreaEstimate(table, overall, float(Z * np.sqrt(own.sum())), labelled, units)


def _read(points: Any, needed: list[str]) -> tuple[pd.DataFrame, str]:
    """The points, and how to refer to one of them."""
    where = "Point {}"
    if isinstance(points, str | os.PathLike):
        path = os.path.expanduser(os.fspath(points))
        if not is_vector(path):
            return read_csv(path, needed), f"Line {{}} of {path.replace('{', '{{').replace('}', '}}')}"
        points = read_file(path, None)
    if not isinstance(points, pd.DataFrame):
        raise InputError("The points must be the file or the table that sample_points gave, with labels added.")
    table = pd.DataFrame(points).rename(columns=heading).set_axis(range(1, len(points) + 1))
    if missing := [name for name in needed if name not in table]:
        raise InputError(f"The points have no column {missing[0]!r}, only {', '.join(table.columns)}.")
    return table, where


def _whole_number(cell: Any) -> int | None:
    """As a spreadsheet may show it: 3, 3.0, 3,00, or with its thousands grouped."""
    text = re.sub(r"[\s'’]", "", str(cell))
    found = re.fullmatch(r"(\d+|[1-9]\d{0,2}(?:[.,]\d{3})+)(?:[.,](?:0{1,2}|0{4,}))?", text, re.ASCII)
    return int(re.sub(r"\D", "", found[1])) if found else None


def _codes(cells: pd.Series, names: Sequence[str], where: str) -> np.ndarray:
    known = {word: code for code, words in enumerate(_WORDS[: 1 + (len(names) == 2)]) for word in words}
    known.update({heading(name): code for code, name in enumerate(names)})
    codes = []
    for line, cell in cells.items():
        code = known.get(heading(cell), _whole_number(re.sub(r"[.,]0+$", "", str(cell))))
        if code is None or code >= len(names):
            choices = ", ".join(f"{code} or {name}" for code, name in enumerate(names))
            raise InputError(f"{where.format(line)} has {cell!r} as its {cells.name}: use {choices}.")
        codes.append(code)
    return np.array(codes, np.int64)


def _check_drawn_from(change: ChangeMap, table: pd.DataFrame, strata: np.ndarray, where: str) -> None:
    """Points from another map would be weighted by the wrong areas."""
    if not {"row", "col"} <= set(table.columns):
        return
    places = np.array([[_whole_number(cell) for cell in table[name]] for name in ("row", "col")], float)
    inside: Any = (places < np.reshape(change.geo.grid.shape, (2, 1))).all(axis=0)
    if len(np.unique(places[:, inside], axis=1).T) < inside.sum():
        raise InputError("Some points are listed twice: keep one row for each.")
    inside[inside] = gather(change.field, *places[:, inside].astype(np.int64)) == strata[inside]
    if not inside.all():
        line = table.index[~inside][0]
        raise InputError(f"{where.format(line)} does not match the map at its row and col: use the map it came from.")


def estimate_area(result: Any, points: Any, *, column: str = "reference") -> AreaEstimate:
    """Correct the map's areas for its errors, with 95% intervals, from a labelled sample. One pass.

    Parameters
    ----------
    result
        The map from which ``sample_points`` drew. As ``xcd.estimate_area``, this may instead be a
        mapping from each class's name to its mapped hectares, in the order of the classes.
    points
        Its file or table, with the true classes filled in, by number or by name. Points that are
        left empty, or 255, are left out. A CSV may be as any spreadsheet saves it.
    column
        The column of true classes.

    Returns
    -------
    AreaEstimate
        With a ``table`` by class, and ``overall_accuracy``.
    """
    table, where = _read(points, ["map_class", column := heading(column)])
    empty = table[column].isna() | table[column].astype(str).str.strip().isin(["", "255", "255.0"])
    if empty.all():
        raise InputError(f"No point is labelled: fill the column {column!r} with each point's true class.")
    if empty.any():
        note(f"{empty.sum()} of the {len(table)} points have no label, and are left out.")
    table, change, units = table[~empty], None, "hectares"
    if isinstance(result, Mapping) and not isinstance(result, xr.Dataset):
        names, mapped = (tuple(map(str, result)), np.array([check_float("An area", own, 0) for own in result.values()]))
    else:
        areas = area_table(change := as_change_map(result))
        units = "pixels" if areas["hectares"].isna().all() else units
        names, mapped = change.names, areas[units].to_numpy(float)
    strata, truth = (_codes(table[name], names, where) for name in ("map_class", column))
    if change is not None:
        _check_drawn_from(change, table, strata, where)
    counts = np.bincount(strata * len(names) + truth, minlength=len(names) ** 2).reshape(len(names), -1)
    return _estimated(counts, mapped, names, units)
