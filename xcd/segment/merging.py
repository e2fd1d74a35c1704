"""Region merging across tiles.

A region on a tile's rim is held, and so whatever would rather merge with it waits too. Those
regions go up with a few rings of their neighbours, and are finished once the tiles are joined.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd.engine.checkpoint import Painter, StoredBlock, painter_of
from xcd.engine.field import Field
from xcd.engine.window import Shape, Window
from xcd.kernels import merging
from xcd.kernels.components import flat_zones, grouped
from xcd.kernels.jit import contiguous
from xcd.segment.regions import id_type, scene_index
from xcd.stats.sample import valid_pixels
from xcd.stitch.boundary import TileBoundary, join_boundaries
from xcd.stitch.reduction import TileReduction, reduce_tiles

RINGS = 6
"""A late merge can make another one cheap, and so on outwards; the chain has died out long before this."""


@dataclass(frozen=True)
class Criterion:
    """What makes a merge costly, with a weight for each plane."""

    weights: np.ndarray
    shape: float
    compactness: float

    def merge(self, regions: "Regions", held: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        settings = (contiguous(self.weights, np.float64), float(self.shape), float(self.compactness), float(scale) ** 2)
        return merging.merge(regions.rows, regions.ids, held, regions.edges, *settings)


@dataclass(frozen=True)
class Regions:
    """A graph of regions, in the kernel's form."""

    rows: np.ndarray
    ids: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, ids: np.ndarray | None, window: Window, shape: Shape
    ) -> tuple[np.ndarray, "Regions"]:
        """Each pixel's region, and their graph: from a finer segmentation, or else from single pixels."""
        if ids is None:
            first = np.flatnonzero(valid_pixels(values))
            numbers, own = np.full(window.shape, -1, np.int32), scene_index(first, window, shape) + 1
            numbers.flat[first] = np.arange(len(first))
        else:
            numbers, first = flat_zones(ids, 4)
            own = ids.flat[first]
        planes = contiguous(values, np.float32).reshape(-1, *window.shape)
        rows, edges = merging.region_graph(planes, numbers, len(first), window.top, window.left)
        return numbers, cls(rows, contiguous(own, np.int64), edges)


@dataclass(frozen=True)
class _Merging(TileReduction):
    criterion: Criterion
    scale: float
    dtype: str

    def _advance(self, regions: Regions, rim: TileBoundary, members: np.ndarray) -> tuple[Any, Any]:
        """Merge what can be. Keep each member's region and its id; hand up what is unfinished."""
        waiting = np.zeros(len(regions.ids), bool)
        waiting[rim.node] = True
        root, edges, cost = self.criterion.merge(regions, waiting, self.scale)
        waiting[edges[cost < self.scale**2, :2]] = True
        first, second = edges[:, 0], edges[:, 1]
        for _ in range(RINGS):
            waiting[edges[waiting[first] | waiting[second], :2]] = True
        edges, place = edges[waiting[first] & waiting[second]], np.cumsum(waiting, dtype=np.int32) - 1
        edges[:, :2] = place[edges[:, :2]]
        border = Regions(regions.rows[waiting], regions.ids[waiting], edges), rim.renumbered(place)
        leads = root == np.arange(len(root))
        number = np.r_[(np.cumsum(leads, dtype=np.int32) - 1)[root], np.int32(-1)]
        return (number[members], regions.ids[leads], np.flatnonzero(waiting[leads])), border

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[Any, Any]]:
        numbers, regions = Regions.of(arrays[0], arrays[1] if len(arrays) > 1 else None, window, shape)
        yield self._advance(regions, TileBoundary.of(numbers, window, shape), numbers)

    def combine(self, part: int, window: Window, shape: Shape, borders: list[Any]) -> tuple[Any, Any]:
        graphs = [regions for regions, _ in borders]
        sizes = [len(own.ids) for own in graphs]
        rim, first, second = join_boundaries([rim for _, rim in borders], sizes, shape[1], 4)
        starts = np.cumsum([0, *sizes])
        ids, same = np.unique(np.concatenate([own.ids for own in graphs]), return_inverse=True)
        same, rows = same.astype(np.int32), np.concatenate([own.rows for own in graphs])
        rows = grouped(rows, same, len(ids), rows.shape[1] - 4)  # the pieces of a finer segment become one again
        contacts = np.column_stack([first, second, np.ones_like(first)])
        edges = np.concatenate([contacts, *(own.edges + np.array([s, s, 0]) for own, s in zip(graphs, starts))])
        edges[:, :2] = same[edges[:, :2]]
        inner = edges[edges[:, 0] == edges[:, 1]]
        np.subtract.at(rows[:, 1], inner[:, 0], 2 * inner[:, 2])
        regions = Regions(rows, ids, contiguous(edges, np.int32))
        kept, border = self._advance(regions, rim.facing_out(window, shape).renumbered(same), same)
        return (kept, starts[1:-1]), border

    def _ids(self, kept: Any, message: Any) -> np.ndarray:
        members, ids, waiting = kept
        ids = np.r_[ids, 0].astype(self.dtype)
        if message is not None:
            ids[waiting] = message
        return ids[members]

    def scatter(self, part: int, kept: Any, message: Any) -> list[np.ndarray]:
        return np.split(self._ids(kept[0], message), kept[1])

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        return painter_of(self._ids(block.stored[0], block.message and block.message[0]))


def segment_hierarchy(image: Field, criterion: Criterion, scales: Sequence[float]) -> list[Field]:
    """The segment ids at each of some rising scales, each made of the segments before it."""
    levels: list[Field] = []
    for scale in scales:
        sweep = _Merging(criterion, float(scale), np.dtype(id_type(image.shape)).name)
        levels.append(reduce_tiles("segmenting", sweep, [image, *levels[-1:]], (), sweep.dtype))
    return levels
