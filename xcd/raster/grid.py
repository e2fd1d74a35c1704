"""Where a raster lies on the ground."""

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


@dataclass(frozen=True)
class Grid:
    """A shape, the transform from (column, row) to map coordinates, and their CRS."""

    shape: Shape
    transform: Affine = IDENTITY
    crs: CRS | None = None

    @property
    def placed(self) -> bool:
        """Whether the coordinates mean more than pixel positions."""
        t = self.transform
        return t != IDENTITY and (self.crs is not None or (t.a, t.b, t.d, abs(t.e)) != (1, 0, 0, 1))

    @property
    def rotated(self) -> bool:
        return bool(self.transform.b or self.transform.d)

    def crop(self, window: Window) -> "Grid":
        moved = self.transform @ Affine.translation(window.left, window.top)
        return replace(self, shape=window.shape, transform=moved)

    def north_up(self) -> "Grid":
        """The same pixels with rows running south and columns east."""
        t = self.transform
        if self.placed and not self.rotated:
            if t.e > 0:
                t = t @ Affine(1, 0, 0, 0, -1, self.shape[0])
            if t.a < 0:
                t = t @ Affine(-1, 0, self.shape[1], 0, 1, 0)
        return replace(self, transform=t)

    def same_crs(self, other: "Grid") -> bool:
        """Whether map coordinates carry over; a missing CRS is taken to be the other's."""
        return self.crs is None or other.crs is None or self.crs == other.crs

    def locate(self, other: "Grid", cols: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where positions on this grid lie on another, as (columns, rows)."""
        if self.same_crs(other):
            return apply_transform(~other.transform @ self.transform, cols, rows)
        x, y = transformer(self.crs, other.crs).transform(*apply_transform(self.transform, cols, rows))
        with np.errstate(invalid="ignore"):
            return apply_transform(~other.transform, x, y)

    def offset_in(self, other: "Grid") -> Shape | None:
        """The (row, column) of this grid's first pixel in another, if their pixels coincide."""
        if not self.same_crs(other):
            return None
        cols, rows = np.array([0, self.shape[1], 0]), np.array([0, 0, self.shape[0]])
        x, y = self.locate(other, cols, rows)
        left, top = round(x[0]), round(y[0])
        return (top, left) if np.abs([x - cols - left, y - rows - top]).max() < ROUNDING else None

    def pixel_size_in(self, other: "Grid") -> float:
        """The side of one of this grid's pixels, in pixels of another."""
        x, y = self.locate(other, self.shape[1] / 2 + np.array([0, 1, 0]), self.shape[0] / 2 + np.array([0, 0, 1]))
        with np.errstate(invalid="ignore"):
            size = np.sqrt(abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])))
        return float(size) if np.isfinite(size) and size > 0 else 1.0

    def pixel_areas(self, cols: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        """The ground area of some pixels in square metres, on the ellipsoid; None without a CRS."""
        if self.crs is None or not self.placed:
            return None
        import pyproj

        crs = pyproj.CRS.from_wkt(self.crs.to_wkt())
        if crs.geodetic_crs is None:  # a local survey grid
            return np.full(np.shape(cols), abs(self.transform.determinant) * self.crs.linear_units_factor[1] ** 2)
        to_degrees, geod = transformer(self.crs, CRS.from_wkt(crs.geodetic_crs.to_wkt())), crs.get_geod()
        assert geod is not None
        corners = [
            to_degrees.transform(*apply_transform(self.transform, cols + right, rows + down))
            for right, down in ((0, 0.5), (1, 0.5), (0.5, 0), (0.5, 1))
        ]
        heading, _, across = geod.inv(*corners[0], *corners[1])
        other_heading, _, along = geod.inv(*corners[2], *corners[3])
        return np.abs(across * along * np.sin(np.radians(other_heading - heading)))

    def describe(self) -> str:
        """The grid in a few words, for messages."""
        size = f"{self.shape[0]} x {self.shape[1]} pixels"
        if not self.placed:
            return size
        x, y = apply_transform(self.transform, np.array([0, self.shape[1]]), np.array([0, self.shape[0]]))
        code = self.crs and self.crs.to_authority()
        crs = f" in {':'.join(code)}" if code else ""
        return f"x {min(x):.8g} to {max(x):.8g}, y {min(y):.8g} to {max(y):.8g}{crs}"


def apply_transform(t: Affine, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """An affine transform of arrays of points."""
    return t.a * x + t.b * y + t.c, t.d * x + t.e * y + t.f


def transformer(source: Any, target: Any) -> Any:
    """A pyproj transformer in (x, y) order between two CRSs."""
    return _transformer(source.to_wkt(), target.to_wkt())


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError("There is no transformation between the inputs' CRSs: check each one's CRS.") from None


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
