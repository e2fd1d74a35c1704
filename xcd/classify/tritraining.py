"""Tri-training: three classifiers that teach one another (Tan et al. 2019, sections 2.2.3 and 2.3)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from sklearn.ensemble import ExtraTreesClassifier

from xcd.classify.nearest import Neighbours
from xcd.classify.nearest_screen import ScreenedNeighbours
from xcd.classify.svm import Machine, TunedSVM
from xcd.classify.svm_screen import ScreenedMachine
from xcd.engine.field import NODATA, Field
from xcd.engine.threads import one_thread
from xcd.features.differences import FULL_SCALE
from xcd.kernels.level_trees import LevelTrees, level_planes
from xcd.kernels.trees import Trees

CLASSIFIERS = 3

FEATURES_PER_SPLIT = 6
"""Of the extra trees (section 3.1)."""

NEIGHBOURHOOD = 3
"""Side of the window whose pixels must all have a new sample's class."""

MOST_CANDIDATES = 20_000
"""Pixels among which new samples are chosen."""

TILE = 128

UNIT = np.float32(1 / FULL_SCALE)
"""What one step of a byte is, in features from 0 to 1."""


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
    return np.ascontiguousarray(columns.T) * UNIT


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


class _Voters:
    """A trio, in the forms that classify whole images fastest."""

    def __init__(self, trio: Trio) -> None:
        self.svm = ScreenedMachine(trio.svm)
        self.knn = ScreenedNeighbours(trio.knn)
        self.trees = LevelTrees(trio.trees, np.arange(NODATA, dtype=np.float32) * UNIT)

    def votes(self, differences: np.ndarray) -> list[np.ndarray]:
        """Tell, for each classifier, which pixels of (layer, pixel) bytes it takes for changed."""
        layers, count = differences.shape
        levels = level_planes(layers, count)
        levels[:, :count] = differences
        planes = differences * UNIT
        return [
            self.svm.is_second_class(planes),
            self.knn.is_second_class(planes),
            self.trees.of_planes(levels, count)[1] > 0.5,
        ]


def pixel_votes(differences: Field, trio: Trio, wanted: Field | None = None) -> Field:
    """Map change pixel by pixel with each classifier, everywhere or where ``wanted`` is true.

    Returns three layers of 0 and 1, with NaN elsewhere and where there is no data.
    """
    others = [] if wanted is None else [wanted]
    return differences.map(
        _pixel_votes, _Voters(trio), others=others, leading_shape=(CLASSIFIERS,), dtype=np.float32, tile=TILE
    )


def _pixel_votes(differences: np.ndarray, *arguments: Any) -> np.ndarray:
    *wanted, voters = arguments
    valid = np.all([differences[0] != NODATA, *wanted], axis=0)
    votes = np.full((CLASSIFIERS, *valid.shape), np.nan, np.float32)
    if valid.all():
        votes.reshape(CLASSIFIERS, -1)[:] = voters.votes(differences.reshape(len(differences), -1))
    elif valid.any():
        votes[:, valid] = voters.votes(differences.reshape(len(differences), -1).compress(valid.ravel(), axis=1))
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
