"""Region merging by the fractal net evolution approach (Baatz and Schäpe 2000).

A region is a row of sums: its area, its perimeter, each band's sum, each band's sum of squares,
and its bounding box as -top, bottom, -left and right, so that the box of a union is a maximum.
An edge is a row of two regions and the length of their common boundary.

Indexes are cast to unsigned types in the inner loops, which spares numba's test for a negative one.
"""

import numpy as np

from xcd.kernels.components import fold
from xcd.kernels.counting import mix
from xcd.kernels.jit import inline, kernel

AREA = 0
PERIMETER = 1
FIRST_BAND = 2
BOX_COLUMNS = 4

LENGTH = 2
"""The column of an edge that holds the length of the boundary."""


@kernel
def region_graph(
    planes: np.ndarray, regions: np.ndarray, count: int, top: int, left: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sum up the regions of a block that starts at ``(top, left)``, given each pixel's region, or -1.

    Returns the regions' rows, and an edge of length 1 for each contact between pixels of two regions.
    """
    bands, height, width = planes.shape
    box = FIRST_BAND + 2 * bands
    rows = np.zeros((count, box + BOX_COLUMNS))
    rows[:, box:] = -np.inf
    edges = np.empty((2 * regions.size, 3), np.int32)
    contacts = 0
    for i in range(height):
        for j in range(width):
            region = regions[i, j]
            if region < 0:
                continue
            row = rows[region]
            row[AREA] += 1
            row[PERIMETER] += 4
            for band in range(bands):
                row[FIRST_BAND + band] += planes[band, i, j]
                row[FIRST_BAND + bands + band] += np.float64(planes[band, i, j]) ** 2
            for side, position in enumerate((-top - i, top + i, -left - j, left + j)):
                row[box + side] = max(row[box + side], position)
            to_the_left = regions[i, j - 1] if j else np.int32(-1)
            above = regions[i - 1, j] if i else np.int32(-1)
            for neighbour in (to_the_left, above):
                if neighbour == region:
                    row[PERIMETER] -= 2
                elif neighbour >= 0:
                    edges[contacts, 0] = neighbour
                    edges[contacts, 1] = region
                    edges[contacts, LENGTH] = 1
                    contacts += 1
    return rows, edges[:contacts]


@inline
def _heterogeneity(
    rows: np.ndarray, a: int, b: int, boundary: int, weights: np.ndarray, shape: float, compactness: float
) -> float:
    """Return the heterogeneity, times the area, of the union of two regions, or of one if ``a`` is ``b``.

    Colour is the weighted sum of the bands' standard deviations. Compactness is the perimeter over the
    root of the area, and smoothness the perimeter over that of the bounding box.
    """
    bands = len(weights)
    distinct = np.float64(a != b)
    first = rows[np.uint64(a)]
    second = rows[np.uint64(b)]
    area = first[AREA] + distinct * second[AREA]
    perimeter = first[PERIMETER] + distinct * second[PERIMETER] - 2 * boundary

    colour = 0.0
    for band in range(bands):
        sum_column = np.uint64(FIRST_BAND + band)
        square_column = np.uint64(FIRST_BAND + bands + band)
        total = first[sum_column] + distinct * second[sum_column]
        squares = first[square_column] + distinct * second[square_column]
        colour += weights[band] * np.sqrt(max(area * squares - total * total, 0.0))

    box = FIRST_BAND + 2 * bands
    height_plus_width = 2.0
    for column in range(box, box + BOX_COLUMNS):
        height_plus_width += max(first[np.uint64(column)], second[np.uint64(column)])
    compact = compactness * perimeter * np.sqrt(area)
    smooth = (1 - compactness) * area * perimeter / (2 * height_plus_width)
    return (1 - shape) * colour + shape * (compact + smooth)


@inline
def _pair_hash(one_id: int, other_id: int) -> np.uint64:
    return mix(mix(np.uint64(min(one_id, other_id))) + np.uint64(max(one_id, other_id)))


@inline
def _wins_tie(rows: np.ndarray, ids: np.ndarray, edges: np.ndarray, edge: int, rival: int) -> bool:
    """Choose between two edges of equal cost: the smaller union, then the smaller hash of the regions' ids."""
    area = rows[edges[edge, 0], AREA] + rows[edges[edge, 1], AREA]
    rival_area = rows[edges[rival, 0], AREA] + rows[edges[rival, 1], AREA]
    if area != rival_area:
        return area < rival_area
    return _pair_hash(ids[edges[edge, 0]], ids[edges[edge, 1]]) < _pair_hash(ids[edges[rival, 0]], ids[edges[rival, 1]])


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
    """Merge, in rounds, all mutual best neighbours that cost less than ``limit``, unless one is ``held``.

    The cost of a merge is the heterogeneity that it adds. ``rows``, ``ids`` and ``edges`` are changed in
    place; a merged region takes the lesser id.

    Returns the region that each has become part of, and the edges that are left with their costs.
    """
    count = len(rows)
    root = np.arange(count).astype(np.int32)
    grown = np.ones(count, np.bool_)
    heterogeneity = np.array([_heterogeneity(rows, r, r, 0, weights, shape, compactness) for r in range(count)])
    best_edge = np.full(count, -1, np.int32)
    least_cost = np.full(count, np.inf)

    edge_count = len(edges)
    cost = np.empty(edge_count)
    worklist = np.empty(edge_count, np.int32)
    # For each region, a linked list of the edges that were moved to it in this round.
    first_moved = np.full(count, -1, np.int32)
    next_moved = np.empty(edge_count, np.int32)

    while True:
        # 1. Move the edges to the merged regions, and add up those that now coincide.
        remaining = 0
        moved = 0
        for edge in range(edge_count):
            a = root[np.uint32(edges[edge, 0])]
            b = root[np.uint32(edges[edge, 1])]
            length = edges[edge, LENGTH]
            if a == b:
                continue
            if grown[np.uint32(a)] | grown[np.uint32(b)]:
                a, b = max(a, b), min(a, b)  # a large region has a low number, and would have a long list
                twin = first_moved[np.uint32(a)]
                while twin >= 0 and edges[np.uint32(twin), 1] != b:
                    twin = next_moved[np.uint32(twin)]
                if twin >= 0:
                    edges[np.uint32(twin), LENGTH] += length
                    continue
                next_moved[remaining] = first_moved[np.uint32(a)]
                first_moved[np.uint32(a)] = remaining
                worklist[moved] = remaining
                moved += 1
            edges[remaining, 0] = a
            edges[remaining, 1] = b
            edges[remaining, LENGTH] = length
            cost[remaining] = cost[edge]
            remaining += 1
        edge_count = remaining

        # 2. Price the edges that moved.
        for edge in worklist[:moved]:
            a = edges[edge, 0]
            b = edges[edge, 1]
            together = _heterogeneity(rows, a, b, edges[edge, LENGTH], weights, shape, compactness)
            cost[edge] = together - (heterogeneity[np.uint32(a)] + heterogeneity[np.uint32(b)])
            first_moved[np.uint32(a)] = -1
            grown[np.uint32(a)] = False
            grown[np.uint32(b)] = False

        # 3. Find each region's cheapest edge, among those under the limit.
        cheap = 0
        for edge in range(edge_count):
            worklist[cheap] = edge
            cheap += cost[edge] < limit
        for edge in worklist[:cheap]:
            for end in (np.uint32(edges[edge, 0]), np.uint32(edges[edge, 1])):
                if cost[edge] == least_cost[end]:
                    best_edge[end] = edge if _wins_tie(rows, ids, edges, edge, best_edge[end]) else best_edge[end]
                else:
                    best_edge[end] = edge if cost[edge] < least_cost[end] else best_edge[end]
                    least_cost[end] = min(cost[edge], least_cost[end])

        # 4. Merge across each edge that is the cheapest of both its regions.
        merges = 0
        for edge in worklist[:cheap]:
            one = np.uint32(edges[edge, 0])
            other = np.uint32(edges[edge, 1])
            least_cost[one] = np.inf
            least_cost[other] = np.inf
            if (best_edge[one] == edge) & (best_edge[other] == edge) & ~held[one] & ~held[other]:
                a = min(edges[edge, 0], edges[edge, 1])
                b = max(edges[edge, 0], edges[edge, 1])
                fold(rows, a, rows, b, rows.shape[1] - BOX_COLUMNS)
                rows[a, PERIMETER] -= 2 * edges[edge, LENGTH]
                heterogeneity[a] = _heterogeneity(rows, a, a, 0, weights, shape, compactness)
                root[b] = a
                grown[a] = True
                ids[a] = min(ids[a], ids[b])
                merges += 1
        if not merges:
            break

    for region in range(count):
        root[region] = root[root[region]]
    return root, edges[:edge_count], cost[:edge_count]
