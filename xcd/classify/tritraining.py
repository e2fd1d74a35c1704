"""Tri-training: three classifiers that teach one another (Tan et al. 2019, sections 2.2.3 and 2.3)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from sklearn.ensemble import ExtraTreesClassifier

from xcd.classify.nearest import Neighbours
from xcd.classify.svm import Machine, TunedSVM
from xcd.engine.field import NODATA, Field
from xcd.engine.threads import one_thread
from xcd.features.differences import FULL_SCALE
from xcd.kernels.trees import Trees

CLASSIFIERS = 3

FEATURES_PER_SPLIT = 6
"""Of the extra trees (section 3.1)."""

NEIGHBOURHOOD = 3
"""Side of the window whose pixels must all have a new sample's class."""

MOST_CANDIDATES = 20_000
"""Pixels among which new samples are chosen."""

TILE = 128


class TrainingSet(NamedTuple):
    """Training pixels, as flat indexes into the difference image, and their classes."""

    pixels: np.ndarray
    classes: np.ndarray


@dataclass(frozen=True)
class Trio:
    """The paper's three classifiers (section 2.2.2)."""

    svm: Machine
    knn: Neighbours
    trees: Trees

    def check(self, features: int) -> None:
        """Check stored classifiers against the number of their features."""
        for classifier in (self.svm, self.knn, self.trees):
            classifier.check(features, classes=2)

    def probabilities(self, table: np.ndarray) -> np.ndarray:
        """Return the (classifier, sample) probability of change."""
        return np.array([classifier.predict_proba(table)[:, 1] for classifier in (self.svm, self.knn, self.trees)])


def pixel_table(differences: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return some pixels of a (layer, y, x) difference image in bytes, as a (sample, layer) table from 0 to 1."""
    columns = differences.reshape(len(differences), -1).take(pixels, axis=1)
    return np.ascontiguousarray(columns.T) * np.float32(1 / FULL_SCALE)


def train_trio(
    differences: np.ndarray, training_sets: list[TrainingSet], svm: TunedSVM, neighbours: int, trees: int, seed: int
) -> Trio:
    """Train the SVM, the nearest neighbours and the extra trees, each on its own set (section 2.3, steps 2 and 6)."""
    svm_set, knn_set, forest_set = training_sets
    forest = ExtraTreesClassifier(trees, max_features=min(FEATURES_PER_SPLIT, len(differences)), random_state=seed)
    with one_thread():
        svm.fit(pixel_table(differences, svm_set.pixels), svm_set.classes)
        knn = Neighbours(pixel_table(differences, knn_set.pixels), knn_set.classes, neighbours)
        forest.fit(pixel_table(differences, forest_set.pixels), forest_set.classes)
    return Trio(svm.machine_, knn, Trees.of(forest))


def pixel_votes(differences: Field, trio: Trio) -> Field:
    """Map change pixel by pixel with each classifier: three layers of 0 and 1, and NaN where there is no data."""
    return differences.map(_pixel_votes, trio, leading_shape=(CLASSIFIERS,), dtype=np.float32, tile=TILE)


def _pixel_votes(differences: np.ndarray, trio: Trio) -> np.ndarray:
    valid = differences[0] != NODATA
    votes = np.full((CLASSIFIERS, *valid.shape), np.nan, np.float32)
    if valid.any():
        votes[:, valid] = trio.probabilities(pixel_table(differences, np.flatnonzero(valid))) > 0.5
    return votes


def add_samples(
    differences: np.ndarray,
    training_sets: list[TrainingSet],
    trio: Trio,
    certain_classes: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> list[TrainingSet]:
    """Add up to ``count`` pixels to each classifier's set (section 2.3, steps 3 to 5).

    ``certain_classes`` is the map of the objects that are certain so far: 0 or 1, and 255 elsewhere.
    """
    # Step 3, the first candidate set: pixels whose neighbours all have their class.
    lowest = ndimage.minimum_filter(certain_classes, NEIGHBOURHOOD)
    highest = ndimage.maximum_filter(certain_classes, NEIGHBOURHOOD)
    neighbours_agree = (lowest == highest) & (certain_classes != NODATA)
    candidates = rng.permutation(np.flatnonzero(neighbours_agree))[:MOST_CANDIDATES]
    classes = certain_classes.ravel()[candidates]
    with one_thread():
        probabilities = trio.probabilities(pixel_table(differences, candidates))
    votes = probabilities > 0.5

    enlarged_sets = []
    for learner, training_set in enumerate(training_sets):
        # Step 3, the second candidate set: pixels to which both other classifiers give that same class.
        teachers_agree = (np.delete(votes, learner, axis=0) == classes).all(axis=0)
        # Step 4: those that are in both sets, and not yet samples.
        eligible = np.flatnonzero(teachers_agree & ~np.isin(candidates, training_set.pixels))
        # Step 5, breaking ties: those that the learner itself is least sure of.
        margins = np.abs(probabilities[learner, eligible] - 0.5)
        added = eligible[np.argsort(margins, kind="stable")[:count]]
        enlarged_sets.append(
            TrainingSet(np.r_[training_set.pixels, candidates[added]], np.r_[training_set.classes, classes[added]])
        )
    return enlarged_sets
