"""Max-trees of images and of graphs, and zones of one value."""

from dataclasses import dataclass

import numpy as np

from xcd.kernels.jit import contiguous, highest_bit, inline, kernel


@dataclass(frozen=True)
class Tree:
    """Nested components. A node comes before its parent, which is at a lower level; roots have -1."""

    parent: np.ndarray
    level: np.ndarray
    sums: np.ndarray
    """(node, column), float64."""


@inline
def find(root: np.ndarray, node: int) -> int:
    while root[node] != node:
        root[node] = root[root[node]]
        node = root[node]
    return node


@inline
def fold(sums: np.ndarray, target: int, others: np.ndarray, source: int, summed: int) -> None:
    for column in range(summed):
        sums[target, column] += others[source, column]
    for column in range(summed, sums.shape[1]):
        sums[target, column] = max(sums[target, column], others[source, column])


@kernel
def accumulate(parent: np.ndarray, sums: np.ndarray, summed: int) -> None:
    """Fold each node into its ancestors."""
    for node in range(len(parent)):
        if parent[node] >= 0:
            fold(sums, parent[node], sums, node, summed)


@kernel
def grouped(sums: np.ndarray, group: np.ndarray, count: int, summed: int) -> np.ndarray:
    out = np.zeros((count, sums.shape[1]))
    out[:, summed:] = -np.inf
    for row in range(len(group)):
        fold(out, group[row], sums, row, summed)
    return out


@kernel
def _whole_ranks(plane: np.ndarray, low: np.float32, ranks: np.ndarray) -> bool:
    whole = True
    for i in range(plane.shape[0]):
        row, target = plane[i], ranks[i + 1, 1:]
        for j in range(len(row)):
            known = row[j] == row[j]
            whole &= (row[j] == np.floor(row[j])) | ~known
            target[j] = np.int32(row[j] - low) if known else np.int32(-1)
    return whole


