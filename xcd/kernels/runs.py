"""Runs of views that depart from a pixel's history, and the pooling of neighbours' departures.

Arrays are (date, pixel) in float32, with NaN for a missing view. A score is a residual in standard deviations.
"""

import numpy as np

from xcd.kernels.jit import kernel

OUTLIER = np.float32(3)
"""The score beyond which a view is taken for a cloud or a shadow, unless others bear it out."""

ORDINARY = np.float32(2)

CONTRARY_WEIGHT = np.float32(1.5)
"""A cloud can look like a change, but seldom makes changed ground look as it was: such a view counts for more."""

RECENT_VIEWS = 4
ZERO = np.float32(0)
ONE = np.float32(1)


@kernel
def cusum(scores: np.ndarray, sign: int, shift: float, most: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum up the evidence that the scores have shifted by ``sign * shift`` or more (Page 1954).

    A view adds its log-likelihood ratio, but at ``most`` so much, since it may be an outlier. An outlier
    of the other sign says nothing. The sum starts anew whenever it falls to 0.

    Returns the evidence, the first date and the last date, each (2, pixel): of the strongest run,
    and of the run that is still open at the end.
    """
    dates, pixels = scores.shape
    evidence = np.zeros((2, pixels), np.float32)
    first = np.zeros((2, pixels), np.int32)
    last = np.full((2, pixels), dates - 1, np.int32)
    best, running = evidence[0], evidence[1]
    best_first, running_first = first[0], first[1]
    best_last = last[0]
    size = np.float32(shift)
    ceiling = np.float32(most)
    for date in range(dates):
        row = scores[date]
        for n in range(pixels):
            score = np.float32(sign) * row[n]
            ratio = min(max(size * (score - size / np.float32(2)), -CONTRARY_WEIGHT * ceiling), ceiling)
            ratio = ratio if score >= -OUTLIER else ZERO
            running_first[n] = np.int32(date) if running[n] <= 0 else running_first[n]
            running[n] = max(running[n] + ratio, ZERO)
        for n in range(pixels):
            is_best = running[n] > best[n]
            best_first[n] = running_first[n] if is_best else best_first[n]
            best_last[n] = np.int32(date) if is_best else best_last[n]
            best[n] = max(best[n], running[n])
    return evidence, first, last


@kernel
def began_earlier(scores: np.ndarray, history: int, sign: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Mark the runs that were under way as the history ended. A ``sign`` of 0 is no run.

    Such a run has no ordinary view between the history and its ``first`` date, and all but one of the
    history's last few views are outliers on its side.
    """
    marked = np.zeros(len(sign), np.bool_)
    for n in range(len(sign)):
        if sign[n] == 0:
            continue
        seen = 0
        departed = 0
        for date in range(first[n] - 1, -1, -1):
            score = sign[n] * scores[date, n]
            if date >= history and abs(score) < ORDINARY:
                break
            if date < history and score == score:
                seen += 1
                departed += score > OUTLIER
                if seen == RECENT_VIEWS:
                    break
        marked[n] = departed >= RECENT_VIEWS - 1
    return marked


@kernel
def recurs_each_year(
    scores: np.ndarray,
    history: int,
    seasons: np.ndarray,
    sign: np.ndarray,
    strength: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """Mark the runs that the history shows at the same time of year, such as a harvest, which no curve fits.

    That is when two thirds of its views in the run's ``seasons``, which number the parts of the year, are at
    least half as far off. A ``sign`` of 0 is no run.
    """
    marked = np.zeros(len(sign), np.bool_)
    in_run = np.zeros(seasons.max() + 1, np.bool_)
    for n in range(len(sign)):
        if sign[n] == 0:
            continue
        in_run[:] = False
        for date in range(first[n], last[n] + 1):
            in_run[seasons[date]] = True
        seen = 0
        departed = 0
        for date in range(history):
            if in_run[seasons[date]] and scores[date, n] == scores[date, n]:
                seen += 1
                departed += sign[n] * scores[date, n] > strength[n] / 2
        marked[n] = departed >= 2 and 3 * departed >= 2 * seen
    return marked


@kernel
def mean_between(values: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average each pixel's clear views from ``first`` to ``last``. Returns the mean, or 0, and their count."""
    dates, pixels = values.shape
    total = np.zeros(pixels, np.float32)
    count = np.zeros(pixels, np.float32)
    for date in range(max(first.min(), 0), min(last.max() + 1, dates)):
        row = values[date]
        for n in range(pixels):
            counts = (first[n] <= date) & (date <= last[n]) & (row[n] == row[n])
            total[n] += row[n] if counts else ZERO
            count[n] += ONE if counts else ZERO
    return total / np.maximum(count, ONE), count


@kernel
def faint_scores(scores: np.ndarray, history: int, limit: float, left_out: np.ndarray) -> np.ndarray:
    """Keep the scores that are worth pooling, with their mean in history made 0.

    One beyond the ``limit`` is a cloud, or a change that needs no help, and would spill onto its neighbours.
    """
    dates, pixels = scores.shape
    bound = np.float32(limit)
    faint = np.empty((dates, pixels), np.float32)
    for date in range(dates):
        for n in range(pixels):
            score = scores[date, n]
            faint[date, n] = score if abs(score) < bound else np.float32(np.nan)
    mean, _ = mean_between(faint, np.zeros(pixels, np.int32), np.full(pixels, history - 1, np.int32))
    mean[left_out] = np.nan
    for date in range(dates):
        for n in range(pixels):
            faint[date, n] -= mean[n]
    return faint


@kernel
def _box_sum(padded: np.ndarray, side: int, across: np.ndarray, out: np.ndarray) -> None:
    """Sum each square of a padded plane, along rows and then columns, in a fixed order."""
    height, width = out.shape
    for i in range(len(padded)):
        target = across[i]
        target[:] = 0
        for step in range(side):
            source = padded[i, step:]
            for j in range(width):
                target[j] += source[j]
    for i in range(height):
        target = out[i]
        target[:] = 0
        for step in range(side):
            source = across[i + step]
            for j in range(width):
                target[j] += source[j]


@kernel
def pool(scores: np.ndarray, width: int, radius: int, shared: float) -> tuple[np.ndarray, np.ndarray]:
    """Average each view's scores over the clear pixels within ``radius``, in an image of ``width`` columns.

    ``shared`` is the share of the variance that neighbours have in common, and that averaging leaves.
    Returns the means, and their variances.
    """
    dates, pixels = scores.shape
    height = pixels // width
    side = 2 * radius + 1
    common = np.float32(shared)
    means = np.empty((dates, pixels), np.float32)
    variances = np.empty((dates, pixels), np.float32)
    values = np.zeros((height + 2 * radius, width + 2 * radius), np.float32)
    clear = np.zeros_like(values)
    across = np.empty((height + 2 * radius, width), np.float32)
    for date in range(dates):
        row = scores[date]
        for i in range(height):
            source = row[i * width :]
            value_row = values[i + radius, radius:]
            clear_row = clear[i + radius, radius:]
            for j in range(width):
                is_clear = source[j] == source[j]
                value_row[j] = source[j] if is_clear else ZERO
                clear_row[j] = ONE if is_clear else ZERO
        total = means[date]
        count = variances[date]
        _box_sum(values, side, across, total.reshape(height, width))
        _box_sum(clear, side, across, count.reshape(height, width))
        for n in range(pixels):
            inverse = ONE / count[n]
            total[n] = total[n] * inverse if row[n] == row[n] else row[n]
            count[n] = common + (ONE - common) * inverse
    return means, variances


@kernel
def standardise(
    means: np.ndarray, variances: np.ndarray, history: int, terms: int, prior_views: float, floor: np.ndarray
) -> np.ndarray:
    """Turn pooled means into scores. Where a place's history varied more than ``variances`` says, that counts."""
    dates, pixels = means.shape
    squares = np.zeros(pixels, np.float32)
    views = np.zeros(pixels, np.float32)
    for date in range(history):
        for n in range(pixels):
            mean = means[date, n]
            squares[n] += min(mean * mean / variances[date, n], OUTLIER * OUTLIER) if mean == mean else ZERO
            views[n] += ONE if mean == mean else ZERO
    prior = np.float32(prior_views)
    freedom = np.maximum(views - np.float32(terms - 1), views / np.float32(3))
    excess = np.maximum((squares + prior) / (freedom + prior), ONE)
    scores = np.empty((dates, pixels), np.float32)
    for date in range(dates):
        for n in range(pixels):
            scores[date, n] = means[date, n] / max(np.sqrt(variances[date, n] * excess[n]), floor[n])
    return scores


@kernel
def count_lone_outliers(scores: np.ndarray) -> tuple[int, int, int]:
    """Count the views between two ordinary ones: the low outliers among them, the high outliers, and all."""
    low = 0
    high = 0
    total = 0
    for n in range(scores.shape[1]):
        before = np.float32(np.inf)
        middle = np.float32(np.inf)
        for date in range(len(scores)):
            after = scores[date, n]
            if after != after:
                continue
            if abs(before) < ORDINARY and abs(after) < ORDINARY:
                low += middle < -OUTLIER
                high += middle > OUTLIER
                total += 1
            before = middle
            middle = after
    return low, high, total
