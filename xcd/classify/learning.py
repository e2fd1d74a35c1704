"""Learn change from labels that are few, rough, partly wrong, or all of change, with the help of the unlabelled scene.

A first forest is trained on the labels that can be trusted. It decides which of the others to keep, and which
unlabelled pixels are surely unchanged. Those show the second forest how varied unchanged ground is, which a few
labels cannot.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier

from xcd.classify.calibration import Calibration, Scored, calibrate
from xcd.classify.folds import block_folds, block_ids, matching_side
from xcd.classify.screening import ScreeningForest
from xcd.features.context import NEARBY_EVIDENCE
from xcd.kernels.trees import Trees

BACKGROUND_PIXELS = 600
"""How many surely unchanged pixels of the scene join the training set."""

SURELY_UNCHANGED = 0.3
"""The probability of change, or the label-free evidence, below which they are drawn."""

TRIAL_TREES = 16
"""The size of the forests that are only consulted during training."""

LABELS_PER_BLOCK = 3
"""The labels of one class in one block count as this many at most: they repeat each other."""


@dataclass(frozen=True)
class Pixels:
    """Some pixels and their features, of which the last is the label-free evidence."""

    places: np.ndarray
    """(pixel, 2): row and column."""
    features: np.ndarray

    def __len__(self) -> int:
        return len(self.places)

    @property
    def evidence(self) -> np.ndarray:
        return self.features[:, -1]

    def take(self, index: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))


@dataclass(frozen=True)
class Examples(Pixels):
    """Labelled pixels."""

    classes: np.ndarray
    on_rim: np.ndarray
    """Whether each lies in the outer part of a labelled area, which may have been drawn too wide."""

    @property
    def changed(self) -> np.ndarray:
        return self.classes > 0


@dataclass(frozen=True)
class SceneSample(Pixels):
    """A random sample of the scene."""

    weights: np.ndarray
    """How many of the scene's pixels each stands for."""


class Learner(NamedTuple):
    """A calibrated forest, and what it was trained on."""

    forest: ScreeningForest
    calibration: Calibration
    examples: Examples
    background: np.ndarray
    """The features of the unlabelled pixels that were taken as unchanged."""
    block_side: int
    importances: np.ndarray

    def probability(self, pixels: Pixels) -> np.ndarray:
        return self.calibration.probability(self.forest.votes_of_table(pixels.features), pixels.evidence)


def learn(examples: Examples, scene: SceneSample, trees: int, seed: int) -> Learner:
    """Train and calibrate a forest that tells change of any kind from none."""
    rng = np.random.default_rng(seed)
    in_pool = np.arange(len(scene)) % 2 == 0
    pool = scene.take(in_pool)
    unseen = scene.take(~in_pool) if len(scene) > 1 else scene

    trusted = _trusted(examples)
    has_unchanged = not examples.changed.all()
    background = pool.features[:0] if has_unchanged else _surely_unchanged(pool, pool.evidence, rng)
    first = _train(examples.take(trusted), background, unseen, TRIAL_TREES, seed)

    confirmed = (first.probability(examples) > 0.5) == examples.changed
    background = _surely_unchanged(pool, first.probability(pool), rng)
    return _train(examples.take(trusted | confirmed), background, unseen, trees, seed)


def _trusted(examples: Examples) -> np.ndarray:
    """Trust the labels that lie on no rim, and all those of a class that has no others."""
    inner_classes = np.unique(examples.classes[~examples.on_rim])
    return ~examples.on_rim | ~np.isin(examples.classes, inner_classes)


def _surely_unchanged(pool: SceneSample, chance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw pixels whose chance of change is low, or failing that lowest, and return their features.

    Those near label-free change are much preferred. They show the forest where a change ends, which it would
    otherwise put too far out.
    """
    candidates = np.flatnonzero(chance <= max(SURELY_UNCHANGED, np.quantile(chance, 0.05)))
    weights = pool.weights[candidates] * (pool.features[candidates, NEARBY_EVIDENCE] + 0.01) ** 4
    drawn = rng.choice(candidates, min(BACKGROUND_PIXELS, len(candidates)), replace=False, p=weights / weights.sum())
    return pool.features[drawn]


def _train(examples: Examples, background: np.ndarray, scene: SceneSample, trees: int, seed: int) -> Learner:
    """Train a forest on all the examples, and calibrate it by the votes of forests that did not see them."""
    side = matching_side(examples.places, examples.changed, scene.places, seed)
    estimator = _fit_forest(examples, background, trees, seed)
    forest = ScreeningForest.of(estimator)
    votes = held_out_votes(examples, background, side, seed)
    labels = Scored(votes, examples.evidence, label_weights(examples, side))
    tested = ~np.isnan(votes)
    calibration = calibrate(
        changed=labels.take(tested & examples.changed),
        unchanged=labels.take(tested & ~examples.changed),
        scene=Scored(forest.votes_of_table(scene.features), scene.evidence, scene.weights),
    )
    return Learner(forest, calibration, examples, background, side, estimator.feature_importances_)


def _fit_forest(examples: Examples, background: np.ndarray, trees: int, seed: int) -> ExtraTreesClassifier:
    """Fit extra trees in which changed labels, unchanged labels and the background each weigh the same in all."""
    groups = np.r_[examples.changed.astype(int), np.full(len(background), 2)]
    weights = 1 / np.bincount(groups)[groups]
    leaf = 1 if np.count_nonzero(examples.changed) < 100 else 2  # with enough labels, no leaf rests on a wrong one
    forest = ExtraTreesClassifier(trees, min_samples_leaf=leaf, random_state=seed)
    return forest.fit(np.vstack([examples.features, background]), groups == 1, weights)


def held_out_votes(examples: Examples, background: np.ndarray, side: int, seed: int) -> np.ndarray:
    """Get each example's votes from a forest that saw no label in its block; NaN if that would lack a class."""
    folds = block_folds(examples.places, examples.changed, side, seed)
    votes = np.full(len(examples), np.nan, np.float32)
    for fold in np.unique(folds):
        others = examples.take(folds != fold)
        if others.changed.any() and (len(background) or not others.changed.all()):
            forest = ScreeningForest.of(_fit_forest(others, background, TRIAL_TREES, seed))
            votes[folds == fold] = forest.votes_of_table(examples.take(folds == fold).features)
    return votes


def label_weights(examples: Examples, side: int) -> np.ndarray:
    """Weigh each label by how much it adds to the others of its class in its block."""
    groups = 2 * block_ids(examples.places, side) + examples.changed
    return np.minimum(1, LABELS_PER_BLOCK / np.bincount(groups)[groups])


def learn_kinds(examples: Examples, trees: int, seed: int) -> Trees | None:
    """Train a forest that tells the kinds of change apart, if there are several."""
    changed = examples.take(examples.changed)
    if len(np.unique(changed.classes)) < 2:
        return None
    forest = ExtraTreesClassifier(trees, class_weight="balanced", random_state=seed)
    return Trees.of(forest.fit(changed.features, changed.classes))