def _ranked(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's rank, with -1 for no data and in a frame around it, and the value of each rank."""
    ranks = np.full((plane.shape[0] + 2, plane.shape[1] + 2), -1, np.int32)
    low, high = np.fmin.reduce(plane, None), np.fmax.reduce(plane, None)
    if max(abs(low), abs(high)) < 2**23 and high - low < 2**16 and _whole_ranks(plane, low, ranks):
        return ranks, np.arange(float(low), float(high) + 1)
    valid = ~np.isnan(plane)
    values, ranks[1:-1, 1:-1][valid] = np.unique(plane[valid], return_inverse=True)
    return ranks, values.astype(np.float64)


@kernel
def _flood(ranks: np.ndarray, levels: int, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flooding from a stack of open components and one queue a level (Nistér and Stewénius 2008).

    ``ranks`` is used up. Returns each pixel's node, and each node's parent and rank.
    """
    rank, one = ranks.ravel(), np.uint64(1)
    head, link = np.full(levels + 1, -1, np.int32), np.empty(len(rank), np.int32)
    fine, coarse = np.zeros(levels // 64 + 1, np.uint64), np.zeros(levels // 4096 + 1, np.uint64)
    opened, closed = np.full(len(rank), len(rank), np.int32), np.empty(len(rank) + 1, np.int32)
    above, own = np.empty(len(rank), np.int32), np.empty(len(rank), np.int32)
    stack, height = np.empty(levels + 2, np.int32), np.full(levels + 2, -1, np.int32)
    made = done = 0
    for start in range(len(rank)):
        if rank[start] < 0:
            continue
        pixel, level, top = start, np.int64(rank[start]), 1
        rank[start], stack[1], height[1] = -1, made, level
        made += 1
        while True:
            step = 0
            while step < len(steps):
                other = pixel + steps[step]
                theirs = np.int64(rank[np.uint64(other)])
                step += 1
                if theirs < 0:
                    continue
                rank[np.uint64(other)] = -1
                if theirs > level:  # climb, and come back to this pixel later
                    pixel, other, level, theirs, step, top = other, pixel, theirs, level, 0, top + 1
                    stack[np.uint64(top)], height[np.uint64(top)] = made, level
                    made += 1
                at = np.uint64(theirs)
                link[np.uint64(other)], head[at] = head[at], other
                fine[at >> np.uint64(6)] |= one << (at & np.uint64(63))
                coarse[at >> np.uint64(12)] |= one << ((at >> np.uint64(6)) & np.uint64(63))
            opened[np.uint64(pixel)] = stack[np.uint64(top)]
            if head[np.uint64(level)] < 0:
                word = level >> 6
                fine[word] &= ~(one << np.uint64(level & 63))
                if not fine[word]:
                    coarse[word >> 6] &= ~(one << np.uint64(word & 63))
                    word >>= 6
                    while word >= 0 and not coarse[word]:
                        word -= 1
                    word = word * 64 + highest_bit(coarse[word]) if word >= 0 else -1
                closed[stack[top]], own[done] = done, level
                done += 1
                if word < 0:
                    above[done - 1] = len(rank)
                    break
                level = word * 64 + highest_bit(fine[word])
                if height[top - 1] == level:
                    top -= 1
                else:
                    stack[top], height[top] = made, level
                    made += 1
                above[done - 1] = stack[top]
            pixel = np.int64(head[np.uint64(level)])
            head[np.uint64(level)] = link[np.uint64(pixel)]
    closed[len(rank)] = -1
    nodes = np.empty((ranks.shape[0] - 2, ranks.shape[1] - 2), np.int32)
    for i in range(len(nodes)):
        source, target = opened[(i + 1) * ranks.shape[1] + 1 :], nodes[i]
        for j in range(len(target)):
            target[j] = closed[np.uint32(source[j])]
    return nodes, closed[above[:done]], own[:done]


def neighbours(width: int, connectivity: int) -> np.ndarray:
    """The steps to a pixel's neighbours in a flat image."""
    return np.array([1, -1, width, -width, width + 1, width - 1, 1 - width, -1 - width][:connectivity])


def max_tree(plane: np.ndarray, connectivity: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's node (-1 for NaN), and each node's parent and level."""
    ranks, values = _ranked(contiguous(plane, np.float32))
    nodes, parent, rank = _flood(ranks, len(values), neighbours(ranks.shape[1], connectivity))
    return nodes, parent, values[rank]


@kernel
def _unite(level: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Vertices are in falling order of level. A set's root is its last vertex, which is its lowest."""
    head, link = np.full(len(level), -1, np.int32), np.empty(len(first), np.int32)
    for edge in range(len(first)):
        later = max(first[edge], second[edge])
        link[edge], head[later] = head[later], edge
    root, above = np.arange(len(level)), np.full(len(level), -1, np.int32)
    for vertex in range(len(level)):
        edge = head[vertex]
        while edge >= 0:
            other = find(root, np.int64(min(first[edge], second[edge])))
            if other != vertex:
                root[other], above[other] = vertex, vertex
            edge = link[edge]
    leads = np.flatnonzero((above < 0) | (level[above] != level))
    node = np.full(len(level) + 1, -1, np.int32)
    node[leads] = np.arange(len(leads))
    for vertex in range(len(level) - 1, -1, -1):
        if node[vertex] < 0:
            node[vertex] = node[above[vertex]]
    return node[:-1], node[above[leads]], level[leads]


def graph_tree(
    level: np.ndarray, sums: np.ndarray, summed: int, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, Tree]:
    """The max-tree of a graph whose vertices have levels and sums, and each vertex's node in it."""
    order = np.argsort(-level, kind="stable")
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    node, parent, levels = _unite(contiguous(level[order], np.float64), place[first], place[second])
    node = node[place]
    total = grouped(contiguous(sums, np.float64), node, len(parent), summed)
    accumulate(parent, total, summed)
    return node, Tree(parent, levels, total)


@kernel
def ancestry(parent: np.ndarray, nodes: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Whether each node is among ``nodes`` or their ancestors, going no further than one marked ``stop``."""
    marked = np.zeros(len(parent), np.bool_)
    for node in nodes:
        while node >= 0 and not marked[node]:
            marked[node] = True
            node = np.int32(-1) if stop[node] else parent[node]
    return marked


@kernel
def _own(parent: np.ndarray, sums: np.ndarray, summed: int) -> np.ndarray:
    own = sums.copy()
    for node in range(len(parent)):
        if parent[node] >= 0:
            for column in range(summed):
                own[parent[node], column] -= sums[node, column]
    return own


def pruned(tree: Tree, nodes: np.ndarray, settled: np.ndarray, summed: int) -> tuple[np.ndarray, np.ndarray, Tree]:
    """Some nodes and their unsettled ancestry: which they are, each node's place among them, and their tree."""
    known = np.flatnonzero(ancestry(tree.parent, nodes, settled))
    place = np.full(len(tree.parent) + 1, -1, np.int32)
    place[known] = np.arange(len(known))
    parent = np.where(settled[known], np.int32(-1), place[tree.parent[known]])
    return known, place, Tree(parent, tree.level[known], _own(parent, tree.sums[known], summed))


@kernel
def _zones(values: np.ndarray, diagonal: bool) -> tuple[np.ndarray, np.ndarray]:
    height, width = values.shape
    zones, root, made = np.full((height, width), -1, np.int32), np.empty(values.size, np.int64), 0
    first = np.empty(values.size, np.int64)
    for i in range(height):
        for j in range(width):
            value = values[i, j]
            if value == 0:
                continue
            zone = np.int64(zones[i, j - 1] if j and values[i, j - 1] == value else -1)
            for k in range(max(j - diagonal, 0), min(j + diagonal + 1, width) if i else 0):
                if values[i - 1, k] == value and zones[i - 1, k] != zone:
                    other = find(root, np.int64(zones[i - 1, k]))
                    zone = other if zone < 0 else find(root, zone)
                    root[max(zone, other)] = min(zone, other)
                    zone = min(zone, other)
            if zone < 0:
                zone, root[made], first[made] = made, made, i * width + j
                made += 1
            zones[i, j] = zone
    count = 0
    for zone in range(made):  # a root comes before its members, and is renumbered first
        if root[zone] == zone:
            root[zone], first[count] = count, first[zone]
            count += 1
        else:
            root[zone] = root[root[zone]]
    for i in range(height):
        for j in range(width):
            if zones[i, j] >= 0:
                zones[i, j] = root[zones[i, j]]
    return zones, first[:count].copy()


def flat_zones(values: np.ndarray, connectivity: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's connected zone of one value (-1 where that is 0), and each zone's first pixel."""
    return _zones(contiguous(values, np.int64), connectivity == 8)
