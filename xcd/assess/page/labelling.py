"""The points that are labelled in the page, and the table that it saves."""

import hashlib
import json
import os
import re
from typing import Any

import numpy as np
import pandas as pd

from xcd.assess.points import SUGGESTED
from xcd.errors import InputError, without_secrets
from xcd.io.points import axis_of, locate, read_point_table
from xcd.io.tables import heading
from xcd.io.vectors import is_vector, read_vector
from xcd.raster.grid import Grid, apply_transform
from xcd.raster.result import ChangeMap

REFERENCE = "reference"
"""The column of true classes."""

_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def describe_points(points: Any, change: ChangeMap) -> dict[str, Any]:
    """Return the points as the page takes them: their pixels, their table as text, and the classes to choose from."""
    grid = change.geo.grid
    is_path = isinstance(points, str | os.PathLike)
    name = os.fspath(points) if is_path else "The points"
    if not is_path and not isinstance(points, pd.DataFrame):
        raise InputError("points must be a table or its path, as from sample_points or suggest_points.")
    table = read_point_table(_with_coordinates(points, grid, name) if is_vector(points) else points, name)
    if table.table.empty:
        raise InputError(f"{name} holds no points.")
    positions = locate(table, grid)
    outside = ~positions.inside(grid)
    if outside.any():
        raise InputError(
            f"{table.describe(table.table.index[outside][0])} is not on the map: draw points from this map."
        )

    cells = table.table.loc[:, ~table.table.columns.duplicated()].astype(object).map(_as_text)
    if REFERENCE not in cells:
        cells[REFERENCE] = ""
    values = _class_values(change.names)
    stem = os.path.splitext(os.path.basename(name))[0] if is_path else "points"
    description = {
        "pixels": np.floor(np.column_stack([positions.rows, positions.cols])).astype(int).tolist(),
        "headings": [_never_a_formula(column) for column in cells.columns],
        "rows": cells.map(_never_a_formula).to_numpy().tolist(),
        "column": list(cells.columns).index(REFERENCE),
        "labels": [_class_of(cell, change.names) for cell in cells[REFERENCE]],
        "classes": [{"name": title.replace("_", " "), "value": value} for title, value in zip(change.names, values)],
        "blind": SUGGESTED not in cells or not any(cells[SUGGESTED]),
        "file": f"{stem.removesuffix('-labelled')}-labelled.csv",
    }
    # The browser keeps the work under this key, so another page with the same points takes it up, and no other.
    return {**description, "key": hashlib.sha256(json.dumps(description).encode()).hexdigest()}


def _with_coordinates(points: Any, grid: Grid, name: str) -> pd.DataFrame:
    """Replace vectors' geometry, and any columns of coordinates that may be out of date, by x and y."""
    table = read_vector(points, grid, name)
    if not (table.geom_type == "Point").all():
        raise InputError(f"{name} holds other geometries than points, and the page labels only those.")
    cols = table.geometry.x.to_numpy()
    rows = table.geometry.y.to_numpy()
    x, y = apply_transform(grid.transform, cols, rows)
    other_columns = [
        column for column in table.columns.drop("geometry") if axis_of(column) not in ("x", "y", "row", "col")
    ]
    with np.errstate(invalid="ignore"):
        place = pd.DataFrame({"row": np.floor(rows).astype(int), "col": np.floor(cols).astype(int), "x": x, "y": y})
    return pd.concat([table[other_columns], place], axis=1)


def _as_text(cell: Any) -> str:
    return "" if np.ndim(cell) == 0 and pd.isna(cell) else without_secrets(str(cell))


def _never_a_formula(cell: str) -> str:
    """Mark a cell as text if a spreadsheet would run it. xcd's reader removes the mark."""
    is_formula = cell.lstrip(" ").startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def _class_values(names: tuple[str, ...]) -> list[str]:
    """Spell each class for the table. Several kinds of change go by name, so that a map trained on them has theirs."""
    by_name = len(names) > 2 and names[0] == "unchanged" and not any(_NUMBER.fullmatch(name) for name in names)
    return [_never_a_formula(name) if by_name else str(code) for code, name in enumerate(names)]


def _class_of(cell: str, names: tuple[str, ...]) -> int | None:
    """Read a label that a point already has, by number or by name."""
    for code, name in enumerate(names):
        if heading(cell) in (str(code), f"{code}.0", heading(name)):
            return code
    return None
