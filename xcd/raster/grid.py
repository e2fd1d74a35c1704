"""Where a raster lies on the ground."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from xcd import limits
from xcd.engine.window import Shape, Window
from xcd.errors import InputError

ROUNDING = 0.05
"""Grids that differ by less than this many pixels are the same grid."""

IDENTITY = Affine.identity()

Points = tuple[np.ndarray, np.ndarray]
"""Positions as (columns, rows), or as (x, y)."""


@dataclass(frozen=True)
class Grid:
    """A shape, the transform from (column, row) to map coordinates, and their CRS."""

    shape: Shape
    transform: Affine = IDENTITY
    crs: CRS | None = None

    @property
    def placed(self) -> bool:
        """Whether the coordinates mean more than pixel positions."""
        transform = self.transform
        counts_pixels = (transform.a, transform.b, transform.d, abs(transform.e)) == (1, 0, 0, 1)
        return transform != IDENTITY and (self.crs is not None or not counts_pixels)

    @property
    def rotated(self) -> bool:
        """Whether rows and columns run askew to the map's axes."""
        return bool(self.transform.b or self.transform.d)

    @property
    def centre(self) -> tuple[float, float]:
        """The middle of the grid, as (column, row)."""
        return self.shape[1] / 2, self.shape[0] / 2

    @property
    def full_turn(self) -> float | None:
        """The x that spans the globe, which is 360 for degrees. None unless x is a longitude."""
        if self.crs is None or not self.crs.is_geographic:
            return None
        turn = round(2 * math.pi / self.crs.units_factor[1], 6)
        _, latitude = self.transform @ self.centre
        return turn if abs(latitude) <= turn / 4 and self.x_extent < 2 * turn else None

    @property
    def x_period(self) -> float | None:
        """The same, also in metres for Mercator's projection, whose x runs on across the antimeridian too."""
        if self.crs is None or self.crs.is_geographic:
            return self.full_turn
        return _mercator_circumference(self.crs.to_wkt())

    @property
    def x_extent(self) -> float:
        """The width of the grid in map units."""
        return abs(self.transform.a) * self.shape[1] + abs(self.transform.b) * self.shape[0]

    def crop(self, window: Window) -> "Grid":
        """Return the grid of a window of this one."""
        moved = self.transform @ Affine.translation(window.left, window.top)
        return replace(self, shape=window.shape, transform=moved)

    def north_up(self) -> "Grid":
        """Return the same pixels with rows running south and columns east."""
        transform = self.transform
        if self.placed and not self.rotated:
            if transform.e > 0:
                transform = transform @ Affine(1, 0, 0, 0, -1, self.shape[0])
            if transform.a < 0:
                transform = transform @ Affine(-1, 0, self.shape[1], 0, 1, 0)
        return replace(self, transform=transform)

    def same_crs(self, other: "Grid") -> bool:
        """Whether map coordinates carry over; a missing CRS is taken to be the other's."""
        return self.crs is None or other.crs is None or self.crs == other.crs

    def locate(self, other: "Grid", cols: np.ndarray, rows: np.ndarray) -> Points:
        """Find where positions on this grid lie on another, as (columns, rows).

        A longitude is the same after a full turn, so it is counted as the other grid counts it:
        from 0 to 360, from -180 to 180, or across the antimeridian.
        """
        with np.errstate(invalid="ignore"):
            if self.same_crs(other):
                located = apply_transform(~other.transform @ self.transform, cols, rows)
            else:
                x, y = transformer(self.crs, other.crs).transform(*apply_transform(self.transform, cols, rows))
                located = apply_transform(~other.transform, x, y)
        return other.turned_towards(other.centre, *located)

    def turned_towards(self, anchor: tuple[float, float], cols: np.ndarray, rows: np.ndarray) -> Points:
        """Move positions on this grid by whole turns of longitude, to within half a turn of ``anchor``."""
        turn = self.x_period
        if turn is None:
            return cols, rows
        with np.errstate(invalid="ignore"):
            eastwards = self.transform.a * (cols - anchor[0]) + self.transform.b * (rows - anchor[1])
            too_far = np.isfinite(eastwards) & (np.abs(eastwards) > max(turn, self.x_extent) / 2 + 1e-9)
        if not too_far.any():
            return cols, rows
        return self.turned(np.where(too_far, -np.round(eastwards / turn), 0), cols, rows)

    def turned(self, turns: Any, cols: np.ndarray, rows: np.ndarray) -> Points:
        """Move positions on this grid eastwards by some full turns of longitude."""
        inverse = ~self.transform
        eastwards = turns * (self.x_period or 0.0)
        return cols + inverse.a * eastwards, rows + inverse.d * eastwards

    def offset_in(self, other: "Grid") -> Shape | None:
        """Find the (row, column) of this grid's first pixel in another, if their pixels coincide."""
        if not self.same_crs(other):
            return None
        cols = np.array([0, self.shape[1], 0])
        rows = np.array([0, 0, self.shape[0]])
        other_cols, other_rows = self.locate(other, cols, rows)
        left = round(other_cols[0])
        top = round(other_rows[0])
        misfit = np.abs([other_cols - cols - left, other_rows - rows - top]).max()
        return (top, left) if misfit < ROUNDING else None

    def pixel_size_in(self, other: "Grid") -> float:
        """Measure the side of this grid's middle pixel, in pixels of another."""
        col, row = self.centre
        x, y = self.locate(other, col + np.array([0, 1, 0]), row + np.array([0, 0, 1]))
        x, y = other.turned_towards((x[0], y[0]), x, y)
        with np.errstate(invalid="ignore"):
            size = np.sqrt(abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])))
        return float(size) if np.isfinite(size) and size > 0 else 1.0

    def pixel_areas(self, cols: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        """Measure some pixels in square metres, on the ellipsoid of the CRS.

        A pixel that lies off the globe has NaN. The result is None if :meth:`why_no_areas` gives a reason.
        """
        if self.crs is None or self.why_no_areas():
            return None
        return _pixel_areas(self.crs, self.transform, cols, rows)

    def why_no_areas(self) -> str | None:
        """Say why the pixels have no known area, with the cure; None if they have one."""
        if self.crs is None or not self.placed:
            return "the map has no georeferencing or no CRS: give the inputs one, as with gdal_edit -a_srs"
        crs = _as_pyproj(self.crs.to_wkt())
        if crs.geodetic_crs is None:
            known_unit = crs.axis_info and crs.axis_info[0].unit_name.lower() not in ("", "unknown", "unity")
            return None if known_unit else f"the CRS {crs.name!r} has no unit of length: give the inputs a full CRS"
        if crs.is_geocentric or crs.is_vertical:
            return f"the CRS {crs.name!r} is not that of a map: correct the inputs' CRS"
        cols, rows = np.meshgrid(np.linspace(0, self.shape[1] - 1, 9), np.linspace(0, self.shape[0] - 1, 9))
        if not np.isfinite(_pixel_areas(self.crs, self.transform, cols, rows)).any():
            return f"the map ({self.describe()}) lies off the globe: correct the inputs' CRS"
        return None

    def describe(self) -> str:
        """Say where the grid lies, in a few words for messages."""
        if not self.placed:
            return f"{self.shape[0]} x {self.shape[1]} pixels"
        x, y = apply_transform(self.transform, np.array([0, self.shape[1]]), np.array([0, self.shape[0]]))
        code = self.crs and self.crs.to_authority()
        crs = f" in {':'.join(code)}" if code else ""
        return f"x {min(x):.8g} to {max(x):.8g}, y {min(y):.8g} to {max(y):.8g}{crs}"


def _pixel_areas(map_crs: CRS, transform: Affine, cols: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Take each pixel for the parallelogram of the two geodesics that join the middles of its sides."""
    crs = _as_pyproj(map_crs.to_wkt())
    if crs.geodetic_crs is None:  # a local survey grid, which is flat
        return np.full(np.shape(cols), abs(transform.determinant) * crs.axis_info[0].unit_conversion_factor ** 2)
    geodetic = crs.geodetic_crs
    if geodetic.is_derived:  # a rotated pole, whose angles are not those of the ellipsoid
        geodetic = geodetic.source_crs
    to_angles = transformer(map_crs, geodetic)
    degrees_per_unit = round(math.degrees(geodetic.axis_info[0].unit_conversion_factor), 12)

    def in_degrees(right: float, down: float) -> Points:
        longitude, latitude = to_angles.transform(*apply_transform(transform, cols + right, rows + down))
        return longitude * degrees_per_unit, latitude * degrees_per_unit

    ellipsoid = crs.get_geod()
    heading_across, _, across = ellipsoid.inv(*in_degrees(0, 0.5), *in_degrees(1, 0.5))
    heading_down, _, down = ellipsoid.inv(*in_degrees(0.5, 0), *in_degrees(0.5, 1))
    return np.abs(across * down * np.sin(np.radians(heading_down - heading_across)))


def apply_transform(transform: Affine, x: Any, y: Any) -> Points:
    """Apply an affine transform to arrays of points."""
    return transform.a * x + transform.b * y + transform.c, transform.d * x + transform.e * y + transform.f


def transformer(source: Any, target: Any) -> Any:
    """Return a pyproj transformer in (x, y) order between two CRSs."""
    return _transformer(source.to_wkt(), target.to_wkt())


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError("There is no transformation between the inputs' CRSs: check each one's CRS.") from None


@lru_cache(maxsize=32)
def _as_pyproj(wkt: str) -> Any:
    import pyproj

    return pyproj.CRS.from_wkt(wkt)


@lru_cache(maxsize=32)
def _mercator_circumference(wkt: str) -> float | None:
    """Measure the x that spans the globe in Mercator's projection; None in any other."""
    if 'PROJECTION["Mercator_' not in wkt:
        return None
    crs = _as_pyproj(wkt)
    x, _ = transformer(crs.geodetic_crs, crs).transform([0, 1, 2], [0, 0, 0])
    one_unit = min(np.abs(np.diff(x)))  # the other step may cross the projection's own seam
    return float(one_unit * 2 * math.pi / crs.geodetic_crs.axis_info[0].unit_conversion_factor)


def check_size(name: str, shape: Shape, bands: int) -> None:
    """Refuse an image that is empty or beyond the limits."""
    if not min(*shape, bands):
        raise InputError(f"{name} is empty ({bands} bands of {shape[0]} x {shape[1]} pixels): check any selection.")
    if max(shape) > limits.SIDE or shape[0] * shape[1] > limits.PIXELS or bands > limits.BANDS:
        raise InputError(
            f"{name} claims {bands:,} bands of {shape[0]:,} x {shape[1]:,} pixels, beyond the limits of "
            f"{limits.BANDS:,} bands, {limits.SIDE:,} pixels a side and {limits.PIXELS:,} pixels: "
            "its header may be damaged."
        )
