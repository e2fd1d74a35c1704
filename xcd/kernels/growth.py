"""Grow regions from sure seeds: hysteresis with a bounded reach, so that a halo makes it exact."""

import numpy as np

from xcd.kernels.filters import trim_halo
from xcd.kernels.jit import kernel


@kernel
def _spread(reached: np.ndarray, free: np.ndarray, width: int, reach: int) -> None:
    """Spread ``reached`` into ``free`` pixels, a ring at a time. Both are flat, with an empty border."""
    neighbours = (-width - 1, -width, -width + 1, -1, 1, width - 1, width, width + 1)
    queue = np.empty(len(free), np.int64)
    end = 0
    for pixel in range(len(free)):
        if free[pixel]:
            for step in neighbours:
                if reached[pixel + step]:
                    queue[end] = pixel
                    end += 1
                    free[pixel] = False
                    break
    start = 0
    for _ in range(reach):
        ring_end = end
        for position in range(start, ring_end):
            pixel = queue[position]
            reached[pixel] = True
            for step in neighbours:
                if free[pixel + step]:
                    free[pixel + step] = False
                    queue[end] = pixel + step
                    end += 1
        start = ring_end


def grown(candidates: np.ndarray, seeds: np.ndarray, reach: int) -> np.ndarray:
    """Select the candidates that lie at most ``reach`` steps from a seed, going through candidates.

    Steps go to the eight neighbours, and a seed that is no candidate is ignored. Both planes have
    a halo of ``reach``, which the result lacks.
    """
    reached = np.pad(np.ascontiguousarray(seeds & candidates), 1)
    free = np.pad(np.ascontiguousarray(candidates & ~seeds), 1)
    _spread(reached.ravel(), free.ravel(), reached.shape[1], reach)
    return trim_halo(reached, reach + 1)
