"""Sums over the pixels of objects, from which their features follow and which add up across tiles."""

import numpy as np

from xcd.kernels.glcm import MEASURES, of_matrices
from xcd.kernels.jit import kernel

GEOMETRY = 7
"""Columns: pixels, perimeter, and sums of y, x, y², x² and xy. Band sums and co-occurrence counts follow."""

NAMES = (
    *("brightness", "max_difference", "length_width", "compactness", "density", "shape_index"),
    *(f"glcm_{name}" for name in MEASURES),
)


@kernel
def object_sums(
    planes: np.ndarray,
    grey: np.ndarray,
    ids: np.ndarray,
    rows: np.ndarray,
    count: int,
    top: int,
    left: int,
    levels: int,
) -> np.ndarray:
    """For each pixel with a row, add to it. ``grey`` and ``ids`` have a margin of 1; ``ids`` is 0 for no data.

    A pixel counts its pairs with the four neighbours after it that are in the same object.
    """
    bands, height, width = planes.shape
    sums, matrix = np.zeros((count, GEOMETRY + bands + levels * (levels + 1) // 2)), GEOMETRY + bands
    for i in range(height):
        for j in range(width):
            if rows[i, j] < 0:
                continue
            row, own, y, x = sums[rows[i, j]], ids[i + 1, j + 1], np.float64(top + i), np.float64(left + j)
            same = np.int64(ids[i, j + 1] == own) + (ids[i + 2, j + 1] == own) + (ids[i + 1, j] == own)
            for column, value in enumerate((1.0, 4.0 - same - (ids[i + 1, j + 2] == own), y, x, y * y, x * x, x * y)):
                row[column] += value
            for band in range(bands):
                row[GEOMETRY + band] += planes[band, i, j]
            for a, b in ((i + 1, j + 2), (i + 2, j), (i + 2, j + 1), (i + 2, j + 2)):
                if ids[a, b] == own:
                    low, high = min(grey[i + 1, j + 1], grey[a, b]), max(grey[i + 1, j + 1], grey[a, b])
                    row[matrix + high * (high + 1) // 2 + low] += 1
            if same == 0 and ids[i + 1, j + 2] != own:  # a lone pixel is flat, at its own level
                row[matrix + grey[i + 1, j + 1] * (grey[i + 1, j + 1] + 3) // 2] += 1
    return sums


def object_features(sums: np.ndarray, bands: int, levels: int) -> np.ndarray:
    """(feature, object): each band's mean, then ``NAMES``."""
    n, perimeter, y, x, yy, xx, xy = sums[:, :GEOMETRY].T
    means = sums[:, GEOMETRY : GEOMETRY + bands].T / n
    brightness = means.mean(axis=0)
    spread = np.ptp(means, axis=0) / np.where(brightness != 0, np.abs(brightness), np.inf)
    var_y, var_x, both = (n * yy - y * y) / n**2, (n * xx - x * x) / n**2, (n * xy - x * y) / n**2
    gap = np.hypot((var_y - var_x) / 2, both)
    length, width = (np.sqrt(12 * np.maximum((var_y + var_x) / 2 + sign * gap, 0) + 1) for sign in (1, -1))
    density = np.sqrt(n) / (1 + np.sqrt(np.maximum(var_y + var_x, 0)))
    form = [length / width, length * width / n, density, perimeter / (4 * np.sqrt(n))]
    counts = sums[:, GEOMETRY + bands :]
    texture = of_matrices(counts + (np.arange(counts.shape[1]) == 0) * ~counts.any(axis=1, keepdims=True), levels)
    return np.array([*means, brightness, spread, *form, *texture], np.float32).reshape(
        -1 if len(n) else bands + len(NAMES), len(n)
    )
