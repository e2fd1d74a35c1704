"""The area on the ground of each pixel."""

import numpy as np

from xcd.engine.window import Window
from xcd.raster.grid import Grid

SQUARE_METRES = 1e4
"""In a hectare."""

NOMINAL_TOLERANCE = 0.01
"""Where a projection keeps areas as well as this, as a UTM zone does, its nominal area is used, as in a GIS."""

KNOT_PIXELS = 64
KNOT_METRES = 1e4
"""Elsewhere the area is exact at knots that are at most this many pixels and metres apart, and linear between."""


def hectares(grid: Grid, window: Window) -> np.ndarray:
    """Return the area of each pixel of a window. It is NaN where :func:`why_no_hectares` gives a reason."""
    probes = _probe_areas(grid)
    if probes is None or grid.crs is None:
        return np.broadcast_to(np.nan, window.shape)
    if grid.crs.is_projected:
        nominal = abs(grid.transform.determinant) * grid.crs.linear_units_factor[1] ** 2
        if np.all(np.abs(probes / nominal - 1) < NOMINAL_TOLERANCE):
            return np.broadcast_to(nominal / SQUARE_METRES, window.shape)

    largest = probes[np.isfinite(probes)].max(initial=0)
    step = int(np.clip(KNOT_METRES / np.sqrt(largest), 1, KNOT_PIXELS)) if largest else KNOT_PIXELS
    areas = _interpolated_areas(grid, window, step)
    rows, cols = np.nonzero(np.isnan(areas))
    if len(rows):  # beside the edge of the globe, a pixel may have an area while its knots have none
        areas[rows, cols] = _pixel_areas(grid, cols + window.left, rows + window.top)
    return areas / SQUARE_METRES


def why_no_hectares(grid: Grid) -> str:
    """Say why some or all of a grid's pixels have no area, and what to do."""
    reason = grid.why_no_areas()
    if reason is not None:
        return f"Areas are in pixels only, since {reason}."
    return (
        f"Some pixels lie off the globe in the map's CRS ({grid.describe()}), so their classes have no hectares: "
        "check that the CRS is the right one, or mask those pixels."
    )


def _probe_areas(grid: Grid) -> np.ndarray | None:
    """Measure the pixels at a grid's corners, at the middle of its edges, and at its centre."""
    height, width = grid.shape
    with np.errstate(invalid="ignore"):
        return grid.pixel_areas(*np.meshgrid([0, width / 2, width - 1], [0, height / 2, height - 1]))


def _pixel_areas(grid: Grid, cols: np.ndarray, rows: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        areas = grid.pixel_areas(cols, rows)
    assert areas is not None
    return np.where(np.isfinite(areas), areas, np.nan)


def _interpolated_areas(grid: Grid, window: Window, step: int) -> np.ndarray:
    """Interpolate square metres between knots that are anchored to the scene, so that the window does not show."""
    height, width = grid.shape
    outer = window.rounded_out(step)
    knot_rows = np.minimum(np.arange(outer.top, outer.bottom + 1, step), height - 1)
    knot_cols = np.minimum(np.arange(outer.left, outer.right + 1, step), width - 1)
    at_knots = _pixel_areas(grid, *np.meshgrid(knot_cols, knot_rows))
    in_rows = _interpolate(at_knots, knot_rows, np.arange(window.top, window.bottom), step)
    return _interpolate(in_rows.T, knot_cols, np.arange(window.left, window.right), step).T


def _interpolate(values: np.ndarray, knots: np.ndarray, positions: np.ndarray, step: int) -> np.ndarray:
    """Interpolate linearly along the first axis."""
    below = positions // step - positions[0] // step
    spacing = np.maximum(knots[below + 1] - knots[below], 1)
    share = ((positions - knots[below]) / spacing)[:, None]
    return values[below] * (1 - share) + values[below + 1] * share
