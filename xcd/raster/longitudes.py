"""Bring geometries in degrees into one turn of longitude, cutting those that cross its seam."""

import math
from typing import Any

import numpy as np
import shapely

SNAP = 1e-9
"""Pieces are joined on a grid of this many degrees, so that the rounding in moving them leaves no sliver."""


def full_turn(crs: Any) -> float:
    """Return the length of a circle in the units of a geographic pyproj CRS: 360 degrees, or 400 grads."""
    return round(2 * math.pi / crs.axis_info[0].unit_conversion_factor, 9)


def has_edge_between(shapes: np.ndarray, shortest: float, longest: float = math.inf) -> np.ndarray:
    """Tell for each geometry whether the longitude that one of its edges spans is between two lengths."""
    bounds = shapely.bounds(shapes)
    answer = np.zeros(len(shapes), bool)
    for index in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > shortest):
        for part in _simple_parts(shapes[index]):
            lines = shapely.get_rings(part) if part.geom_type == "Polygon" else [part]
            for line in lines:
                spans = np.abs(np.diff(shapely.get_coordinates(line)[:, 0]))
                answer[index] |= np.any((spans > shortest) & (spans < longest))
    return answer


def into_one_turn(shapes: np.ndarray, west: float, turn: float, wrapping: np.ndarray) -> np.ndarray:
    """Move geometries by a turn, and cut them where need be, so that they lie from ``west`` to ``west + turn``.

    Parameters
    ----------
    shapes
        Geometries whose x is a longitude. Those that lie there already are returned as they are.
    west, turn
        Where the turn starts, and its length.
    wrapping
        For each geometry, whether its edges go the short way round, as from 179 to -179 across the antimeridian.
    """
    east = west + turn
    left, _, right, _ = shapely.bounds(shapes).T
    shift = np.select([(right <= west) & (left < west), (left >= east) & (right > east)], [turn, -turn], 0.0)
    on_the_globe = (left + shift > west - turn) & (right + shift < east + turn)  # else they are not degrees at all
    to_cut = on_the_globe & (wrapping | (left + shift < west) | (right + shift > east))

    moved = shapes.copy()
    for distance in (turn, -turn):
        chosen = (shift == distance) & on_the_globe & ~to_cut
        moved[chosen] = _moved_east(shapes[chosen], distance)
    for index in np.flatnonzero(to_cut):
        pieces = [_cut_part(part, west, turn, wrapping[index]) for part in _simple_parts(shapes[index])]
        moved[index] = shapely.union_all(pieces)
    return moved


def clipped(shape: Any, box: Any) -> Any:
    """Return the part of a geometry within a box, without the lines and points that touching it would leave."""
    dimension = shapely.get_dimensions(shape)
    inside = shapely.intersection(_of_dimension(shapely.make_valid(shape), dimension), box)
    return _of_dimension(inside, dimension)


def _of_dimension(shape: Any, dimension: int) -> Any:
    parts = [part for part in _simple_parts(shape) if shapely.get_dimensions(part) == dimension]
    if not parts:
        return (shapely.Point, shapely.LineString, shapely.Polygon)[dimension]()
    if len(parts) == 1:
        return parts[0]
    return (shapely.multipoints, shapely.multilinestrings, shapely.multipolygons)[dimension](parts)


def _simple_parts(shape: Any) -> list[Any]:
    if not hasattr(shape, "geoms"):
        return [] if shape.is_empty else [shape]
    return [part for member in shape.geoms for part in _simple_parts(member)]


def _moved_east(shapes: Any, distance: float) -> Any:
    return shapely.transform(shapes, lambda points: points + np.array([distance, 0]))


def _cut_part(part: Any, west: float, turn: float, wrapping: bool) -> Any:
    """Cut one point, line or polygon. A polygon's rings are cut apart, since each may wrap on its own."""
    if wrapping and part.geom_type == "Polygon":
        outer, *holes = (_folded(_unwrapped_ring(ring, turn), west, turn) for ring in shapely.get_rings(part))
        return shapely.difference(outer, shapely.union_all(holes))
    if wrapping and part.geom_type != "Point":
        part = shapely.LineString(_unwrapped_points(part, turn))
    return _folded(part, west, turn)


def _unwrapped_points(line: Any, turn: float) -> np.ndarray:
    points = shapely.get_coordinates(line)
    turns = np.round(np.diff(points[:, 0], prepend=points[0, 0]) / turn)
    points[:, 0] -= turn * np.cumsum(turns)
    return points


def _unwrapped_ring(ring: Any, turn: float) -> Any:
    """Return the area within a ring, with continuous longitudes."""
    points = _unwrapped_points(ring, turn)
    first, last = points[[0, -1], 0]
    if abs(last - first) > turn / 2:  # the ring goes round a pole
        pole = math.copysign(turn / 4, points[:, 1].mean())
        points = np.vstack([points, [last, pole], [first, pole]])
    return shapely.Polygon(points)


def _folded(shape: Any, west: float, turn: float) -> Any:
    """Cut a geometry with continuous longitudes at each seam, and move the pieces into one turn."""
    left, bottom, right, top = shape.bounds
    pieces = []
    for turns in range(math.floor((left - west) / turn), math.floor((right - west) / turn) + 1):
        strip = shapely.box(west, bottom - 1, west + turn, top + 1)
        pieces.append(clipped(_moved_east(shape, -turns * turn), strip))
    return shapely.union_all(pieces, grid_size=SNAP)
