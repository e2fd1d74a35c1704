"""The regions of a despeckled ratio that somewhere changed beyond doubt, and the level of their edges."""

from typing import NamedTuple

import numpy as np

from xcd.engine.field import Field
from xcd.kernels.filters import gaussian_taps, maximum_filter, smooth, trim_halo
from xcd.kernels.norm import vector_length
from xcd.stats.histogram import Histogram

BOTH_SIGNS = 0.95
"""Each sign's edge is at least this share of the edge of both, lest one with little change go by its noise."""


class Edges(NamedTuple):
    """How much the ground must brighten or darken to lie inside a region. Both are positive."""

    brighter: float
    darker: float


def near_sure_change(ratio: Field, sure: float, reach: int) -> Field:
    """Join a ratio's bands into one signed layer that is 0 unless a change of that sign beyond ``sure`` is in reach."""
    return ratio.map(_near_sure_change, sure, reach, halo=reach, leading_shape=())


def _near_sure_change(ratio: np.ndarray, sure: float, reach: int) -> np.ndarray:
    bands = ratio[0]
    root_mean_square = vector_length(ratio)[0, 0] / np.float32(np.sqrt(len(bands)))
    signed = np.copysign(root_mean_square, sum(bands)).astype(np.float32)
    near_brighter = maximum_filter(signed > sure, reach)
    near_darker = maximum_filter(signed < -sure, reach)
    signed = trim_halo(signed, reach)
    near = np.where(signed > 0, near_brighter, near_darker)
    return np.rint(signed * near * 4) / 4  # quarter steps pack well on disk


def find_edges(change: Histogram, share: float, least: float, most: float, strictness: float) -> Edges:
    """Find, for each sign, the level that is ``share`` of the mean change beyond it, times the strictness."""
    of_both = BOTH_SIGNS * _edge(np.abs(change.values), change.counts, share, least)
    of_brighter = _edge(change.values, change.counts, share, least)
    of_darker = _edge(-change.values, change.counts, share, least)
    return Edges(*(min(strictness * max(of_both, edge), most) for edge in (of_brighter, of_darker)))


def _edge(values: np.ndarray, counts: np.ndarray, share: float, least: float) -> float:
    """Raise a level from ``least`` until it settles. Unchanged ground lies under it and, however much, never enters."""
    level = least
    for _ in range(100):
        counts_beyond = counts * (values > level)
        if not counts_beyond.any():
            break
        previous = level
        level = max(least, share * float(np.average(values, weights=counts_beyond)))
        if level == previous:
            break
    return level


def relative_to_edges(change: Field, edges: Edges) -> Field:
    """Divide a signed change by the edge of its sign, so that the regions are where the result exceeds 1."""
    return change.map(_relative_to_edges, edges)


def _relative_to_edges(change: np.ndarray, edges: Edges) -> np.ndarray:
    return np.maximum(change / np.float32(edges.brighter), change / np.float32(-edges.darker))


def sign_of_change(change: Field, log_amplitude: Field, sigma: float) -> Field:
    """Give every pixel a value whose sign is its direction: the regions' change, or outside them a blurred ratio."""
    taps = gaussian_taps(sigma)
    return change.map(_sign_of_change, taps, others=[log_amplitude], halo=len(taps) // 2)


def _sign_of_change(change: np.ndarray, log_amplitude: np.ndarray, taps: np.ndarray) -> np.ndarray:
    before, after = log_amplitude
    local_ratio = smooth((after - before).sum(axis=0), taps)
    change = trim_halo(change, len(taps) // 2)
    return np.where(change != 0, change, local_ratio)
