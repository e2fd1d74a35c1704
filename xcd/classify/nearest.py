"""k nearest neighbours, in plain arrays."""

from dataclasses import dataclass

import numpy as np

from xcd import limits
from xcd.kernels.checks import check_array, require
from xcd.kernels.jit import contiguous
from xcd.kernels.neighbours import extended, nearest_votes

BATCH = 240
"""Samples whose distances to all the training points are held at once."""

MOST_NEIGHBOURS = 32


@dataclass(frozen=True)
class Neighbours:
    """A classifier by the ``k`` nearest training points. The nearest of them breaks a tie.

    Attributes
    ----------
    points
        (sample, feature): the training table.
    classes
        The class of each point, counted from 0.
    """

    points: np.ndarray
    classes: np.ndarray
    k: int

    def __post_init__(self) -> None:
        check_array("the neighbours", self.points, (None, None), finite=False)
        check_array("their classes", self.classes, (len(self.points),), integer=True, low=0, high=limits.CLASSES)
        require(1 <= self.k <= MOST_NEIGHBOURS, f"k is {self.k}")

    def check(self, features: int, classes: int) -> None:
        """Check stored neighbours against the number of their features and classes."""
        require(len(self.points) <= limits.SAMPLES, f"there are {len(self.points)} neighbours")
        check_array("the neighbours", self.points, (None, features))
        require(self.classes.max() == classes - 1, f"the neighbours are not of {classes} classes")

    def predict_proba(self, table: np.ndarray) -> np.ndarray:
        """Return the (sample, class) shares among each row's neighbours."""
        sample_terms, point_terms = extended(table.astype(np.float32, copy=False), self.points.astype(np.float64))
        classes = contiguous(self.classes, np.int64)
        k = min(self.k, len(classes))
        shares = np.zeros((len(table), int(classes.max()) + 1))
        for start in range(0, len(table), BATCH):
            rows = slice(start, start + BATCH)
            squared_distances = point_terms.T @ sample_terms[rows].T
            nearest_votes(squared_distances, classes, k, shares[rows])
        return shares
