"""Areas and accuracies estimated from a labelled stratified sample (Olofsson et al. 2014)."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xcd.assess.area import area_table
from xcd.assess.points import SUGGESTED
from xcd.errors import InputError, check_float, note, warn
from xcd.io.tables import heading, read_csv
from xcd.io.vectors import is_vector, read_file
from xcd.raster.result import ChangeMap, as_change_map
from xcd.stats.sample import gather

Z = 1.96
"""Standard errors in half of a 95% interval."""

_WORDS_FOR_UNCHANGED = ("unchanged", "no_change", "no", "n", "false")
_WORDS_FOR_CHANGED = ("changed", "change", "yes", "y", "true")
_UNLABELLED = ("", "255", "255.0")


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
        """Return the same in values that JSON can hold."""
        return {
            "units": self.units,
            "overall_accuracy": self.overall_accuracy,
            "overall_accuracy_margin": self.overall_accuracy_margin,
            "classes": json.loads(self.table.reset_index().to_json(orient="records")),
            "counts": self.counts.to_numpy().tolist(),
        }

    def _with_margins(self, column: str, style: str) -> list[str]:
        pairs = zip(self.table[column], self.table[f"{column}_margin"])
        return [f"{value:{style}} ± {margin:{style}}" for value, margin in pairs]

    def _shown(self) -> tuple[pd.DataFrame, str]:
        """Format the table and the line under it."""
        style = ",.0f" if self.table["area"].min() >= 100 else ",.2f"
        columns = {
            f"mapped {self.units}": [f"{value:{style}}" for value in self.table["mapped"]],
            f"estimated {self.units}": self._with_margins("area", style),
            "user's accuracy": self._with_margins("users_accuracy", ".3f"),
            "producer's accuracy": self._with_margins("producers_accuracy", ".3f"),
        }
        overall = f"{self.overall_accuracy:.3f} ± {self.overall_accuracy_margin:.3f}"
        footer = f"Overall accuracy {overall}. 95% intervals, from {self.counts.to_numpy().sum()} points."
        return pd.DataFrame(columns, self.table.index), footer

    def __repr__(self) -> str:
        table, footer = self._shown()
        return f"{table.to_string()}\n{footer}"

    def _repr_html_(self) -> str:
        table, footer = self._shown()
        return f"{table.to_html()}<p>{footer}</p>"


def estimate_area(
    result: xr.Dataset | xr.DataArray | Mapping[str, float], points: Any, *, column: str = "reference"
) -> AreaEstimate:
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

    References
    ----------
    Olofsson et al. 2014, Good practices for estimating area and assessing accuracy of land change.
    Remote Sensing of Environment 148, 42-57.

    Examples
    --------
    >>> import pandas as pd
    >>> points = pd.DataFrame({"map_class": [0] * 10 + [1] * 10, "reference": [0] * 9 + [1] * 11})
    >>> estimate = xcd.estimate_area({"unchanged": 900, "changed": 100}, points)
    >>> estimate.table["area"].round().tolist()
    [810.0, 190.0]
    """
    column = heading(column)
    labelled = _only_labelled(_read_points(points, ["map_class", column]), column)
    change = None
    if isinstance(result, Mapping) and not isinstance(result, xr.Dataset):
        names = tuple(map(str, result))
        units = "hectares"
        mapped = np.array([check_float("An area", area, 0) for area in result.values()])
    else:
        change = as_change_map(result)
        areas = area_table(change)
        names = change.names
        units = "pixels" if areas["hectares"].isna().all() else "hectares"
        mapped = areas[units].to_numpy(float)
    strata = _class_codes(labelled, "map_class", names)
    truth = _class_codes(labelled, column, names)
    if change is not None:
        _check_drawn_from(change, labelled, strata)
    counts = np.zeros((len(names), len(names)), np.int64)
    np.add.at(counts, (strata, truth), 1)
    return _stratified_estimate(counts, mapped, names, units)


def _stratified_estimate(counts: np.ndarray, mapped: np.ndarray, names: Sequence[str], units: str) -> AreaEstimate:
    """Apply the stratified estimators to the points counted by mapped class (rows) and true class (columns)."""
    sizes = counts.sum(axis=1, keepdims=True)
    for name, size, area in zip(names, sizes[:, 0], mapped):
        if size < 2 and area > 0:
            raise InputError(f"Fewer than two points are labelled in the map's class {name!r}: label more.")

    # Within each stratum: the share of each true class, and the variance of that share.
    shares = counts / np.maximum(sizes, 1)
    share_variances = shares * (1 - shares) / np.maximum(sizes - 1, 1)

    # The error matrix, in proportions of the whole area.
    weights = (mapped / mapped.sum())[:, None]
    proportions = weights * shares
    variances = weights**2 * share_variances
    true_proportions = proportions.sum(axis=0)

    nan_if_unsampled = np.where(sizes[:, 0] > 0, 0, np.nan)
    nan_if_absent = np.where(true_proportions > 0, true_proportions, np.nan)
    producers = np.diag(proportions) / nan_if_absent
    hit_variances = np.diag(variances)
    miss_variances = variances.sum(axis=0) - hit_variances
    producers_variances = (1 - producers) ** 2 * hit_variances + producers**2 * miss_variances
    columns = {
        "mapped": mapped,
        "area": true_proportions * mapped.sum(),
        "area_margin": Z * np.sqrt(variances.sum(axis=0)) * mapped.sum(),
        "users_accuracy": np.diag(shares) + nan_if_unsampled,
        "users_accuracy_margin": Z * np.sqrt(np.diag(share_variances)) + nan_if_unsampled,
        "producers_accuracy": producers,
        "producers_accuracy_margin": Z * np.sqrt(producers_variances) / nan_if_absent,
    }
    if weights[0, 0] > 0.5 and shares[0, 0] == 1:
        unseen = f"{3 / sizes[0, 0] * mapped[0]:,.0f} {units}"  # the rule of three
        warn(f"No point found missed change, so the intervals leave it out; up to {unseen} could have gone unseen.")
    return AreaEstimate(
        table=pd.DataFrame(columns, pd.Index(names, name="class")),
        overall_accuracy=float(np.trace(proportions)),
        overall_accuracy_margin=float(Z * np.sqrt(hit_variances.sum())),
        counts=pd.DataFrame(counts, pd.Index(names, name="map"), pd.Index(names, name="reference")),
        units=units,
    )


