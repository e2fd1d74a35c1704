"""Ever smoother copies of an image at full resolution: the à trous pyramid of the cubic B-spline.

Each level filters the last with the taps 1, 4, 6, 4, 1, twice as far apart. So a wide blur costs no more than
a narrow one, and the levels approach Gaussians of 1, 2.2, 4.6, 9.2 and 18.5 pixels.
"""

import numpy as np

from xcd.kernels.jit import contiguous, inline, kernel

LEVELS = 5

REACH = 2 * (2**LEVELS - 1)
"""How far the last level sees."""


def fill_pyramids(planes: np.ndarray, valid: np.ndarray, out: np.ndarray) -> None:
    """Write each plane's levels, as weighted means of the valid pixels.

    ``planes`` and ``valid`` have a halo of ``REACH``, and planes are 0 where they are not valid. Row
    ``plane * LEVELS + level`` of ``out`` starts with that level's core, flattened.
    """
    _fill_pyramids(contiguous(planes, np.float32), contiguous(valid, np.float32), out)


@inline
def _five_taps(line: np.ndarray, step: int, out: np.ndarray) -> None:
    """Filter along a flat array, whose taps lie ``step`` items apart."""
    second = line[step:]
    centre = line[2 * step :]
    fourth = line[3 * step :]
    fifth = line[4 * step :]
    for i in range(len(out)):
        total = (line[i] + fifth[i]) + np.float32(4) * (second[i] + fourth[i]) + np.float32(6) * centre[i]
        out[i] = total * np.float32(1 / 16)


@kernel
def _levels_of_plane(plane: np.ndarray, work: np.ndarray, line: np.ndarray, out: np.ndarray) -> None:
    """Write the core of each level to a row of ``out``. Each level overwrites the last in ``work``, and is smaller."""
    height, width = plane.shape
    core_height = height - 2 * REACH
    core_width = width - 2 * REACH
    source = plane.ravel()
    halo = REACH
    for level in range(LEVELS):
        step = 1 << level
        halo -= 2 * step
        next_width = core_width + 2 * halo
        for row in range(core_height + 2 * halo):
            _five_taps(source[row * width :], step * width, line[:width])
            _five_taps(line, step, work[row * next_width : (row + 1) * next_width])
        source = work
        width = next_width
        for row in range(core_height):
            smoothed = work[(row + halo) * width + halo :]
            target = out[level, row * core_width :]
            for col in range(core_width):
                target[col] = smoothed[col]


@kernel
def _fill_pyramids(planes: np.ndarray, valid: np.ndarray, out: np.ndarray) -> None:
    height, width = valid.shape
    pixels = (height - 2 * REACH) * (width - 2 * REACH)
    work = np.empty(height * width, np.float32)
    line = np.empty(width, np.float32)
    for index in range(len(planes)):
        _levels_of_plane(planes[index], work, line, out[index * LEVELS : (index + 1) * LEVELS])
    if valid.all():  # every weight would be exactly 1
        return
    weights = np.empty((LEVELS, pixels), np.float32)
    _levels_of_plane(valid, work, line, weights)
    for row in range(len(planes) * LEVELS):
        target = out[row]
        weight = weights[row % LEVELS]
        for pixel in range(pixels):
            target[pixel] /= weight[pixel]
