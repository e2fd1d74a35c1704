"""What xcd's scikit-learn estimators share."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

FLOATS = [np.float64, np.float32]


class Classifier(ClassifierMixin, BaseEstimator):
    """A classifier whose answer is the class with the highest ``predict_proba``."""

    def _training_data(self, X: Any, y: Any, dtype: Any = FLOATS) -> tuple[np.ndarray, np.ndarray]:
        """The checked table, and its classes counted from 0."""
        X, y = validate_data(self, X, y, dtype=dtype, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        return X, codes

    def _table(self, X: Any, dtype: Any = FLOATS) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=dtype, reset=False)

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]


def held_back(table: np.ndarray, codes: np.ndarray, share: float, random: Any) -> np.ndarray:
    """A random share of each class, always leaving a sample to train on.

    Equal rows, such as the pixels of one object, stay together, or memory would pass for accuracy.
    """
    _, first, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
    held = np.zeros(len(first), bool)
    for members in (np.flatnonzero(codes[first] == code) for code in np.unique(codes)):
        held[random.permutation(members)[: min(round(share * len(members)), len(members) - 1)]] = True
    held[group.ravel()[~np.isin(codes, codes[~held[group.ravel()]])]] = False
    return held[group.ravel()]