class _Points(NamedTuple):
    """A table of points, indexed by their line in a CSV file, or else by their position."""

    table: pd.DataFrame
    csv_path: str | None = None

    def describe(self, index: Any) -> str:
        return f"Point {index}" if self.csv_path is None else f"Line {index} of {self.csv_path}"


def _read_points(points: Any, needed: list[str]) -> _Points:
    """Read a CSV or vector file, or take a table, that has the ``needed`` columns."""
    if isinstance(points, str | os.PathLike):
        path = os.path.expanduser(os.fspath(points))
        if not is_vector(path):
            return _Points(read_csv(path, needed), path)
        points = read_file(path, None)
    if not isinstance(points, pd.DataFrame):
        raise InputError("The points must be the file or the table that sample_points gave, with labels added.")
    table = pd.DataFrame(points).rename(columns=heading).set_axis(range(1, len(points) + 1))
    for name in needed:
        if name not in table:
            raise InputError(f"The points have no column {name!r}, only {', '.join(table.columns)}.")
    return _Points(table)


def _is_blank(cells: pd.Series, blanks: Sequence[str] = ("",)) -> pd.Series:
    return cells.isna() | cells.astype(str).str.strip().isin(blanks)


def _only_labelled(points: _Points, column: str) -> _Points:
    """Leave out the points without a label. Those that were suggested for training are refused."""
    table = points.table
    if SUGGESTED in table and not _is_blank(table[SUGGESTED]).all():
        raise InputError(
            "These points were suggested for training. They lie where the map is in doubt, so they are not a random "
            "sample and would bias the estimate: draw others with sample_points (xcd sample)."
        )
    unlabelled = _is_blank(table[column], _UNLABELLED)
    if unlabelled.all():
        raise InputError(f"No point is labelled: fill the column {column!r} with each point's true class.")
    if unlabelled.any():
        note(f"{unlabelled.sum()} of the {len(table)} points have no label, and are left out.")
    return points._replace(table=table[~unlabelled])


def _whole_number(cell: Any) -> int | None:
    """Read a whole number as a spreadsheet may show it: 3, 3.0, 3,00, or with its thousands grouped."""
    text = re.sub(r"[\s'’]", "", str(cell))
    match = re.fullmatch(r"(\d{1,15}|[1-9]\d{0,2}(?:[.,]\d{3}){1,4})(?:[.,](?:0{1,2}|0{4,}))?", text, re.ASCII)
    return int(re.sub(r"\D", "", match[1])) if match else None


def _class_codes(points: _Points, column: str, names: Sequence[str]) -> np.ndarray:
    """Read a column of classes, given by number or by name."""
    code_of_word = dict.fromkeys(_WORDS_FOR_UNCHANGED, 0)
    if len(names) == 2:
        code_of_word.update(dict.fromkeys(_WORDS_FOR_CHANGED, 1))
    code_of_word.update({heading(name): code for code, name in enumerate(names)})
    codes = []
    for index, cell in points.table[column].items():
        number = _whole_number(re.sub(r"[.,]0+$", "", str(cell)))
        code = code_of_word.get(heading(cell), number)
        if code is None or code >= len(names):
            choices = ", ".join(f"{code} or {name}" for code, name in enumerate(names))
            raise InputError(f"{points.describe(index)} has {cell!r} as its {column}: use {choices}.")
        codes.append(code)
    return np.array(codes, np.int64)


def _check_drawn_from(change: ChangeMap, points: _Points, strata: np.ndarray) -> None:
    """Refuse points from another map, which would be weighted by the wrong areas."""
    table = points.table
    if "row" not in table or "col" not in table:
        return
    rows = np.array([_whole_number(cell) for cell in table["row"]], float)
    cols = np.array([_whole_number(cell) for cell in table["col"]], float)
    height, width = change.geo.grid.shape
    inside = (rows < height) & (cols < width)
    rows = rows[inside].astype(np.int64)
    cols = cols[inside].astype(np.int64)
    if len(np.unique(rows * width + cols)) < len(rows):
        raise InputError("Some points are listed twice: keep one row for each.")
    matches = np.zeros(len(table), bool)
    matches[inside] = gather(change.field, rows, cols) == strata[inside]
    if not matches.all():
        point = points.describe(table.index[~matches][0])
        raise InputError(f"{point} does not match the map at its row and col: use the map it came from.")
