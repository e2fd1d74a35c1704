"""A forest of change that asks only a few of its trees about plainly unchanged ground, as most of a scene is."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd.kernels.trees import Trees

SCREENING_TREES = 10


@dataclass(frozen=True)
class ScreeningForest:
    """The first trees of a forest of two classes, and the others, if it has more.

    Its last feature is label-free evidence. Where that and all the first trees say unchanged, the vote is 0.
    """

    first: Trees
    others: Trees | None

    @classmethod
    def of(cls, forest: Any) -> "ScreeningForest":
        """Convert a fitted scikit-learn forest."""
        first = copy.copy(forest)
        first.estimators_ = forest.estimators_[:SCREENING_TREES]
        others = copy.copy(forest)
        others.estimators_ = forest.estimators_[SCREENING_TREES:]
        return cls(Trees.of(first), Trees.of(others) if others.estimators_ else None)

    def votes_of_table(self, table: np.ndarray) -> np.ndarray:
        """Compute the share of the trees that vote for change, for each row of a (pixel, feature) table."""
        pixel_count, feature_count = table.shape
        return self._votes(table, np.arange(pixel_count) * feature_count, np.arange(feature_count))

    def votes_of_planes(self, planes: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Compute the same for some pixels of (feature, pixel) planes."""
        return self._votes(planes, pixels, np.arange(0, planes.size, planes.shape[1]))

    def _votes(self, features: np.ndarray, starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        (votes,) = self.first.at(features, starts, offsets, first_class=1)
        if self.others is not None:
            evidence = np.ravel(features)[starts + offsets[-1]]
            in_doubt = np.flatnonzero((votes > 0) | (evidence > 0.5))
            (other_votes,) = self.others.at(features, starts[in_doubt], offsets, first_class=1)
            first_share = len(self.first.roots) / (len(self.first.roots) + len(self.others.roots))
            votes[in_doubt] = first_share * votes[in_doubt] + (1 - first_share) * other_votes
        return votes.astype(np.float32)

    def check(self, features: int) -> None:
        for trees in (self.first, self.others):
            if trees is not None:
                trees.check(features=features, classes=2)
