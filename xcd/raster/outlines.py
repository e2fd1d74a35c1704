"""Reproject geometries to a grid's pixels, and to WGS 84.

An edge is straight in its own CRS and curved in another, so long edges are divided before their vertices are moved.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import shapely

from xcd.errors import InputError, note
from xcd.raster.grid import Grid, apply_transform
from xcd.raster.longitudes import clipped, full_turn, has_edge_between, into_one_turn

EDGE_PIXELS = 16
"""The longest edge that is reprojected as a straight line, in pixels. It then strays by a small part of a pixel."""

EDGE_METRES = 500
"""The same for WGS 84, where no pixel gives the scale. Such an edge strays by about a centimetre."""

LATTICE = 33
"""Points a side at which a grid is projected to find its footprint."""

MARGIN_DEGREES = 10
"""Geometries are kept as far around a grid as it is wide, but no further than this."""


@dataclass(frozen=True)
class _Footprint:
    """Where a grid lies in another CRS."""

    left: float
    bottom: float
    right: float
    top: float
    pixel_size: float

    def box(self) -> Any:
        return shapely.box(self.left, self.bottom, self.right, self.top)


def outlines_in_pixels(shapes: Any, crs: Any, grid: Grid, name: str) -> np.ndarray:
    """Return geometries in the pixels of a grid: x is the column and y the row.

    Parameters
    ----------
    shapes
        Shapely geometries. Of those that are reprojected, what lies far from the grid is cut off.
    crs
        Their pyproj CRS, or None if it is the grid's.
    grid
        The image's grid.
    name
        What to call the geometries in messages.
    """
    shapes = np.asarray(shapes, object)
    if grid.crs is not None:
        target = pyproj.CRS.from_wkt(grid.crs.to_wkt())
        if crs is not None and not crs.equals(target, ignore_axis_order=True):
            shapes = _reprojected(shapes, crs, target, grid, name)
        elif target.is_geographic:
            footprint = _footprint(*_lattice(grid), grid)
            shapes = _at_longitudes_of(shapes, footprint, full_turn(target), name)
    to_pixels = ~grid.transform
    return shapely.transform(shapes, lambda points: np.column_stack(apply_transform(to_pixels, *points.T)))


def _reprojected(shapes: np.ndarray, source: Any, target: Any, grid: Grid, name: str) -> np.ndarray:
    transformer, footprint = _way_to_grid(source, target, grid, name)
    if footprint is None:
        shapes = _divided_by_own_size(shapes)
    else:
        if source.is_geographic:
            shapes = _at_longitudes_of(shapes, footprint, full_turn(source), name)
        shapes = _within(shapes, _surroundings(footprint, source))
        shapes = _divided(shapes, EDGE_PIXELS * footprint.pixel_size)
    shapes = _without_unprojected(_transformed(shapes, transformer), name)

    if target.is_geographic:
        turn = full_turn(target)
        centre, _ = grid.transform @ (grid.shape[1] / 2, grid.shape[0] / 2)
        west = centre - turn / 2
        shapes = into_one_turn(shapes, west, turn, has_edge_between(shapes, turn / 2))
    return shapes


def _way_to_grid(source: Any, target: Any, grid: Grid, name: str) -> tuple[Any, _Footprint | None]:
    """Return the transformer to a grid's CRS, and the grid's footprint in the source CRS.

    A world-wide grid has no footprint in a local projection.
    """
    try:
        wrapping = pyproj.Transformer.from_crs(source, target, always_xy=True)
        # With force_over, longitudes run on past 180 degrees, as a grid's own may.
        running_on = pyproj.Transformer.from_crs(source, target, always_xy=True, force_over=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{name} is in {source.name} and the image in {target.name}, and there is no transformation between "
            "them: draw it in the image's CRS."
        ) from None

    if source.is_geographic:
        longitudes, latitudes = running_on.transform(*_lattice(grid), direction="INVERSE")
        return running_on, _geographic_footprint(longitudes, latitudes, grid, running_on, full_turn(source))
    for transformer in (wrapping, running_on):
        x, y = transformer.transform(*_lattice(grid), direction="INVERSE")
        if _comes_back(transformer.transform(x, y), grid, target):
            return transformer, _footprint(x, y, grid)
    return wrapping, None


def _transformed(shapes: np.ndarray, transformer: Any) -> np.ndarray:
    return shapely.transform(shapes, lambda points: np.column_stack(transformer.transform(*points.T)))


def _lattice(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the map coordinates of points that are spread over a grid, its corners included."""
    rows, cols = grid.shape
    return apply_transform(grid.transform, *np.meshgrid(np.linspace(0, cols, LATTICE), np.linspace(0, rows, LATTICE)))


