"""Trace regions window by window, and join the pieces of those that span several windows."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from rasterio.features import shapes
from scipy import ndimage

from xcd.assess.hectares import hectares
from xcd.engine.field import NODATA, Field
from xcd.engine.run import stream_windows
from xcd.engine.window import Window, regular_chunks
from xcd.kernels.components import flat_zones
from xcd.raster.dates import DATE_TYPE, NO_DATE
from xcd.raster.grid import Grid
from xcd.segment.regions import ZONE_AREA, ZONE_ID

NUDGE = 0.25
"""GDAL ignores a transform that does nothing, so outlines are traced this many pixels off and moved back."""

DATE_COLUMNS = ("date", "first_date", "last_date")


@dataclass(frozen=True)
class Regions:
    """The regions to trace, and the layers that are summarised in each.

    Attributes
    ----------
    zones
        Each pixel's region and that region's area, from ``label_zones``.
    values
        The class or segment, which is the same throughout a region.
    strength
        A probability or magnitude to sum.
    dates
        Dates, of which the commonest, the first and the last are taken.
    classes
        Further class maps by name, each with its number of classes, to measure class by class.
    """

    zones: Field
    values: Field
    strength: Field | None = None
    dates: Field | None = None
    classes: dict[str, tuple[Field, int]] = field(default_factory=dict)


def class_column(variable: str, code: int, measure: str) -> str:
    """Name the column that holds a region's ``"pixels"`` or ``"hectares"`` of one class of a variable."""
    return f"sum:{variable}:{code}:{measure}"


def trace(regions: Regions, grid: Grid, emit: Callable[[pd.DataFrame], None], largest: int | None = None) -> None:
    """Call ``emit`` with tables of finished regions, whose outlines are in the scene's pixels.

    The columns are ``id``, ``value``, ``geometry``, ``sum:pixels`` and ``sum:hectares``, and as the regions
    have those layers, ``sum:strength``, the ``DATE_COLUMNS``, and each :func:`class_column`.

    With ``largest``, only regions that may be among that many largest are given, and much faster: ``geometry``
    then only has their bounds, and ``inner_pixel`` is the flat index of one of their pixels.
    """
    layers = {"zones": regions.zones, "values": regions.values, "strength": regions.strength, "dates": regions.dates}
    layers.update({f"class:{name}": classes for name, (classes, _) in regions.classes.items()})
    fields = {name: layer for name, layer in layers.items() if layer is not None}
    class_counts = {name: count for name, (_, count) in regions.classes.items()}
    chunks = regular_chunks(grid.shape)
    assembly = _Assembly(emit)
    settings = list(fields), class_counts, grid, largest
    stream_windows("Tracing", list(fields.values()), chunks, _trace_window, assembly.add, *settings)


def _trace_window(window: Window, *arguments: Any) -> pd.DataFrame:
    """Return a row for each piece of a region in the window."""
    *arrays, layer_names, class_counts, grid, largest = arguments
    layers = dict(zip(layer_names, arrays))
    ids = layers["zones"][ZONE_ID] if largest is None else _largest_only(layers["zones"], largest)
    piece_map, first_pixels = flat_zones(ids, 4)
    inside = piece_map >= 0
    piece = piece_map[inside]
    count = len(first_pixels)
    areas = hectares(grid, window)[inside]

    columns = {
        "id": layers["zones"][ZONE_ID].flat[first_pixels],
        "region_pixels": layers["zones"][ZONE_AREA].flat[first_pixels],
        "value": layers["values"].flat[first_pixels],
        "window": window.top * grid.shape[1] + window.left,
        "sum:pixels": np.bincount(piece, minlength=count),
        "sum:hectares": np.bincount(piece, areas, count),
    }
    if largest is None:
        columns["geometry"] = _outlines(piece_map, count, window)
    else:
        columns.update(_boxes(piece_map, window, grid))
    if "strength" in layers:
        columns["sum:strength"] = np.bincount(piece, layers["strength"][inside], count)
    for variable, class_count in class_counts.items():
        classes = layers[f"class:{variable}"][inside]
        for code in range(min(class_count, NODATA)):
            in_class = classes == code
            columns[class_column(variable, code, "pixels")] = np.bincount(piece[in_class], minlength=count)
            columns[class_column(variable, code, "hectares")] = np.bincount(piece[in_class], areas[in_class], count)
    if "dates" in layers:
        unfinished = columns["sum:pixels"] < columns["region_pixels"]
        columns.update(_date_columns(piece, layers["dates"][inside], unfinished))
    return pd.DataFrame(columns)


def _largest_only(zones: np.ndarray, count: int) -> np.ndarray:
    """Keep the ids of a window's largest regions. The scene's largest are among these in every window they touch."""
    ids = zones[ZONE_ID]
    inside = ids > 0
    distinct, first = np.unique(ids[inside], return_index=True)
    by_size = np.argsort(-zones[ZONE_AREA][inside][first], kind="stable")
    return np.where(np.isin(ids, distinct[by_size[:count]]), ids, 0)


