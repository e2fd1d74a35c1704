"""Attributes of the components of a max-tree, and the images that filtering by them leaves."""

from typing import NamedTuple

import numpy as np

from xcd.kernels.components import ancestry
from xcd.kernels.jit import contiguous, higher, kernel

ATTRIBUTES = ("area", "diagonal", "inertia", "std")
AREA, DIAGONAL, INERTIA, STD = range(len(ATTRIBUTES))
INCREASING = 2
"""The first attributes never fall as a component grows."""

# The columns of a component's sums. The top and left of its box are negated, so that all four merge by maximum.
PIXELS, SUM_Y, SUM_X, SUM_RADIUS2, SUM_VALUE, SUM_VALUE2, MINUS_TOP, BOTTOM, MINUS_LEFT, RIGHT = range(10)
COLUMNS = 10
SUMMED = 6
"""The first columns add up when components merge."""

PAINTED_RUN = 256


class FilterTable(NamedTuple):
    """The filters that are applied to one tree, as an array for each of their properties."""

    plane: np.ndarray
    """Which plane of the output each one writes."""
    attribute: np.ndarray
    """Its position in ``ATTRIBUTES``."""
    threshold: np.ndarray
    subtractive: np.ndarray
    """Whether a removed component lowers those inside it."""


@kernel
def component_sums(nodes: np.ndarray, parent: np.ndarray, level: np.ndarray, top: int, left: int) -> np.ndarray:
    """Sum each component's pixels, as (node, column). The tile begins at ``top`` and ``left`` of the scene."""
    sums = np.empty((len(parent), COLUMNS))
    for node in range(len(parent)):
        for column in range(COLUMNS):
            sums[node, column] = -np.inf if column in (MINUS_TOP, MINUS_LEFT) else 0.0
    for row in range(nodes.shape[0]):
        y = np.float64(top + row)
        for col in range(nodes.shape[1]):
            if nodes[row, col] >= 0:
                owner = np.uint32(nodes[row, col])
                x = np.float64(left + col)
                sums[owner, PIXELS] += 1
                sums[owner, SUM_Y] += y
                sums[owner, SUM_X] += x
                sums[owner, SUM_RADIUS2] += y * y + x * x
                sums[owner, MINUS_TOP] = higher(sums[owner, MINUS_TOP], -y)
                sums[owner, BOTTOM] = y
                sums[owner, MINUS_LEFT] = higher(sums[owner, MINUS_LEFT], -x)
                sums[owner, RIGHT] = higher(sums[owner, RIGHT], x)
    for node in range(len(parent)):
        sums[node, SUM_VALUE] = sums[node, PIXELS] * level[node]
        sums[node, SUM_VALUE2] = sums[node, PIXELS] * level[node] ** 2
    for node in range(len(parent)):  # as ``accumulate`` does, but unrolled for these columns
        if parent[node] >= 0:
            below = np.uint32(parent[node])
            for column in range(SUMMED):
                sums[below, column] += sums[node, column]
            for column in range(SUMMED, COLUMNS):
                sums[below, column] = higher(sums[below, column], sums[node, column])
    return sums


@kernel
def attributes(sums: np.ndarray) -> np.ndarray:
    """Compute (attribute, node). Whole numbers are divided once, so that a tie with a threshold is one anywhere."""
    out = np.empty((len(ATTRIBUTES), len(sums)))
    for node in range(len(sums)):
        total = sums[node]
        area = total[PIXELS]
        height = total[MINUS_TOP] + total[BOTTOM] + 1
        width = total[MINUS_LEFT] + total[RIGHT] + 1
        scatter = area * total[SUM_RADIUS2] - total[SUM_Y] * total[SUM_Y] - total[SUM_X] * total[SUM_X]
        variation = area * total[SUM_VALUE2] - total[SUM_VALUE] * total[SUM_VALUE]
        out[AREA, node] = area
        out[DIAGONAL, node] = np.sqrt(height**2 + width**2)
        out[INERTIA, node] = scatter / (area * area * area)
        out[STD, node] = np.sqrt(max(variation, 0.0)) / area
    return out


