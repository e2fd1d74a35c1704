"""Forests as flat arrays, and a walk that reads features in place.

A feature is an offset from a sample's position in one flat array. That describes the rows of
a table and the neighbours of a pixel alike, so no patch matrix is ever built.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd.kernels.jit import contiguous, kernel

BATCH = 512


@dataclass(frozen=True)
class Trees:
    """A forest. Node ``n`` leads to ``left[n]``, or above its threshold to the next; leaves have -1."""

    roots: np.ndarray
    left: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    shares: np.ndarray
    """(node, class)."""

    def __post_init__(self) -> None:
        """The walk checks no bounds, and these arrays may come from a file."""
        count, kinds = len(self.left), (self.roots, self.left, self.feature)
        shaped = all(a.shape == (count,) for a in (self.left, self.feature, self.threshold, self.shares[:, 0]))
        if not (shaped and self.shares.ndim == 2 and all(a.dtype == np.int32 and a.ndim == 1 for a in kinds)):
            raise ValueError("a forest's arrays do not match")
        onward = (self.left == -1) | ((self.left > np.arange(count)) & (self.left < count - 1))
        if not (onward.all() and self.roots.min() >= 0 and self.roots.max() < count and self.feature.min() >= 0):
            raise ValueError("a forest's nodes are out of order")

    @classmethod
    def of(cls, forest: Any) -> "Trees":
        """The trees of a fitted scikit-learn forest."""
        roots, columns, start = [], [], 0
        for tree in (estimator.tree_ for estimator in forest.estimators_):
            inner = np.flatnonzero(tree.children_left >= 0)
            order = np.r_[0, np.column_stack([tree.children_left[inner], tree.children_right[inner]]).ravel()]
            left = np.full(tree.node_count, -1)
            left[inner] = start + 1 + 2 * np.arange(len(inner))
            cut = tree.threshold.astype(np.float32)
            cut = np.where(cut > tree.threshold, np.nextafter(cut, np.float32(-np.inf)), cut)
            columns.append((left[order], np.maximum(tree.feature, 0)[order], cut[order], tree.value[order, 0]))
            roots.append(start)
            start += tree.node_count
        left, feature, cut, shares = map(np.concatenate, zip(*columns))
        return cls(np.array(roots, np.int32), left.astype(np.int32), feature.astype(np.int32), cut, shares)

    def at(self, data: np.ndarray, starts: np.ndarray, offsets: np.ndarray, first_class: int = 0) -> np.ndarray:
        """(class, sample) probabilities, where a sample's feature ``f`` is ``data.flat[start + offsets[f]]``."""
        data, reach = contiguous(data, np.float32).ravel(), np.asarray(offsets, np.int64)[self.feature]
        if len(starts) and (starts.min() + reach.min() < 0 or starts.max() + reach.max() >= min(len(data), 2**31)):
            raise IndexError("a feature lies outside the data")
        nodes = np.empty((len(self.left), 4), np.uint32)
        nodes[:, 0], nodes[:, 1] = reach - reach.min(), np.maximum(self.left, 0)
        nodes[:, 2] = self.threshold.astype(np.float32).view(np.uint32)
        nodes[:, 3] = (self.left[nodes[:, 1]] >= 0) + 2 * (self.left[np.minimum(nodes[:, 1] + 1, len(nodes) - 1)] >= 0)
        nodes[self.left < 0, 3] = 4
        shares = contiguous(self.shares[:, first_class:].T, np.float64)
        return _walk(
            data, contiguous(starts + reach.min(), np.uint32), contiguous(self.roots, np.uint32), nodes, shares
        )

    def of_planes(self, planes: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """(class, pixel) probabilities, where feature ``f`` is row ``f`` of :func:`spaced_planes`."""
        return self.at(planes, pixels, np.arange(0, planes.size, planes.shape[1]))

    def predict_proba(self, table: np.ndarray) -> np.ndarray:
        """(sample, class) probabilities, equal to scikit-learn's."""
        (count, width), step = table.shape, max(2**26 // table.shape[1], 1)
        parts = (table[start : start + step] for start in range(0, max(count, 1), step))
        return np.concatenate([self.at(part, np.arange(len(part)) * width, np.arange(width)).T for part in parts])


def spaced_planes(count: int, pixels: int) -> np.ndarray:
    """Room for flat planes that are not a power of two apart, at which they would evict one another from the cache."""
    return np.empty((count, (pixels // BATCH + 1 | 1) * BATCH + 16), np.float32)


@kernel
def _walk(data: np.ndarray, starts: np.ndarray, roots: np.ndarray, nodes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A batch descends each tree level by level without a branch, so that its steps overlap.

    A node holds its offset, its left child, its threshold, and a bit for each child that is not a leaf.
    """
    out, cuts = np.zeros((len(shares), len(starts))), nodes.view(np.float32)
    walking, leaves = np.empty((BATCH, 2), np.uint32), np.empty(BATCH, np.uint32)
    for first in range(0, len(starts), BATCH):
        batch = starts[first : first + BATCH]
        for root in roots:
            for k in range(len(batch)):
                walking[k, 0], walking[k, 1], leaves[k] = k, root, root
            count = np.uint64(len(batch) if nodes[root, 3] < 4 else 0)
            while count:
                kept = np.uint64(0)
                for step in range(count):
                    sample, node = walking[step, 0], walking[step, 1]
                    side = np.uint64(data[batch[sample] + nodes[node, 0]] > cuts[node, 2])
                    child, onward = nodes[node, 1] + side, (nodes[node, 3] >> side) & np.uint64(1)
                    walking[kept, 0], walking[kept, 1], leaves[sample] = sample, child, child
                    kept += onward
                count = kept
            for c in range(len(shares)):
                share, total = shares[c], out[c, first:]
                for k in range(len(batch)):
                    total[k] += share[leaves[k]]
    return out / len(roots)
