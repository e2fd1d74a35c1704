"""Sums over the pixels of objects, which add up across tiles, and the features that follow from them.

An object's row holds its area, its perimeter and the sums of y, x, y², x² and xy; then each band's
sum; then the lower triangle of its grey-level co-occurrence matrix.
"""

import numpy as np

from xcd.kernels.glcm import MEASURES, of_matrices
from xcd.kernels.jit import inline, kernel

GEOMETRY = 7
"""The columns before the bands' sums."""

NAMES = (
    *("brightness", "max_difference", "length_width", "compactness", "density", "shape_index"),
    *(f"glcm_{name}" for name in MEASURES),
)


@inline
def _triangle_cell(one: int, other: int) -> int:
    """Return the position of a pair of grey levels in the lower triangle of a matrix."""
    high = max(one, other)
    return high * (high + 1) // 2 + min(one, other)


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
    """Add each pixel of a block that starts at ``(top, left)`` to its object's row of sums.

    ``rows`` gives that row, or -1 to skip the pixel. ``grey`` and ``ids`` have a halo of 1, and ``ids``
    is 0 for no data. A pixel counts its pairs with the four neighbours after it that are in its object.
    """
    bands, height, width = planes.shape
    matrix = GEOMETRY + bands
    sums = np.zeros((count, matrix + levels * (levels + 1) // 2))
    for i in range(height):
        for j in range(width):
            if rows[i, j] < 0:
                continue
            row = sums[rows[i, j]]
            segment = ids[i + 1, j + 1]
            level = grey[i + 1, j + 1]
            y = np.float64(top + i)
            x = np.float64(left + j)
            inner_sides = np.int64(ids[i, j + 1] == segment) + (ids[i + 2, j + 1] == segment)
            inner_sides += np.int64(ids[i + 1, j] == segment) + (ids[i + 1, j + 2] == segment)
            for column, value in enumerate((1.0, 4.0 - inner_sides, y, x, y * y, x * x, x * y)):
                row[column] += value
            for band in range(bands):
                row[GEOMETRY + band] += planes[band, i, j]
            for a, b in ((i + 1, j + 2), (i + 2, j), (i + 2, j + 1), (i + 2, j + 2)):
                if ids[a, b] == segment:
                    row[matrix + _triangle_cell(level, grey[a, b])] += 1
            if inner_sides == 0:  # a lone pixel is flat, at its own level
                row[matrix + _triangle_cell(level, level)] += 1
    return sums


def _shape_features(geometry: np.ndarray) -> list[np.ndarray]:
    """Return length over width, compactness, density and the shape index.

    Length and width are those of the rectangle that has the object's second moments.
    """
    area, perimeter, y, x, yy, xx, xy = geometry.T
    variance_y = (area * yy - y * y) / area**2
    variance_x = (area * xx - x * x) / area**2
    covariance = (area * xy - x * y) / area**2
    mean_eigenvalue = (variance_y + variance_x) / 2
    half_gap = np.hypot((variance_y - variance_x) / 2, covariance)
    length = np.sqrt(12 * np.maximum(mean_eigenvalue + half_gap, 0) + 1)
    width = np.sqrt(12 * np.maximum(mean_eigenvalue - half_gap, 0) + 1)
    density = np.sqrt(area) / (1 + np.sqrt(np.maximum(variance_y + variance_x, 0)))
    return [length / width, length * width / area, density, perimeter / (4 * np.sqrt(area))]


def _texture_features(counts: np.ndarray, levels: int) -> np.ndarray:
    """Return the co-occurrence measures. An object whose pairs all lie in other tiles counts as flat until then."""
    without_pairs = ~counts.any(axis=1, keepdims=True)
    first_cell = np.arange(counts.shape[1]) == 0
    return of_matrices(counts + first_cell * without_pairs, levels)


def object_features(sums: np.ndarray, bands: int, levels: int) -> np.ndarray:
    """Return (feature, object): each band's mean, and then the features in ``NAMES``."""
    area = sums[:, 0]
    means = sums[:, GEOMETRY : GEOMETRY + bands].T / area
    brightness = means.mean(axis=0)
    max_difference = np.ptp(means, axis=0) / np.where(brightness != 0, np.abs(brightness), np.inf)
    shape = _shape_features(sums[:, :GEOMETRY])
    texture = _texture_features(sums[:, GEOMETRY + bands :], levels)
    features = np.array([*means, brightness, max_difference, *shape, *texture], np.float32)
    return features.reshape(bands + len(NAMES), len(sums))
