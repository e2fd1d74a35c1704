"""A vote in which each classifier counts by its accuracy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from xcd.classify.base import Classifier, held_back
from xcd.classify.supervised import seeded_clone


def vote_shares(answers: Sequence[np.ndarray], weights: np.ndarray, classes: int) -> np.ndarray:
    """(sample, class): the weight of those who gave each answer, as a share of all."""
    shares = sum(weight * (answer[:, None] == np.arange(classes)) for answer, weight in zip(answers, weights))
    return shares / weights.sum()


def accuracies(answers: Sequence[np.ndarray], truth: np.ndarray) -> np.ndarray:
    """Each classifier's overall accuracy; never 0, so that a vote is always defined."""
    return np.array([max(np.mean(answer == truth), 1e-6) if len(truth) else 1.0 for answer in answers])


class WeightedVote(Classifier):
    """Classifiers vote with weights that are their overall accuracy on held-back training samples.

    Each is then fitted again, to all the samples.

    Parameters
    ----------
    estimators
        A list of scikit-learn classifiers.
    holdout
        The share of each class that is held back.
    random_state
        Seeds the split, and each estimator whose own is unset.

    Attributes
    ----------
    estimators_ : list
    weights_ : numpy.ndarray
    """

    def __init__(self, estimators: Sequence[Any], holdout: float = 0.25, random_state: Any = None) -> None:
        self.estimators, self.holdout, self.random_state = estimators, holdout, random_state

    def fit(self, X: Any, y: Any) -> "WeightedVote":
        X, codes = self._training_data(X, y)
        if not len(self.estimators) or not 0 < self.holdout < 1:
            raise ValueError("Give at least one estimator, and a holdout between 0 and 1.")
        random = check_random_state(self.random_state)
        held, seed = held_back(X, codes, self.holdout, random), random.randint(2**31 - 1)
        trials = (seeded_clone(own, seed).fit(X[~held], codes[~held]) for own in self.estimators)
        self.weights_ = accuracies([trial.predict(X)[held] for trial in trials], codes[held])
        self.estimators_ = [seeded_clone(own, seed).fit(X, codes) for own in self.estimators]
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        table = self._table(X)
        return vote_shares([own.predict(table) for own in self.estimators_], self.weights_, len(self.classes_))