def _comes_back(returned: tuple[np.ndarray, np.ndarray], grid: Grid, crs: Any) -> bool:
    """Tell whether the lattice is where it was, after a trip to another CRS and back."""
    if not np.isfinite(returned).all():
        return False
    x, y = _lattice(grid)
    error_x = returned[0] - x
    if crs.is_geographic:
        error_x -= full_turn(crs) * np.round(error_x / full_turn(crs))
    return bool(np.hypot(error_x, returned[1] - y).max() < 0.01 * np.hypot(np.ptp(x), np.ptp(y)))


def _footprint(x: np.ndarray, y: np.ndarray, grid: Grid) -> _Footprint:
    """Return the box around a grid's lattice in some CRS. Points that have no place there are NaN."""
    sizes = []
    for axis, pixels in enumerate(grid.shape):
        steps = np.hypot(np.diff(x, axis=axis), np.diff(y, axis=axis))
        sizes.append(np.nanquantile(steps, 0.1) * (LATTICE - 1) / pixels)  # a small one, where they vary
    return _Footprint(np.nanmin(x), np.nanmin(y), np.nanmax(x), np.nanmax(y), min(sizes))


def _geographic_footprint(
    longitudes: np.ndarray, latitudes: np.ndarray, grid: Grid, transformer: Any, turn: float
) -> _Footprint | None:
    """Return a grid's footprint in degrees, unbroken at the antimeridian, and up to any pole that it holds."""
    placed = np.isfinite(longitudes) & np.isfinite(latitudes)
    if not (placed[1:, 1:] & placed[:-1, 1:] & placed[1:, :-1]).any():
        return None
    longitudes = np.where(placed, longitudes, np.nan)
    latitudes = np.where(placed, latitudes, np.nan)
    continuous = longitudes - turn * np.round((longitudes - longitudes[placed][0]) / turn)
    if np.ptp(continuous[placed]) < turn / 2 < np.ptp(longitudes[placed]):
        longitudes = continuous
    footprint = _footprint(longitudes, latitudes, grid)

    south = footprint.bottom
    north = footprint.top
    for pole in (-turn / 4, turn / 4):
        x, y = transformer.transform(footprint.left, pole)
        if np.isfinite([x, y]).all():
            col, row = apply_transform(~grid.transform, x, y)
            if 0 < col < grid.shape[1] and 0 < row < grid.shape[0]:
                south = min(south, pole)
                north = max(north, pole)
    return _Footprint(footprint.left, south, footprint.right, north, footprint.pixel_size)


def _surroundings(footprint: _Footprint, crs: Any) -> Any:
    """Return the box within which geometries are kept. Far from a grid, its projection may mean nothing."""
    margin_x = footprint.right - footprint.left
    margin_y = footprint.top - footprint.bottom
    pole = np.inf
    if crs.is_geographic:
        pole = full_turn(crs) / 4
        margin_x = min(margin_x, MARGIN_DEGREES) if margin_x < 2 * pole else 2 * pole
        margin_y = min(margin_y, MARGIN_DEGREES)
    bottom = max(footprint.bottom - margin_y, -pole)
    top = min(footprint.top + margin_y, pole)
    return shapely.box(footprint.left - margin_x, bottom, footprint.right + margin_x, top)


