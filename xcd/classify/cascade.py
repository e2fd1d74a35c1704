"""The cascade forest of gcForest, as a scikit-learn estimator (Ma et al. 2019, section 2.4)."""

from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import KFold
from sklearn.utils import check_random_state

from xcd import limits
from xcd.classify.base import Classifier
from xcd.engine.threads import in_parallel
from xcd.kernels.checks import require
from xcd.kernels.trees import Trees


def completely_random_forest(n_estimators: int, **settings: Any) -> ExtraTreesClassifier:
    """Make a forest in which each split takes a random feature and a random threshold."""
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

    References
    ----------
    Ma et al. (2019), Change Detection Based on Multi-Grained Cascade Forest and Multi-Scale Fusion for SAR
    Images, section 2.4.

    Examples
    --------
    >>> table = np.linspace(0, 1, 40)[:, None]
    >>> cascade = xcd.CascadeForest(random_state=0).fit(table, table[:, 0] > 0.5)
    >>> cascade.predict([[0.1], [0.9]]).tolist()
    [False, True]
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
        self.n_forests = n_forests
        self.n_estimators = n_estimators
        self.max_layers = max_layers
        self.cv = cv
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> "CascadeForest":
        """Grow the cascade on a (sample, feature) table ``X`` and its classes ``y``."""
        table, codes = self._training_data(X, y, np.float32)
        if self.n_forests < 1 or self.max_layers < 1 or self.cv < 2:
            raise ValueError("n_forests and max_layers must be at least 1, and cv at least 2.")
        random = check_random_state(self.random_state)
        folds = list(KFold(min(self.cv, len(codes)), shuffle=True, random_state=random).split(table))

        self.layers_: list[list[ExtraTreesClassifier]] = []
        self.scores_: list[float] = []
        features = table
        while len(self.layers_) < self.max_layers:
            seeds = random.randint(limits.SEED, size=self.n_forests)
            class_vectors = in_parallel(self._cross_validated, [(features, codes, folds, seed) for seed in seeds])
            answers = np.mean(class_vectors, axis=0).argmax(axis=1)  # equations 3 and 4
            accuracy = float(np.mean(answers == codes))
            improves = not self.scores_ or accuracy > self.scores_[-1] + self.tol
            self.scores_.append(accuracy)
            if not improves:
                break
            self.layers_.append(in_parallel(self._fit_forest, [(features, codes, seed) for seed in seeds]))
            if accuracy + self.tol >= 1:
                break
            features = _with_class_vectors(table, class_vectors)

        self.trees_ = [list(map(Trees.of, layer)) for layer in self.layers_]
        return self

    def _fit_forest(self, features: np.ndarray, codes: np.ndarray, seed: int) -> ExtraTreesClassifier:
        return completely_random_forest(self.n_estimators, random_state=seed).fit(features, codes)

    def _cross_validated(self, features: np.ndarray, codes: np.ndarray, folds: list, seed: int) -> np.ndarray:
        """Give each sample its class vector from a forest that was trained without it."""
        class_vectors = np.zeros((len(codes), len(self.classes_)))
        for train, test in folds:
            forest = self._fit_forest(features[train], codes[train], seed)
            class_vectors[np.ix_(test, forest.classes_)] = forest.predict_proba(features[test])
        return class_vectors

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return (sample, class) probabilities: the mean class vector of the last layer (equation 3)."""
        table = self._table(X, np.float32)
        features = table
        for layer in self.trees_:
            class_vectors = [forest.predict_proba(features) for forest in layer]
            features = _with_class_vectors(table, class_vectors)
        return np.mean(class_vectors, axis=0)

    def _check_stored(self) -> None:
        check_cascade(self.trees_, self.n_features_in_, len(self.classes_))


def check_cascade(layers: Any, features: int, classes: int) -> None:
    """Check stored layers: each reads the features, and the class vectors of the layer before it."""
    require(len(layers), "a cascade has no layer")
    passed_on = 0
    for layer in layers:
        require(len(layer), "a layer of a cascade has no forest")
        for forest in layer:
            forest.check(features + passed_on, classes)
        passed_on = len(layer) * (classes - 1)


def _with_class_vectors(table: np.ndarray, class_vectors: list[np.ndarray]) -> np.ndarray:
    """Build the next layer's input (figure 2): the original features, then each forest's class vector."""
    without_first_class = [vector[:, 1:] for vector in class_vectors]
    return np.concatenate([table, *without_first_class], axis=1, dtype=np.float32)
