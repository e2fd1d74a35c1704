"""Erosion by a disc, and reconstruction by dilation.

The marker and the mask have a frame of one pixel. It and no data are -inf, so that no step needs a test for the edge.
``steps`` are the offsets to a pixel's neighbours in the flattened plane. Indices are unsigned in the inner loops,
because numba tests each signed one for wrapping around.
"""

import numpy as np

from xcd.kernels.jit import inline, kernel

SCAN_ROUNDS = 2
"""Raster scans are cheaper than the queue for each pixel, but after two rounds they find little more."""


@kernel
def erode(plane: np.ndarray, radius: int) -> np.ndarray:
    """Find the least value within ``radius`` of each pixel, leaving out NaN, and trim ``radius``.

    A disc is a stack of chords. Each row's minimum is widened from the shortest chord to the longest, and at each
    width it is handed to the two rows of the result whose disc has that chord there.
    """
    height = plane.shape[0] - 2 * radius
    width = plane.shape[1] - 2 * radius
    out = np.full((height, width), np.inf, np.float32)
    chord = np.empty(width, np.float32)
    for row in range(plane.shape[0]):
        chord[:] = np.inf
        half_width = -1
        for distance in range(radius, -1, -1):
            while (half_width + 1) ** 2 + distance**2 <= radius**2:
                half_width += 1
                left = plane[row, radius - half_width :]
                right = plane[row, radius + half_width :]
                for col in range(width):
                    least = left[col] if left[col] < chord[col] else chord[col]
                    chord[col] = right[col] if right[col] < least else least
            for target_row in (row - radius - distance, row - radius + distance):
                if 0 <= target_row < height:
                    target = out[target_row]
                    for col in range(width):
                        target[col] = chord[col] if chord[col] < target[col] else target[col]
    return out


@inline
def _higher(first: np.float32, second: np.float32) -> np.float32:
    """Unlike ``max``, this vectorises."""
    return first if first > second else second


@inline
def _scan_row(marker: np.ndarray, mask: np.ndarray, row: int, direction: int, diagonal: bool) -> None:
    """Raise one row of the marker from the row before it, and then along itself."""
    values = marker[row, 1:-1]
    limit = mask[row, 1:-1]
    behind = marker[row - direction]
    if diagonal:
        for col in range(len(values)):
            values[col] = _higher(_higher(values[col], behind[col]), _higher(behind[col + 1], behind[col + 2]))
    else:
        for col in range(len(values)):
            values[col] = _higher(values[col], behind[col + 1])
    carried = np.float32(-np.inf)
    for count in range(len(values)):
        position = np.uint64(count if direction > 0 else len(values) - 1 - count)
        carried = _higher(carried, values[position])
        carried = carried if carried < limit[position] else limit[position]
        values[position] = carried


@kernel
def spread(marker: np.ndarray, mask: np.ndarray, seeds: np.ndarray, steps: np.ndarray) -> None:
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


@kernel
def reconstruct(marker: np.ndarray, mask: np.ndarray, steps: np.ndarray) -> None:
    """Reconstruct the marker in place: scans in both directions, then a queue for what is left (Vincent 1993)."""
    height, width = marker.shape
    diagonal = len(steps) == 8
    for _ in range(SCAN_ROUNDS):
        for row in range(1, height - 1):
            _scan_row(marker, mask, row, 1, diagonal)
        for row in range(height - 2, 0, -1):
            _scan_row(marker, mask, row, -1, diagonal)

    # The last scan ran backwards, so only a later neighbour can still be raised.
    first = width + 1
    count = marker.size - 2 * first
    values = marker.ravel()
    limit = mask.ravel()
    here = values[first:]
    can_raise = np.zeros(count, np.bool_)
    for step in steps:
        if step > 0:
            there = values[first + step :]
            limit_there = limit[first + step :]
            for pixel in range(count):
                can_raise[pixel] |= (there[pixel] < here[pixel]) & (there[pixel] < limit_there[pixel])
    spread(marker, mask, np.flatnonzero(can_raise) + first, steps)


@kernel
def open_paths(
    marker: np.ndarray, mask: np.ndarray, seeds: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the pixels that the seeds reach through pixels still below the mask.

    Returns those pixels, with the seeds first, and the edges among them as pairs of positions in that list.
    """
    values = marker.ravel()
    limit = mask.ravel()
    position_of = np.full(marker.size, -1, np.int32)
    pixels = np.empty(marker.size, np.int64)
    edges = np.empty((marker.size * len(steps) // 2, 2), np.int32)
    for index in range(len(seeds)):
        position_of[seeds[index]] = index
        pixels[index] = seeds[index]
    pixel_count = len(seeds)
    edge_count = 0
    current = 0
    while current < pixel_count:
        for step in steps:
            neighbour = pixels[current] + step
            if position_of[neighbour] < 0 and values[neighbour] < limit[neighbour]:
                position_of[neighbour] = pixel_count
                pixels[pixel_count] = neighbour
                pixel_count += 1
            if position_of[neighbour] > current:
                edges[edge_count, 0] = current
                edges[edge_count, 1] = position_of[neighbour]
                edge_count += 1
        current += 1
    return pixels[:pixel_count], edges[:edge_count]


@kernel
def reconstructed_levels(parent: np.ndarray, level: np.ndarray, highest: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Reconstruct each node of the mask's max-tree from the ``highest`` marker in it, where ``given`` is NaN."""
    out = given.copy()
    for node in range(len(parent) - 1, -1, -1):
        if np.isnan(out[node]):
            inherited = out[parent[node]] if parent[node] >= 0 else -np.inf
            out[node] = max(min(level[node], highest[node]), inherited)
    return out
