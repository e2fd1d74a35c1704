"""Grey-level co-occurrence measures in a moving window.

Six of the measures follow from sums over the window's pairs, and two from a histogram that
slides. All sums are of integers, so that it does not matter where a row starts.
"""

from functools import lru_cache

import numpy as np

from xcd.kernels.jit import contiguous, kernel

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
def _slide(columns: np.ndarray, cols: int, empty: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
    """Both histogram sums along two rows of windows, whose updates overlap where one's would wait for each other.

    ``columns`` holds the cells of each column of those rows, and ``steps`` the table, both flat.
    """
    upper, lower, one, two = empty.copy(), empty.copy(), np.uint64(1), np.uint64(2)
    width = out.shape[2] + cols - 1
    length, logs, squares, low_logs, low_squares = np.uint64(len(columns) // width), 0, 0, 0, 0
    for j in range(width):
        for k in range(np.uint64(j) * length, np.uint64(j + 1) * length - one):
            a, b = np.uint64(upper[columns[k]]), np.uint64(lower[columns[k + one]])
            upper[columns[k]], lower[columns[k + one]] = a + two, b + two
            logs, squares = logs + steps[a], squares + steps[a + one]
            low_logs, low_squares = low_logs + steps[b], low_squares + steps[b + one]
        if j >= cols - 1:
            at = np.uint64(j - cols + 1)
            out[0, 0, at], out[0, 1, at], out[1, 0, at], out[1, 1, at] = logs, squares, low_logs, low_squares
            for k in range(at * length, (at + one) * length - one):
                a, b = upper[columns[k]] - two, lower[columns[k + one]] - two
                upper[columns[k]], lower[columns[k + one]] = a, b
                logs, squares = logs - steps[a], squares - steps[a + one]
                low_logs, low_squares = low_logs - steps[b], low_squares - steps[b + one]


@kernel
def _cells(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each pair's cell of the lower triangle, from 1; 0 for no data, and in one more row."""
    cells = np.zeros((len(first) + 1, first.shape[1]), np.uint16)
    for i in range(len(first)):
        a, b, row = first[i], second[i], cells[i]
        for j in range(len(row)):
            low, high = np.int32(min(a[j], b[j])), np.int32(max(a[j], b[j]))
            row[j] = 1 + (high * (high + 1) >> 1) + low if low >= 0 else 0
    return cells


@kernel
def _add_row(columns: np.ndarray, first: np.ndarray, second: np.ndarray, sign: float) -> None:
    """Short loops over few arrays, since those vectorise."""
    count, total, squares, contrast, apart, alike = (
        columns[0],
        columns[1],
        columns[2],
        columns[3],
        columns[4],
        columns[5],
    )
    for j in range(len(first)):
        weight, a, b = sign if min(first[j], second[j]) >= 0 else 0.0, np.float64(first[j]), np.float64(second[j])
        count[j] += weight
        total[j] += weight * (a + b)
        squares[j] += weight * (a * a + b * b)
    for j in range(len(first)):
        weight, gap = sign if min(first[j], second[j]) >= 0 else 0.0, np.float64(first[j]) - np.float64(second[j])
        contrast[j] += weight * gap * gap
        apart[j] += weight * abs(gap)
        alike[j] += weight * np.floor(UNIT / (1 + gap * gap) + 0.5)


@kernel
def _across(columns: np.ndarray, sums: np.ndarray) -> None:
    """Running sums along a row. They are whole numbers, so they are exact."""
    cols = columns.shape[1] - sums.shape[1] + 1
    for s in (0, 3):
        a, b, c, first, second, third = columns[s], columns[s + 1], columns[s + 2], sums[s], sums[s + 1], sums[s + 2]
        x, y, z = a[: cols - 1].sum(), b[: cols - 1].sum(), c[: cols - 1].sum()
        for j in range(np.uint64(len(first))):
            k = j + np.uint64(cols - 1)
            first[j], second[j], third[j] = x + a[k], y + b[k], z + c[k]
            x, y, z = x + (a[k] - a[j]), y + (b[k] - b[j]), z + (c[k] - c[j])


@kernel
def _finish(measure: int, sums: np.ndarray, slid: np.ndarray, whole_logs: np.ndarray, out: np.ndarray) -> None:
    count, total, squares, contrast = sums[0], sums[1], sums[2], sums[3]
    if measure == 1:
        for j in range(len(out)):
            out[j] = np.float32(2 * count[j] * squares[j] - total[j] * total[j]) / np.float32(4 * count[j] * count[j])
    elif measure == 5:
        for j in range(len(out)):
            out[j] = np.float32(whole_logs[np.uint32(count[j])] - slid[0, j]) / np.float32(2 * UNIT * count[j])
    elif measure == 6:
        for j in range(len(out)):
            out[j] = np.float32(slid[1, j]) / np.float32(4 * count[j] * count[j])
    elif measure == 7:
        for j in range(len(out)):
            spread = max(2 * count[j] * squares[j] - total[j] * total[j], 1.0)
            out[j] = np.float32(spread - 2 * count[j] * contrast[j]) / np.float32(spread)
    else:
        source, unit = sums[(1, 0, 5, 3, 4)[measure]], (2.0, 0.0, UNIT, 1.0, 1.0)[measure]
        for j in range(len(out)):
            out[j] = np.float32(source[j]) / np.float32(unit * count[j])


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
    cells, turned = _cells(first, second), np.empty((first.shape[1], rows + 1), np.uint16)
    empty = np.zeros(1 + levels * (levels + 1) // 2, np.uint32)
    empty[0] = 4 * (len(steps) // 3)
    for level in range(levels):
        empty[1 + level * (level + 3) // 2] = 2 * (len(steps) // 3)
    columns, sums, slid = np.zeros((6, first.shape[1])), np.empty((6, width)), np.zeros((2, 2, width))
    for i in range(rows - 1):
        _add_row(columns, first[i], second[i], 1.0)
    for i in range(height):
        _add_row(columns, first[i + rows - 1], second[i + rows - 1], 1.0)
        _across(columns, sums)
        _add_row(columns, first[i], second[i], -1.0)
        if i % 2 == 0 and (slots[5] >= 0 or slots[6] >= 0):
            for k in range(rows + 1):
                source = cells[i + k]
                for j in range(len(source)):
                    turned[j, k] = source[j]
            _slide(turned.ravel(), cols, empty, steps.ravel(), slid)
        for m in range(8):
            if slots[m] >= 0:
                _finish(m, sums, slid[i % 2], whole_logs, out[slots[m], i])
        for j in range(width):
            if centre[i, j] < 0 or sums[0, j] == 0:
                for m, value in enumerate((np.float64(centre[i, j]), 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 1.0)):
                    if slots[m] >= 0:
                        out[slots[m], i, j] = value if centre[i, j] >= 0 else np.nan


def measure(
    bins: np.ndarray, levels: int, window: int, offset: tuple[int, int], wanted: list[int], out: np.ndarray
) -> None:
    """Write the ``wanted`` measures for the core of a plane of bins, which is NaN for no data."""
    grey, (down, right), (height, width) = np.fmax(bins, np.float32(-1)).astype(np.int16), offset, bins.shape
    first, second = (
        contiguous(
            grey[max(-s * down, 0) : height - max(s * down, 0), max(-s * right, 0) : width - max(s * right, 0)],
            np.int16,
        )
        for s in (1, -1)
    )
    half, slots = window // 2, np.full(8, -1)
    slots[wanted] = np.arange(len(wanted))
    centre = contiguous(grey[half : height - half, half : width - half], np.int16)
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