def paint(
    parent: np.ndarray,
    level: np.ndarray,
    measured: np.ndarray,
    known: np.ndarray,
    given: np.ndarray,
    nodes: np.ndarray,
    filters: FilterTable,
    out: np.ndarray,
    sign: int = 1,
) -> None:
    """Write ``sign`` times the filtered value of each of ``nodes``, visiting only their ancestry.

    ``measured`` is (attribute, node). The ``known`` nodes take their values from ``given``, which is (filter, node).
    """
    nodes = contiguous(nodes, np.int32)
    is_known = np.zeros(len(parent), bool)
    is_known[known] = True
    needed = ancestry(parent, nodes.ravel(), is_known)

    # Renumber: 0 is no data, then come the known nodes, and then the others, each after its parent.
    order = np.r_[known[needed[known]], np.flatnonzero(needed & ~is_known)[::-1]]
    number = np.zeros(len(parent) + 1, np.uint32)
    number[order] = np.arange(1, len(order) + 1)
    new_parent = np.r_[np.uint32(0), number[parent[order]]]
    new_level = contiguous(np.r_[0, level[order]], np.float32)
    new_measured = np.empty((len(measured), len(order) + 1))
    for attribute in np.unique(filters.attribute):
        new_measured[attribute, 1:] = measured[attribute].take(order)
    new_measured[:, np.flatnonzero(new_parent == 0)] = np.inf  # a root stays

    given = contiguous(given[:, needed[known]], np.float32)
    _paint(new_parent, new_level, new_measured, *filters, given, number.take(nodes), out, np.float32(sign))


@kernel
def _paint(
    parent: np.ndarray,
    level: np.ndarray,
    measured: np.ndarray,
    planes: np.ndarray,
    attribute_numbers: np.ndarray,
    thresholds: np.ndarray,
    subtractive: np.ndarray,
    given: np.ndarray,
    nodes: np.ndarray,
    out: np.ndarray,
    sign: np.float32,
) -> None:
    first_unknown = 1 + given.shape[1]
    filtered = np.full(len(parent), np.nan, np.float32)
    for layer in range(len(planes)):
        attribute = measured[attribute_numbers[layer]]
        threshold = thresholds[layer]
        filtered[1:first_unknown] = given[layer]
        if subtractive[layer]:
            for node in range(np.uint64(first_unknown), np.uint64(len(parent))):
                below = parent[node]
                sunk = level[below] - filtered[below] if below else np.float32(0)
                lowered = level[node] - sunk
                filtered[node] = lowered if attribute[node] >= threshold else filtered[below]
        else:
            for node in range(np.uint64(first_unknown), np.uint64(len(parent))):
                # Choosing an index, and not a value, leaves the processor no branch to guess.
                filtered[node] = level[node]
                filtered[node] = filtered[node if attribute[node] >= threshold else np.uint64(parent[node])]
        plane = out[planes[layer]]
        for row in range(len(nodes)):
            target = plane[row]
            row_nodes = nodes[row]
            for col in range(len(row_nodes)):
                target[col] = sign * filtered[row_nodes[col]]


class LevelTable(NamedTuple):
    """The filtered values of one tree of whole grey levels. Nodes that no filter keeps share their parent's row."""

    row_of_node: np.ndarray
    values: np.ndarray
    """(row, filter), with rows padded to whole words of 64 bits."""
    planes: np.ndarray
    """Which plane of the output each filter writes."""

    def paint(self, nodes: np.ndarray, out: np.ndarray) -> None:
        """Write the values of some nodes to the first columns of ``out``, which is (plane, pixel)."""
        _paint_rows(self.values.view(np.uint64), self.row_of_node.take(nodes), self.planes, out)


