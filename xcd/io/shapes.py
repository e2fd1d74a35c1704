"""Labels that are points or polygons, from a vector file or a table, with the class of each."""

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xcd.errors import InputError, note, warn
from xcd.io.coding import CHANGED_WORDS, UNCHANGED_WORDS, UNLABELLED_WORDS, Value, plain_value
from xcd.io.points import axis_of, locate, read_point_table
from xcd.io.tables import check_unique_columns, heading
from xcd.io.vectors import read_file, read_vector
from xcd.raster.grid import Grid

_CLASS_COLUMNS = ("class", "label", "change", "changed", "classname", "classid", "category", "type", "code", "value")
_REFERENCE_COLUMNS = ("reference", "truth")
_ID_COLUMNS = ("id", "fid", "objectid", "")
_MAP_COLUMNS = ("mapclass", "mapname", "suggested")
"""What xcd writes beside the points that it draws. These hold the map's opinion, and never the labels."""


class Shapes(NamedTuple):
    """Geometries in pixel coordinates, and the class of each as it was written, or None if there is no such column."""

    geometries: np.ndarray
    cells: list[Any] | None


def read_vector_shapes(source: Any, grid: Grid, name: str, column: str | None, layer: str | None) -> Shapes:
    """Read a vector file, a GeoDataFrame or a geometry."""
    try:
        with np.errstate(invalid="ignore"):  # a latitude beyond the poles is projected to infinity
            table = read_vector(source, grid, name, layer)
    except InputError:
        if _overlaps_if_swapped(source, grid, name, layer):
            raise InputError(
                f"The coordinates of {name} seem to be swapped: it lies on the image only with x and y exchanged. "
                "Give x or longitude first."
            ) from None
        raise
    attributes = pd.DataFrame(table.drop(columns="geometry"))
    column = _class_column(attributes, column, name)
    geometries = np.asarray(table.geometry.values)
    if column is None:
        return Shapes(geometries, None)
    cells = _class_cells(attributes, column, name)
    return Shapes(geometries[cells.index], cells.tolist())


def _overlaps_if_swapped(source: Any, grid: Grid, name: str, layer: str | None) -> bool:
    import geopandas
    import shapely

    try:
        if isinstance(source, str | os.PathLike):
            source = read_file(os.path.expanduser(os.fspath(source)), layer)
        if isinstance(source, shapely.Geometry):
            return False
        swapped = shapely.transform(np.asarray(source.geometry.values), lambda xy: xy[:, ::-1])
        with np.errstate(invalid="ignore"):
            read_vector(geopandas.GeoSeries(swapped, crs=source.crs), grid, name)
    except (InputError, shapely.errors.GEOSException):
        return False
    return True


def read_table_shapes(source: Any, grid: Grid, name: str, column: str | None) -> Shapes:
    """Read the points of a CSV file or a DataFrame. Each is put at the centre of its pixel."""
    import shapely

    points = read_point_table(source, name)
    if points.table.empty:
        raise InputError(f"{name} holds no points under its headings.")
    column = _class_column(points.table, column and heading(column), name)
    cells = None
    if column is not None:
        cells = _class_cells(points.table, column, name)
        points = points._replace(table=points.table.loc[cells.index])
    positions = locate(points, grid)
    inside = positions.inside(grid)
    cols = np.where(inside, np.floor(positions.cols), -1) + 0.5
    rows = np.where(inside, np.floor(positions.rows), -1) + 0.5
    return Shapes(np.asarray(shapely.points(cols, rows)), None if cells is None else cells.tolist())


def _is_blank(cells: pd.Series) -> pd.Series:
    return cells.isna() | cells.map(lambda cell: plain_value(cell) == "").astype(bool)


def _is_from_xcd(table: pd.DataFrame) -> bool:
    """Tell whether a table came from ``sample_points`` or ``suggest_points``."""
    return any(plain_value(column) in _MAP_COLUMNS for column in table.columns)


