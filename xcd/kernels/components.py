"""Max-trees of images and of graphs, and zones of one value.

A max-tree has a node for each connected component of the pixels at or above each level. Every
node carries a row of sums: its first ``summed`` columns add up, and of the others the greatest counts.
"""

from dataclasses import dataclass

import numpy as np

from xcd.kernels.jit import contiguous, highest_bit, inline, kernel

LARGEST_EXACT_INTEGER = 2**23
"""Beyond this, the difference of two whole float32 values may be rounded."""

MOST_DIRECT_RANKS = 2**16
"""Whole values that span fewer levels than this are their own ranks, and need no sorting."""


@dataclass(frozen=True)
class Tree:
    """Nested components. A node comes before its parent, which is at a lower level; roots have -1."""

    parent: np.ndarray
    level: np.ndarray
    sums: np.ndarray
    """(node, column), float64."""


@inline
def find(root: np.ndarray, node: int) -> int:
    """Return the representative of a node's set in a union-find forest, halving the path to it."""
    while root[node] != node:
        root[node] = root[root[node]]
        node = root[node]
    return node


@inline
def fold(sums: np.ndarray, target: int, others: np.ndarray, source: int, summed: int) -> None:
    """Merge row ``source`` of ``others`` into row ``target`` of ``sums``."""
    for column in range(summed):
        sums[target, column] += others[source, column]
    for column in range(summed, sums.shape[1]):
        sums[target, column] = max(sums[target, column], others[source, column])


@kernel
def accumulate(parent: np.ndarray, sums: np.ndarray, summed: int) -> None:
    """Fold each node's sums into those of its ancestors, in place."""
    for node in range(len(parent)):
        if parent[node] >= 0:
            fold(sums, parent[node], sums, node, summed)


@kernel
def grouped(sums: np.ndarray, group: np.ndarray, count: int, summed: int) -> np.ndarray:
    """Fold the rows of ``sums`` into one row for each of ``count`` groups."""
    totals = np.zeros((count, sums.shape[1]))
    totals[:, summed:] = -np.inf
    for row in range(len(group)):
        fold(totals, group[row], sums, row, summed)
    return totals


@kernel
def _rank_whole_values(plane: np.ndarray, low: np.float32, ranks: np.ndarray) -> bool:
    """Write ``value - low`` inside the frame of ``ranks``, and return whether every value was whole."""
    all_whole = True
    for i in range(plane.shape[0]):
        row = plane[i]
        target = ranks[i + 1, 1:]
        for j in range(len(row)):
            valid = row[j] == row[j]
            all_whole &= (row[j] == np.floor(row[j])) | ~valid
            target[j] = np.int32(row[j] - low) if valid else np.int32(-1)
    return all_whole