def level_table(
    parent: np.ndarray,
    level: np.ndarray,
    measured: np.ndarray,
    known: np.ndarray,
    given: np.ndarray,
    filters: FilterTable,
) -> LevelTable:
    """Filter a whole tree, as :func:`paint` does some nodes of it. The values have the type of ``level``."""
    order = np.lexsort((filters.threshold, filters.attribute))
    first_filters = np.searchsorted(filters.attribute[order], np.arange(len(ATTRIBUTES) + 1))
    padding = -len(order) % (8 // level.itemsize)
    values = np.empty((len(parent), len(order) + padding), level.dtype)
    values[: len(known), : len(order)] = given[order].T
    row_of_node = np.full(len(parent), -1, np.int32)
    row_of_node[known] = np.arange(len(known))
    rules = (first_filters, filters.threshold[order], filters.subtractive[order])
    rows = _fill_rows(parent, level, measured, *rules, len(known), row_of_node, values)
    return LevelTable(row_of_node, values[:rows].copy(), filters.plane[order])


@kernel
def _fill_rows(
    parent: np.ndarray,
    level: np.ndarray,
    measured: np.ndarray,
    first_filters: np.ndarray,
    thresholds: np.ndarray,
    subtractive: np.ndarray,
    rows: int,
    row_of_node: np.ndarray,
    values: np.ndarray,
) -> int:
    """Give a row to each node without one, from the roots up, and return the number of rows.

    The filters are sorted by attribute, each beginning at one of ``first_filters``, and then by threshold.
    """
    lowest = np.full(len(ATTRIBUTES), np.inf)
    for attribute in range(len(ATTRIBUTES)):
        if first_filters[attribute] < first_filters[attribute + 1]:
            lowest[attribute] = thresholds[first_filters[attribute]]
    for node in range(len(parent) - 1, -1, -1):
        if row_of_node[node] >= 0:
            continue
        row = np.uint64(rows)
        if parent[node] < 0:  # a root stays
            for layer in range(len(thresholds)):
                values[row, layer] = level[node]
        else:
            below = np.uint64(parent[node])
            kept_by_any = False
            for attribute in range(len(ATTRIBUTES)):
                kept_by_any |= measured[attribute, node] >= lowest[attribute]
            if not kept_by_any:
                row_of_node[node] = row_of_node[below]
                continue
            inherited = np.uint64(row_of_node[below])
            for layer in range(len(thresholds)):
                values[row, layer] = values[inherited, layer]
            for attribute in range(len(ATTRIBUTES)):
                for layer in range(np.uint64(first_filters[attribute]), np.uint64(first_filters[attribute + 1])):
                    if not measured[attribute, node] >= thresholds[layer]:
                        break
                    sunk = level[below] - values[inherited, layer] if subtractive[layer] else 0
                    values[row, layer] = level[node] - sunk
        row_of_node[node] = rows
        rows += 1
    return rows


@kernel
def _paint_rows(words: np.ndarray, rows: np.ndarray, planes: np.ndarray, out: np.ndarray) -> None:
    """Copy each pixel's row of values to its column of ``out``, in runs whose rows stay in the cache.

    The values are fetched a word of 64 bits at a time, which vector instructions then take apart.
    """
    per_word = 8 // out.itemsize
    fetched = np.empty(PAINTED_RUN, np.uint64)
    for first in range(0, len(rows), PAINTED_RUN):
        run = rows[first : first + PAINTED_RUN]
        for layer in range(len(planes)):
            word, position = divmod(layer, per_word)
            if position == 0:
                for pixel in range(len(run)):
                    fetched[pixel] = words[np.uint32(run[pixel]), np.uint64(word)]
            shift = np.uint64(8 * out.itemsize * position)
            target = out[planes[layer], first:]
            for pixel in range(len(run)):
                target[pixel] = fetched[pixel] >> shift
