"""Choose the one grid on which two dates, their bands, labels and masks are compared."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from affine import Affine

from xcd.engine.field import Field
from xcd.engine.window import Window
from xcd.errors import InputError, check_choice, note, warn
from xcd.io.date import Date
from xcd.raster.grid import IDENTITY, Grid, Points
from xcd.raster.warp import NOTHING, warp_onto

CLEARLY_COARSER = 1.25
"""The ratio of pixel sizes beyond which the second date's grid is taken instead of the first's."""

SLIVER = 0.05
"""An overlap of less than this share of the grid is probably that of two neighbouring tiles."""

OUTLINE_POINTS = 33
"""Points along each side of a grid that are projected to find its outline on another."""


def pixels_within(target: Grid, cols: np.ndarray, rows: np.ndarray) -> Window:
    """Find the pixels whose centres lie in the box around some positions on the grid."""
    finite = np.isfinite(cols) & np.isfinite(rows)
    if not finite.any():
        return NOTHING
    edges = (rows[finite].min(), rows[finite].max(), cols[finite].min(), cols[finite].max())
    return Window(*(math.ceil(round(edge, 6) - 0.5) for edge in edges)) & Window.of(target.shape)


def pixels_at_any_turn(target: Grid, cols: np.ndarray, rows: np.ndarray) -> Window:
    """As :func:`pixels_within`, with longitudes counted in whichever way puts the box on the grid."""
    if target.x_period is None:
        return pixels_within(target, cols, rows)
    windows = [pixels_within(target, *target.turned(turns, cols, rows)) for turns in (0, -1, 1)]
    covered = NOTHING
    for window in windows:
        if window.size:
            covered = covered | window if covered.size else window
    return covered


def _lattice(grid: Grid) -> Points:
    cols = np.linspace(0, grid.shape[1], OUTLINE_POINTS)
    rows = np.linspace(0, grid.shape[0], OUTLINE_POINTS)
    lattice_cols, lattice_rows = np.meshgrid(cols, rows)
    return lattice_cols, lattice_rows


def footprint(grid: Grid, target: Grid) -> Points:
    """Project a lattice over ``grid`` onto ``target``, in one piece even where it crosses the target's seam."""
    cols, rows = grid.locate(target, *_lattice(grid))
    middle = (OUTLINE_POINTS // 2, OUTLINE_POINTS // 2)
    return target.turned_towards((cols[middle], rows[middle]), cols, rows)


def overlap(target: Grid, other: Grid) -> Window:
    """Find the window of ``target`` that ``other`` reaches."""
    cols, rows = target.locate(other, *_lattice(target))
    if np.all((cols >= 0) & (cols <= other.shape[1]) & (rows >= 0) & (rows <= other.shape[0])):
        return Window.of(target.shape)  # also where a world-wide raster cannot be projected to the target
    return pixels_at_any_turn(target, *footprint(other, target))


def with_seam_outside(target: Grid, cols: np.ndarray) -> Grid:
    """Roll a grid that circles the globe by whole pixels, if some columns of interest run over one of its ends."""
    width = target.shape[1]
    circles_globe = target.full_turn is not None and target.x_extent > target.full_turn - abs(target.transform.a) / 2
    cols = cols[np.isfinite(cols)]
    if not circles_globe or target.rotated or not cols.size or np.ptp(cols) > width - 1:
        return target
    if cols.min() >= 0 and cols.max() <= width:
        return target
    return replace(target, transform=target.transform @ Affine.translation(math.floor(cols.min()), 0))


def finest_grid(date: Date) -> Grid:
    grids = [band.grid for band in date.bands]
    if not grids[0].placed:
        return max(grids, key=lambda grid: grid.shape)
    return min(grids, key=lambda grid: round(grid.pixel_size_in(grids[0]), 2))


def _laid_over(date: Date, grid: Grid) -> Date:
    """Lay a date without georeferencing over a grid. Its coarser bands must cover the same ground."""
    bands = []
    for band in date.bands:
        down = grid.shape[0] / band.grid.shape[0]
        across = grid.shape[1] / band.grid.shape[1]
        evenly_coarser = min(down, across) >= 1.4 and abs(down / across - 1) <= 0.02
        if band.grid.shape != grid.shape and not evenly_coarser:
            raise InputError(
                f"The bands of {date.label} have different sizes ({band.grid.describe()} and "
                f"{grid.shape[0]} x {grid.shape[1]}) and no georeferencing to align them: choose with bands= (--bands)."
            )
        placed = replace(grid, shape=band.grid.shape, transform=grid.transform @ Affine.scale(across, down))
        bands.append(replace(band, grid=placed))
    return replace(date, bands=bands)


def _common_picture(before: Date, after: Date) -> tuple[Date, Date, Grid]:
    """Match two dates pixel by pixel, since at least one has no georeferencing."""
    first = finest_grid(before)
    second = finest_grid(after)
    picture = after if first.placed else before
    if first.shape != second.shape:
        raise InputError(
            f"The dates have different sizes ({first.shape[0]} x {first.shape[1]} and {second.shape[0]} x "
            f"{second.shape[1]}), and {picture.label} has no georeferencing to "
            "align them: georeference both, or crop them to the same ground."
        )
    target = second if second.placed else first
    if target.placed:
        warn(f"{picture.label} has no georeferencing; it is taken to match the other.")
    if not first.placed:
        before = _laid_over(before, target)
    if not second.placed:
        after = _laid_over(after, target)
    return before, after, target.north_up()


def common_grid(before: Date, after: Date, prefer: str) -> tuple[Date, Date, Grid]:
    """Return the dates with every band placed, and the grid that covers their overlap."""
    check_choice("grid", prefer, ("coarser", "before", "after"))
    first = finest_grid(before)
    second = finest_grid(after)
    if not (first.placed and second.placed):
        return _common_picture(before, after)
    if (first.crs is None) != (second.crs is None):
        warn(f"{(after if first.crs else before).label} has no CRS; it is taken to be the other date's.")

    use_second = prefer == "after" or (prefer == "coarser" and second.pixel_size_in(first) > CLEARLY_COARSER)
    target = (second if use_second else first).north_up()
    target = replace(target, crs=target.crs or first.crs or second.crs)
    if target.full_turn is not None:
        target = with_seam_outside(target, footprint(first if use_second else second, target)[0])

    window = Window.of(target.shape)
    for grid in {band.grid for band in (*before.bands, *after.bands)}:
        window &= overlap(target, grid)
    if not window.size:
        raise InputError(
            f"The images do not overlap: {before.label} covers {first.describe()} and {after.label} covers "
            f"{second.describe()}. Give two dates of one place; give a date's tiles together, as a folder or a list."
        )
    share = window.size / math.prod(target.shape)
    if share < 1:
        report = warn if share < SLIVER else note
        report(f"The dates overlap in {window.shape[0]} x {window.shape[1]} pixels only.")
    return before, after, target.crop(window)


def note_resampling(dates: Sequence[Date], target: Grid, method: str) -> None:
    """Say which bands do not lie on the common grid."""
    for date in dates:
        moved = [name for name, band in zip(date.names, date.bands) if target.offset_in(band.grid.north_up()) is None]
        if moved:
            which = "" if len(moved) == len(date.bands) else f"{', '.join(moved)} of "
            note(f"Resampled {which}{date.label} ({method}) to the common grid.")


def _is_crop_of(target: Grid, grid: Grid) -> bool:
    """Whether one picture's coordinates, which count pixels, say that it was cut from another."""
    if grid.placed or target.placed or target.offset_in(grid) in (None, (0, 0)):
        return False
    return grid.shape != target.shape or grid.transform != IDENTITY


def overlay(field: Field, grid: Grid, target: Grid, name: str) -> Field:
    """Put labels or a mask on the images' grid, by nearest neighbour."""
    if not (grid.placed and target.placed) and not _is_crop_of(target, grid):
        if grid.shape != target.shape:
            raise InputError(
                f"{name} has {grid.shape[0]} x {grid.shape[1]} pixels and the image {target.shape[0]} x "
                f"{target.shape[1]}, and without georeferencing in both they cannot be aligned: "
                "georeference them, or crop them to the same ground."
            )
        return field
    if not overlap(target, grid).size:
        raise InputError(f"{name} ({grid.describe()}) does not overlap the image ({target.describe()}).")
    return warp_onto(field, grid, target, "nearest")
