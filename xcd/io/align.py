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
from xcd.raster.grid import IDENTITY, Grid
from xcd.raster.warp import warp_onto

CLEARLY_COARSER = 1.25


def pixels_within(target: Grid, cols: np.ndarray, rows: np.ndarray) -> Window:
    """The pixels whose centres lie in the box around some positions on the grid."""
    finite = np.isfinite(cols) & np.isfinite(rows)
    if not finite.any():
        return Window(0, 0, 0, 0)
    edges = rows[finite].min(), rows[finite].max(), cols[finite].min(), cols[finite].max()
    return Window(*(math.ceil(round(edge, 6) - 0.5) for edge in edges)) & Window.of(target.shape)


def _lattice(grid: Grid) -> list[np.ndarray]:
    return list(np.meshgrid(np.linspace(0, grid.shape[1], 33), np.linspace(0, grid.shape[0], 33)))


def overlap(target: Grid, other: Grid) -> Window:
    """The window of ``target`` that ``other`` reaches."""
    cols, rows = target.locate(other, *_lattice(target))
    if np.all((cols >= 0) & (cols <= other.shape[1]) & (rows >= 0) & (rows <= other.shape[0])):
        return Window.of(target.shape)  # also where a world-wide raster cannot be projected to the target
    return pixels_within(target, *other.locate(target, *_lattice(other)))


def _finest(date: Date) -> Grid:
    first = date.bands[0].grid
    if not first.placed:
        return max((band.grid for band in date.bands), key=lambda grid: grid.shape)
    return min((band.grid for band in date.bands), key=lambda grid: round(grid.pixel_size_in(first), 2))


def _laid_over(date: Date, grid: Grid) -> Date:
    """A date without georeferencing, laid over a grid; coarser bands must cover the same ground."""
    bands = []
    for band in date.bands:
        down, across = (full / own for full, own in zip(grid.shape, band.grid.shape))
        if band.grid.shape != grid.shape and (min(down, across) < 1.4 or abs(down / across - 1) > 0.02):
            raise InputError(
                f"The bands of {date.label} have different sizes ({band.grid.describe()} and "
                f"{grid.shape[0]} x {grid.shape[1]}) and no georeferencing to align them: choose with bands=."
            )
        placed = replace(grid, shape=band.grid.shape, transform=grid.transform @ Affine.scale(across, down))
        bands.append(replace(band, grid=placed))
    return replace(date, bands=bands)


def common_grid(before: Date, after: Date, prefer: str) -> tuple[Date, Date, Grid]:
    """The dates with every band placed, and the grid that covers their overlap."""
    check_choice("grid", prefer, ("coarser", "before", "after"))
    first, second = _finest(before), _finest(after)
    if not (first.placed and second.placed):
        if first.shape != second.shape:
            raise InputError(
                f"The dates have different sizes ({first.shape[0]} x {first.shape[1]} and {second.shape[0]} x "
                f"{second.shape[1]}), and {(after if first.placed else before).label} has no georeferencing to "
                "align them: georeference both, or crop them to the same ground."
            )
        target = second if second.placed else first
        if target.placed:
            warn(f"{(after if first.placed else before).label} has no georeferencing; it is taken to match the other.")
        before = before if first.placed else _laid_over(before, target)
        return before, after if second.placed else _laid_over(after, target), target.north_up()
    if (first.crs is None) != (second.crs is None):
        warn(f"{(after if first.crs else before).label} has no CRS; it is taken to be the other date's.")
    use_second = prefer == "after" or (prefer == "coarser" and second.pixel_size_in(first) > CLEARLY_COARSER)
    target = (second if use_second else first).north_up()
    target = replace(target, crs=target.crs or first.crs or second.crs)
    window = Window.of(target.shape)
    for date in (before, after):
        for grid in {band.grid for band in date.bands}:
            window &= overlap(target, grid)
    if not window.size:
        raise InputError(
            f"The images do not overlap: {before.label} covers {first.describe()} and {after.label} covers "
            f"{second.describe()}. Give two dates of one place; mosaic tiles first, with gdalbuildvrt."
        )
    share = window.size / math.prod(target.shape)
    if share < 1:
        (warn if share < 0.05 else note)(f"The dates overlap in {window.shape[0]} x {window.shape[1]} pixels only.")
    return before, after, target.crop(window)


def note_resampling(dates: Sequence[Date], target: Grid, method: str) -> None:
    for date in dates:
        moved = [n for n, band in zip(date.names, date.bands) if target.offset_in(band.grid.north_up()) is None]
        if moved:
            which = "" if len(moved) == len(date.bands) else f"{', '.join(moved)} of "
            note(f"Resampled {which}{date.label} ({method}) to the common grid.")


def overlay(field: Field, grid: Grid, target: Grid, name: str) -> Field:
    """Labels or a mask on the images' grid, by nearest neighbour."""
    if not (grid.placed and target.placed):
        offset = None if grid.placed or target.placed else target.offset_in(grid)
        cropped = offset not in (None, (0, 0)) and (grid.shape != target.shape or grid.transform != IDENTITY)
        if not cropped and grid.shape != target.shape:
            raise InputError(
                f"{name} has {grid.shape[0]} x {grid.shape[1]} pixels and the image {target.shape[0]} x "
                f"{target.shape[1]}, and without georeferencing in both they cannot be aligned: "
                "georeference them, or crop them to the same ground."
            )
        if not cropped:
            return field
    if not overlap(target, grid).size:
        raise InputError(f"{name} ({grid.describe()}) does not overlap the image ({target.describe()}).")
    return warp_onto(field, grid, target, "nearest")
