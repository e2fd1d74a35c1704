"""Object features and a weighted vote of four classifiers. It needs labels.

Wang, Liu, Du, Liang, Xia and Li (2018), Object-Based Change Detection in Urban Areas from High Spatial Resolution
Images Based on Multiple Features and Ensemble Learning. Sections are that paper's; its figure 1 is the flowchart.

1. Segment each date on its own (section 2.2).
2. Give each pixel the spectral, shape and texture features of its object (2.3, table 1).
3. Scale the features from 0 to 1, and subtract the dates (2.3).
4. Train nearest neighbours, an SVM, an extreme learning machine and a random forest (2.4).
5. Let them vote, each with its overall accuracy as its weight (2.4).

docs/methods.md lists where the defaults depart from the paper.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from xcd import limits
from xcd.classify.base import held_back
from xcd.classify.elm import ExtremeLearningMachine, Network
from xcd.classify.nearest import MOST_NEIGHBOURS, Neighbours
from xcd.classify.svm import Machine, TunedSVM
from xcd.classify.training import training_table
from xcd.classify.voting import accuracies, check_weights, vote_shares
from xcd.engine.field import Field
from xcd.engine.threads import one_thread
from xcd.errors import check_float
from xcd.features.scaling import Levels
from xcd.io.labels import ClassMap
from xcd.kernels.checks import check_array, check_class_codes, require
from xcd.kernels.trees import Trees
from xcd.methods.options import Publishable, Segmenting, option
from xcd.raster.cube import Cube
from xcd.raster.result import Result, voted_result
from xcd.segment.merging import Criterion, segment_hierarchy
from xcd.segment.objects import brightness, describe_objects, feature_names
from xcd.segment.overlay import ObjectPairs
from xcd.segment.scale import best_scale, even_weights

TILE = 512
"""Side of the squares in which objects are classified."""


@dataclass(frozen=True)
class Options(Segmenting, Publishable):
    samples: int = option(1000, "The most training pixels of each class.", 2, 20_000, paper=2500)
    holdout: float = option(0.25, "The share of them on which the voting weights are measured.", 0.01, 0.9)
    both_dates: bool = option(
        True, "Classify each date's features beside their difference; the paper does not.", paper=False
    )
    weigh_on: str = option(
        "objects",
        "Measure the voting weights on held-back objects, or as the paper does on the other labelled pixels.",
        choices=("objects", "pixels"),
        paper="pixels",
    )
    levels: int = option(32, "Grey levels of the texture features.", 2, 64)
    neighbours: int = option(3, "k of the nearest neighbours.", 1, MOST_NEIGHBOURS)
    trees: int = option(100, "Trees in the random forest.", 1, limits.BANDS)


@dataclass(frozen=True)
class Objects:
    """How each date becomes objects with features."""

    weights: np.ndarray
    """Of each date and band in the segmentation."""
    scale: float
    levels: Levels
    """The grey levels of the textures."""

    def describe(self, pair: Cube, options: Options) -> tuple[Field, list[Field]]:
        """Steps 1 and 2. Returns the (date, feature) values of each pixel's objects, and each date's object ids."""
        image = pair.jointly_valid().field
        segments = []
        for date, weights in enumerate(self.weights):
            criterion = Criterion(weights, options.shape, options.compactness)
            segments += segment_hierarchy(image[date : date + 1], criterion, [self.scale])
        return describe_objects(image, segments, self.levels), segments


@dataclass(frozen=True)
class Members:
    """The four classifiers of section 2.4."""

    knn: Neighbours
    svm: Machine
    elm: Network
    forest: Trees

    def by_name(self) -> dict[str, Neighbours | Machine | Network | Trees]:
        return {"knn": self.knn, "svm": self.svm, "elm": self.elm, "forest": self.forest}

    def answers(self, table: np.ndarray) -> list[np.ndarray]:
        """Return each classifier's class for each row, counted from 0."""
        return [member.predict_proba(table).argmax(axis=1) for member in self.by_name().values()]


@dataclass(frozen=True)
class State:
    """What ``fit`` found."""

    classes: tuple[str, ...]
    codes: np.ndarray
    """The classes that had training pixels."""
    objects: Objects
    low: np.ndarray
    span: np.ndarray
    """Each feature's least value and range among the training pixels."""
    members: Members
    votes: np.ndarray
    """The weight of each member."""

    def summary(self) -> dict[str, Any]:
        weights = dict(zip(self.members.by_name(), self.votes))
        return {"classes": self.classes, "scale": self.objects.scale, "weights": weights}

    def check(self, bands: int, options: Options) -> None:
        check_class_codes(self.classes, self.codes)
        check_array("the segmentation's weights", self.objects.weights, (2, bands), low=0)
        check_float("the scale", self.objects.scale, 0)
        self.objects.levels.check(bands=1)
        require(self.objects.levels.count == options.levels, "the textures' grey levels are not those of the options")
        features = len(feature_names([""] * bands))
        check_array("the features' least values", self.low, (features,))
        check_array("the features' ranges", self.span, (features,), above=0)
        members = self.members.by_name().values()
        for member in members:
            member.check(3 * features if options.both_dates else features, len(self.codes))
        check_weights(self.votes, len(members))


