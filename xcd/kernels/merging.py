"""Region merging by the fractal net evolution approach (Baatz and Schäpe 2000).

A region's row holds its pixels, its perimeter, each band's sum and sum of squares, and then
-top, bottom, -left and right.
"""

import numpy as np

from xcd.kernels.components import fold
from xcd.kernels.counting import mix
from xcd.kernels.jit import inline, kernel


@kernel
def region_graph(
    planes: np.ndarray, regions: np.ndarray, count: int, top: int, left: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the regions in an image of their numbers, and an edge (a, b, length) for each contact."""
    bands, height, width = planes.shape
    rows, edges, found = np.zeros((count, 2 * bands + 6)), np.empty((2 * regions.size, 3), np.int32), 0
    rows[:, -4:] = -np.inf
    for i in range(height):
        for j in range(width):
            own = regions[i, j]
            if own < 0:
                continue
            row = rows[own]
            row[0] += 1
            row[1] += 4
            for band in range(bands):
                row[2 + band] += planes[band, i, j]
                row[2 + bands + band] += np.float64(planes[band, i, j]) ** 2
            for column, value in enumerate((-top - i, top + i, -left - j, left + j)):
                row[2 * bands + 2 + column] = max(row[2 * bands + 2 + column], value)
            for other in (regions[i, j - 1] if j else np.int32(-1), regions[i - 1, j] if i else np.int32(-1)):
                if other == own:
                    row[1] -= 2
                elif other >= 0:
                    edges[found, 0], edges[found, 1], edges[found, 2] = other, own, 1
                    found += 1
    return rows, edges[:found]


@inline
def _heterogeneity(
    rows: np.ndarray, a: int, b: int, shared: int, weights: np.ndarray, shape: float, compactness: float
) -> float:
    """Of regions ``a`` and ``b`` together, or of one alone if they are the same."""
    bands, both = len(weights), np.float64(a != b)
    first, second, corner = rows[np.uint64(a)], rows[np.uint64(b)], 2 * bands + 2
    n, outline = first[0] + both * second[0], first[1] + both * second[1] - 2 * shared
    colour = 0.0
    for band in range(bands):
        at, square = np.uint64(2 + band), np.uint64(2 + bands + band)
        total = first[at] + both * second[at]
        colour += weights[band] * np.sqrt(max(n * (first[square] + both * second[square]) - total * total, 0.0))
    box = 2.0
    for column in range(corner, corner + 4):
        box += max(first[np.uint64(column)], second[np.uint64(column)])
    form = compactness * outline * np.sqrt(n) + (1 - compactness) * n * outline / (2 * box)
    return (1 - shape) * colour + shape * form


@inline
def _preferred(rows: np.ndarray, ids: np.ndarray, edges: np.ndarray, one: int, other: int) -> bool:
    """Of two edges of equal cost: the smaller union, then the smaller hash of the regions' places."""
    a, b, c, d = edges[one, 0], edges[one, 1], edges[other, 0], edges[other, 1]
    if rows[a, 0] + rows[b, 0] != rows[c, 0] + rows[d, 0]:
        return rows[a, 0] + rows[b, 0] < rows[c, 0] + rows[d, 0]
    ours = mix(mix(np.uint64(min(ids[a], ids[b]))) + np.uint64(max(ids[a], ids[b])))
    return ours < mix(mix(np.uint64(min(ids[c], ids[d]))) + np.uint64(max(ids[c], ids[d])))


@kernel
def merge(
    rows: np.ndarray,
    ids: np.ndarray,
    held: np.ndarray,
    edges: np.ndarray,
    weights: np.ndarray,
    shape: float,
    compactness: float,
    limit: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In rounds, merge all mutual best neighbours that cost less than ``limit``, unless one is held.

    ``rows``, ``ids`` and ``edges`` are changed in place; a merged region takes the lesser id.
    Returns each region's root, and the edges that are left with their costs.
    """
    count, alive = len(rows), len(edges)
    root, changed = np.arange(count).astype(np.int32), np.ones(count, np.bool_)
    own = np.array([_heterogeneity(rows, r, r, 0, weights, shape, compactness) for r in range(count)])
    cost, link, fresh = np.empty(alive), np.empty(alive, np.int32), np.empty(alive, np.int32)
    head, best, least = np.full(count, -1, np.int32), np.full(count, -1, np.int32), np.full(count, np.inf)
    while True:
        kept = stale = 0
        for e in range(alive):  # move the edges to the merged regions, and add up those that now coincide
            a, b, length = root[np.uint32(edges[e, 0])], root[np.uint32(edges[e, 1])], edges[e, 2]
            if a == b:
                continue
            if changed[np.uint32(a)] | changed[np.uint32(b)]:
                a, b = max(a, b), min(a, b)  # a large region has a low number, and would have a long list
                twin = head[np.uint32(a)]
                while twin >= 0 and edges[np.uint32(twin), 1] != b:
                    twin = link[np.uint32(twin)]
                if twin >= 0:
                    edges[np.uint32(twin), 2] += length
                    continue
                link[kept], head[np.uint32(a)], fresh[stale] = head[np.uint32(a)], kept, kept
                stale += 1
            edges[kept, 0], edges[kept, 1], edges[kept, 2], cost[kept] = a, b, length, cost[e]
            kept += 1
        alive = kept
        for e in fresh[:stale]:
            a, b = edges[e, 0], edges[e, 1]
            together = _heterogeneity(rows, a, b, edges[e, 2], weights, shape, compactness)
            cost[e] = together - (own[np.uint32(a)] + own[np.uint32(b)])
            head[np.uint32(a)], changed[np.uint32(a)], changed[np.uint32(b)] = -1, False, False
        cheap = 0
        for e in range(alive):
            fresh[cheap] = e
            cheap += cost[e] < limit
        for e in fresh[:cheap]:
            for end in (np.uint32(edges[e, 0]), np.uint32(edges[e, 1])):
                if cost[e] == least[end]:
                    best[end] = e if _preferred(rows, ids, edges, e, best[end]) else best[end]
                else:
                    best[end], least[end] = e if cost[e] < least[end] else best[end], min(cost[e], least[end])
        merged = 0
        for e in fresh[:cheap]:
            one, other = np.uint32(edges[e, 0]), np.uint32(edges[e, 1])
            least[one] = least[other] = np.inf
            if (best[one] == e) & (best[other] == e) & ~held[one] & ~held[other]:
                a, b = min(edges[e, 0], edges[e, 1]), max(edges[e, 0], edges[e, 1])
                fold(rows, a, rows, b, rows.shape[1] - 4)
                rows[a, 1] -= 2 * edges[e, 2]
                own[a] = _heterogeneity(rows, a, a, 0, weights, shape, compactness)
                root[b], changed[a], ids[a] = a, True, min(ids[a], ids[b])
                merged += 1
        if not merged:
            break
    for r in range(count):
        root[r] = root[root[r]]
    return root, edges[:alive], cost[:alive]
