"""Region merging across tiles.

A region on a tile's boundary is held, and so whatever would rather merge with it waits too. Those
regions go up with a few rings of their neighbours, and are finished once the tiles are joined.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xcd.engine.checkpoint import Painter, StoredBlock, painter_of
from xcd.engine.field import Field
from xcd.engine.window import Shape, Window
from xcd.kernels import merging
from xcd.kernels.components import flat_zones, grouped
from xcd.kernels.jit import contiguous
from xcd.kernels.merging import AREA, BOX_COLUMNS, FIRST_BAND, LENGTH, PERIMETER
from xcd.segment.regions import id_type, scene_index
from xcd.stats.sample import valid_pixels
from xcd.stitch.boundary import TileBoundary, join_boundaries
from xcd.stitch.reduction import TileReduction, reduce_tiles

RINGS = 6
"""A late merge can make another one cheap, and so on outwards; the chain has died out long before this."""

CONNECTIVITY = 4


@dataclass(frozen=True)
class Regions:
    """A region adjacency graph, in the form of :mod:`xcd.kernels.merging`."""

    rows: np.ndarray
    """Each region's sums."""
    ids: np.ndarray
    edges: np.ndarray
    """Two regions and the length of their common boundary, for each contact."""

    @classmethod
    def of(
        cls, values: np.ndarray, ids: np.ndarray | None, window: Window, shape: Shape
    ) -> tuple[np.ndarray, "Regions"]:
        """Build the graph of a finer segmentation's ``ids``, or else of single pixels.

        Returns each pixel's region, or -1 for no data, and the graph.
        """
        if ids is None:
            first_pixels = np.flatnonzero(valid_pixels(values))
            pixel_regions = np.full(window.shape, -1, np.int32)
            pixel_regions.flat[first_pixels] = np.arange(len(first_pixels))
            region_ids = scene_index(first_pixels, window, shape) + 1
        else:
            pixel_regions, first_pixels = flat_zones(ids, CONNECTIVITY)
            region_ids = ids.flat[first_pixels]
        planes = contiguous(values, np.float32).reshape(-1, *window.shape)
        rows, edges = merging.region_graph(planes, pixel_regions, len(first_pixels), window.top, window.left)
        return pixel_regions, cls(rows, contiguous(region_ids, np.int64), edges)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def areas(self) -> np.ndarray:
        """(region, 1), in pixels."""
        return self.rows[:, AREA : AREA + 1]

    @property
    def band_sums(self) -> np.ndarray:
        """(region, band)."""
        return np.split(self.rows[:, FIRST_BAND:-BOX_COLUMNS], 2, axis=1)[0]

    @property
    def band_squares(self) -> np.ndarray:
        """(region, band): the sums of squares."""
        return np.split(self.rows[:, FIRST_BAND:-BOX_COLUMNS], 2, axis=1)[1]


class Merged(NamedTuple):
    """What merging made of a graph."""

    root: np.ndarray
    """The region that each has become part of."""
    edges: np.ndarray
    """The edges that are left, between roots."""
    costs: np.ndarray
    """What a merge across each of them would cost."""

    @property
    def survivors(self) -> np.ndarray:
        """Whether each region is a root."""
        return self.root == np.arange(len(self.root))


@dataclass(frozen=True)
class Criterion:
    """What makes a merge costly: a weight for each plane's colour, and the weights of shape and compactness."""

    weights: np.ndarray
    shape: float
    compactness: float

    def merge(self, regions: Regions, held: np.ndarray, scale: float) -> Merged:
        """Merge, in place, the regions that are not ``held`` for as long as that costs less than ``scale`` squared."""
        root, edges, costs = merging.merge(
            regions.rows,
            regions.ids,
            held,
            regions.edges,
            contiguous(self.weights, np.float64),
            float(self.shape),
            float(self.compactness),
            float(scale) ** 2,
        )
        return Merged(root, edges, costs)


class _Unfinished(NamedTuple):
    """What a tile, or a group of tiles, hands up: the regions that may still merge, and where they touch others."""

    regions: Regions
    boundary: TileBoundary


class _Membership(NamedTuple):
    """What it keeps until the final ids of those regions come back."""

    region_of: np.ndarray
    """The region of each member, which is a pixel or a region handed up from below; -1 for no data."""
    ids: np.ndarray
    unfinished: np.ndarray
    """The regions that were handed up."""

    def final_ids(self, answer: np.ndarray | None, dtype: str) -> np.ndarray:
        """Return each member's id, given those of the unfinished regions."""
        ids = np.r_[self.ids, 0].astype(dtype)
        if answer is not None:
            ids[self.unfinished] = answer
        return ids[self.region_of]


