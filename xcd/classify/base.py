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
        """Check the training data and note its classes. Returns the table, and its classes counted from 0."""
        X, y = validate_data(self, X, y, dtype=dtype, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        return X, codes

    def _table(self, X: Any, dtype: Any = FLOATS) -> np.ndarray:
        """Check a table that is to be classified."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=dtype, reset=False)

    def predict(self, X: Any) -> np.ndarray:
        """Return the likeliest class of each row of ``X``."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


def held_back(table: np.ndarray, codes: np.ndarray, share: float, random: Any) -> np.ndarray:
    """Mark a random share of each class for validation, always leaving a sample to train on.

    Equal rows, such as the pixels of one object, stay together, or memory would pass for accuracy.
    """
    _, first_rows, group_of_row = np.unique(table, axis=0, return_index=True, return_inverse=True)
    group_of_row = group_of_row.ravel()
    group_is_held = np.zeros(len(first_rows), bool)
    for code in np.unique(codes):
        groups = np.flatnonzero(codes[first_rows] == code)
        count = min(round(share * len(groups)), len(groups) - 1)
        group_is_held[random.permutation(groups)[:count]] = True

    # A class whose rows all equal held rows of other classes would have nothing left to train on.
    trained_codes = codes[~group_is_held[group_of_row]]
    group_is_held[group_of_row[~np.isin(codes, trained_codes)]] = False
    return group_is_held[group_of_row]