def _rank_pixels(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's rank, with -1 for no data and in a frame around the image, and each rank's value."""
    ranks = np.full((plane.shape[0] + 2, plane.shape[1] + 2), -1, np.int32)
    low = np.fmin.reduce(plane, None)
    high = np.fmax.reduce(plane, None)
    narrow = max(abs(low), abs(high)) < LARGEST_EXACT_INTEGER and high - low < MOST_DIRECT_RANKS
    if narrow and _rank_whole_values(plane, low, ranks):
        return ranks, np.arange(float(low), float(high) + 1)
    valid = ~np.isnan(plane)
    values, positions = np.unique(plane[valid], return_inverse=True)
    ranks[1:-1, 1:-1][valid] = positions
    return ranks, values.astype(np.float64)


@kernel
def _flood(ranks: np.ndarray, levels: int, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Build a max-tree by flooding, with a stack of open components (Nistér and Stewénius 2008).

    The flood always goes on from the highest pixel on its front. A component is closed, and becomes a
    node, when no pixel of its level is left there. ``ranks`` is used up: a pixel that was reached holds -1.
    Indexes are cast to unsigned types, which spares numba's test for a negative one.

    Returns each pixel's node, and each node's parent and rank.
    """
    rank = ranks.ravel()
    one = np.uint64(1)
    no_component = len(rank)

    # The front: a linked list of pixels for each level, and two tiers of bits that mark the lists in use.
    front = np.full(levels + 1, -1, np.int32)
    next_on_front = np.empty(len(rank), np.int32)
    level_bits = np.zeros(levels // 64 + 1, np.uint64)
    word_bits = np.zeros(levels // 4096 + 1, np.uint64)

    # Components are numbered as they are opened, and nodes as they are closed.
    component_of_pixel = np.full(len(rank), no_component, np.int32)
    node_of_component = np.empty(len(rank) + 1, np.int32)
    parent_component = np.empty(len(rank), np.int32)
    node_rank = np.empty(len(rank), np.int32)
    stack = np.empty(levels + 2, np.int32)
    stack_level = np.full(levels + 2, -1, np.int32)
    opened = 0
    closed = 0

    for start in range(len(rank)):
        if rank[start] < 0:
            continue
        pixel = start
        level = np.int64(rank[start])
        rank[start] = -1
        top = 1
        stack[top] = opened
        stack_level[top] = level
        opened += 1
        while True:
            step = 0
            while step < len(steps):
                waiting = pixel + steps[step]
                waiting_level = np.int64(rank[np.uint64(waiting)])
                step += 1
                if waiting_level < 0:
                    continue
                rank[np.uint64(waiting)] = -1
                if waiting_level > level:
                    # Climb to the higher neighbour, in a new component. This pixel waits in its stead.
                    pixel, waiting = waiting, pixel
                    level, waiting_level = waiting_level, level
                    step = 0
                    top += 1
                    stack[np.uint64(top)] = opened
                    stack_level[np.uint64(top)] = level
                    opened += 1
                queue = np.uint64(waiting_level)
                next_on_front[np.uint64(waiting)] = front[queue]
                front[queue] = waiting
                level_bits[queue >> np.uint64(6)] |= one << (queue & np.uint64(63))
                word_bits[queue >> np.uint64(12)] |= one << ((queue >> np.uint64(6)) & np.uint64(63))
            component_of_pixel[np.uint64(pixel)] = stack[np.uint64(top)]

            if front[np.uint64(level)] < 0:
                # This level is exhausted. Find the word of bits that holds the next one down, if any.
                word = level >> 6
                level_bits[word] &= ~(one << np.uint64(level & 63))
                if not level_bits[word]:
                    word_bits[word >> 6] &= ~(one << np.uint64(word & 63))
                    word >>= 6
                    while word >= 0 and not word_bits[word]:
                        word -= 1
                    word = word * 64 + highest_bit(word_bits[word]) if word >= 0 else -1

                # Close the component. Its parent is the one below it on the stack, or a new one between them.
                node_of_component[stack[top]] = closed
                node_rank[closed] = level
                closed += 1
                if word < 0:
                    parent_component[closed - 1] = no_component
                    break
                level = word * 64 + highest_bit(level_bits[word])
                if stack_level[top - 1] == level:
                    top -= 1
                else:
                    stack[top] = opened
                    stack_level[top] = level
                    opened += 1
                parent_component[closed - 1] = stack[top]

            pixel = np.int64(front[np.uint64(level)])
            front[np.uint64(level)] = next_on_front[np.uint64(pixel)]

    node_of_component[no_component] = -1
    nodes = np.empty((ranks.shape[0] - 2, ranks.shape[1] - 2), np.int32)
    for i in range(len(nodes)):
        source = component_of_pixel[(i + 1) * ranks.shape[1] + 1 :]
        target = nodes[i]
        for j in range(len(target)):
            target[j] = node_of_component[np.uint32(source[j])]
    return nodes, node_of_component[parent_component[:closed]], node_rank[:closed]


def neighbours(width: int, connectivity: int) -> np.ndarray:
    """Return the steps to a pixel's 4 or 8 neighbours in a flattened image."""
    return np.array([1, -1, width, -width, width + 1, width - 1, 1 - width, -1 - width][:connectivity])


def max_tree(plane: np.ndarray, connectivity: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Build an image's max-tree. Returns each pixel's node (-1 for NaN), and each node's parent and level."""
    ranks, values = _rank_pixels(contiguous(plane, np.float32))
    nodes, parent, rank = _flood(ranks, len(values), neighbours(ranks.shape[1], connectivity))
    return nodes, parent, values[rank]


@kernel
def _unite(level: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Build a graph's max-tree by union-find, from vertices in falling order of level and its edges' two ends.

    Returns each vertex's node, and each node's parent and level.
    """
    # List each edge at its later end, where both ends have been reached.
    first_edge = np.full(len(level), -1, np.int32)
    next_edge = np.empty(len(first), np.int32)
    for edge in range(len(first)):
        later = max(first[edge], second[edge])
        next_edge[edge] = first_edge[later]
        first_edge[later] = edge

    # A set's root is its last vertex, which is its lowest.
    root = np.arange(len(level))
    parent = np.full(len(level), -1, np.int32)
    for vertex in range(len(level)):
        edge = first_edge[vertex]
        while edge >= 0:
            other = find(root, np.int64(min(first[edge], second[edge])))
            if other != vertex:
                root[other] = vertex
                parent[other] = vertex
            edge = next_edge[edge]

    # A vertex at its parent's level is in its parent's node. The others each stand for a node.
    canonical = np.flatnonzero((parent < 0) | (level[parent] != level))
    node = np.full(len(level) + 1, -1, np.int32)
    node[canonical] = np.arange(len(canonical))
    for vertex in range(len(level) - 1, -1, -1):
        if node[vertex] < 0:
            node[vertex] = node[parent[vertex]]
    return node[:-1], node[parent[canonical]], level[canonical]


def graph_tree(
    level: np.ndarray, sums: np.ndarray, summed: int, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, Tree]:
    """Build the max-tree of a graph whose vertices have levels and sums. Returns each vertex's node, and the tree."""
    order = np.argsort(-level, kind="stable")
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order))
    sorted_node, parent, levels = _unite(contiguous(level[order], np.float64), position[first], position[second])
    node = sorted_node[position]
    totals = grouped(contiguous(sums, np.float64), node, len(parent), summed)
    accumulate(parent, totals, summed)
    return node, Tree(parent, levels, totals)


@kernel
def ancestry(parent: np.ndarray, nodes: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Mark ``nodes`` and their ancestors, going no further than a node that ``stop`` marks."""
    marked = np.zeros(len(parent), np.bool_)
    for node in nodes:
        while node >= 0 and not marked[node]:
            marked[node] = True
            node = np.int32(-1) if stop[node] else parent[node]
    return marked


@kernel
def _without_children(parent: np.ndarray, sums: np.ndarray, summed: int) -> np.ndarray:
    """Undo :func:`accumulate` in the columns that add up."""
    exclusive = sums.copy()
    for node in range(len(parent)):
        if parent[node] >= 0:
            for column in range(summed):
                exclusive[parent[node], column] -= sums[node, column]
    return exclusive


def pruned(tree: Tree, nodes: np.ndarray, settled: np.ndarray, summed: int) -> tuple[np.ndarray, np.ndarray, Tree]:
    """Cut a tree down to some nodes and their ancestors, as far as the first that is ``settled``.

    Returns the nodes that remain, each old node's position among them (-1 for the others), and
    their tree, in which a node's sums leave out those of its remaining children.
    """
    remaining = np.flatnonzero(ancestry(tree.parent, nodes, settled))
    position = np.full(len(tree.parent) + 1, -1, np.int32)
    position[remaining] = np.arange(len(remaining))
    parent = np.where(settled[remaining], np.int32(-1), position[tree.parent[remaining]])
    sums = _without_children(parent, tree.sums[remaining], summed)
    return remaining, position, Tree(parent, tree.level[remaining], sums)


@kernel
def _label_zones(values: np.ndarray, diagonal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Label zones in two passes: provisional labels that are united where they touch, then final ones."""
    height, width = values.shape
    zones = np.full((height, width), -1, np.int32)
    root = np.empty(values.size, np.int64)
    first_pixel = np.empty(values.size, np.int64)
    provisional = 0
    for i in range(height):
        for j in range(width):
            value = values[i, j]
            if value == 0:
                continue
            zone = np.int64(zones[i, j - 1] if j and values[i, j - 1] == value else -1)
            for k in range(max(j - diagonal, 0), min(j + diagonal + 1, width) if i else 0):
                if values[i - 1, k] == value and zones[i - 1, k] != zone:
                    above = find(root, np.int64(zones[i - 1, k]))
                    zone = above if zone < 0 else find(root, zone)
                    root[max(zone, above)] = min(zone, above)
                    zone = min(zone, above)
            if zone < 0:
                zone = provisional
                root[provisional] = provisional
                first_pixel[provisional] = i * width + j
                provisional += 1
            zones[i, j] = zone

    count = 0
    for zone in range(provisional):  # a root comes before its members, and is renumbered first
        if root[zone] == zone:
            root[zone] = count
            first_pixel[count] = first_pixel[zone]
            count += 1
        else:
            root[zone] = root[root[zone]]
    for i in range(height):
        for j in range(width):
            if zones[i, j] >= 0:
                zones[i, j] = root[zones[i, j]]
    return zones, first_pixel[:count].copy()


def flat_zones(values: np.ndarray, connectivity: int) -> tuple[np.ndarray, np.ndarray]:
    """Label the connected zones of one value.

    Returns each pixel's zone (-1 where the value is 0), and the flat index of each zone's first pixel.
    """
    return _label_zones(contiguous(values, np.int64), connectivity == 8)
