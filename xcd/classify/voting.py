"""A vote in which each classifier counts by its accuracy (Wang et al. 2018, end of section 2.4)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from xcd import limits
from xcd.classify.base import Classifier, held_back
from xcd.classify.supervised import seeded_clone
from xcd.kernels.checks import check_array

LEAST_WEIGHT = 1e-6
"""No weight is 0, so that a vote is always defined."""


def vote_shares(answers: Sequence[np.ndarray], weights: np.ndarray, classes: int) -> np.ndarray:
    """Return (sample, class): the weight of the classifiers that gave each answer, as a share of all the weight."""
    votes = np.zeros((len(answers[0]), classes))
    for answer, weight in zip(answers, weights):
        votes += weight * (answer[:, None] == np.arange(classes))
    return votes / weights.sum()


def accuracies(answers: Sequence[np.ndarray], truth: np.ndarray) -> np.ndarray:
    """Return each classifier's overall accuracy, which is its weight. With nothing to test on, all weigh the same."""
    if not len(truth):
        return np.ones(len(answers))
    return np.array([max(np.mean(answer == truth), LEAST_WEIGHT) for answer in answers])


def check_weights(weights: np.ndarray, voters: int) -> None:
    """Check the stored weights of a vote."""
    check_array("the weights of the vote", weights, (voters,), low=LEAST_WEIGHT, high=1)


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

    References
    ----------
    Wang et al. (2018), Object-Based Change Detection in Urban Areas from High Spatial Resolution Images Based on
    Multiple Features and Ensemble Learning, section 2.4.

    Examples
    --------
    >>> from sklearn.dummy import DummyClassifier
    >>> from sklearn.naive_bayes import GaussianNB
    >>> table = np.r_[0:20, 100:120][:, None]
    >>> vote = xcd.WeightedVote([GaussianNB(), DummyClassifier()], random_state=0).fit(table, table[:, 0] > 50)
    >>> vote.weights_.tolist()
    [1.0, 0.5]
    """

    def __init__(self, estimators: Sequence[Any], holdout: float = 0.25, random_state: Any = None) -> None:
        self.estimators = estimators
        self.holdout = holdout
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> "WeightedVote":
        """Weigh and fit the classifiers on a (sample, feature) table ``X`` and its classes ``y``."""
        table, codes = self._training_data(X, y)
        if not len(self.estimators) or not 0 < self.holdout < 1:
            raise ValueError("Give at least one estimator, and a holdout between 0 and 1.")
        random = check_random_state(self.random_state)
        held = held_back(table, codes, self.holdout, random)
        seed = random.randint(limits.SEED)

        answers = []
        for estimator in self.estimators:
            trial = seeded_clone(estimator, seed).fit(table[~held], codes[~held])
            answers.append(trial.predict(table)[held])
        self.weights_ = accuracies(answers, codes[held])
        self.estimators_ = [seeded_clone(estimator, seed).fit(table, codes) for estimator in self.estimators]
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each class's (sample, class) share of the weighted vote."""
        table = self._table(X)
        answers = [estimator.predict(table) for estimator in self.estimators_]
        return vote_shares(answers, self.weights_, len(self.classes_))

    def _check_stored(self) -> None:
        check_weights(self.weights_, len(self.estimators_))
