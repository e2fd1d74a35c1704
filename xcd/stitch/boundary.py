"""The pixels by which a window touches the rest of its scene, and how neighbouring windows meet."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from xcd.engine.window import Shape, Window

FORWARD_STEPS = {4: ((0, 1), (1, 0)), 8: ((0, 1), (1, 0), (1, 1), (1, -1))}
"""For each connectivity, the steps (down, right) that reach every pair of neighbours once."""


@dataclass(frozen=True)
class TileBoundary:
    """Pixels on the edge of a window, and what holds each."""

    at: np.ndarray
    """Each pixel's flat index in the scene."""
    node: np.ndarray
    """The component or region that holds it."""

    @classmethod
    def of(cls, nodes: np.ndarray, window: Window, shape: Shape) -> "TileBoundary":
        """Take the boundary from an array of each pixel's node, which is -1 for no data."""
        rows, cols = _edge_pixels(window.shape)
        in_scene = (rows + window.top) * shape[1] + cols + window.left
        return cls(in_scene, nodes[rows, cols]).facing_out(window, shape)

    def facing_out(self, window: Window, shape: Shape) -> "TileBoundary":
        """Keep the valid pixels that lie on a side of ``window`` with more of the scene beyond it."""
        height, width = shape
        rows, cols = np.divmod(self.at, width)
        on_top = (rows == window.top) & (window.top > 0)
        on_left = (cols == window.left) & (window.left > 0)
        on_bottom = (rows == window.bottom - 1) & (window.bottom < height)
        on_right = (cols == window.right - 1) & (window.right < width)
        facing = (on_top | on_left | on_bottom | on_right) & (self.node >= 0)
        return TileBoundary(self.at[facing], self.node[facing])

    def renumbered(self, table: np.ndarray) -> "TileBoundary":
        """Replace each node by its entry in a table."""
        return TileBoundary(self.at, table[self.node])


@lru_cache(maxsize=8)
def _edge_pixels(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """List the row and the column of each pixel on the edge of a tile, in reading order."""
    on_edge = np.ones(shape, bool)
    on_edge[1:-1, 1:-1] = False
    rows, cols = np.nonzero(on_edge)
    return rows, cols


def join_boundaries(
    boundaries: list[TileBoundary], sizes: list[int], width: int, connectivity: int
) -> tuple[TileBoundary, np.ndarray, np.ndarray]:
    """Join the boundaries of neighbouring windows, which have ``sizes`` nodes each, in a scene of some width.

    Returns all their pixels, with the nodes numbered on from one window to the next; and the node on the one and on
    the other side of each contact between two windows.
    """
    first_nodes = np.cumsum([0, *sizes[:-1]])
    at = np.concatenate([boundary.at for boundary in boundaries])
    node = np.concatenate([boundary.node + first for boundary, first in zip(boundaries, first_nodes)])
    window_of = np.repeat(np.arange(len(boundaries)), [len(boundary.at) for boundary in boundaries])
    order = np.argsort(at)
    at = at[order]
    node = node[order]
    window_of = window_of[order]

    one_side = []
    other_side = []
    for down, right in FORWARD_STEPS[connectivity]:
        neighbour_at = at + down * width + right
        neighbour_col = at % width + right
        neighbour = np.minimum(np.searchsorted(at, neighbour_at), len(at) - 1)
        exists = (at[neighbour] == neighbour_at) & (neighbour_col >= 0) & (neighbour_col < width)
        touching = exists & (window_of[neighbour] != window_of)
        one_side.append(node[touching])
        other_side.append(node[neighbour[touching]])
    return TileBoundary(at, node), np.concatenate(one_side), np.concatenate(other_side)
