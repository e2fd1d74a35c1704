"""Component trees merged across tiles: the one mechanism of attribute filters, reconstruction and labelling.

A component is *shared* if it reaches the boundary of its tile, or holds one that does. Only those go up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xcd.engine.checkpoint import Painter, StoredBlock
from xcd.engine.window import Shape, Window
from xcd.kernels import components
from xcd.kernels.components import Tree
from xcd.kernels.jit import contiguous
from xcd.stitch.boundary import TileBoundary, join_boundaries
from xcd.stitch.reduction import TileReduction


@dataclass(frozen=True)
class Border:
    """The shared components of a window. Each holds the sums of what lies in it and in none of the others."""

    tree: Tree
    rim: TileBoundary


class _Combination(NamedTuple):
    """What is stored of some borders that were joined, until the answer for their own border comes."""

    tree: Tree
    shared: np.ndarray
    """The nodes that went further up."""
    merged_into: np.ndarray
    """For each node of the borders, one border after another, its node in the joined tree."""
    first_nodes: np.ndarray
    """Where each border but the first starts in that list."""


class ComponentReduction(TileReduction):
    """A subclass builds a tile's tree, and says what value each component takes once its sums are whole."""

    flat: ClassVar[bool] = False
    """Components are zones of one value, and do not nest."""

    connectivity: int

    def summed(self, part: int) -> int:
        """Say how many of the first columns of the sums add up; of the others, the greatest counts."""
        raise NotImplementedError

    def settled(self, part: int, tree: Tree) -> np.ndarray:
        """Mark the components that keep their level whatever joins them, so that their ancestors need not go up."""
        return np.zeros(len(tree.level), bool)

    def values(self, part: int, tree: Tree, known: np.ndarray, given: Any, wanted: np.ndarray) -> np.ndarray:
        """Compute (layer, node) for the ``wanted`` nodes. The ``known`` ones went up, and were ``given`` theirs."""
        raise NotImplementedError

    def border(self, part: int, tree: Tree, rim: TileBoundary) -> tuple[np.ndarray, Border]:
        """Prune a tree to its shared components. Returns their nodes, and their border."""
        on_boundary = contiguous(rim.node, np.int32)
        shared, new_number, pruned = components.pruned(tree, on_boundary, self.settled(part, tree), self.summed(part))
        return shared, Border(pruned, rim.renumbered(new_number))

    def combine(self, part: int, window: Window, shape: Shape, borders: list[Border]) -> tuple[Any, Border]:
        """Build one tree from a graph of the borders' nodes, linked to their parents and across the seams."""
        trees = [border.tree for border in borders]
        sizes = [len(tree.level) for tree in trees]
        first_nodes = np.cumsum([0, *sizes[:-1]])
        level = np.concatenate([tree.level for tree in trees])
        sums = np.concatenate([tree.sums for tree in trees])
        parents = [np.where(tree.parent < 0, -1, tree.parent + first) for tree, first in zip(trees, first_nodes)]
        parent = np.concatenate(parents)

        boundaries = [border.rim for border in borders]
        boundary, one_side, other_side = join_boundaries(boundaries, sizes, shape[1], self.connectivity)
        if self.flat:
            same_value = level[one_side] == level[other_side]
            one_side = one_side[same_value]
            other_side = other_side[same_value]
        children = np.flatnonzero(parent >= 0)
        edge_starts = np.concatenate([one_side, children])
        edge_ends = np.concatenate([other_side, parent[children]])
        merged_into, tree = components.graph_tree(level, sums, self.summed(part), edge_starts, edge_ends)

        shared, border = self.border(part, tree, boundary.facing_out(window, shape).renumbered(merged_into))
        return _Combination(tree, shared, merged_into, first_nodes[1:]), border

    def scatter(self, part: int, stored: _Combination, message: Any) -> list[np.ndarray]:
        values = self.values(part, stored.tree, stored.shared, message, stored.merged_into)
        return np.split(values, stored.first_nodes, axis=1)


class ZoneReduction(ComponentReduction):
    """Connected zones of one value, each painted with what :meth:`describe` makes of its sums.

    For each part, ``chunk`` stores each pixel's zone, every zone's description, and the zones that went up.
    """

    flat = True

    def describe(self, sums: np.ndarray) -> np.ndarray:
        """Turn each zone's sums into its description, as (layer, zone)."""
        raise NotImplementedError

    def zone_border(
        self, zones: np.ndarray, ids: np.ndarray, window: Window, shape: Shape
    ) -> tuple[np.ndarray, Callable[[np.ndarray], Border]]:
        """Find the shared zones, and return a function from their sums to the border. ``ids`` is each zone's value."""
        boundary = TileBoundary.of(zones, window, shape)
        shared, new_number = np.unique(boundary.node, return_inverse=True)
        no_parents = np.full(len(shared), -1, np.int32)
        level = ids[shared].astype(np.float64)

        def border(sums: np.ndarray) -> Border:
            return Border(Tree(no_parents, level, sums), TileBoundary(boundary.at, new_number))

        return shared, border

    def values(self, part: int, tree: Tree, known: np.ndarray, given: Any, wanted: np.ndarray) -> np.ndarray:
        descriptions = self.describe(tree.sums)
        if given is not None:
            descriptions[:, known] = given
        return descriptions[:, wanted]

    def tables(self, block: StoredBlock) -> list[tuple[np.ndarray, np.ndarray]]:
        """Unpack each part's zones, and their descriptions with a last column for no data."""
        tables = []
        for part in range(len(block.stored)):
            zones, descriptions, shared = block.stored[part]
            if block.message is not None:
                descriptions[:, shared] = block.message[part]
            no_data = np.nan if descriptions.dtype.kind == "f" else 0
            last_column = np.full((len(descriptions), 1), no_data, descriptions.dtype)
            tables.append((zones, np.hstack([descriptions, last_column])))
        return tables

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        tables = self.tables(block)
        tile = Window.of(place.shape)

        def paint(window: Window) -> np.ndarray:
            inside = window.within(tile)
            return np.concatenate([descriptions.take(zones[inside], axis=1) for zones, descriptions in tables])

        return paint
