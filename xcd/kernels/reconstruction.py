"""Erosion by a disc, and reconstruction by dilation.

The marker and the mask have a frame of one pixel. It and no data are -inf, so that no step needs a test for the edge.
``steps`` are the offsets to a pixel's neighbours in the flattened plane. Indices are unsigned in the inner loops,
because numba tests each signed one for wrapping around.
"""

from typing import NamedTuple

import numpy as np

from xcd.kernels.components import Tree, ancestry, find
from xcd.kernels.jit import contiguous, higher, kernel

SCANS = 4
"""Down and up the plane in turns, between two looks at what is left."""

MOST_LOOKS = 3

FEW_SEEDS = 1 / 128
"""A scan is cheaper than the queue for each pixel, until only this share of the pixels can still raise another."""


@kernel
def erode(plane: np.ndarray, radius: int, halo: int, mask: np.ndarray) -> np.ndarray:
    """Make the marker of a plane that has a halo: the least value within ``radius`` of each pixel, leaving out NaN.

    A disc is a stack of chords. Each row's minimum is widened from the shortest chord to the longest, and at each
    width it is handed to the two rows of the result whose disc has that chord there.
    """
    height = mask.shape[0] - 2
    width = np.uint64(mask.shape[1] - 2)
    one = np.uint64(1)
    marker = mask.copy()
    chord = np.empty(width, np.float32)
    for row in range(-radius, height + radius):
        source = np.uint64(row + halo)
        for col in range(width):
            chord[col] = np.inf
        half_width = -1
        for distance in range(radius, -1, -1):
            while (half_width + 1) ** 2 + distance**2 <= radius**2:
                half_width += 1
                left = np.uint64(halo - half_width)
                right = np.uint64(halo + half_width)
                for col in range(width):
                    least = plane[source, left + col] if plane[source, left + col] < chord[col] else chord[col]
                    chord[col] = plane[source, right + col] if plane[source, right + col] < least else least
            for target_row in (row - distance, row + distance):
                if 0 <= target_row < height:
                    target = np.uint64(target_row + 1)
                    for col in range(width):
                        value = marker[target, one + col]
                        marker[target, one + col] = chord[col] if chord[col] < value else value
    return marker


def reconstruct(marker: np.ndarray, mask: np.ndarray, steps: np.ndarray) -> None:
    """Reconstruct the marker in place: scans in both directions, then a queue for what is left (Vincent 1993)."""
    for _ in range(MOST_LOOKS):
        _scan(marker, mask, len(steps) == 8)
        seeds = np.flatnonzero(_can_raise(marker, mask, steps))
        if len(seeds) < FEW_SEEDS * marker.size:
            break
    _spread(marker, mask, seeds, steps)


@kernel
def _scan(marker: np.ndarray, mask: np.ndarray, diagonal: bool) -> None:
    """Raise each row from the one before it, and then by one step along itself, so that both loops vectorise."""
    height, width = marker.shape
    one = np.uint64(1)
    raised = np.full(width, -np.inf, np.float32)
    for scan in range(SCANS):
        downwards = scan % 2 == 0
        for count in range(1, height - 1):
            row = np.uint64(count if downwards else height - 1 - count)
            behind = row - one if downwards else row + one
            aside = np.uint64(diagonal)
            for col in range(one, np.uint64(width - 1)):
                value = higher(marker[row, col], marker[behind, col])
                value = higher(value, higher(marker[behind, col - aside], marker[behind, col + aside]))
                raised[col] = value if value < mask[row, col] else mask[row, col]
            for col in range(one, np.uint64(width - 1)):
                value = higher(raised[col], higher(raised[col - one], raised[col + one]))
                marker[row, col] = value if value < mask[row, col] else mask[row, col]