def _class_column(table: pd.DataFrame, chosen: str | None, name: str) -> str | None:
    """Find the column of classes: the one that was chosen, one with a usual name, or the only one that varies."""
    columns = list(table.columns)
    if chosen is not None:
        if chosen not in columns:
            raise InputError(f"{name} has no column {chosen!r}: choose from {', '.join(map(str, columns))}.")
        return chosen
    named = [column for column in columns if plain_value(column) in _CLASS_COLUMNS]
    references = [column for column in columns if plain_value(column) in _REFERENCE_COLUMNS]
    check_unique_columns(table, named + references, name)
    if _is_from_xcd(table):
        named += references
    filled = [column for column in named if not _is_blank(table[column]).all()]
    candidates = filled or named[:1] or references or _varying_columns(table)
    if len(candidates) > 1:
        raise InputError(
            f"{name} has several columns that could hold the classes ({', '.join(map(str, candidates))}): "
            "choose with xcd.Labels(source, column=...) or --label-column."
        )
    if not candidates and _is_from_xcd(table):
        raise InputError(f"{name} has only the map's own classes: add a column 'reference' with the true ones.")
    return candidates[0] if candidates else None


def _varying_columns(table: pd.DataFrame) -> list[str]:
    """List the columns that hold several values, other than ids and coordinates."""
    varying = []
    for column, cells in table.items():
        is_known = plain_value(column) in _ID_COLUMNS + _MAP_COLUMNS or axis_of(str(column)) is not None
        if not is_known and cells.astype(str).nunique() > 1:
            varying.append(column)
    return varying


def _class_cells(table: pd.DataFrame, column: str, name: str) -> pd.Series:
    """Return the cells of a column of classes that are filled in."""
    check_unique_columns(table, [column], name)
    no_label = UNLABELLED_WORDS | {255} if _is_from_xcd(table) else UNLABELLED_WORDS
    cells = table[column].astype(object)
    unlabelled = cells.isna() | np.array([plain_value(cell) in no_label for cell in cells])
    if unlabelled.all():
        raise InputError(f"{name} labels no pixel: fill the column {column!r} with classes, such as 0 and 1.")
    if unlabelled.any():
        note(f"{unlabelled.sum()} of the {len(cells)} rows of {name} have no class, and are left out.")
    return _with_map_names(cells[~unlabelled], table)


def _with_map_names(cells: pd.Series, table: pd.DataFrame) -> pd.Series:
    """In a table that xcd drew, and that was filled in with both names and numbers, turn the numbers into names."""
    columns = {plain_value(column): cells for column, cells in table.items()}
    if "mapclass" not in columns or "mapname" not in columns:
        return cells
    name_of_number = dict(zip(map(plain_value, columns["mapclass"]), columns["mapname"]))
    name_of_number[0] = "unchanged"
    numbers = {value for value in map(plain_value, cells) if isinstance(value, float)}
    has_words = any(isinstance(plain_value(cell), str) for cell in cells)
    if not has_words or not numbers.issubset(name_of_number):
        return cells
    return cells.map(lambda cell: name_of_number.get(plain_value(cell), cell))


def uniform_values(cells: list[Any], name: str) -> list[Value]:
    """Read classes so that all are numbers or all are words. Only 0 and 1 may stand beside words such as "yes"."""
    values = [plain_value(cell) for cell in cells]
    words = {value for value in values if isinstance(value, str)}
    numbers = set(values) - words
    if not words or not numbers:
        return values
    if numbers <= {0, 1} and words <= UNCHANGED_WORDS | CHANGED_WORDS:
        return [float(value == 1 or value in CHANGED_WORDS) for value in values]
    raise InputError(
        f"The classes of {name} mix numbers and words ({min(numbers):g}, {min(words)!r}): use one or the other."
    )


def count_points(geometries: np.ndarray, codes: np.ndarray, grid: Grid, name: str) -> int:
    """Count the pixels that points label, and tell of those that miss the image or contradict each other."""
    import shapely

    cols, rows = np.floor(shapely.get_coordinates(geometries) - 2**-20).T  # as they are rasterised
    height, width = grid.shape
    inside = (cols >= 0) & (cols < width) & (rows >= 0) & (rows < height)
    if not inside.all():
        note(f"{np.count_nonzero(~inside)} of the {len(inside)} points of {name} lie outside the image: left out.")
    pixels = pd.DataFrame({"row": rows, "col": cols, "code": codes})[inside]
    classes_per_pixel = pixels.groupby(["row", "col"])["code"].nunique()
    contradictions = np.count_nonzero(classes_per_pixel > 1)
    if contradictions:
        warn(f"{name} is contradictory: {contradictions} pixels are given several classes, of which the last counts.")
    return len(classes_per_pixel)
