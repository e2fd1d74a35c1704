"""Where the rows of a table lie on an image: coordinates, as people name and spell them."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from rasterio.crs import CRS

from xcd.errors import InputError, note, warn
from xcd.io.tables import check_unique_columns, heading, read_table
from xcd.raster.grid import Grid, apply_transform, transformer

_NAMES = {
    "x": ("x", "easting", "east", "utmx", "utme", "pointx", "xcoord", "coordx", "xcoordinate"),
    "y": ("y", "northing", "north", "utmy", "utmn", "pointy", "ycoord", "coordy", "ycoordinate"),
    "longitude": ("longitude", "lon", "long", "lng", "decimallongitude"),
    "latitude": ("latitude", "lat", "decimallatitude"),
    "col": ("col", "column"),
    "row": ("row",),
}
_AXIS_OF_NAME = {name: axis for axis, names in _NAMES.items() for name in names}
_UNIT = re.compile(r"[(\[].*|_(m|dd|deg|degrees|wgs_?84)$")
_WANTED = "x and y, longitude and latitude, or row and col"

SAME_PLACE_DEGREES = 0.01
"""Map coordinates that lie this near their row's longitude and latitude are in the image's CRS."""

ROUNDED_PIXELS = 5
"""Degrees that are rounded to more than this many pixels get a warning."""


class Axes(NamedTuple):
    """Two coordinates that give a place."""

    across: str
    down: str


MAP = Axes("x", "y")
DEGREES = Axes("longitude", "latitude")
PIXELS = Axes("col", "row")


class Positions(NamedTuple):
    """Places on an image, in pixels from its top left corner."""

    cols: np.ndarray
    rows: np.ndarray

    def inside(self, grid: Grid) -> np.ndarray:
        height, width = grid.shape
        return (self.cols >= 0) & (self.cols < width) & (self.rows >= 0) & (self.rows < height)


class PointTable(NamedTuple):
    """A table with coordinates, indexed by the lines of its file, or else from 1."""

    table: pd.DataFrame
    name: str
    is_file: bool

    def describe(self, index: Any) -> str:
        return f"Line {index} of {self.name}" if self.is_file else f"Point {index}"

    def column_of(self, axis: str) -> str:
        """Return the heading of the first column that holds a coordinate."""
        return next(column for column in self.table.columns if axis_of(column) == axis)


def axis_of(column: str) -> str | None:
    """Tell which coordinate a heading such as ``Easting (m)`` names, if any."""
    letters = re.sub(r"[\W_]", "", _UNIT.sub("", heading(column)))
    return _AXIS_OF_NAME.get(letters)


def _axes_among(headings: Any) -> list[Axes]:
    present = {axis_of(column) for column in headings}
    return [axes for axes in (MAP, DEGREES, PIXELS) if present.issuperset(axes)]


def read_point_table(source: Any, name: str) -> PointTable:
    """Read a CSV file, or take a DataFrame, that has coordinates. Its headings lose their case and spacing."""
    if not isinstance(source, pd.DataFrame):
        path = os.path.expanduser(os.fspath(source))
        return PointTable(read_table(path, _axes_among, f"{_WANTED}: name the columns so"), name, is_file=True)
    table = source.set_axis([heading(column) for column in source.columns], axis=1).set_axis(range(1, len(source) + 1))
    if not _axes_among(table.columns):
        raise InputError(f"{name} has no columns {_WANTED}: name the columns so, or give a GeoDataFrame.")
    return PointTable(table, name, is_file=False)


def locate(points: PointTable, grid: Grid) -> Positions:
    """Find where each row lies on a grid. Some may lie outside it, but not all.

    Map coordinates are preferred, since spreadsheets round degrees, unless the degrees show that they
    are in another CRS. Rows and columns come last, since they hold for one grid only.
    """
    available = _axes_among(points.table.columns)
    if DEGREES in available and not _is_on_earth(grid):
        available.remove(DEGREES)
    if not available:
        raise InputError(
            f"{points.name} has longitude and latitude, but the image has no CRS: give x and y, or row and col."
        )
    if MAP in available and DEGREES in available:
        return _locate_by_either(points, grid)
    return _locate_by(available[0], points, grid)


def _is_on_earth(grid: Grid) -> bool:
    return grid.crs is not None and (grid.crs.is_geographic or grid.crs.is_projected)


def _locate_by_either(points: PointTable, grid: Grid) -> Positions:
    """Use the map coordinates if they agree with the degrees, or if those are not filled in."""
    try:
        by_map = _best_reading(MAP, points, grid).positions
    except InputError:
        return _locate_by(DEGREES, points, grid)
    try:
        degrees = _best_reading(DEGREES, points, grid)
    except InputError:
        return _locate_by(MAP, points, grid)
    longitude, latitude = _to_degrees(by_map, grid)
    with np.errstate(invalid="ignore"):
        agree = np.hypot(longitude - degrees.across, latitude - degrees.down) < SAME_PLACE_DEGREES
    fits_better = by_map.inside(grid).sum() > degrees.positions.inside(grid).sum()
    return _locate_by(MAP if agree.all() or fits_better else DEGREES, points, grid)


class _Reading(NamedTuple):
    """One way to read two columns: their numbers, what those are taken for, and where that puts the points."""

    across: np.ndarray
    down: np.ndarray
    axes: Axes
    positions: Positions


def _locate_by(axes: Axes, points: PointTable, grid: Grid) -> Positions:
    """Place the points by two columns, and check that those are not swapped or too coarsely rounded."""
    reading = _best_reading(axes, points, grid)
    inside = reading.positions.inside(grid)
    if not inside.all():
        inside_if_swapped = _best_reading(axes, points, grid, swapped=True).positions.inside(grid)
        _check_not_swapped(axes, points, inside, inside_if_swapped)
    if not inside.any():
        raise InputError(
            f"No point of {points.name} lies on the image ({grid.describe()}); the first is at "
            f"{reading.across[0]:.10g}, {reading.down[0]:.10g}. Give x and y in the image's CRS, "
            "or longitude and latitude."
        )
    if reading.axes != axes:
        note(f"x and y of {points.name} are read as longitude and latitude.")
    if reading.axes == DEGREES:
        _warn_if_rounded(reading, points.name, grid)
    return reading.positions


def _check_not_swapped(axes: Axes, points: PointTable, inside: np.ndarray, inside_if_swapped: np.ndarray) -> None:
    columns = " and ".join(repr(points.column_of(axis)) for axis in axes)
    rescued = inside_if_swapped & ~inside
    if inside_if_swapped.all() or rescued.sum() > inside.sum():
        raise InputError(
            f"The coordinates of {points.name} seem to be swapped: {inside_if_swapped.sum()} of its {len(inside)} "
            f"points lie on the image with {columns} exchanged, and {inside.sum()} as they are. Exchange the headings."
        )
    if rescued.any():
        first = points.describe(points.table.index[rescued][0])
        warn(f"{first} lies on the image only with {columns} swapped ({rescued.sum()} such points): correct it.")


def _warn_if_rounded(reading: _Reading, name: str, grid: Grid) -> None:
    """Warn if a spreadsheet has saved the degrees with too few decimals to tell one pixel from the next."""
    degrees = np.r_[reading.across, reading.down]
    for decimals in range(5):
        if np.allclose(degrees, degrees.round(decimals), rtol=0, atol=1e-9):
            moved = _place(reading.across, reading.down + 10.0**-decimals, DEGREES, grid)
            with np.errstate(invalid="ignore"):
                steps = np.hypot(moved.cols - reading.positions.cols, moved.rows - reading.positions.rows)
            step = steps[reading.positions.inside(grid)][0]
            if step > ROUNDED_PIXELS:
                warn(f"{name} gives degrees to {decimals} decimals, which is {step:.0f} pixels: save more decimals.")
            return


def _best_reading(axes: Axes, points: PointTable, grid: Grid, swapped: bool = False) -> _Reading:
    """Read two columns in the way that puts most points on the image.

    That settles whether 500,125 has a decimal comma, and whether x and y are in degrees.
    """
    columns = [points.column_of(axis) for axis in axes]
    check_unique_columns(points.table, columns, points.name)
    across_column, down_column = reversed(columns) if swapped else columns
    may_be_degrees = axes == MAP and _is_on_earth(grid)
    readings = []
    down_readings = _read_numbers(points, down_column)
    for across in _read_numbers(points, across_column):
        for down in down_readings:
            readings.append(_Reading(across, down, axes, _place(across, down, axes, grid)))
            if may_be_degrees and np.abs(across).max() <= 360 and np.abs(down).max() <= 90:
                readings.append(_Reading(across, down, DEGREES, _place(across, down, DEGREES, grid)))
    return max(readings, key=lambda reading: reading.positions.inside(grid).sum())


def _place(across: np.ndarray, down: np.ndarray, axes: Axes, grid: Grid) -> Positions:
    if axes == PIXELS:
        return Positions(across, down)
    if axes == DEGREES:
        across, down = transformer(CRS.from_epsg(4326), grid.crs).transform(across, down)
    with np.errstate(invalid="ignore", over="ignore"):
        return Positions(*apply_transform(~grid.transform, np.asarray(across), np.asarray(down)))


def _to_degrees(positions: Positions, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore", over="ignore"):
        x, y = apply_transform(grid.transform, positions.cols, positions.rows)
    return transformer(grid.crs, CRS.from_epsg(4326)).transform(x, y)


def _read_numbers(points: PointTable, column: str) -> list[np.ndarray]:
    """Read a column with a decimal point and with a decimal comma, and return whichever readings are possible."""
    cells = points.table[column]
    with_point = np.array([parse_coordinate(cell, ".") for cell in cells])
    with_comma = np.array([parse_coordinate(cell, ",") for cell in cells])
    unreadable = np.isnan(with_point) & np.isnan(with_comma)
    if unreadable.any():
        index = cells.index[unreadable][0]
        raise InputError(f"{points.describe(index)} has {cells[index]!r:.40} as its {column}: give a number.")
    readings = [numbers for numbers in (with_point, with_comma) if not np.isnan(numbers).any()]
    return readings or [np.where(np.isnan(with_point), with_comma, with_point)]


_SEXAGESIMAL = re.compile(r"(\d{1,3})[°º](?:([\d.,]+)['′’](?:([\d.,]+)(?:\"|″|”|''))?)?", re.ASCII)


def parse_coordinate(cell: Any, decimal_mark: str) -> float:
    """Read a coordinate such as ``4 199 995,5``, ``−70.25`` or ``33°26'15"S``. It is NaN if the cell holds none."""
    if isinstance(cell, int | float | np.number):
        return float(cell) if np.isfinite(cell) else np.nan
    text = re.sub(r"\s", "", str(cell)).upper().replace("−", "-").replace("–", "-")
    match = re.fullmatch(r"([-+NSEW]?)([\d.,].*?)([NSEW]?)", text)
    if match is None or len(text) > 64:
        return np.nan
    prefix, digits, suffix = match.groups()
    sign = -1 if {prefix, suffix} & {"-", "S", "W"} else 1
    angle = _SEXAGESIMAL.fullmatch(digits)
    if angle is None:
        return sign * _parse_unsigned(digits.removesuffix("°").removesuffix("º"), decimal_mark)
    degrees, minutes, seconds = (_parse_unsigned(part or "0", decimal_mark) for part in angle.groups())
    return sign * (degrees + minutes / 60 + seconds / 3600)


def _parse_unsigned(text: str, decimal_mark: str) -> float:
    """Read a number whose digits may be grouped, by the other mark or by apostrophes."""
    grouping = "[,'’]" if decimal_mark == "." else "[.'’]"
    whole_part = rf"\d*|[1-9]\d{{0,2}}(?:{grouping}\d{{2,3}})*{grouping}\d{{3}}"
    match = re.fullmatch(rf"({whole_part})(?:[{decimal_mark}](\d*))?(E[-+]?\d{{1,2}})?", text, re.ASCII)
    if match is None or not (match[1] or match[2]):
        return np.nan
    return float(f"{re.sub(grouping, '', match[1])}.{match[2] or 0}{match[3] or ''}")
