"""Erosion by a disc, and reconstruction by dilation. Planes have a frame of one pixel; it and no data are -inf."""

import numpy as np

from xcd.kernels.jit import inline, kernel


@kernel
def erode(plane: np.ndarray, radius: int) -> np.ndarray:
    """The least value within ``radius`` of each pixel of the core, leaving out NaN."""
    height, width = plane.shape[0] - 2 * radius, plane.shape[1] - 2 * radius
    out, run = np.full((height, width), np.inf, np.float32), np.empty(width, np.float32)
    for i in range(plane.shape[0]):
        run[:], half = np.inf, -1
        for away in range(radius, -1, -1):
            while (half + 1) ** 2 + away**2 <= radius**2:
                half += 1
                left, right = plane[i, radius - half :], plane[i, radius + half :]
                for j in range(width):
                    least = left[j] if left[j] < run[j] else run[j]
                    run[j] = right[j] if right[j] < least else least
            for row in (i - radius - away, i - radius + away):
                if 0 <= row < height:
                    target = out[row]
                    for j in range(width):
                        target[j] = run[j] if run[j] < target[j] else target[j]
    return out


@inline
def _higher(a: np.float32, b: np.float32) -> np.float32:
    return a if a > b else b


@inline
def _scan(marker: np.ndarray, mask: np.ndarray, i: int, step: int, diagonal: bool) -> None:
    row, limit, behind = marker[i, 1:-1], mask[i, 1:-1], marker[i - step]
    if diagonal:
        for j in range(len(row)):
            row[j] = _higher(_higher(row[j], behind[j]), _higher(behind[j + 1], behind[j + 2]))
    else:
        for j in range(len(row)):
            row[j] = _higher(row[j], behind[j + 1])
    carried = np.float32(-np.inf)
    for k in range(len(row)):
        at = np.uint64(k if step > 0 else len(row) - 1 - k)
        carried = _higher(carried, row[at])
        carried = carried if carried < limit[at] else limit[at]
        row[at] = carried


@kernel
def spread(marker: np.ndarray, mask: np.ndarray, seeds: np.ndarray, steps: np.ndarray) -> None:
    """Raise the marker outwards from the seeds, as far as the mask lets it."""
    values, limit, size = marker.ravel(), mask.ravel(), marker.size
    queue, waiting = np.empty(size, np.uint32), np.zeros(size, np.bool_)
    for k in range(len(seeds)):
        queue[k], waiting[seeds[k]] = seeds[k], True
    first, last = 0, len(seeds)
    while first != last:
        pixel = queue[np.uint64(first)]
        waiting[pixel], first = False, first + 1 if first + 1 < size else 0
        for step in steps:
            other = np.uint64(pixel + step)
            raised = values[pixel] if values[pixel] < limit[other] else limit[other]
            if raised > values[other]:
                values[other] = raised
                if not waiting[other]:
                    queue[np.uint64(last)], waiting[other], last = (
                        other,
                        True,
                        last + 1 if last + 1 < size else 0,
                    )


@kernel
def reconstruct(marker: np.ndarray, mask: np.ndarray, steps: np.ndarray) -> None:
    """Scans in both directions, then a queue for what is left (Vincent 1993). The marker becomes the result."""
    height, width = marker.shape
    for _ in range(2):
        for i in range(1, height - 1):
            _scan(marker, mask, i, 1, len(steps) == 8)
        for i in range(height - 2, 0, -1):
            _scan(marker, mask, i, -1, len(steps) == 8)
    values, limit, count = marker.ravel(), mask.ravel(), marker.size - 2 * width - 2
    rising, here = np.zeros(count, np.bool_), values[width + 1 :]
    for step in steps:
        if step > 0:
            there, top = values[width + 1 + step :], limit[width + 1 + step :]
            for n in range(count):
                rising[n] |= (there[n] < here[n]) & (there[n] < top[n])
    spread(marker, mask, np.flatnonzero(rising) + width + 1, steps)


@kernel
def open_paths(
    marker: np.ndarray, mask: np.ndarray, seeds: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The seeds, then the pixels that they reach through pixels still below the mask; and the edges among them."""
    values, limit = marker.ravel(), mask.ravel()
    place, pixels = np.full(marker.size, -1, np.int32), np.empty(marker.size, np.int64)
    edges = np.empty((marker.size * len(steps) // 2, 2), np.int32)
    for k in range(len(seeds)):
        place[seeds[k]], pixels[k] = k, seeds[k]
    count, done, found = len(seeds), 0, 0
    while done < count:
        for step in steps:
            other = pixels[done] + step
            if place[other] < 0 and values[other] < limit[other]:
                place[other], pixels[count] = count, other
                count += 1
            if place[other] > done:
                edges[found, 0], edges[found, 1] = done, place[other]
                found += 1
        done += 1
    return pixels[:count], edges[:found]


@kernel
def reconstructed_levels(parent: np.ndarray, level: np.ndarray, highest: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The reconstruction on each node of the mask's max-tree, from the highest marker in it; ``given`` unless NaN."""
    out = given.copy()
    for node in range(len(parent) - 1, -1, -1):
        if np.isnan(out[node]):
            out[node] = max(min(level[node], highest[node]), out[parent[node]] if parent[node] >= 0 else -np.inf)
    return out
