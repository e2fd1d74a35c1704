"""The cascade forest of Zhou and Feng (2017), as a scikit-learn estimator."""

from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import KFold
from sklearn.utils import check_random_state

from xcd.classify.base import Classifier
from xcd.engine.threads import in_parallel
from xcd.kernels.trees import Trees


def completely_random_forest(n_estimators: int, **settings: Any) -> ExtraTreesClassifier:
    """Each split takes a random feature and a random threshold."""
    return ExtraTreesClassifier(n_estimators, max_features=1, **settings)


class CascadeForest(Classifier):
    """Layers of completely random forests, each given the features and the last layer's class vectors.

    Class vectors are cross-validated, and layers are added while the cross-validated accuracy
    improves. Each forest is then fitted to all the samples. A class vector is passed on without its
    first class, which the others determine.

    Parameters
    ----------
    n_forests, n_estimators
        Forests in a layer, and trees in a forest.
    max_layers
        The most layers to try.
    cv
        Folds of the cross-validation.
    tol
        The gain in accuracy for which a layer is kept.
    random_state
        Seeds the forests and the folds.

    Attributes
    ----------
    layers_ : list of list of ExtraTreesClassifier
    scores_ : list of float
        The cross-validated accuracy of each layer that was tried.
    """

    def __init__(
        self,
        n_forests: int = 3,
        n_estimators: int = 10,
        max_layers: int = 8,
        cv: int = 3,
        tol: float = 1e-3,
        random_state: Any = None,
    ) -> None:
        self.n_forests, self.n_estimators, self.max_layers = n_forests, n_estimators, max_layers
        self.cv, self.tol, self.random_state = cv, tol, random_state

    def fit(self, X: Any, y: Any) -> "CascadeForest":
        X, y = self._training_data(X, y, np.float32)
        if min(self.n_forests, self.max_layers, self.cv - 1) < 1:
            raise ValueError("n_forests and max_layers must be at least 1, and cv at least 2.")
        random, features = check_random_state(self.random_state), X
        folds = list(KFold(min(self.cv, len(y)), shuffle=True, random_state=random).split(X))
        self.layers_: list[list[ExtraTreesClassifier]] = []
        self.scores_: list[float] = []
        while len(self.layers_) < self.max_layers:
            seeds = random.randint(2**31 - 1, size=self.n_forests)
            vectors = in_parallel(self._held_out, [(features, y, folds, seed) for seed in seeds])
            self.scores_.append(float(np.mean(np.mean(vectors, axis=0).argmax(axis=1) == y)))
            if self.layers_ and self.scores_[-1] <= self.scores_[-2] + self.tol:
                break
            self.layers_.append(in_parallel(self._forest, [(features, y, seed) for seed in seeds]))
            if self.scores_[-1] + self.tol >= 1:
                break
            features = _augmented(X, vectors)
        self.trees_ = [[Trees.of(forest) for forest in layer] for layer in self.layers_]
        return self

    def _forest(self, features: np.ndarray, y: np.ndarray, seed: int) -> ExtraTreesClassifier:
        return completely_random_forest(self.n_estimators, random_state=seed).fit(features, y)

    def _held_out(self, features: np.ndarray, y: np.ndarray, folds: list, seed: int) -> np.ndarray:
        vectors = np.zeros((len(y), len(self.classes_)))
        for train, test in folds:
            forest = self._forest(features[train], y[train], seed)
            vectors[np.ix_(test, forest.classes_)] = forest.predict_proba(features[test])
        return vectors

    def predict_proba(self, X: Any) -> np.ndarray:
        features = X = self._table(X, np.float32)
        for layer in self.trees_:
            vectors = [forest.predict_proba(features) for forest in layer]
            features = _augmented(X, vectors)
        return np.mean(vectors, axis=0)


def _augmented(features: np.ndarray, vectors: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([features, *(vector[:, 1:] for vector in vectors)], axis=1, dtype=np.float32)