@kernel
def _can_raise(marker: np.ndarray, mask: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Mark the pixels that are higher than a neighbour which is still below the mask."""
    width = marker.shape[1]
    values = marker.ravel()
    limit = mask.ravel()
    marked = np.zeros(marker.size, np.bool_)
    lowest_open = np.empty(width - 2, np.float32)
    for first in range(width + 1, marker.size - width, width):
        for col in range(len(lowest_open)):
            lowest_open[col] = np.inf
        for step in steps:
            there = np.uint64(first + step)
            for col in range(np.uint64(len(lowest_open))):
                value = values[there + col]
                lowers = (value < limit[there + col]) & (value < lowest_open[col])
                lowest_open[col] = value if lowers else lowest_open[col]
        here = np.uint64(first)
        for col in range(np.uint64(len(lowest_open))):
            marked[here + col] = lowest_open[col] < values[here + col]
    return marked


@kernel
def _spread(marker: np.ndarray, mask: np.ndarray, seeds: np.ndarray, steps: np.ndarray) -> None:
    """Raise the marker outwards from the seeds, as far as the mask lets it."""
    values = marker.ravel()
    limit = mask.ravel()
    size = marker.size
    queue = np.empty(size, np.uint32)  # a ring, which holds each pixel once at most
    queued = np.zeros(size, np.bool_)
    for index in range(len(seeds)):
        queue[index] = seeds[index]
        queued[seeds[index]] = True
    head = 0
    tail = len(seeds)
    while head != tail:
        pixel = queue[np.uint64(head)]
        queued[pixel] = False
        head = head + 1 if head + 1 < size else 0
        for step in steps:
            neighbour = np.uint64(pixel + step)
            raised = values[pixel] if values[pixel] < limit[neighbour] else limit[neighbour]
            if raised > values[neighbour]:
                values[neighbour] = raised
                if not queued[neighbour]:
                    queue[np.uint64(tail)] = neighbour
                    queued[neighbour] = True
                    tail = tail + 1 if tail + 1 < size else 0


class OpenZone(NamedTuple):
    """The pixels that some seeds reach through pixels still below the mask, and the mask's max-tree over them."""

    pixels: np.ndarray
    """Flat indexes, with the seeds first."""
    nodes: np.ndarray
    """The node of each."""
    tree: Tree
    """Its one column of sums is the highest marker in each component."""


def open_zone(marker: np.ndarray, mask: np.ndarray, seeds: np.ndarray, steps: np.ndarray) -> OpenZone:
    """Find what a neighbouring tile could still raise, by way of the seeds."""
    pixels = _reachable(marker < mask, seeds, steps)
    levels = mask.ravel()[pixels]
    order = _falling_order(levels)
    sorted_nodes, parent, level, highest = _tree_of_pixels(marker, levels[order], pixels[order], steps)
    nodes = np.empty_like(sorted_nodes)
    nodes[order] = sorted_nodes
    return OpenZone(pixels, nodes, Tree(parent, level, highest[:, None]))


def _falling_order(values: np.ndarray) -> np.ndarray:
    """Order float32 values from the highest. Sorting them with their positions packed in is faster than argsort."""
    bits = values.view(np.int32).astype(np.int64)
    rising = np.where(bits < 0, -(bits & 0x7FFFFFFF), bits)
    return np.sort(-rising << 32 | np.arange(len(values))) & 0xFFFFFFFF


@kernel
def _reachable(is_open: np.ndarray, seeds: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """List the seeds, and then the open pixels that they reach. ``is_open`` is used up."""
    unlisted = is_open.ravel()
    pixels = np.empty(len(unlisted) + 1, np.uint32)
    for index in range(len(seeds)):
        unlisted[seeds[index]] = False
        pixels[index] = seeds[index]
    count = np.uint64(len(seeds))
    current = np.uint64(0)
    while current < count:
        pixel = np.int64(pixels[current])
        for step in steps:
            neighbour = np.uint64(pixel + step)
            pixels[count] = neighbour  # written always and counted sometimes, which leaves no branch to guess
            count += np.uint64(unlisted[neighbour])
            unlisted[neighbour] = False
        current += np.uint64(1)
    return pixels[:count].copy()


@kernel
def _tree_of_pixels(
    marker: np.ndarray, levels: np.ndarray, pixels: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Build the max-tree of some pixels in falling order of level, by union-find.

    Returns each pixel's node, and each node's parent, level and highest marker.
    """
    count = len(pixels)
    values = marker.ravel()
    position_of = np.full(marker.size, -1, np.int32)
    root = np.empty(count, np.uint32)  # sets are united by size, so that a root is any pixel of its set
    size = np.empty(count, np.int32)
    lowest = np.empty(count, np.uint32)  # of each set: its last pixel
    parent = np.full(count, -1, np.int32)
    earlier = np.empty(len(steps) + 1, np.uint32)
    for position in range(count):
        pixel = np.int64(pixels[position])
        position_of[np.uint64(pixel)] = position
        neighbours = np.uint64(0)
        for step in steps:
            other = position_of[np.uint64(pixel + step)]
            earlier[neighbours] = other
            neighbours += np.uint64(other >= 0)
        own = np.uint32(position)
        root[own] = own
        size[own] = 1
        for index in range(neighbours):
            joined = find(root, root[earlier[index]])
            if joined != own:
                parent[lowest[joined]] = position
                if size[joined] > size[own]:
                    own, joined = joined, own
                root[joined] = own
                size[own] += size[joined]
        lowest[own] = position

    # A pixel at its parent's level is in its parent's node. The others each stand for a node.
    nodes = np.empty(count, np.int32)
    node_count = 0
    for position in range(count):
        stands_alone = parent[position] < 0 or levels[np.uint32(parent[position])] != levels[position]
        nodes[position] = node_count if stands_alone else -1
        node_count += stands_alone
    node_parent = np.empty(node_count, np.int32)
    node_level = np.empty(node_count)
    highest = np.full(node_count, -np.inf)
    for position in range(count - 1, -1, -1):
        below = nodes[np.uint32(parent[position])] if parent[position] >= 0 else np.int32(-1)
        if nodes[position] < 0:
            nodes[position] = below
        else:
            node_parent[np.uint32(nodes[position])] = below
            node_level[np.uint32(nodes[position])] = levels[position]
        node = np.uint32(nodes[position])
        highest[node] = higher(highest[node], np.float64(values[pixels[position]]))
    for child in range(node_count):
        if node_parent[child] >= 0:
            highest[node_parent[child]] = higher(highest[node_parent[child]], highest[child])
    return nodes, node_parent, node_level, highest


@kernel
def nearest_among(parent: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Find, for each node, the position in ``chosen`` of itself or its nearest ancestor there; or -1."""
    nearest = np.full(len(parent), -1, np.int32)
    for position in range(len(chosen)):
        nearest[chosen[position]] = position
    for node in range(len(parent) - 1, -1, -1):
        if nearest[node] < 0 and parent[node] >= 0:
            nearest[node] = nearest[parent[node]]
    return nearest


@kernel
def reconstructed_levels(parent: np.ndarray, level: np.ndarray, markers: np.ndarray) -> np.ndarray:
    """Reconstruct each node of the mask's max-tree, given a marker in each."""
    out = markers.copy()
    for node in range(len(parent)):
        if parent[node] >= 0:
            out[parent[node]] = max(out[parent[node]], out[node])
    for node in range(len(parent) - 1, -1, -1):
        inherited = out[parent[node]] if parent[node] >= 0 else -np.inf
        out[node] = max(min(level[node], out[node]), inherited)
    return out


def skeleton(tree: Tree, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, Tree]:
    """Cut the mask's max-tree down to some nodes and the forks at which they meet: at most twice as many.

    What the other nodes' markers give them is kept as their own marker. Returns the nodes that remain, each old
    node's position among them, and their tree.
    """
    reached = reconstructed_levels(tree.parent, tree.level, contiguous(tree.sums[:, 0], np.float64))
    settled = reached >= tree.level
    parents_on_the_way = tree.parent[ancestry(tree.parent, nodes, settled) & ~settled]
    is_kept = np.bincount(parents_on_the_way[parents_on_the_way >= 0], minlength=len(settled)) > 1
    is_kept[nodes] = True
    kept = np.flatnonzero(is_kept)
    position = np.append(nearest_among(tree.parent, kept), np.int32(-1))
    parent = np.where(settled[kept], np.int32(-1), position[tree.parent[kept]])
    return kept, position, Tree(parent, tree.level[kept], reached[kept, None])
