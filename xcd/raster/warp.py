"""Fields moved onto another grid.

GDAL's warper approximates positions across each window that it is asked for, so its values
depend on the chunks. Here a pixel's position depends on its row and column alone.
"""

import math
from dataclasses import replace

import numpy as np

from xcd.engine.field import Field
from xcd.engine.window import Chunks, Shape, Window, regular_chunks
from xcd.errors import check_choice
from xcd.kernels.resample import interpolate
from xcd.raster.grid import Grid

RESAMPLINGS = ("nearest", "bilinear", "cubic")
LATTICE = 16
"""Between two CRSs, positions are exact on a lattice of this many pixels and linear between."""


class Shifted(Field):
    """Another window of the same pixels, or the same one in other chunks."""

    def __init__(self, source: Field, offset: Shape, shape: Shape, chunks: Chunks) -> None:
        super().__init__(offset, shape, source.leading_shape, source.dtype, chunks, [source])
        self.offset = offset

    def needs(self, window: Window) -> Window:
        return window.moved(*self.offset)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        return inputs[0]


class Warped(Field):
    """A float field resampled; where its pixels are smaller than the target's, they are averaged."""

    def __init__(self, source: Field, grid: Grid, target: Grid, method: str) -> None:
        crs = [g.crs and g.crs.to_wkt() for g in (grid, target)]
        identity = grid.transform[:6], target.transform[:6], crs, method
        super().__init__(
            identity, target.shape, source.leading_shape, np.float32, regular_chunks(target.shape), [source]
        )
        if grid.same_crs(target):
            grid, target = replace(grid, crs=None), replace(target, crs=None)
        self.grid, self.target, self.method = grid, target, RESAMPLINGS.index(method)
        self.samples = 1 if method == "nearest" else min(max(round(target.pixel_size_in(grid)), 1), 16)

    @property
    def pixel_bytes(self) -> int:
        return max(super().pixel_bytes, 48)  # the positions outweigh a few bands

    def _positions(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Source (rows, columns) for the outer product of target rows and columns."""
        if self.target.crs is None:
            x, y = self.target.locate(self.grid, cols[None, :], rows[:, None])
        else:
            (i, down), (j, right) = (np.divmod(axis / LATTICE, 1) for axis in (rows, cols))
            knots = np.meshgrid(np.arange(j[0], j[-1] + 2) * LATTICE, np.arange(i[0], i[-1] + 2) * LATTICE)
            exact = np.array(self.target.locate(self.grid, *knots))
            i, j = (i - i[0]).astype(int), (j - j[0]).astype(int)
            with np.errstate(invalid="ignore"):
                lines = exact[:, :, j] * (1 - right) + exact[:, :, j + 1] * right
                x, y = lines[:, i] * (1 - down)[:, None] + lines[:, i + 1] * down[:, None]
        return np.round(y, 6), np.round(x, 6)  # so that pixels that coincide are copied exactly

    def needs(self, window: Window) -> Window:
        rows, cols = (
            np.unique(np.r_[start, np.arange(-(-start // LATTICE) * LATTICE, stop, LATTICE), stop])
            for start, stop in (window[:2], window[2:])
        )
        y, x = self._positions(rows, cols)
        y, x = y[finite := np.isfinite(y) & np.isfinite(x)], x[finite]
        if not len(y):
            return Window(0, 0, 0, 0)
        found = Window(math.floor(y.min()), math.ceil(y.max()), math.floor(x.min()), math.ceil(x.max()))
        needed = found.grown(3) & Window.of(self.grid.shape).grown(3)
        return needed if needed.size else Window(0, 0, 0, 0)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        source = self.needs(window)
        planes = np.ascontiguousarray(inputs[0], np.float32).reshape(math.prod(self.leading_shape), *source.shape)
        rows, cols = np.arange(window.top, window.bottom), np.arange(window.left, window.right)
        steps = (np.arange(self.samples) + 0.5) / self.samples
        parts = (
            interpolate(planes, source.top, source.left, *self._positions(rows + down, cols + right), self.method)
            for down in steps
            for right in steps
        )
        mean = next(parts) if self.samples == 1 else sum(part.astype(np.float64) for part in parts) / self.samples**2
        return np.asarray(mean, np.float32).reshape(self.leading_shape + window.shape)


def warp_onto(field: Field, grid: Grid, target: Grid, method: str = "bilinear") -> Field:
    """A float field that lies on ``grid``, on ``target``. Pixels that coincide are not resampled."""
    check_choice("resampling", method, RESAMPLINGS)
    offset = target.offset_in(grid)
    if offset is None:
        return Warped(field, grid, target, method)
    if offset == (0, 0) and grid.shape == target.shape:
        return field
    return Shifted(field, offset, target.shape, regular_chunks(target.shape, *map(max, field.chunks)))


def rechunked(field: Field, chunks: Chunks) -> Field:
    """The same field, computed in other windows."""
    return field if field.chunks == chunks else Shifted(field, (0, 0), field.shape, chunks)