def fit(pair: Cube, options: Options, labels: ClassMap) -> State:
    """Describe the objects under the training pixels, train four classifiers on them, and weigh those."""
    # Steps 1 and 2. They are kept for the prediction that follows in detect.
    objects = choose_objects(pair, options)
    features, segments = objects.describe(pair, options)
    features, *_ = pair.cache.persist(features, *segments)
    drawn = options.samples if options.weigh_on == "objects" else 2 * options.samples
    table, classes = training_table(features, labels, drawn, options.seed)
    samples = table.reshape(len(table), 2, -1)
    codes, targets = np.unique(classes, return_inverse=True)

    # Step 3.
    low = samples.min(axis=(0, 1))
    high = samples.max(axis=(0, 1))
    span = np.where(high > low, high - low, 1)
    vectors = change_vectors(samples, low, span, options.both_dates)

    # Steps 4 and 5.
    train_and_weigh = weigh_on_objects if options.weigh_on == "objects" else weigh_on_pixels
    with one_thread():
        members, weights = train_and_weigh(vectors, targets, options)
    return State(labels.names, codes, objects, low, span, members, weights)


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Give each pixel the class with the most weight behind it."""
    features, segments = state.objects.describe(pair, options)
    features, *segments = pair.cache.reuse(features, *segments)
    votes = features.map(_weighted_vote, state, options.both_dates, others=segments, leading_shape=(2,), tile=TILE)
    return voted_result(votes, state.classes)


def choose_objects(pair: Cube, options: Options) -> Objects:
    """Choose the settings of steps 1 and 2. The paper sets the scale by eye; here it is by the global score."""
    weights = even_weights(pair.sample)
    scale = options.scale or max(_best_scale_of(pair, date, weights[date], options) for date in (0, 1))
    levels = Levels.robust(pair.sample.of(brightness(pair.field)), options.levels)
    return Objects(weights, scale, levels)


def _best_scale_of(pair: Cube, date: int, weights: np.ndarray, options: Options) -> float:
    windows = pair.sample.of(pair.field[date : date + 1])
    return best_scale(windows, Criterion(weights, options.shape, options.compactness))


def change_vectors(features: np.ndarray, low: np.ndarray, span: np.ndarray, both_dates: bool) -> np.ndarray:
    """Step 3: turn (sample, date, feature) values into the table that the classifiers see."""
    scaled = ((features - low) / span).astype(np.float32)
    before = scaled[:, 0]
    after = scaled[:, 1]
    return np.hstack([after - before, before, after] if both_dates else [after - before])


def weigh_on_pixels(vectors: np.ndarray, targets: np.ndarray, options: Options) -> tuple[Members, np.ndarray]:
    """Steps 4 and 5 as published: train on random pixels, and weigh by the accuracy on other labelled pixels."""
    training = np.zeros(len(targets), bool)
    for target in np.unique(targets):
        rows = np.flatnonzero(targets == target)  # they are in a random order
        training[rows[: min(options.samples, math.ceil((1 - options.holdout) * len(rows)))]] = True
    members = train_members(vectors[training], targets[training], TunedSVM("swarm", random_state=options.seed), options)
    return members, accuracies(members.answers(vectors[~training]), targets[~training])


def weigh_on_objects(vectors: np.ndarray, targets: np.ndarray, options: Options) -> tuple[Members, np.ndarray]:
    """Steps 4 and 5 by default: weigh on whole objects that were held back, and then train again on all.

    Other pixels of a training object would reward a classifier for its memory.
    """
    held = held_back(vectors, targets, options.holdout, np.random.default_rng(options.seed))
    svm = TunedSVM("swarm", random_state=options.seed)
    trial = train_members(vectors[~held], targets[~held], svm, options)
    weights = accuracies(trial.answers(vectors[held]), targets[held])
    return train_members(vectors, targets, TunedSVM(C=svm.C_, gamma=svm.gamma_), options), weights


def train_members(vectors: np.ndarray, targets: np.ndarray, svm: TunedSVM, options: Options) -> Members:
    """Step 4: train the four classifiers."""
    return Members(
        knn=Neighbours(vectors, targets, options.neighbours),
        svm=svm.fit(vectors, targets).machine_,
        elm=ExtremeLearningMachine(random_state=options.seed).fit(vectors, targets).network_,
        forest=Trees.of(RandomForestClassifier(options.trees, random_state=options.seed).fit(vectors, targets)),
    )


def _weighted_vote(
    features: np.ndarray, before_ids: np.ndarray, after_ids: np.ndarray, state: State, both_dates: bool
) -> np.ndarray:
    """Step 5, for one tile: the winning class, and the share of the weight that is for any change.

    Pixels that lie in the same object in each date have the same features, so each such pair is classified once.
    """
    pairs = ObjectPairs.of(before_ids, after_ids)
    has_data = before_ids.flat[pairs.pixels] > 0
    rows, cols = np.divmod(pairs.pixels[has_data], before_ids.shape[1])
    vectors = change_vectors(np.moveaxis(features[..., rows, cols], -1, 0), state.low, state.span, both_dates)
    shares = vote_shares(state.members.answers(vectors), state.votes, len(state.codes))

    outcome = np.full((2, len(pairs.pixels)), np.nan, np.float32)
    outcome[0, has_data] = state.codes[shares.argmax(axis=1)]
    outcome[1, has_data] = shares[:, 1:].sum(axis=1)
    return pairs.paint(outcome, before_ids.shape)
