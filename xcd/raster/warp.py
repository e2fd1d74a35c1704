"""Resample fields onto another grid.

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
from xcd.raster.grid import Grid, Points

RESAMPLINGS = ("nearest", "bilinear", "cubic")

LATTICE = 16
"""Between two CRSs, positions are exact on a lattice of this many pixels and linear between."""

MOST_SAMPLES = 16
"""A large pixel is the mean of at most this many samples of the source along each side."""

KERNEL_REACH = 3
"""Source pixels that interpolation may need on each side of a position."""

POSITION_BYTES = 48
"""The working memory for one pixel's position, which outweighs a few bands."""

NOTHING = Window(0, 0, 0, 0)


class Shifted(Field):
    """Another window of the same pixels, or the same one in other chunks."""

    per_date = True

    def __init__(self, source: Field, offset: Shape, shape: Shape, chunks: Chunks) -> None:
        super().__init__(offset, shape, source.leading_shape, source.dtype, chunks, [source])
        self.offset = offset

    def needs(self, window: Window) -> Window:
        return window.moved(*self.offset)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        return inputs[0]


class Warped(Field):
    """A float field resampled; where its pixels are smaller than the target's, they are averaged."""

    per_date = True

    def __init__(self, source: Field, grid: Grid, target: Grid, method: str) -> None:
        crss = [None if crs is None else crs.to_wkt() for crs in (grid.crs, target.crs)]
        identity = (grid.transform[:6], target.transform[:6], crss, method)
        chunks = regular_chunks(target.shape)
        super().__init__(identity, target.shape, source.leading_shape, np.float32, chunks, [source])
        self.reprojects = not grid.same_crs(target)
        self.grid = grid
        self.target = target if self.reprojects else replace(target, crs=None)  # comparing CRSs is slow
        self.method = RESAMPLINGS.index(method)
        self.samples = 1 if method == "nearest" else min(max(round(target.pixel_size_in(grid)), 1), MOST_SAMPLES)

    @property
    def pixel_bytes(self) -> int:
        return max(super().pixel_bytes, POSITION_BYTES)

    def needs(self, window: Window) -> Window:
        cols, rows = self._positions(_knots(window.left, window.right), _knots(window.top, window.bottom))
        finite = np.isfinite(cols) & np.isfinite(rows)
        if not finite.any():
            return NOTHING
        cols = cols[finite]
        rows = rows[finite]
        reached = Window(math.floor(rows.min()), math.ceil(rows.max()), math.floor(cols.min()), math.ceil(cols.max()))
        if self._spans_seam(np.ptp(cols)):
            reached = reached._replace(left=0, right=self.grid.shape[1])
        needed = reached.grown(KERNEL_REACH) & Window.of(self.grid.shape).grown(KERNEL_REACH)
        return needed if needed.size else NOTHING

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        source = self.needs(window)
        planes = np.ascontiguousarray(inputs[0], np.float32).reshape(math.prod(self.leading_shape), *source.shape)

        def sample_at(down: float, right: float) -> np.ndarray:
            """Interpolate at the same place within each of the window's pixels."""
            target_cols = np.arange(window.left, window.right) + right
            target_rows = np.arange(window.top, window.bottom) + down
            cols, rows = self._positions(target_cols, target_rows)
            return interpolate(planes, source.top, source.left, rows, cols, self.method)

        if self.samples == 1:
            mean = sample_at(0.5, 0.5)
        else:
            places = (np.arange(self.samples) + 0.5) / self.samples
            total = np.zeros((len(planes), *window.shape))
            for down in places:
                for right in places:
                    total += sample_at(down, right)
            mean = total / self.samples**2
        return np.asarray(mean, np.float32).reshape(self.leading_shape + window.shape)

    def _positions(self, cols: np.ndarray, rows: np.ndarray) -> Points:
        """Find the source (columns, rows) for every crossing of some target columns and rows."""
        if self.reprojects:
            source_cols, source_rows = self._positions_by_lattice(cols, rows)
        else:
            source_cols, source_rows = self.target.locate(self.grid, cols[None, :], rows[:, None])
        return np.round(source_cols, 6), np.round(source_rows, 6)  # so that pixels that coincide are copied exactly

    def _positions_by_lattice(self, cols: np.ndarray, rows: np.ndarray) -> Points:
        """Project the knots of the lattice exactly, and interpolate bilinearly within its cells."""
        cell_rows, down = np.divmod(rows / LATTICE, 1)
        cell_cols, right = np.divmod(cols / LATTICE, 1)
        knot_cols = np.arange(cell_cols[0], cell_cols[-1] + 2) * LATTICE
        knot_rows = np.arange(cell_rows[0], cell_rows[-1] + 2) * LATTICE
        knots = np.array(self.target.locate(self.grid, *np.meshgrid(knot_cols, knot_rows)))
        above = (cell_rows - cell_rows[0]).astype(int)
        left = (cell_cols - cell_cols[0]).astype(int)
        with np.errstate(invalid="ignore"):
            lines = knots[:, :, left] * (1 - right) + knots[:, :, left + 1] * right
            positions = lines[:, above] * (1 - down)[:, None] + lines[:, above + 1] * down[:, None]
            corners = [knots[0, :-1, :-1], knots[0, :-1, 1:], knots[0, 1:, :-1], knots[0, 1:, 1:]]
            torn_cells = self._spans_seam(np.ptp(corners, axis=0))
        if torn_cells.any():  # longitude jumps by a turn within these, so each pixel is projected by itself
            i, j = np.nonzero(torn_cells[np.ix_(above, left)])
            positions[:, i, j] = self.target.locate(self.grid, cols[j], rows[i])
        return positions[0], positions[1]

    def _spans_seam(self, column_spread: np.ndarray) -> np.ndarray:
        """Whether source columns lie so far apart that they are on either side of the source's first longitude."""
        return np.asarray(column_spread * abs(self.grid.transform.a) > (self.grid.x_period or np.inf) / 2)


def _knots(start: int, stop: int) -> np.ndarray:
    """List the ends of a run of pixels, and the lines of the lattice between them."""
    first_line = math.ceil(start / LATTICE) * LATTICE
    return np.unique([start, *range(first_line, stop, LATTICE), stop])


def warp_onto(field: Field, grid: Grid, target: Grid, method: str = "bilinear") -> Field:
    """Move a float field that lies on ``grid`` onto ``target``. Pixels that coincide are not resampled."""
    check_choice("resampling", method, RESAMPLINGS)
    offset = target.offset_in(grid)
    if offset is None:
        return Warped(field, grid, target, method)
    if offset == (0, 0) and grid.shape == target.shape:
        return field
    return Shifted(field, offset, target.shape, regular_chunks(target.shape, *map(max, field.chunks)))


def rechunked(field: Field, chunks: Chunks) -> Field:
    """Return the same field, computed in other windows."""
    return field if field.chunks == chunks else Shifted(field, (0, 0), field.shape, chunks)
