"""Grey-level co-occurrence measures in a moving window.

Six of the measures follow from sums over the window's pairs of pixels. Entropy and the second moment need the
matrix itself, which is kept as a histogram that slides along each row. All sums are of whole numbers, so that it does
not matter where a row starts. Grey levels are int16, with -1 for no data.
"""

from functools import lru_cache

import numpy as np

from xcd.kernels.jit import contiguous, kernel

MEASURES = (
    *("mean", "variance", "homogeneity", "contrast"),
    *("dissimilarity", "entropy", "second_moment", "correlation"),
)
MEAN, VARIANCE, HOMOGENEITY, CONTRAST, DISSIMILARITY, ENTROPY, SECOND_MOMENT, CORRELATION = range(len(MEASURES))

UNIT = 2.0**30
"""Logarithms and fractions are summed as whole multiples of its inverse."""

# The sums over a window's pairs (a, b): of 1, a + b, a² + b², (a - b)², |a - b| and 1 / (1 + (a - b)²).
PAIRS, LEVELS, SQUARES, SQUARED_GAPS, GAPS, LIKENESS = range(6)
SUMS = 6

SUMS_OF_MEASURE = {
    MEAN: (LEVELS,),
    VARIANCE: (LEVELS, SQUARES),
    HOMOGENEITY: (LIKENESS,),
    CONTRAST: (SQUARED_GAPS,),
    DISSIMILARITY: (GAPS,),
    ENTROPY: (),
    SECOND_MOMENT: (),
    CORRELATION: (LEVELS, SQUARES, SQUARED_GAPS),
}
"""What each needs, besides the number of pairs."""

MOST_DIRECT_TERMS = 24
"""Up to so many additions for a pixel, vector instructions beat running sums."""

# The sums over the cells c of a window's matrix: of c ln c, and of c².
CELL_LOGS, CELL_SQUARES = range(2)

# The kinds of cell. The matrix is symmetric, so a pair adds 1 to each of two cells, or 2 to one on the diagonal.
OFF_DIAGONAL, ON_DIAGONAL, NO_DATA = range(3)
CELL_KINDS = 3


def measure(
    bins: np.ndarray, levels: int, window: int, offset: tuple[int, int], wanted: list[int], out: np.ndarray
) -> None:
    """Write the ``wanted`` measures for a plane of bins, which has a halo of half a window and NaN for no data."""
    grey = np.fmax(bins, np.float32(-1)).astype(np.int16)
    height, width = grey.shape
    down, right = offset
    first = _with_partner(grey, down, right)
    second = _with_partner(grey, -down, -right)
    half = window // 2
    centre = contiguous(grey[half : height - half, half : width - half], np.int16)
    slots = np.full(len(MEASURES), -1)
    slots[wanted] = np.arange(len(wanted))
    increments, total_logs = _tables(window * window)
    needed = np.zeros(SUMS, bool)
    needed[[PAIRS, *(kind for position in wanted for kind in SUMS_OF_MEASURE[position])]] = True
    _measure(first, second, centre, levels, increments, total_logs, slots, needed, out)


def _with_partner(grey: np.ndarray, down: int, right: int) -> np.ndarray:
    """Select the pixels whose partner at an offset lies inside the plane."""
    height, width = grey.shape
    rows = slice(max(-down, 0), height - max(down, 0))
    cols = slice(max(-right, 0), width - max(right, 0))
    return contiguous(grey[rows, cols], np.int16)


