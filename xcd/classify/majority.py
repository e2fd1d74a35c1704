"""A majority vote of forests over the layers of two dates (Wang et al. 2019, "Ensemble method").

The forests' features are all the layers' differences, then the layers of the first date, then those of the second.
"""

from dataclasses import replace

import numpy as np

from xcd.kernels.level_trees import LevelTrees, add_votes
from xcd.kernels.trees import Trees

FEATURE_GROUPS = 3
"""Difference, before and after."""


def with_features_among(forest: Trees, chosen: np.ndarray, all_chosen: np.ndarray) -> Trees:
    """Renumber the features of a forest that was trained on its ``chosen`` layers, to read them among sorted others."""
    group, layer = np.divmod(forest.feature, len(chosen))
    position = np.searchsorted(all_chosen, chosen)[layer]
    return replace(forest, feature=(group * len(all_chosen) + position).astype(np.int32))


class MajorityVote:
    """Classifies pixels by the whole grey levels in the layers of two dates.

    ``codes`` are the classes that the forests know, of which the first is "unchanged".
    """

    layers = 2
    """The class, and the share of the forests that vote for change."""

    def __init__(self, forests: tuple[Trees, ...], codes: np.ndarray) -> None:
        self.forests = [LevelTrees(forest) for forest in forests]
        self.codes = codes

    def __call__(self, planes: np.ndarray, count: int) -> np.ndarray:
        """Classify the first ``count`` pixels of (feature, pixel) planes. Returns (layer, pixel)."""
        votes = np.zeros((len(self.codes), count))
        mean_probability = np.zeros_like(votes)
        for forest in self.forests:
            probability = forest.of_planes(planes, count)
            add_votes(probability, votes)
            mean_probability += probability / len(self.forests)
        winner = (votes + mean_probability / 2).argmax(axis=0)  # less than a vote, so it only breaks ties
        return np.stack([self.codes[winner], 1 - votes[0] / len(self.forests)])
