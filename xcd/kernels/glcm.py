"""Grey-level co-occurrence measures in a moving window.

Six of the measures follow from sums over the window's pairs, and two from a histogram that
slides. All sums are of integers, so that it does not matter where a row starts.
"""

from functools import lru_cache

import numpy as np

from xcd.kernels.jit import inline, kernel, plain

MEASURES = (
    *("mean", "variance", "homogeneity", "contrast"),
    *("dissimilarity", "entropy", "second_moment", "correlation"),
)
UNIT = 2.0**30
"""Logarithms and fractions are summed as whole multiples of its inverse."""


@lru_cache(maxsize=16)
def _tables(pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """What one more pair in a cell adds to the sums of c ln c and of c², and ``n ln n`` for the window's total.

    The table has a stretch for cells off the diagonal, one for those on it, and one for no data.
    """
    counts = np.arange(pairs + 2)
    logs = [np.rint(2 * counts * np.log(np.maximum(k * counts, 1)) * UNIT) for k in (1, 2)]
    steps = np.zeros((3, pairs + 1, 2), np.int64)
    for kind in (0, 1):
        steps[kind, :, 0], steps[kind, :, 1] = np.diff(logs[kind]), np.diff((2 + 2 * kind) * counts**2)
    return steps.reshape(-1, 2), logs[1]


@kernel
def _slide(
    cells: np.ndarray, top: int, rows: int, cols: int, empty: np.ndarray, steps: np.ndarray, out: np.ndarray
) -> None:
    """Both histogram sums along one row of windows. ``cells`` is transposed, so that a column is contiguous."""
    counts, logs, squares = empty.copy(), 0, 0
    for j in range(cells.shape[0]):
        entering = cells[j, top : top + rows]
        for k in range(rows):
            at = counts[entering[k]]
            counts[entering[k]] = at + np.uint32(1)
            logs += steps[at, 0]
            squares += steps[at, 1]
        if j >= cols - 1:
            out[0, j - cols + 1], out[1, j - cols + 1] = logs, squares
            leaving = cells[j - cols + 1, top : top + rows]
            for k in range(rows):
                at = np.uint32(counts[leaving[k]] - np.uint32(1))
                counts[leaving[k]] = at
                logs -= steps[at, 0]
                squares -= steps[at, 1]


@inline
def _add_row(columns: np.ndarray, first: np.ndarray, second: np.ndarray, sign: float, closeness: np.ndarray) -> None:
    for j in range(columns.shape[1]):
        known = (first[j] >= 0) & (second[j] >= 0)
        a, b = (np.float64(first[j]), np.float64(second[j])) if known else (0.0, 0.0)
        columns[0, j] += sign * known
        columns[1, j] += sign * (a + b)
        columns[2, j] += sign * (a * a + b * b)
        columns[3, j] += sign * (a - b) * (a - b)
        columns[4, j] += sign * abs(a - b)
        columns[5, j] += sign * known * closeness[np.uint32(abs(a - b))]


@kernel
def _measure(
    first: np.ndarray,
    second: np.ndarray,
    centre: np.ndarray,
    levels: int,
    steps: np.ndarray,
    whole_logs: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
) -> None:
    height, width = centre.shape
    rows, cols = first.shape[0] - height + 1, first.shape[1] - width + 1
    sliding = slots[5] >= 0 or slots[6] >= 0
    cells = np.empty(first.shape[::-1] if sliding else (0, 0), np.uint32)
    for j in range(cells.shape[0]):
        for i in range(cells.shape[1]):
            low, high = min(first[i, j], second[i, j]), max(first[i, j], second[i, j])
            cells[j, i] = 1 + high * (high + 1) // 2 + low if low >= 0 else 0
    empty = np.zeros(1 + levels * (levels + 1) // 2, np.uint32)
    empty[0] = 2 * (len(steps) // 3)
    for level in range(levels):
        empty[1 + level * (level + 3) // 2] = len(steps) // 3
    closeness = np.rint(UNIT / (1 + np.arange(levels) ** 2))
    columns, sums, slid = np.zeros((6, first.shape[1])), np.empty((6, width)), np.zeros((2, width))
    found = np.empty((8, width), np.float32)
    for i in range(rows - 1):
        _add_row(columns, first[i], second[i], 1.0, closeness)
    for i in range(height):
        _add_row(columns, first[i + rows - 1], second[i + rows - 1], 1.0, closeness)
        for s in range(6):
            total = sums[s]
            total[:] = 0
            for k in range(cols):
                source = columns[s, k:]
                for j in range(width):
                    total[j] += source[j]
        _add_row(columns, first[i], second[i], -1.0, closeness)
        if sliding:
            _slide(cells, i, rows, cols, empty, steps, slid)
            for j in range(width):
                slid[0, j] = whole_logs[np.uint32(sums[0, j])] - slid[0, j]
        for j in range(width):
            share = 0.5 / sums[0, j]
            spread = 2 * sums[0, j] * sums[2, j] - sums[1, j] * sums[1, j]
            found[0, j], found[1, j] = sums[1, j] * share, spread * share * share
            found[2, j] = sums[5, j] * share * (2 / UNIT)
            found[3, j], found[4, j] = sums[3, j] * share * 2, sums[4, j] * share * 2
            found[5, j], found[6, j] = slid[0, j] * share * (1 / UNIT), slid[1, j] * share * share
            found[7, j] = 1 - 2 * sums[0, j] * sums[3, j] / max(spread, 1.0)
        for j in range(width):
            if centre[i, j] < 0:
                found[:, j] = np.nan
            elif sums[0, j] == 0:
                for m, value in enumerate((np.float64(centre[i, j]), 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 1.0)):
                    found[m, j] = value
        for m in range(8):
            if slots[m] >= 0:
                for j in range(width):
                    out[slots[m], i, j] = found[m, j]


def measure(
    bins: np.ndarray, levels: int, window: int, offset: tuple[int, int], wanted: list[int], out: np.ndarray
) -> None:
    """Write the ``wanted`` measures for the core of a plane of bins, which is NaN for no data."""
    grey, (down, right), (height, width) = np.fmax(bins, np.float32(-1)).astype(np.int16), offset, bins.shape
    first, second = (
        plain(
            grey[max(-s * down, 0) : height - max(s * down, 0), max(-s * right, 0) : width - max(s * right, 0)],
            np.int16,
        )
        for s in (1, -1)
    )
    half, slots = window // 2, np.full(8, -1)
    slots[wanted] = np.arange(len(wanted))
    centre = plain(grey[half : height - half, half : width - half], np.int16)
    _measure(first, second, centre, levels, *_tables(window * window), slots, out)


def of_matrices(counts: np.ndarray, levels: int) -> np.ndarray:
    """(measure, matrix) from the counts of unordered pairs, in the order of a lower triangle's cells."""
    high, low = np.tril_indices(levels)
    shares, gap = counts / counts.sum(axis=1, keepdims=True), high - low
    terms = np.array([(high + low) / 2, (high**2 + low**2) / 2, 1 / (1 + gap**2), gap**2, gap])
    mean, square, homogeneity, contrast, dissimilarity = np.einsum("tc,mc->tm", terms, shares)
    variance, cell = np.maximum(square - mean**2, 0), shares / np.where(gap, 2, 1)
    entropy = -np.einsum("mc,mc->m", shares, np.log(cell, out=np.zeros_like(cell), where=cell > 0))
    correlation = 1 - contrast / (2 * np.maximum(variance, 1e-12))
    moment = np.einsum("mc,mc->m", shares, cell)
    return np.array([mean, variance, homogeneity, contrast, dissimilarity, entropy, moment, correlation])