@lru_cache(maxsize=16)
def _tables(pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate what one more pair in a cell adds to the two cell sums, and ``n ln n`` for the matrix's total.

    The first table is (kind of cell, pairs already in it, sum), flattened.
    """
    counts = np.arange(pairs + 2)
    off_diagonal_logs = np.rint(2 * counts * np.log(np.maximum(counts, 1)) * UNIT)
    diagonal_logs = np.rint(2 * counts * np.log(np.maximum(2 * counts, 1)) * UNIT)
    increments = np.zeros((CELL_KINDS, pairs + 1, 2), np.int64)
    increments[OFF_DIAGONAL, :, CELL_LOGS] = np.diff(off_diagonal_logs)
    increments[OFF_DIAGONAL, :, CELL_SQUARES] = np.diff(2 * counts**2)
    increments[ON_DIAGONAL, :, CELL_LOGS] = np.diff(diagonal_logs)
    increments[ON_DIAGONAL, :, CELL_SQUARES] = np.diff(4 * counts**2)
    return increments.ravel(), diagonal_logs


@kernel
def _measure(
    first: np.ndarray,
    second: np.ndarray,
    centre: np.ndarray,
    levels: int,
    increments: np.ndarray,
    total_logs: np.ndarray,
    slots: np.ndarray,
    needed: np.ndarray,
    out: np.ndarray,
) -> None:
    """Move down the rows, keeping the sums of each column of the window. ``slots`` is each measure's plane, or -1."""
    height, width = centre.shape
    pair_rows = first.shape[0] - height + 1
    pair_cols = first.shape[1] - width + 1
    needs_matrix = slots[ENTROPY] >= 0 or slots[SECOND_MOMENT] >= 0
    cells = _cells(first, second) if needs_matrix else np.empty((0, 0), np.uint16)
    cells_by_column = np.empty((first.shape[1], pair_rows + 1), np.uint16)
    empty = _empty_histogram(levels, len(increments) // CELL_KINDS)
    adds_directly = pair_cols * np.count_nonzero(needed) <= MOST_DIRECT_TERMS
    column_sums = np.zeros((SUMS, first.shape[1]))
    pair_sums = np.empty((SUMS, width))
    cell_sums = np.zeros((2, 2, width))  # for two rows at a time
    for row in range(pair_rows - 1):
        _add_row(column_sums, first[row], second[row], needed, 1.0)
    for row in range(height):
        _add_row(column_sums, first[row + pair_rows - 1], second[row + pair_rows - 1], needed, 1.0)
        if adds_directly:
            _add_across(column_sums, needed, pair_sums)
        else:
            _sum_across(column_sums, pair_sums)
        _add_row(column_sums, first[row], second[row], needed, -1.0)
        if row % 2 == 0 and needs_matrix:
            for offset in range(pair_rows + 1):
                source = cells[row + offset]
                for col in range(len(source)):
                    cells_by_column[col, offset] = source[col]
            _slide(cells_by_column.ravel(), pair_cols, empty, increments, cell_sums)
        for kind in range(len(slots)):
            if slots[kind] >= 0:
                _finish(kind, pair_sums, cell_sums[row % 2], total_logs, out[slots[kind], row])
        has_gaps = False
        for col in range(width):
            has_gaps |= (centre[row, col] < 0) | (pair_sums[PAIRS, col] == 0)
        for col in range(width if has_gaps else 0):
            if centre[row, col] < 0 or pair_sums[PAIRS, col] == 0:
                of_flat_window = (np.float64(centre[row, col]), 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 1.0)
                for kind, value in enumerate(of_flat_window):
                    if slots[kind] >= 0:
                        out[slots[kind], row, col] = value if centre[row, col] >= 0 else np.nan


@kernel
def _add_row(column_sums: np.ndarray, first: np.ndarray, second: np.ndarray, needed: np.ndarray, sign: float) -> None:
    """Add a row of pairs to the columns' sums, or take it away. Short loops vectorise where one would not."""
    pairs = column_sums[PAIRS]
    levels = column_sums[LEVELS]
    squares = column_sums[SQUARES]
    for col in range(len(first)):
        weight = sign if min(first[col], second[col]) >= 0 else 0.0
        a = np.float64(first[col])
        b = np.float64(second[col])
        pairs[col] += weight
        levels[col] += weight * (a + b)
        squares[col] += weight * (a * a + b * b)
    if not (needed[SQUARED_GAPS] or needed[GAPS] or needed[LIKENESS]):
        return
    squared_gaps = column_sums[SQUARED_GAPS]
    gaps = column_sums[GAPS]
    likeness = column_sums[LIKENESS]
    for col in range(len(first)):
        weight = sign if min(first[col], second[col]) >= 0 else 0.0
        gap = np.float64(first[col]) - np.float64(second[col])
        squared_gaps[col] += weight * gap * gap
        gaps[col] += weight * abs(gap)
    for col in range(len(first) if needed[LIKENESS] else 0):
        weight = sign if min(first[col], second[col]) >= 0 else 0.0
        gap = np.float64(first[col]) - np.float64(second[col])
        likeness[col] += weight * np.floor(UNIT / (1 + gap * gap) + 0.5)


@kernel
def _add_across(column_sums: np.ndarray, needed: np.ndarray, pair_sums: np.ndarray) -> None:
    """Add up the columns of each window, for the needed sums."""
    width = np.uint64(pair_sums.shape[1])
    for kind in range(SUMS):
        if needed[kind]:
            for col in range(width):
                pair_sums[kind, col] = column_sums[kind, col]
            for offset in range(np.uint64(1), np.uint64(column_sums.shape[1] - pair_sums.shape[1] + 1)):
                for col in range(width):
                    pair_sums[kind, col] += column_sums[kind, col + offset]


@kernel
def _sum_across(column_sums: np.ndarray, pair_sums: np.ndarray) -> None:
    """Take running sums along a row. Three run side by side, since each must wait for its own last step."""
    last = column_sums.shape[1] - pair_sums.shape[1]
    for start in (0, 3):
        a = column_sums[start]
        b = column_sums[start + 1]
        c = column_sums[start + 2]
        out_a = pair_sums[start]
        out_b = pair_sums[start + 1]
        out_c = pair_sums[start + 2]
        sum_a = a[:last].sum()
        sum_b = b[:last].sum()
        sum_c = c[:last].sum()
        for leaving in range(np.uint64(len(out_a))):
            entering = leaving + np.uint64(last)
            out_a[leaving] = sum_a + a[entering]
            out_b[leaving] = sum_b + b[entering]
            out_c[leaving] = sum_c + c[entering]
            sum_a += a[entering] - a[leaving]
            sum_b += b[entering] - b[leaving]
            sum_c += c[entering] - c[leaving]


@kernel
def _cells(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number each pair's cell of the lower triangle from 1, with 0 for no data and in one more row."""
    cells = np.zeros((len(first) + 1, first.shape[1]), np.uint16)
    for row in range(len(first)):
        a = first[row]
        b = second[row]
        target = cells[row]
        for col in range(len(target)):
            low = np.int32(min(a[col], b[col]))
            high = np.int32(max(a[col], b[col]))
            target[col] = 1 + (high * (high + 1) >> 1) + low if low >= 0 else 0
    return cells


@kernel
def _empty_histogram(levels: int, entries_per_kind: int) -> np.ndarray:
    """Make a histogram whose cells hold not their count, but their position in the table of increments."""
    histogram = np.zeros(1 + levels * (levels + 1) // 2, np.uint32)
    histogram[0] = NO_DATA * entries_per_kind
    for level in range(levels):
        histogram[1 + level * (level + 3) // 2] = ON_DIAGONAL * entries_per_kind
    return histogram


@kernel
def _slide(cells: np.ndarray, pair_cols: int, empty: np.ndarray, increments: np.ndarray, out: np.ndarray) -> None:
    """Slide the histograms of two rows of windows, whose updates overlap where one's would wait for each other.

    ``cells`` holds those rows column after column. ``out`` is (row, cell sum, column).
    """
    one = np.uint64(1)
    entry_size = np.uint64(2)
    upper = empty.copy()
    lower = empty.copy()
    upper_logs = upper_squares = lower_logs = lower_squares = 0
    width = out.shape[2] + pair_cols - 1
    column_length = np.uint64(len(cells) // width)
    for entering in range(width):
        for pair in range(np.uint64(entering) * column_length, np.uint64(entering + 1) * column_length - one):
            upper_cell = cells[pair]
            lower_cell = cells[pair + one]
            upper_entry = np.uint64(upper[upper_cell])
            lower_entry = np.uint64(lower[lower_cell])
            upper[upper_cell] = upper_entry + entry_size
            lower[lower_cell] = lower_entry + entry_size
            upper_logs += increments[upper_entry]
            upper_squares += increments[upper_entry + one]
            lower_logs += increments[lower_entry]
            lower_squares += increments[lower_entry + one]
        if entering >= pair_cols - 1:
            leaving = np.uint64(entering - pair_cols + 1)
            out[0, CELL_LOGS, leaving] = upper_logs
            out[0, CELL_SQUARES, leaving] = upper_squares
            out[1, CELL_LOGS, leaving] = lower_logs
            out[1, CELL_SQUARES, leaving] = lower_squares
            for pair in range(leaving * column_length, (leaving + one) * column_length - one):
                upper_cell = cells[pair]
                lower_cell = cells[pair + one]
                upper_entry = upper[upper_cell] - entry_size
                lower_entry = lower[lower_cell] - entry_size
                upper[upper_cell] = upper_entry
                lower[lower_cell] = lower_entry
                upper_logs -= increments[upper_entry]
                upper_squares -= increments[upper_entry + one]
                lower_logs -= increments[lower_entry]
                lower_squares -= increments[lower_entry + one]


@kernel
def _finish(kind: int, pair_sums: np.ndarray, cell_sums: np.ndarray, total_logs: np.ndarray, out: np.ndarray) -> None:
    """Turn a row's sums into one measure. Each pair is in the symmetric matrix twice."""
    pairs = pair_sums[PAIRS]
    levels = pair_sums[LEVELS]
    squares = pair_sums[SQUARES]
    squared_gaps = pair_sums[SQUARED_GAPS]
    if kind == MEAN:
        _per_pair(levels, pairs, 2.0, out)
    elif kind == HOMOGENEITY:
        _per_pair(pair_sums[LIKENESS], pairs, UNIT, out)
    elif kind == CONTRAST:
        _per_pair(squared_gaps, pairs, 1.0, out)
    elif kind == DISSIMILARITY:
        _per_pair(pair_sums[GAPS], pairs, 1.0, out)
    elif kind == VARIANCE:
        for col in range(len(out)):
            scatter = 2 * pairs[col] * squares[col] - levels[col] * levels[col]
            out[col] = np.float32(scatter) / np.float32(4 * pairs[col] * pairs[col])
    elif kind == ENTROPY:
        for col in range(len(out)):
            logs = total_logs[np.uint32(pairs[col])] - cell_sums[CELL_LOGS, col]
            out[col] = np.float32(logs) / np.float32(2 * UNIT * pairs[col])
    elif kind == SECOND_MOMENT:
        for col in range(len(out)):
            out[col] = np.float32(cell_sums[CELL_SQUARES, col]) / np.float32(4 * pairs[col] * pairs[col])
    elif kind == CORRELATION:
        for col in range(len(out)):
            scatter = max(2 * pairs[col] * squares[col] - levels[col] * levels[col], 1.0)
            out[col] = np.float32(scatter - 2 * pairs[col] * squared_gaps[col]) / np.float32(scatter)


@kernel
def _per_pair(sums: np.ndarray, pairs: np.ndarray, unit: float, out: np.ndarray) -> None:
    for col in range(len(out)):
        out[col] = np.float32(sums[col]) / np.float32(unit * pairs[col])


def of_matrices(counts: np.ndarray, levels: int) -> np.ndarray:
    """Compute (measure, matrix) from the counts of unordered pairs, in the order of a lower triangle's cells."""
    high, low = np.tril_indices(levels)
    gap = high - low
    shares = counts / counts.sum(axis=1, keepdims=True)
    terms = np.array([(high + low) / 2, (high**2 + low**2) / 2, 1 / (1 + gap**2), gap**2, gap])
    mean, mean_square, homogeneity, contrast, dissimilarity = np.einsum("tc,mc->tm", terms, shares)
    variance = np.maximum(mean_square - mean**2, 0)
    correlation = 1 - contrast / (2 * np.maximum(variance, 1e-12))

    probabilities = shares / np.where(gap, 2, 1)  # off the diagonal, two cells share the pairs
    logs = np.log(probabilities, out=np.zeros_like(probabilities), where=probabilities > 0)
    entropy = -np.einsum("mc,mc->m", shares, logs)
    second_moment = np.einsum("mc,mc->m", shares, probabilities)
    return np.array([mean, variance, homogeneity, contrast, dissimilarity, entropy, second_moment, correlation])