def _at_longitudes_of(shapes: np.ndarray, footprint: _Footprint, turn: float, name: str) -> np.ndarray:
    """Move geometries to the grid's convention of longitude, be it -180 to 180, 0 to 360 or across 180."""
    if footprint.right - footprint.left > 1.1 * turn:
        return shapes  # whatever the CRS says, these are not degrees
    west = (footprint.left + footprint.right - turn) / 2

    # By the standards, an edge from 179 to -179 goes the long way round. People who draw a box across the
    # antimeridian mean the short way, so that is taken where it leads to the image and the shape is not world-wide.
    _, bottom, _, top = shapely.bounds(shapes).T
    wrapping = has_edge_between(shapes, turn * 5 / 6, turn) & (top - bottom < turn / 6)
    wrapping &= footprint.right - footprint.left < turn / 2
    if wrapping.any():
        short_way = into_one_turn(shapes[wrapping], west, turn, wrapping[wrapping])
        wrapping[wrapping.copy()] = shapely.intersects(short_way, footprint.box())
    if wrapping.any():
        note(f"{name} has edges across the seam of its longitudes; they are taken to go the short way round.")
    return into_one_turn(shapes, west, turn, wrapping)


def _within(shapes: np.ndarray, box: Any) -> np.ndarray:
    """Cut lines and polygons to a box. Those outside it become empty, and keep their place."""
    left, bottom, right, top = shapely.bounds(shapes).T
    box_left, box_bottom, box_right, box_top = box.bounds
    inside = (left >= box_left) & (bottom >= box_bottom) & (right <= box_right) & (top <= box_top)
    outside = (left > box_right) | (bottom > box_top) | (right < box_left) | (top < box_bottom)
    dimensions = shapely.get_dimensions(shapes)

    kept = shapes.copy()
    kept[outside & (dimensions == 1)] = shapely.LineString()
    kept[outside & (dimensions == 2)] = shapely.Polygon()
    for index in np.flatnonzero(~inside & ~outside & (dimensions > 0)):
        kept[index] = clipped(shapes[index], box)
    return kept


def _divided(shapes: np.ndarray, longest: Any) -> np.ndarray:
    """Divide edges that are longer than ``longest``, which is one length or one for each geometry."""
    longest = np.broadcast_to(longest, shapes.shape)
    chosen = (shapely.length(shapes) > longest) & (longest > 0)
    invalid = chosen & ~shapely.is_valid(shapes)  # dividing would drop half of a ring that crosses itself
    divided = shapes.copy()
    for index in np.flatnonzero(invalid):
        divided[index] = clipped(shapes[index], shapes[index].envelope)
    divided[chosen] = shapely.segmentize(divided[chosen], longest[chosen])
    return divided


def _divided_by_own_size(shapes: np.ndarray) -> np.ndarray:
    return _divided(shapes, shapely.length(shapes) / 256)


def _without_unprojected(shapes: np.ndarray, name: str) -> np.ndarray:
    """Empty the geometries that a projection cannot show, such as those on the far side of the Earth."""
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    lost = np.bincount(owners[~np.isfinite(points).all(axis=1)], minlength=len(shapes))
    dimensions = shapely.get_dimensions(shapes)
    if np.any((lost > 0) & (lost < shapely.get_num_coordinates(shapes)) & (dimensions > 0)):
        raise InputError(f"{name} reaches beyond where the image's CRS is defined: clip it to the image first.")
    kept = shapes.copy()
    kept[(lost > 0) & (dimensions == 1)] = shapely.LineString()
    kept[(lost > 0) & (dimensions == 2)] = shapely.Polygon()
    return kept


def wgs84_transformer(crs: Any) -> Any:
    """Return the transformer from a pyproj CRS to WGS 84, or None if the CRS is not tied to the Earth."""
    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        return None


def outlines_in_wgs84(shapes: Any, crs: Any) -> np.ndarray:
    """Return geometries in longitude and latitude, from -180 to 180, and cut where they cross the antimeridian."""
    shapes = np.asarray(shapes, object)
    if crs.is_geographic:
        longest = full_turn(crs) / 360 if not crs.is_derived else full_turn(crs) / 36_000
    else:
        longest = EDGE_METRES / crs.axis_info[0].unit_conversion_factor
    longest = np.maximum(longest, shapely.length(shapes) / 100_000)
    shapes = _transformed(_divided(shapes, longest), wgs84_transformer(crs))
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError("Part of the map has no longitude and latitude, which GeoJSON needs: write a .gpkg instead.")
    return into_one_turn(shapes, -180, 360, has_edge_between(shapes, 180))
