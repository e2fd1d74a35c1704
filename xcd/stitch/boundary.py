"""The pixels by which a window touches the rest of its scene, and how neighbouring windows meet."""

from dataclasses import dataclass

import numpy as np

from xcd.engine.window import Shape, Window


def _facing_out(rows: np.ndarray, cols: np.ndarray, window: Window, shape: Shape) -> np.ndarray:
    first = ((rows == window.top) & (rows > 0)) | ((cols == window.left) & (cols > 0))
    last_row, last_col = rows == window.bottom - 1, cols == window.right - 1
    return first | (last_row & (window.bottom < shape[0])) | (last_col & (window.right < shape[1]))


@dataclass(frozen=True)
class TileBoundary:
    """Pixels by their flat index in the scene, and the node (a component or a region) that holds each."""

    at: np.ndarray
    node: np.ndarray

    @classmethod
    def of(cls, nodes: np.ndarray, window: Window, shape: Shape) -> "TileBoundary":
        """From each pixel's node, which is -1 for no data."""
        height, width = window.shape
        sides = np.arange(height) * width
        ring = np.unique(np.r_[np.arange(width), sides, sides + width - 1, sides[-1] + np.arange(width)])
        rows, cols = np.divmod(ring, width)
        rim = cls((rows + window.top) * shape[1] + cols + window.left, nodes[rows, cols])
        return rim.facing_out(window, shape)

    def facing_out(self, window: Window, shape: Shape) -> "TileBoundary":
        kept = _facing_out(*np.divmod(self.at, shape[1]), window, shape) & (self.node >= 0)
        return TileBoundary(self.at[kept], self.node[kept])

    def renumbered(self, table: np.ndarray) -> "TileBoundary":
        return TileBoundary(self.at, table[self.node])


def join_boundaries(
    rims: list[TileBoundary], sizes: list[int], width: int, connectivity: int
) -> tuple[TileBoundary, np.ndarray, np.ndarray]:
    """All the rims, with their nodes numbered on, and the nodes on both sides of each contact between them."""
    starts = np.cumsum([0, *sizes[:-1]])
    at = np.concatenate([rim.at for rim in rims])
    order = np.argsort(at)
    at, node = at[order], np.concatenate([rim.node + start for rim, start in zip(rims, starts)])[order]
    owner = np.repeat(np.arange(len(rims)), [len(rim.at) for rim in rims])[order]
    first, second = [], []
    for down, right in ((0, 1), (1, 0), (1, 1), (1, -1))[: connectivity // 2]:
        wanted, col = at + down * width + right, at % width + right
        found = np.minimum(np.searchsorted(at, wanted), len(at) - 1)
        touching = (at[found] == wanted) & (col >= 0) & (col < width) & (owner[found] != owner)
        first.append(node[touching])
        second.append(node[found[touching]])
    return TileBoundary(at, node), np.concatenate(first), np.concatenate(second)
