"""Region merging by the fractal net evolution approach (Baatz and Schäpe 2000).

A region is a row of sums: its area, its perimeter, each band's sum, each band's sum of squares,
and its bounding box as -top, bottom, -left and right, so that the box of a union is a maximum.
An edge is a row of two regions and the length of their common boundary.

Indexes are cast to unsigned types in the inner loops, which spares numba's test for a negative one.
"""

import numpy as np

from xcd.kernels.counting import mix
from xcd.kernels.jit import higher, inline, kernel, prefetch

AREA = 0
PERIMETER = 1
FIRST_BAND = 2
BOX_COLUMNS = 4

LENGTH = 2
"""The column of an edge that holds the length of the boundary."""

PRICED_TOGETHER = 128
"""Unions whose sums are laid side by side, so that their roots are taken in vector instructions."""

LOOK_AHEAD = 8
CACHE_LINE = 64


def region_graph(
    planes: np.ndarray, regions: np.ndarray, count: int, top: int, left: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sum up the regions of a block that starts at ``(top, left)``, given each pixel's region, or -1.

    Returns the regions' rows, and an edge of length 1 for each contact between pixels of two regions.
    """
    # NumPy asks the system for large pages, and numba does not. These rows are read all over.
    rows = np.empty((count, FIRST_BAND + 2 * len(planes) + BOX_COLUMNS))
    edges = np.empty((2 * regions.size, 3), np.int32)
    contacts = _sum_regions(planes, regions, top, left, rows, edges)
    return rows, edges[:contacts]


@kernel
def _sum_regions(
    planes: np.ndarray, regions: np.ndarray, top: int, left: int, rows: np.ndarray, edges: np.ndarray
) -> int:
    """Fill ``rows`` and ``edges``, and return the number of edges."""
    bands, height, width = planes.shape
    box = FIRST_BAND + 2 * bands
    begun = np.zeros(len(rows), np.bool_)
    contacts = 0
    for i in range(height):
        for j in range(width):
            region = regions[i, j]
            if region < 0:
                continue
            row = rows[np.uint32(region)]
            if not begun[region]:
                begun[region] = True
                for column in range(len(row)):
                    row[column] = 0.0 if column < box else -np.inf
            row[AREA] += 1
            row[PERIMETER] += 4
            for band in range(bands):
                value = np.float64(planes[band, i, j])
                row[np.uint64(FIRST_BAND + band)] += value
                row[np.uint64(FIRST_BAND + bands + band)] += value * value
            for side, position in enumerate((-top - i, top + i, -left - j, left + j)):
                row[np.uint64(box + side)] = higher(row[np.uint64(box + side)], np.float64(position))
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
    return contacts


@inline
def _prefetch_regions(rows: np.ndarray, edges: np.ndarray, chosen: np.ndarray, position: int) -> None:
    """Ask for the rows of an edge's two regions, which lie far apart once most regions are gone."""
    edge = np.uint32(chosen[np.uint64(min(position, len(chosen) - 1))])
    for side in range(2):
        row = edges[edge, side] * rows.strides[0]
        for line in range(4):
            prefetch(rows, row + line * CACHE_LINE)


@kernel
def _price(
    rows: np.ndarray,
    edges: np.ndarray,
    chosen: np.ndarray,
    weights: np.ndarray,
    shape: float,
    compactness: float,
    out: np.ndarray,
) -> None:
    """Write, for the ``chosen`` edges, the heterogeneity times the area of the union of their two regions.

    An edge from a region to itself, of length 0, stands for that region alone.

    Colour is the weighted sum of the bands' standard deviations. Compactness is the perimeter over the
    root of the area, and smoothness the perimeter over that of the bounding box.
    """
    bands = np.uint64(len(weights))
    first_sum = np.uint64(FIRST_BAND)
    first_square = first_sum + bands
    box = first_square + bands
    variation = np.empty((len(weights), PRICED_TOGETHER))  # the area squared, times the variance
    area = np.empty(PRICED_TOGETHER)
    perimeter = np.empty(PRICED_TOGETHER)
    height_plus_width = np.empty(PRICED_TOGETHER)
    heterogeneity = np.empty(PRICED_TOGETHER)
    for start in range(0, len(chosen), PRICED_TOGETHER):
        batch = chosen[start : start + PRICED_TOGETHER]
        for k in range(len(batch)):
            _prefetch_regions(rows, edges, chosen, start + k + LOOK_AHEAD)
            edge = np.uint32(batch[k])
            a = np.uint32(edges[edge, 0])
            b = np.uint32(edges[edge, 1])
            distinct = np.float64(a != b)
            pixels = rows[a, AREA] + distinct * rows[b, AREA]
            area[k] = pixels
            perimeter[k] = rows[a, PERIMETER] + distinct * rows[b, PERIMETER] - 2 * edges[edge, LENGTH]
            for band in range(bands):
                total = rows[a, first_sum + band] + distinct * rows[b, first_sum + band]
                squares = rows[a, first_square + band] + distinct * rows[b, first_square + band]
                variation[band, k] = pixels * squares - total * total
            extent = 2.0
            for side in range(np.uint64(BOX_COLUMNS)):
                extent += higher(rows[a, box + side], rows[b, box + side])
            height_plus_width[k] = extent

        for k in range(len(batch)):
            heterogeneity[k] = 0.0
        for band in range(bands):
            for k in range(len(batch)):
                heterogeneity[k] += weights[band] * np.sqrt(higher(0.0, variation[band, k]))
        for k in range(len(batch)):
            colour = heterogeneity[k]
            compact = compactness * perimeter[k] * np.sqrt(area[k])
            smooth = (1 - compactness) * area[k] * perimeter[k] / (2 * height_plus_width[k])
            heterogeneity[k] = (1 - shape) * colour + shape * (compact + smooth)
        for k in range(len(batch)):
            out[np.uint32(batch[k])] = heterogeneity[k]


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


@inline
def _absorb(rows: np.ndarray, region: int, other: int, boundary: int) -> None:
    """Add a neighbour's sums to a region's."""
    box = np.uint64(rows.shape[1] - BOX_COLUMNS)
    for column in range(box):
        rows[region, column] += rows[other, column]
    for side in range(np.uint64(BOX_COLUMNS)):
        rows[region, box + side] = higher(rows[region, box + side], rows[other, box + side])
    rows[region, PERIMETER] -= 2 * boundary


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
    best_edge = np.full(count, -1, np.int32)
    least_cost = np.full(count, np.inf)
    alone = np.zeros((count, 3), np.int32)
    for region in range(count):
        alone[region, 0] = region
        alone[region, 1] = region
    heterogeneity = np.empty(count)
    _price(rows, alone, root, weights, shape, compactness, heterogeneity)

    edge_count = len(edges)
    of_union = np.empty(edge_count)  # the heterogeneity that a merge would give
    cost = np.empty(edge_count)
    worklist = np.empty(edge_count + 1, np.int32)
    # For each region, a linked list of the edges that were moved to it in this round.
    first_moved = np.full(count, -1, np.int32)
    next_moved = np.empty(edge_count, np.int32)

    # Lists are filtered by writing every item and counting only some, which leaves no branch to guess.
    while True:
        # 1. Move the edges to the merged regions, and add up those that now coincide.
        remaining = np.uint64(0)
        moved = np.uint64(0)
        for edge in range(edge_count):
            a = np.uint32(root[np.uint32(edges[edge, 0])])
            b = np.uint32(root[np.uint32(edges[edge, 1])])
            length = edges[edge, LENGTH]
            if a == b:
                continue
            if grown[a] | grown[b]:
                a, b = max(a, b), min(a, b)  # a large region has a low number, and would have a long list
                twin = first_moved[a]
                while twin >= 0 and edges[np.uint32(twin), 1] != b:
                    twin = next_moved[np.uint32(twin)]
                if twin >= 0:
                    edges[np.uint32(twin), LENGTH] += length
                    continue
                next_moved[remaining] = first_moved[a]
                first_moved[a] = remaining
                worklist[moved] = remaining
                moved += np.uint64(1)
            edges[remaining, 0] = a
            edges[remaining, 1] = b
            edges[remaining, LENGTH] = length
            of_union[remaining] = of_union[edge]
            least_cost[a] = np.inf
            least_cost[b] = np.inf
            remaining += np.uint64(1)
        edge_count = np.int64(remaining)

        # 2. Price the edges that moved.
        _price(rows, edges, worklist[:moved], weights, shape, compactness, of_union)

        # 3. Find each region's least cost, and list the edges under the limit that have it.
        for edge in range(edge_count):
            a = np.uint32(edges[edge, 0])
            b = np.uint32(edges[edge, 1])
            added = of_union[edge] - (heterogeneity[a] + heterogeneity[b])
            cost[edge] = added
            least_cost[a] = added if added < least_cost[a] else least_cost[a]
            least_cost[b] = added if added < least_cost[b] else least_cost[b]
            first_moved[a] = -1
            grown[a] = False
            grown[b] = False
        cheapest = np.uint64(0)
        for edge in range(edge_count):
            of_either = cost[edge] == least_cost[np.uint32(edges[edge, 0])]
            of_either |= cost[edge] == least_cost[np.uint32(edges[edge, 1])]
            worklist[cheapest] = edge
            cheapest += np.uint64(of_either & (cost[edge] < limit))

        # 4. Choose each region's best edge among those, and list the edges that are the best of both their regions.
        for edge in worklist[:cheapest]:
            for side in range(2):
                end = np.uint32(edges[np.uint32(edge), side])
                rival = best_edge[end]
                wins = cost[np.uint32(edge)] == least_cost[end]
                if np.int32(wins) * (rival + 1):
                    wins = _wins_tie(rows, ids, edges, edge, rival)
                best_edge[end] = rival + np.int32(wins) * (edge - rival)
        merges = np.uint64(0)
        for edge in worklist[:cheapest]:
            a = np.uint32(edges[np.uint32(edge), 0])
            b = np.uint32(edges[np.uint32(edge), 1])
            is_best_of_a = np.int32(best_edge[a] == edge)
            is_best_of_b = np.int32(best_edge[b] == edge)
            best_edge[a] |= -is_best_of_a  # back to -1
            best_edge[b] |= -is_best_of_b
            worklist[merges] = edge
            merges += np.uint64(is_best_of_a & is_best_of_b & ~(held[a] | held[b]))

        # 5. Merge across them.
        merging = worklist[:merges]
        for position, edge in enumerate(merging):
            _prefetch_regions(rows, edges, merging, position + LOOK_AHEAD)
            first = min(edges[edge, 0], edges[edge, 1])
            second = max(edges[edge, 0], edges[edge, 1])
            _absorb(rows, np.uint32(first), np.uint32(second), edges[edge, LENGTH])
            heterogeneity[first] = of_union[edge]
            root[second] = first
            grown[first] = True
            ids[first] = min(ids[first], ids[second])
        if not merges:
            break

    for region in range(count):
        root[region] = root[root[region]]
    return root, edges[:edge_count], cost[:edge_count]