def _join(parts: list[_Unfinished], scene_width: int) -> tuple[Regions, TileBoundary, np.ndarray]:
    """Join the graphs of neighbouring tiles. Pieces of one finer segment, which share an id, become one again.

    Returns the graph, the tiles' boundaries, and the new number of each of the parts' regions.
    """
    graphs = [part.regions for part in parts]
    sizes = [len(graph) for graph in graphs]
    boundary, first, second = join_boundaries([part.boundary for part in parts], sizes, scene_width, CONNECTIVITY)

    ids, renumbered = np.unique(np.concatenate([graph.ids for graph in graphs]), return_inverse=True)
    renumbered = renumbered.astype(np.int32)
    rows = np.concatenate([graph.rows for graph in graphs])
    rows = grouped(rows, renumbered, len(ids), rows.shape[1] - BOX_COLUMNS)

    edge_lists = [np.column_stack([first, second, np.ones_like(first)])]
    for graph, start in zip(graphs, np.cumsum([0, *sizes])):
        edge_lists.append(graph.edges + np.array([start, start, 0]))
    edges = np.concatenate(edge_lists)
    edges[:, :LENGTH] = renumbered[edges[:, :LENGTH]]
    inner = edges[edges[:, 0] == edges[:, 1]]
    np.subtract.at(rows[:, PERIMETER], inner[:, 0], 2 * inner[:, LENGTH])
    return Regions(rows, ids, contiguous(edges, np.int32)), boundary, renumbered


@dataclass(frozen=True)
class _Merging(TileReduction):
    """Segmentation at one scale, of an image and, if there is one, of a finer segmentation."""

    criterion: Criterion
    scale: float
    dtype: str

    cure = "give a smaller scale, at which the regions of a smooth slope do not all wait for one another"

    def _merge_inside(
        self, regions: Regions, boundary: TileBoundary, members: np.ndarray
    ) -> tuple[_Membership, _Unfinished]:
        """Merge what can be merged without the regions on the boundary, and set apart what is unfinished."""
        unfinished = np.zeros(len(regions), bool)
        unfinished[boundary.node] = True
        merged = self.criterion.merge(regions, unfinished, self.scale)

        edges = merged.edges
        first = edges[:, 0]
        second = edges[:, 1]
        unfinished[edges[merged.costs < self.scale**2, :LENGTH]] = True
        for _ in range(RINGS):
            unfinished[edges[unfinished[first] | unfinished[second], :LENGTH]] = True
        position = np.cumsum(unfinished, dtype=np.int32) - 1
        edges = edges[unfinished[first] & unfinished[second]]
        edges[:, :LENGTH] = position[edges[:, :LENGTH]]
        handed_up = Regions(regions.rows[unfinished], regions.ids[unfinished], edges)

        survivors = merged.survivors
        survivor_number = np.cumsum(survivors, dtype=np.int32) - 1
        region_of = np.r_[survivor_number[merged.root], np.int32(-1)][members]
        membership = _Membership(region_of, regions.ids[survivors], np.flatnonzero(unfinished[survivors]))
        return membership, _Unfinished(handed_up, boundary.renumbered(position))

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[Any, Any]]:
        values, *finer = arrays
        pixel_regions, regions = Regions.of(values, finer[0] if finer else None, window, shape)
        yield self._merge_inside(regions, TileBoundary.of(pixel_regions, window, shape), pixel_regions)

    def combine(self, part: int, window: Window, shape: Shape, borders: list[_Unfinished]) -> tuple[Any, Any]:
        regions, boundaries, renumbered = _join(borders, shape[1])
        outer_boundary = boundaries.facing_out(window, shape).renumbered(renumbered)
        membership, unfinished = self._merge_inside(regions, outer_boundary, renumbered)
        splits = np.cumsum([len(border.regions) for border in borders[:-1]])
        return (membership, splits), unfinished

    def scatter(self, part: int, stored: Any, message: Any) -> list[np.ndarray]:
        membership, splits = stored
        return np.split(membership.final_ids(message, self.dtype), splits)

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        answer = None if block.message is None else block.message[0]
        return painter_of(block.stored[0].final_ids(answer, self.dtype))


def segment_hierarchy(image: Field, criterion: Criterion, scales: Sequence[float]) -> list[Field]:
    """Segment an image at rising scales, each level merging the segments of the one before. Returns their ids."""
    dtype = np.dtype(id_type(image.shape)).name
    levels: list[Field] = []
    for scale in scales:
        finer = levels[-1:]
        levels.append(reduce_tiles("segmenting", _Merging(criterion, float(scale), dtype), [image, *finer], (), dtype))
    return levels
