"""Forests as flat arrays, and a walk that reads features in place.

A feature is an offset from a sample's position in one flat array. That describes the rows of
a table and the neighbours of a pixel alike, so no patch matrix is ever built.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xcd.kernels.checks import check_array, require
from xcd.kernels.jit import contiguous, kernel

LEAF = -1
"""The left child of a node that has none."""

BATCH = 512
"""Samples that descend a tree together."""

TABLE_VALUES = 2**26
"""Values of a table that are walked at once; the walk counts positions in 32 bits."""

# The columns of the table of nodes that the walk reads.
OFFSET = 0
LEFT_CHILD = 1
THRESHOLD = 2
FLAGS = 3

# The bits of FLAGS.
LEFT_GOES_ON = 1
RIGHT_GOES_ON = 2
IS_LEAF = 4


@dataclass(frozen=True)
class Trees:
    """A forest of decision trees, with the nodes of all its trees in one list.

    A sample goes from node ``n`` to node ``left[n]``, or, if its feature is above the threshold, to the next one.

    Attributes
    ----------
    roots
        The first node of each tree.
    left
        Each node's left child, or ``LEAF``.
    feature, threshold
        What each node tests.
    shares
        (node, class): the share of each class among the node's training samples.
    """

    roots: np.ndarray
    left: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    shares: np.ndarray

    def __post_init__(self) -> None:
        """Check that every walk ends at a leaf of its own tree: the kernel checks no bounds."""
        check_array("a forest's children", self.left, (None,), integer=True)
        count = len(self.left)
        check_array("a forest's roots", self.roots, (None,), integer=True, low=0, high=count - 1)
        check_array("a forest's features", self.feature, (count,), integer=True, low=0)
        check_array("a forest's thresholds", self.threshold, (count,), finite=False)
        check_array("a forest's class shares", self.shares, (count, None), finite=False)
        indexes = (self.roots, self.left, self.feature)
        require(all(array.dtype == np.int32 for array in indexes), "a forest's indexes are not of 32 bits")

        sizes = np.diff(self.roots, append=count)
        require(self.roots[0] == 0 and sizes.min() > 0, "a forest's roots are out of order")
        last_of_tree = np.repeat(self.roots + sizes - 1, sizes)
        leads_onward = (self.left > np.arange(count)) & (self.left < last_of_tree)
        require(np.all(leads_onward | (self.left == LEAF)), "a forest's nodes are out of order")

    def check(self, features: int, classes: int) -> None:
        """Check a stored forest against the number of features that it is given, and of classes that it must give."""
        check_array("a forest's features", self.feature, (None,), integer=True, high=features - 1)
        check_array("a forest's class shares", self.shares, (None, classes), low=-1e-6, high=1 + 1e-6)

    @classmethod
    def of(cls, forest: Any) -> "Trees":
        """Convert a fitted scikit-learn forest."""
        roots = []
        trees = []
        node_count = 0
        for estimator in forest.estimators_:
            roots.append(node_count)
            trees.append(_siblings_together(estimator.tree_, node_count))
            node_count += estimator.tree_.node_count
        return cls(
            roots=np.array(roots, np.int32),
            left=np.concatenate([tree.left for tree in trees]).astype(np.int32),
            feature=np.concatenate([tree.feature for tree in trees]).astype(np.int32),
            threshold=np.concatenate([tree.threshold for tree in trees]),
            shares=np.concatenate([tree.shares for tree in trees]),
        )

    def at(self, data: np.ndarray, starts: np.ndarray, offsets: np.ndarray, first_class: int = 0) -> np.ndarray:
        """Classify samples whose feature ``f`` is ``data.flat[start + offsets[f]]``.

        Returns (class, sample) probabilities, without the classes before ``first_class``.
        """
        values = contiguous(data, np.float32).ravel()
        node_offsets = np.asarray(offsets, np.int64)[self.feature]
        least_offset = node_offsets.min()
        if len(starts):
            first_read = starts.min() + least_offset
            last_read = starts.max() + node_offsets.max()
            if first_read < 0 or last_read >= min(len(values), 2**31):
                raise IndexError("a feature lies outside the data")
        nodes = self._node_table(node_offsets - least_offset)
        shares = contiguous(self.shares[:, first_class:].T, np.float64)
        shifted_starts = contiguous(starts + least_offset, np.uint32)
        return _walk(values, shifted_starts, contiguous(self.roots, np.uint32), nodes, shares)

    def _node_table(self, node_offsets: np.ndarray) -> np.ndarray:
        """Pack all that a step needs of a node into 16 adjacent bytes."""
        is_split = self.left != LEAF
        left_child = np.maximum(self.left, 0)
        right_child = np.minimum(left_child + 1, len(self.left) - 1)
        nodes = np.empty((len(self.left), 4), np.uint32)
        nodes[:, OFFSET] = node_offsets
        nodes[:, LEFT_CHILD] = left_child
        nodes[:, THRESHOLD] = self.threshold.astype(np.float32).view(np.uint32)
        nodes[:, FLAGS] = LEFT_GOES_ON * is_split[left_child] + RIGHT_GOES_ON * is_split[right_child]
        nodes[~is_split, FLAGS] = IS_LEAF
        return nodes

    def of_planes(self, planes: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Classify pixels whose feature ``f`` is in row ``f`` of :func:`spaced_planes`. Returns (class, pixel)."""
        return self.at(planes, pixels, np.arange(0, planes.size, planes.shape[1]))

    def predict_proba(self, table: np.ndarray) -> np.ndarray:
        """Classify the rows of a table. Returns (sample, class) probabilities, equal to scikit-learn's."""
        count, width = table.shape
        step = max(TABLE_VALUES // width, 1)
        probabilities = []
        for start in range(0, max(count, 1), step):
            rows = table[start : start + step]
            probabilities.append(self.at(rows, np.arange(len(rows)) * width, np.arange(width)).T)
        return np.concatenate(probabilities)


class _Tree(NamedTuple):
    left: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    shares: np.ndarray


def _siblings_together(tree: Any, root: int) -> _Tree:
    """Renumber the nodes of a scikit-learn tree from ``root`` on, so that each right child follows its left one."""
    splits = np.flatnonzero(tree.children_left >= 0)
    siblings = np.column_stack([tree.children_left[splits], tree.children_right[splits]])
    order = np.r_[0, siblings.ravel()]
    left = np.full(tree.node_count, LEAF)
    left[splits] = root + 1 + 2 * np.arange(len(splits))

    # Rounded down, a threshold parts float32 values just as the float64 one does.
    nearest = tree.threshold.astype(np.float32)
    threshold = np.where(nearest > tree.threshold, np.nextafter(nearest, np.float32(-np.inf)), nearest)
    return _Tree(left[order], np.maximum(tree.feature, 0)[order], threshold[order], tree.value[order, 0])


def spaced_planes(count: int, pixels: int) -> np.ndarray:
    """Allocate flat planes that are not a power of two apart, at which they would evict one another from the cache."""
    odd_batches = (pixels // BATCH + 1) | 1
    return np.empty((count, odd_batches * BATCH + 16), np.float32)


@kernel
def _walk(data: np.ndarray, starts: np.ndarray, roots: np.ndarray, nodes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Average, over the trees, the (class, node) ``shares`` of the leaf that each sample reaches.

    A batch descends each tree level by level and without a branch, so that the steps of its samples overlap.
    """
    totals = np.zeros((len(shares), len(starts)))
    nodes_as_floats = nodes.view(np.float32)
    descending = np.empty((BATCH, 2), np.uint32)  # each sample that is not yet at a leaf, and its node
    reached = np.empty(BATCH, np.uint32)
    for first in range(0, len(starts), BATCH):
        batch = starts[first : first + BATCH]
        for root in roots:
            for k in range(len(batch)):
                descending[k, 0] = k
                descending[k, 1] = root
                reached[k] = root
            count = np.uint64(len(batch) if nodes[root, FLAGS] < IS_LEAF else 0)
            while count:
                remaining = np.uint64(0)
                for step in range(count):
                    sample = descending[step, 0]
                    node = descending[step, 1]
                    side = np.uint64(data[batch[sample] + nodes[node, OFFSET]] > nodes_as_floats[node, THRESHOLD])
                    child = nodes[node, LEFT_CHILD] + side
                    goes_on = (nodes[node, FLAGS] >> side) & np.uint64(1)
                    descending[remaining, 0] = sample
                    descending[remaining, 1] = child
                    reached[sample] = child
                    remaining += goes_on
                count = remaining
            for label in range(len(shares)):
                share = shares[label]
                total = totals[label, first:]
                for k in range(len(batch)):
                    total[k] += share[reached[k]]
    return totals / len(roots)
