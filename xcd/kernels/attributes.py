"""Attributes of the components of a max-tree, and the images that filtering by them leaves."""

import numpy as np

from xcd.kernels.components import accumulate, ancestry
from xcd.kernels.jit import contiguous, kernel

ATTRIBUTES = ("area", "diagonal", "inertia", "std")
INCREASING = 2
"""The first attributes never fall as a component grows."""

SUMMED = 6
"""Columns: pixels; sums of y, x, y² + x², value and value²; then -top, bottom, -left and right."""


@kernel
def component_sums(nodes: np.ndarray, parent: np.ndarray, level: np.ndarray, top: int, left: int) -> np.ndarray:
    sums = np.zeros((len(parent), 10))
    for node in range(len(parent)):
        sums[node, 6] = sums[node, 8] = -np.inf
    for i in range(nodes.shape[0]):
        y = np.float64(top + i)
        for j in range(nodes.shape[1]):
            if nodes[i, j] >= 0:
                n, x = np.uint32(nodes[i, j]), np.float64(left + j)
                sums[n, 0] += 1
                sums[n, 1] += y
                sums[n, 2] += x
                sums[n, 3] += y * y + x * x
                sums[n, 6], sums[n, 7] = max(sums[n, 6], -y), y
                sums[n, 8], sums[n, 9] = max(sums[n, 8], -x), max(sums[n, 9], x)
    for node in range(len(parent)):
        sums[node, 4], sums[node, 5] = sums[node, 0] * level[node], sums[node, 0] * level[node] ** 2
    accumulate(parent, sums, SUMMED)
    return sums


@kernel
def attributes(sums: np.ndarray) -> np.ndarray:
    """(attribute, node). Whole numbers are divided once, so that a tie with a threshold is one anywhere."""
    out = np.empty((4, len(sums)))
    for node in range(len(sums)):
        own = sums[node]
        n = own[0]
        out[0, node] = n
        out[1, node] = np.sqrt((own[6] + own[7] + 1) ** 2 + (own[8] + own[9] + 1) ** 2)
        out[2, node] = (n * own[3] - own[1] * own[1] - own[2] * own[2]) / (n * n * n)
        out[3, node] = np.sqrt(max(n * own[5] - own[4] * own[4], 0.0)) / n
    return out


@kernel
def _paint(
    parent: np.ndarray,
    level: np.ndarray,
    measured: np.ndarray,
    filters: np.ndarray,
    given: np.ndarray,
    pixels: np.ndarray,
    out: np.ndarray,
    sign: np.float32,
) -> None:
    """Nodes are no data, then those with given values, then the others, each after its parent."""
    start, values = 1 + given.shape[1], np.full(len(parent), np.nan, np.float32)
    for layer in range(len(filters)):
        plane, own, least = out[int(filters[layer, 0])], measured[int(filters[layer, 1])], filters[layer, 2]
        values[1:start] = given[layer]
        if filters[layer, 3]:
            for n in range(np.uint64(start), np.uint64(len(parent))):
                up = parent[n]
                raised = level[n] - (level[up] - values[up] if up else np.float32(0))
                values[n] = raised if own[n] >= least else values[up]
        else:
            for n in range(np.uint64(start), np.uint64(len(parent))):
                values[n] = level[n]
                values[n] = values[n if own[n] >= least else np.uint64(parent[n])]
        for i in range(len(pixels)):
            row, nodes = plane[i], pixels[i]
            for j in range(len(nodes)):
                row[j] = sign * values[nodes[j]]


def paint(
    parent: np.ndarray,
    level: np.ndarray,
    measured: np.ndarray,
    known: np.ndarray,
    given: np.ndarray,
    nodes: np.ndarray,
    filters: np.ndarray,
    out: np.ndarray,
    sign: int = 1,
) -> None:
    """Write the filtered value of each of ``nodes``, visiting only their ancestry.

    A row of ``filters`` is a plane of ``out``, an attribute, its threshold, and whether a removed
    component lowers those inside it. The ``known`` nodes take their values from ``given``.
    """
    nodes, is_known = contiguous(nodes, np.int32), np.zeros(len(parent), bool)
    is_known[known] = True
    needed = ancestry(parent, nodes.ravel(), is_known)
    order = np.r_[known[needed[known]], np.flatnonzero(needed & ~is_known)[::-1]]
    place = np.zeros(len(parent) + 1, np.uint32)
    place[order] = np.arange(1, len(order) + 1)
    up, own = np.r_[np.uint32(0), place[parent[order]]], np.empty((len(measured), len(order) + 1))
    for attribute in np.unique(filters[:, 1]).astype(int):
        own[attribute, 1:] = measured[attribute].take(order)
    own[:, np.flatnonzero(up == 0)] = np.inf  # a root stays
    levels, values = contiguous(np.r_[0, level[order]], np.float32), contiguous(given[:, needed[known]], np.float32)
    _paint(up, levels, own, contiguous(filters, np.float64), values, place.take(nodes), out, np.float32(sign))