def _boxes(piece_map: np.ndarray, window: Window, grid: Grid) -> dict[str, np.ndarray]:
    """Return each piece's bounds in the scene's pixels, and the middle one of its pixels."""
    extents = ndimage.find_objects(piece_map + 1)
    boxes = np.empty(len(extents), object)
    inner_pixels = np.empty(len(extents), np.int64)
    for piece, (rows, cols) in enumerate(extents):
        box = Window(rows.start, rows.stop, cols.start, cols.stop).moved(window.top, window.left)
        boxes[piece] = shapely.box(box.left, box.top, box.right, box.bottom)
        pixels = np.flatnonzero(piece_map[rows, cols] == piece)
        row, col = divmod(int(pixels[len(pixels) // 2]), box.shape[1])
        inner_pixels[piece] = (box.top + row) * grid.shape[1] + box.left + col
    return {"geometry": boxes, "inner_pixel": inner_pixels}


def _outlines(piece_map: np.ndarray, count: int, window: Window) -> np.ndarray:
    """Return each piece as a polygon in the scene's pixels."""
    outlines = np.empty(count, object)
    if not count:
        return outlines
    corner = Affine.translation(window.left + NUDGE, window.top + NUDGE)
    pieces = []
    rings = []
    rings_per_piece = []
    for shape, piece in shapes(piece_map, piece_map >= 0, 4, corner):
        pieces.append(int(piece))
        rings += shape["coordinates"]
        rings_per_piece.append(len(shape["coordinates"]))

    # Shapely builds all polygons at once many times faster than one by one.
    points = np.array([point for ring in rings for point in ring]) - NUDGE
    ring_of_point = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
    piece_of_ring = np.repeat(np.arange(len(pieces)), rings_per_piece)
    outlines[pieces] = shapely.polygons(shapely.linearrings(points, indices=ring_of_point), indices=piece_of_ring)
    return outlines


def _date_columns(piece: np.ndarray, dates: np.ndarray, unfinished: np.ndarray) -> dict[str, np.ndarray]:
    """Summarise each piece's dates. A piece of a larger region also keeps its pixels by date, to be joined."""
    count = len(unfinished)
    dated = ~np.isnat(dates)
    date_index, distinct = pd.factorize(dates[dated], sort=True)
    pairs, pixels = np.unique(piece[dated].astype(np.int64) * len(distinct) + date_index, return_counts=True)
    pair_piece, pair_date = np.divmod(pairs, max(len(distinct), 1))

    # Each ordering puts the wanted date first among a piece's pairs. Of equally common dates, the earliest wins.
    orderings = {"date": (pair_date, -pixels), "first_date": (pair_date,), "last_date": (-pair_date,)}
    columns = {}
    for name, keys in orderings.items():
        order = np.lexsort((*keys, pair_piece))
        pieces, firsts = np.unique(pair_piece[order], return_index=True)
        columns[name] = np.full(count, NO_DATE)
        columns[name][pieces] = distinct[pair_date[order[firsts]]]

    by_date = np.empty(count, object)
    for index in np.flatnonzero(unfinished):
        start, stop = np.searchsorted(pair_piece, [index, index + 1])
        by_date[index] = Counter(dict(zip(distinct[pair_date[start:stop]], pixels[start:stop].tolist())))
    return {**columns, "pixels_by_date": by_date}


class _Assembly:
    """Hands on each region as soon as all its pieces have come."""

    def __init__(self, emit: Callable[[pd.DataFrame], None]) -> None:
        self.emit = emit
        self.waiting: dict[int, list[dict[Any, Any]]] = {}
        self.pixels_seen: Counter[int] = Counter()

    def add(self, window: Window, pieces: pd.DataFrame) -> None:
        whole = pieces["sum:pixels"] == pieces["region_pixels"]
        joined = []
        for piece in pieces[~whole].to_dict("records"):
            region = piece["id"]
            self.waiting.setdefault(region, []).append(piece)
            self.pixels_seen[region] += piece["sum:pixels"]
            if self.pixels_seen[region] == piece["region_pixels"]:
                joined.append(_joined(self.waiting.pop(region)))
                del self.pixels_seen[region]
        finished = pieces[whole]
        if joined:
            date_types = {name: DATE_TYPE for name in DATE_COLUMNS if name in pieces}
            finished = pd.concat([finished, pd.DataFrame(joined).astype(date_types)])
        self.emit(finished)


def _joined(pieces: list[dict[Any, Any]]) -> dict[Any, Any]:
    """Join a region's pieces, in an order that does not depend on which came first."""
    pieces = sorted(pieces, key=lambda piece: piece["window"])
    region = dict(max(pieces, key=lambda piece: piece["sum:pixels"]))
    for name in region:
        if name.startswith("sum:"):
            region[name] = sum(piece[name] for piece in pieces)
    region["geometry"] = shapely.simplify(shapely.union_all([piece["geometry"] for piece in pieces]), 0)
    if "pixels_by_date" in region:
        by_date: Counter[Any] = Counter()
        for piece in pieces:
            by_date.update(piece["pixels_by_date"])
        dates = sorted(by_date) or [NO_DATE]
        region.update(date=max(dates, key=by_date.__getitem__), first_date=dates[0], last_date=dates[-1])
    return region
