"""A user's classifier that came from a model file, and so may fail in any way."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

from xcd.errors import InputError
from xcd.io.estimator_checks import parts_of
from xcd.kernels.checks import require

_TAKE_ANY_NUMBERS = (
    "sklearn.calibration",
    "sklearn.discriminant_analysis",
    "sklearn.dummy",
    "sklearn.ensemble",
    "sklearn.feature_selection",
    "sklearn.gaussian_process",
    "sklearn.linear_model",
    "sklearn.model_selection",
    "sklearn.multiclass",
    "sklearn.neural_network",
    "sklearn.pipeline",
    "sklearn.svm",
    "sklearn.tree",
    "sklearn.decomposition._pca.PCA",
    "sklearn.naive_bayes.GaussianNB",
    "sklearn.neighbors._classification.KNeighborsClassifier",
    "sklearn.preprocessing._data.MinMaxScaler",
    "sklearn.preprocessing._data.RobustScaler",
    "sklearn.preprocessing._data.StandardScaler",
    "sklearn.preprocessing._label",
    "xcd.classify",
)
"""The estimators whose failure on a made-up pixel proves damage. Others may refuse a value, as an unknown category."""


class StoredClassifier:
    """Predicts as an estimator does, but whatever goes wrong is an InputError that names the model."""

    def __init__(self, estimator: Any, name: str) -> None:
        self.estimator = estimator
        self.name = name
        self.classes_ = np.asarray(estimator.classes_)

    def predict(self, table: np.ndarray) -> np.ndarray:
        try:
            return _predict(self.estimator, table)
        except Exception as error:
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> InputError:
        return InputError(
            f"The estimator of {self.name} failed on this image ({error!s:.200}): give it images like those that it "
            "was fitted to, or, if the file is damaged, fit it again."
        )


class StoredClassifierWithProbabilities(StoredClassifier):
    """The same, for an estimator that has ``predict_proba``."""

    def predict_proba(self, table: np.ndarray) -> np.ndarray:
        try:
            return _predict_proba(self.estimator, table)
        except Exception as error:
            raise self._failure(error) from error


def guarded(estimator: Any, name: str) -> Any:
    """Wrap a stored estimator. A forest stays as it is: xcd walks its trees itself, and all of them are checked."""
    if type(estimator) in (RandomForestClassifier, ExtraTreesClassifier):
        return estimator
    if hasattr(estimator, "predict_proba"):
        return StoredClassifierWithProbabilities(estimator, name)
    return StoredClassifier(estimator, name)


def try_out(estimator: Any, features: int) -> None:
    """Classify two made-up pixels, to find damage now and not in the middle of a scene. Failure is a ValueError."""
    estimators = [part for part in parts_of(estimator) if isinstance(part, BaseEstimator)]
    names = [f"{type(part).__module__}.{type(part).__name__}" for part in estimators]
    if not names or not all(name.startswith(_TAKE_ANY_NUMBERS) for name in names):
        return
    table = np.repeat(np.array([[0], [1]], np.float32), features, axis=1)
    try:
        with np.errstate(all="ignore"):
            _predict(estimator, table)
            if hasattr(estimator, "predict_proba"):
                _predict_proba(estimator, table)
    except Exception as error:
        raise ValueError(f"its estimator cannot classify: {error}") from error


def _predict(estimator: Any, table: np.ndarray) -> np.ndarray:
    classes = np.asarray(estimator.predict(table)).reshape(len(table))
    require(np.isin(classes, estimator.classes_).all(), "it gives a class that it does not have")
    return classes


def _predict_proba(estimator: Any, table: np.ndarray) -> np.ndarray:
    probabilities = np.asarray(estimator.predict_proba(table))
    fits = probabilities.shape == (len(table), len(estimator.classes_)) and probabilities.dtype.kind in "biuf"
    require(fits, "it does not give a probability for each class")
    return probabilities
