"""Component trees merged across tiles: the one mechanism of attribute filters, reconstruction and labelling."""

from dataclasses import dataclass
from typing import Any, ClassVar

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
    """The components that reach a rim. Each holds the sums of what lies in it and in none of the others."""

    tree: Tree
    rim: TileBoundary


class ComponentReduction(TileReduction):
    """A subclass builds a tile's tree, and says what value each component takes once its sums are whole."""

    flat: ClassVar[bool] = False
    """Components are zones of one value, and do not nest."""

    connectivity: int

    def summed(self, part: int) -> int:
        """How many of the first columns add up; of the others, the greatest counts."""
        raise NotImplementedError

    def settled(self, part: int, tree: Tree) -> np.ndarray:
        """The components that keep their level whatever else joins them, so that their ancestors need not go up."""
        return np.zeros(len(tree.level), bool)

    def values(self, part: int, tree: Tree, known: np.ndarray, given: Any, wanted: np.ndarray) -> np.ndarray:
        """(layer, node) for the ``wanted`` nodes, where those that went up have been ``given`` theirs."""
        raise NotImplementedError

    def border(self, part: int, tree: Tree, rim: TileBoundary) -> tuple[np.ndarray, Border]:
        """The nodes that go up, and their border."""
        nodes = contiguous(rim.node, np.int32)
        known, place, own = components.pruned(tree, nodes, self.settled(part, tree), self.summed(part))
        return known, Border(own, rim.renumbered(place))

    def combine(self, part: int, window: Window, shape: Shape, borders: list[Border]) -> tuple[Any, Border]:
        trees, sizes = [border.tree for border in borders], [len(border.tree.level) for border in borders]
        rim, first, second = join_boundaries([border.rim for border in borders], sizes, shape[1], self.connectivity)
        starts, level = np.cumsum([0, *sizes]), np.concatenate([tree.level for tree in trees])
        parent = np.concatenate([np.where(t.parent < 0, -1, t.parent + start) for t, start in zip(trees, starts)])
        if self.flat:
            first, second = first[same := level[first] == level[second]], second[same]
        ends = np.r_[first, np.flatnonzero(parent >= 0)], np.r_[second, parent[parent >= 0]]
        sums = np.concatenate([tree.sums for tree in trees])
        node, tree = components.graph_tree(level, sums, self.summed(part), *ends)
        known, border = self.border(part, tree, rim.facing_out(window, shape).renumbered(node))
        return (tree, known, node, starts[1:-1]), border

    def scatter(self, part: int, kept: Any, message: Any) -> list[np.ndarray]:
        tree, known, node, starts = kept
        return np.split(self.values(part, tree, known, message, node), starts, axis=1)


class ZoneReduction(ComponentReduction):
    """Connected zones of one value, each painted with what :meth:`describe` makes of its sums.

    For each part, ``chunk`` keeps each pixel's zone, every zone's description, and the zones that went up.
    """

    flat = True

    def describe(self, sums: np.ndarray) -> np.ndarray:
        """(layer, zone)."""
        raise NotImplementedError

    def zone_border(self, zones: np.ndarray, ids: np.ndarray, window: Window, shape: Shape) -> tuple[np.ndarray, Any]:
        """The zones on the rim, and a function from their sums to the border. ``ids`` is each zone's value."""
        rim = TileBoundary.of(zones, window, shape)
        known, place = np.unique(rim.node, return_inverse=True)
        roots, level = np.full(len(known), -1, np.int32), ids[known].astype(np.float64)
        return known, lambda sums: Border(Tree(roots, level, sums), TileBoundary(rim.at, place))

    def values(self, part: int, tree: Tree, known: np.ndarray, given: Any, wanted: np.ndarray) -> np.ndarray:
        described = self.describe(tree.sums)
        if given is not None:
            described[:, known] = given
        return described[:, wanted]

    def tables(self, block: StoredBlock) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each part's zones, and their descriptions with a last column for no data."""
        found = []
        for part in range(len(block.stored)):
            zones, described, known = block.stored[part]
            if block.message is not None:
                described[:, known] = block.message[part]
            nothing = np.full((len(described), 1), np.nan if described.dtype.kind == "f" else 0, described.dtype)
            found.append((zones, np.hstack([described, nothing])))
        return found

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        tables, whole = self.tables(block), Window.of(place.shape)
        return lambda window: np.concatenate([own.take(zones[window.within(whole)], axis=1) for zones, own in tables])
