"""Settle most votes of the nearest neighbours between two classes without a search.

A pixel surely has a class if a majority of ``k`` points of that class are nearer to it than any point of the other.
Both sides of that test are cheap to bound. A few central points of the class give an upper bound for the one. For the
other, the distance along the first principal axes is a lower bound of the whole distance. The other pixels need their
distance to every point, but only the least few to each class, and not which points those are.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from xcd.classify.nearest import BATCH, Neighbours
from xcd.kernels.jit import contiguous
from xcd.kernels.neighbours import AXES, extended, k_least, least_distance

CENTRAL_POINTS = 24
CANDIDATES = 400
"""The central points are chosen among so many of a class."""

HUB_NEIGHBOURS = 8
"""A point is central if it is among so many nearest neighbours of many others."""

MARGIN = 1e-3
"""By which the bounds must be apart, in squared distance: far more than float32 rounds features from 0 to 1."""


class _Bounds(NamedTuple):
    """What bounds the distances for one class."""

    central: np.ndarray
    """(point, feature): some of its own points."""
    others: np.ndarray
    """(point, axis): the other class's, along the principal axes."""

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of those, as (axis, 1)."""
        return self.others.min(axis=0)[:, None], self.others.max(axis=0)[:, None]


class ScreenedNeighbours:
    """Gives the class that the neighbours' probabilities give, for features from 0 to 1."""

    def __init__(self, knn: Neighbours) -> None:
        self.knn = knn
        self.k = min(knn.k, len(knn.classes))
        self.majority = self.k // 2 + 1
        points = knn.points.astype(np.float64)
        principal_axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False).Vh[:AXES]
        self.axes = np.zeros((AXES, points.shape[1]), np.float32)
        self.axes[: len(principal_axes)] = principal_axes
        self.bounds = {}
        for label in (0, 1):
            members = points[knn.classes == label]
            others = points[knn.classes != label] @ self.axes.T
            if len(members) >= self.majority and len(others):
                self.bounds[label] = _Bounds(_central_points(members), contiguous(others, np.float32))

    def is_second_class(self, planes: np.ndarray) -> np.ndarray:
        """Classify float32 (feature, pixel) planes."""
        votes = np.empty(planes.shape[1], bool)
        unsure = np.arange(planes.shape[1])
        for label, bounds in self.bounds.items():
            sure = self._surely_nearer(planes, bounds)
            votes[unsure[sure]] = label
            unsure = unsure[~sure]
            planes = planes.compress(~sure, axis=1)
        lead = self._lead_of_second_class(planes)
        votes[unsure] = lead > 0
        is_close = np.abs(lead) < MARGIN
        if is_close.any():
            votes[unsure[is_close]] = self.knn.predict_proba(planes[:, is_close].T)[:, 1] > 0.5
        return votes

    def _lead_of_second_class(self, planes: np.ndarray) -> np.ndarray:
        """Find by how much squared distance the second class wins each pixel's vote. A loss is negative."""
        pixel_terms, point_terms = extended(planes.T, self.knn.points.astype(np.float64))
        first, second = np.empty((2, self.majority, planes.shape[1]), np.float32)
        for label, nearest in enumerate((first, second)):
            members = point_terms.T[self.knn.classes == label]
            for start in range(0, len(pixel_terms), BATCH):
                batch = slice(start, start + BATCH)
                nearest[:, batch] = k_least(members @ pixel_terms[batch].T, self.majority)

        # It has j of the k votes if its j-th point is nearer than the first class's (k - j + 1)-th.
        if self.k % 2:
            return first[-1] - second[-1]
        by_majority = first[-2] - second[-1]
        by_half = first[-1] - second[-2]
        by_nearest = first[0] - second[0]
        return np.maximum(by_majority, np.minimum(by_half, by_nearest))

    def _surely_nearer(self, planes: np.ndarray, bounds: _Bounds) -> np.ndarray:
        """Mark the pixels to which a majority of the central points are nearer than any of the others."""
        central = bounds.central
        distances = -2 * central @ planes  # squared, but for each pixel's own squared length
        distances += np.einsum("pf,pf->p", central, central)[:, None]
        farthest = k_least(distances, self.majority)[-1] + np.einsum("fp,fp->p", planes, planes)
        farthest += MARGIN

        # The box around the others is a still cheaper bound.
        projected = self.axes @ planes
        outside_box = projected - np.clip(projected, *bounds.box)
        sure = farthest < np.einsum("ap,ap->p", outside_box, outside_box)
        sure[~sure] = farthest[~sure] < least_distance(projected.compress(~sure, axis=1), bounds.others)
        return sure


def _central_points(points: np.ndarray) -> np.ndarray:
    """Select the points that are most often among the nearest neighbours of the others."""
    points = points[:CANDIDATES]
    nearest = np.argsort(cdist(points, points, "sqeuclidean"), axis=1)[:, : HUB_NEIGHBOURS + 1]
    times_near = np.bincount(nearest.ravel(), minlength=len(points))
    return points[np.argsort(-times_near, kind="stable")[:CENTRAL_POINTS]].astype(np.float32)
