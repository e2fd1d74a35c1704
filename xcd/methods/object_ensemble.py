"""Object features and a weighted vote of four classifiers (Wang et al. 2018)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from xcd import limits
from xcd.classify.base import held_back
from xcd.classify.elm import ExtremeLearningMachine, Network
from xcd.classify.nearest import Neighbours
from xcd.classify.svm import Machine, TunedSVM
from xcd.classify.training import training_table
from xcd.classify.voting import accuracies, vote_shares
from xcd.engine.field import Field
from xcd.engine.threads import one_thread
from xcd.features.scaling import Levels
from xcd.io.labels import ClassMap
from xcd.kernels.trees import Trees
from xcd.methods.options import Segmenting, option
from xcd.raster.cube import Cube
from xcd.raster.result import Result, voted_result
from xcd.segment.merging import Criterion, segment_hierarchy
from xcd.segment.objects import brightness, describe_objects
from xcd.segment.scale import best_scale, even_weights

TILE = 512
MEMBERS = ("knn", "svm", "elm", "forest")


@dataclass(frozen=True)
class Options(Segmenting):
    samples: int = option(1000, "The most training pixels of each class.", 2, 20_000)
    holdout: float = option(0.25, "The share of them on which the voting weights are measured.", 0.01, 0.9)
    both_dates: bool = option(True, "Classify each date's features beside their difference; the paper does not.")
    levels: int = option(32, "Grey levels of the texture features.", 2, 64)
    neighbours: int = option(3, "k of the nearest neighbours.", 1, 32)
    trees: int = option(100, "Trees in the random forest.", 1, limits.BANDS)


@dataclass(frozen=True)
class Members:
    knn: Neighbours
    svm: Machine
    elm: Network
    forest: Trees

    def answers(self, table: np.ndarray) -> list[np.ndarray]:
        return [getattr(self, name).predict_proba(table).argmax(axis=1) for name in MEMBERS]


@dataclass(frozen=True)
class Objects:
    """How each date becomes objects with features."""

    weights: np.ndarray
    scale: float
    levels: Levels

    def of(self, pair: Cube, options: Options) -> tuple[Field, list[Field]]:
        image = pair.jointly_valid().field
        criteria = (Criterion(own, options.shape, options.compactness) for own in self.weights)
        segments = [
            segment_hierarchy(image[date : date + 1], own, [self.scale])[0] for date, own in enumerate(criteria)
        ]
        return describe_objects(image, segments, self.levels), segments


@dataclass(frozen=True)
class State:
    classes: tuple[str, ...]
    codes: np.ndarray
    objects: Objects
    low: np.ndarray
    span: np.ndarray
    members: Members
    votes: np.ndarray

    def summary(self) -> dict[str, Any]:
        return {"classes": self.classes, "scale": self.objects.scale, "weights": dict(zip(MEMBERS, self.votes))}


def _table(features: np.ndarray, low: np.ndarray, span: np.ndarray, both_dates: bool) -> np.ndarray:
    """From (sample, date, feature): scaled to the training range, and differenced."""
    scaled = ((features - low) / span).astype(np.float32)
    return np.hstack([scaled[:, 1] - scaled[:, 0], *(scaled.swapaxes(0, 1) if both_dates else [])])


def _members(table: np.ndarray, codes: np.ndarray, svm: TunedSVM, options: Options) -> Members:
    return Members(
        Neighbours(table, codes, options.neighbours),
        svm.fit(table, codes).machine_,
        ExtremeLearningMachine(random_state=options.seed).fit(table, codes).network_,
        Trees.of(RandomForestClassifier(options.trees, random_state=options.seed).fit(table, codes)),
    )


def fit(pair: Cube, options: Options, labels: ClassMap) -> State:
    """Segment each date, describe the objects under the training pixels, train four classifiers, and weigh them."""
    weights = even_weights(pair.sample)
    scales = (
        options.scale
        or best_scale(pair.sample.of(pair.field[date : date + 1]), Criterion(own, options.shape, options.compactness))
        for date, own in enumerate(weights)
    )
    objects = Objects(weights, max(scales), Levels.robust(pair.sample.of(brightness(pair.field)), options.levels))
    features, segments = objects.of(pair, options)
    features, *segments = pair.cache.persist(features, *segments)
    table, classes = training_table(features, labels, options.samples, options.seed)
    table, (present, codes) = table.reshape(len(table), 2, -1), np.unique(classes, return_inverse=True)
    low, high = table.min(axis=(0, 1)), table.max(axis=(0, 1))
    span = np.where(high > low, high - low, 1)
    table, svm = _table(table, low, span, options.both_dates), TunedSVM("swarm", random_state=options.seed)
    held = held_back(table, codes, options.holdout, np.random.default_rng(options.seed))
    with one_thread():
        votes = accuracies(_members(table[~held], codes[~held], svm, options).answers(table[held]), codes[held])
        members = _members(table, codes, TunedSVM(C=svm.C_, gamma=svm.gamma_), options)
    return State(labels.names, present, objects, low, span, members, votes)


def _vote(features: np.ndarray, first: np.ndarray, second: np.ndarray, state: State, both_dates: bool) -> np.ndarray:
    """Classify each distinct pair of objects once."""
    first, second = first.ravel(), second.ravel()
    starts = np.flatnonzero(np.r_[True, (first[1:] != first[:-1]) | (second[1:] != second[:-1])])
    ranks = [np.unique(ids[starts], return_inverse=True)[1] for ids in (first, second)]
    _, one, run = np.unique(ranks[0] * len(starts) + ranks[1], return_index=True, return_inverse=True)
    valid, found = first[starts[one]] > 0, np.full((2, len(one)), np.nan, np.float32)
    rows = np.moveaxis(features[(..., *np.divmod(starts[one[valid]], features.shape[-1]))], -1, 0)
    answers = state.members.answers(_table(rows, state.low, state.span, both_dates))
    shares = vote_shares(answers, state.votes, len(state.codes))
    found[:, valid] = state.codes[shares.argmax(axis=1)], shares[:, 1:].sum(axis=1)
    return found[:, run].repeat(np.diff(starts, append=len(first)), axis=1).reshape(2, *features.shape[-2:])


def predict(pair: Cube, state: State, options: Options) -> Result:
    features, segments = state.objects.of(pair, options)
    features, *segments = pair.cache.reuse(features, *segments)
    return voted_result(
        features.map(_vote, state, options.both_dates, others=segments, leading_shape=(2,), tile=TILE), state.classes
    )
