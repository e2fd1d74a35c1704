"""Three classifiers that teach one another, as in Tan et al. 2019."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from sklearn.ensemble import ExtraTreesClassifier

from xcd.classify.nearest import Neighbours
from xcd.classify.svm import Machine, TunedSVM
from xcd.engine.threads import one_thread
from xcd.kernels.trees import Trees

CANDIDATES = 20_000
"""The most pixels among which new samples are chosen."""

TrainingSet = tuple[np.ndarray, np.ndarray]
"""Flat pixel indexes, and their classes."""


@dataclass(frozen=True)
class Trio:
    svm: Machine
    knn: Neighbours
    trees: Trees

    def chances(self, table: np.ndarray) -> np.ndarray:
        """(classifier, sample): the probability of change."""
        return np.array([own.predict_proba(table)[:, 1] for own in (self.svm, self.knn, self.trees)])


def rows_of(layers: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The table of some pixels of (layer, y, x) bytes, from 0 to 1."""
    return np.ascontiguousarray(layers.reshape(len(layers), -1).take(pixels, axis=1).T) * np.float32(1 / 254)


def train_trio(layers: np.ndarray, sets: list[TrainingSet], svm: TunedSVM, k: int, trees: int, seed: int) -> Trio:
    """Each classifier on its own set."""
    own = [(rows_of(layers, pixels), classes) for pixels, classes in sets]
    forest = ExtraTreesClassifier(trees, max_features=min(6, len(layers)), random_state=seed)
    with one_thread():
        return Trio(svm.fit(*own[0]).machine_, Neighbours(*own[1], k), Trees.of(forest.fit(*own[2])))


def add_samples(
    layers: np.ndarray, sets: list[TrainingSet], trio: Trio, certain: np.ndarray, count: int, rng: np.random.Generator
) -> list[TrainingSet]:
    """Add to each set the pixels that its classifier is least sure of (breaking ties).

    They are taken from those on which the other two agree with a whole 3 x 3 neighbourhood of
    ``certain``, the map of the objects decided so far, which is 255 elsewhere.
    """
    supported = (ndimage.minimum_filter(certain, 3) == ndimage.maximum_filter(certain, 3)) & (certain <= 1)
    pixels = rng.permutation(np.flatnonzero(supported))[:CANDIDATES]
    with one_thread():
        chances, classes, larger = trio.chances(rows_of(layers, pixels)), certain.ravel()[pixels], []
    for own, (had, labels) in enumerate(sets):
        agreed = (np.delete(chances > 0.5, own, axis=0) == classes).all(axis=0) & ~np.isin(pixels, had)
        new = np.flatnonzero(agreed)[np.argsort(np.abs(chances[own, agreed] - 0.5), kind="stable")[:count]]
        larger.append((np.r_[had, pixels[new]], np.r_[labels, classes[new]]))
    return larger
