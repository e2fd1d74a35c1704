"""Forests over features that take few values, such as grey levels, evaluated for many pixels at once.

A walk takes one pixel down a tree, and waits for memory at each step. A sweep takes each split of the tree in turn,
and tests a whole batch of pixels against it in vector instructions. Both give the same probabilities, bit for bit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xcd.kernels.jit import contiguous, kernel
from xcd.kernels.trees import LEAF, Trees

BATCH = 512
"""Pixels that are tested together."""

MOST_NODES = 1200
"""In larger trees a pixel meets too few of the splits, and the walk is faster."""

# The columns of the table of splits.
THRESHOLD, PLACE, LEFT_PLACE, RIGHT_PLACE = range(4)


class _Sweep(NamedTuple):
    """A forest as the sweep reads it. A pixel's *place* in a tree is a split, or an outcome.

    Leaves with the same class shares are one outcome, so that a tree with pure leaves has one for each class.
    """

    features: np.ndarray
    """What each split tests."""
    splits: np.ndarray
    """(split, column), parents first. A root's place is 0."""
    first_splits: np.ndarray
    """Where each tree begins among the splits, and where the last ends."""
    outcomes: np.ndarray
    """(entry, 2): a place, and a class that has a share there."""
    shares: np.ndarray
    """That share, for each entry."""
    first_outcomes: np.ndarray


class LevelTrees:
    """A forest for planes of whole numbers. It was trained on them, or else on the rising ``values`` of 0, 1, ..."""

    def __init__(self, trees: Trees, values: np.ndarray | None = None) -> None:
        thresholds = trees.threshold.astype(np.float32)
        if values is not None:
            thresholds = (np.searchsorted(values, thresholds, side="right") - 1).astype(np.float32)
        self.trees = replace(trees, threshold=np.floor(thresholds))
        self.feature_count = int(trees.feature.max()) + 1
        largest_tree = np.diff(trees.roots, append=len(trees.left)).max()
        self.sweep = _plan_sweep(self.trees) if largest_tree <= MOST_NODES else None

    def of_planes(self, planes: np.ndarray, count: int) -> np.ndarray:
        """Classify the first ``count`` pixels of :func:`level_planes`. Returns (class, pixel) probabilities."""
        padded = count + -count % BATCH
        if self.feature_count > len(planes) or padded > planes.shape[1]:
            raise IndexError("a feature lies outside the data")
        if self.sweep is None or planes.dtype != np.int16:
            return self.trees.of_planes(planes, np.arange(count))
        totals = np.zeros((self.trees.shares.shape[1], padded))
        _sweep(contiguous(planes, np.int16), *self.sweep, totals)
        return totals[:, :count] / len(self.trees.roots)


def level_planes(count: int, pixels: int, dtype: type = np.int16) -> np.ndarray:
    """Allocate planes of whole batches, not a power of two apart, at which they would evict one another."""
    return np.zeros((count, pixels + -pixels % BATCH + 32), dtype)


def _plan_sweep(trees: Trees) -> _Sweep:
    # No level is as low as the least int16, and nothing is above a threshold of NaN.
    bounds = np.iinfo(np.int16)
    thresholds = np.fmax(np.fmin(trees.threshold, bounds.max), bounds.min)
    splits = []
    outcomes = []
    shares = []
    for root, end in zip(trees.roots, [*trees.roots[1:], len(trees.left)]):
        is_leaf = trees.left[root:end] == LEAF
        distinct_shares, outcome_of_leaf = np.unique(trees.shares[root:end][is_leaf], axis=0, return_inverse=True)
        split_count = np.count_nonzero(~is_leaf)
        place = np.cumsum(~is_leaf) - 1
        place[is_leaf] = split_count + outcome_of_leaf.ravel()

        nodes = root + np.flatnonzero(~is_leaf)
        left = trees.left[nodes] - root
        columns = [thresholds[nodes], place[~is_leaf], place[left], place[left + 1]]
        splits.append(np.column_stack(columns).astype(np.int16))
        outcome, label = np.nonzero(distinct_shares)
        outcomes.append(np.column_stack([split_count + outcome, label]).astype(np.int32))
        shares.append(distinct_shares[outcome, label].astype(np.float64))
    return _Sweep(
        features=trees.feature[trees.left != LEAF],
        splits=np.concatenate(splits),
        first_splits=np.cumsum([0, *map(len, splits)]),
        outcomes=np.concatenate(outcomes),
        shares=np.concatenate(shares),
        first_outcomes=np.cumsum([0, *map(len, outcomes)]),
    )


@kernel
def _sweep(
    planes: np.ndarray,
    features: np.ndarray,
    splits: np.ndarray,
    first_splits: np.ndarray,
    outcomes: np.ndarray,
    shares: np.ndarray,
    first_outcomes: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add to ``totals``, for each tree, the class shares of the outcome that each pixel reaches."""
    place = np.empty(BATCH, np.int16)
    for first in range(0, totals.shape[1], BATCH):
        start = np.uint64(first)
        for tree in range(len(first_splits) - 1):
            for pixel in range(BATCH):
                place[pixel] = 0
            for split in range(np.uint64(first_splits[tree]), np.uint64(first_splits[tree + 1])):
                feature = np.uint64(features[split])
                threshold = splits[split, THRESHOLD]
                here = splits[split, PLACE]
                left = splits[split, LEFT_PLACE]
                right = splits[split, RIGHT_PLACE]
                for pixel in range(BATCH):
                    child = right if planes[feature, start + np.uint64(pixel)] > threshold else left
                    place[pixel] = child if place[pixel] == here else place[pixel]
            for entry in range(first_outcomes[tree], first_outcomes[tree + 1]):
                outcome = np.int16(outcomes[entry, 0])
                label = np.uint64(outcomes[entry, 1])
                share = shares[entry]
                for pixel in range(BATCH):
                    totals[label, start + np.uint64(pixel)] += share if place[pixel] == outcome else 0.0


@kernel
def add_votes(probability: np.ndarray, votes: np.ndarray) -> None:
    """Add a vote for the first of each pixel's likeliest classes. Both arrays are (class, pixel)."""
    for pixel in range(probability.shape[1]):
        winner = 0
        for label in range(1, len(probability)):
            if probability[label, pixel] > probability[winner, pixel]:
                winner = label
        votes[winner, pixel] += 1
