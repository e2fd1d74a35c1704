"""An RBF support vector machine that tunes itself, and predicts by matrix products."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit
from sklearn.svm import SVC
from sklearn.utils import check_random_state

from xcd.classify.base import Classifier
from xcd.engine.threads import in_parallel
from xcd.kernels.neighbours import extended, gaussians

ROWS = 256
BOUNDS = np.array([[-3.0, -5.0], [9.0, 4.0]])
"""Of log2 C, and of log2 gamma relative to the inverse of the samples' total variance."""


@dataclass(frozen=True)
class Machine:
    """A fitted machine, in plain arrays: one column for each pair of classes, positive for the first."""

    support: np.ndarray
    coefficients: np.ndarray
    intercepts: np.ndarray
    gamma: float

    @classmethod
    def of(cls, svc: SVC) -> "Machine":
        owner = np.repeat(np.arange(len(svc.classes_)), svc.n_support_)
        columns = [
            np.where(owner == i, svc.dual_coef_[j - 1], np.where(owner == j, svc.dual_coef_[i], 0))
            for i, j in combinations(range(len(svc.classes_)), 2)
        ]
        sign = -1 if len(svc.classes_) == 2 else 1  # scikit-learn turns the two-class case round
        return cls(svc.support_vectors_, sign * np.column_stack(columns), sign * svc.intercept_, float(svc.gamma))

    def decisions(self, table: np.ndarray) -> np.ndarray:
        left, right = extended(table, self.support, self.gamma)
        out, coefficients = (np.empty((len(table), len(self.intercepts))), self.coefficients.astype(table.dtype))
        for start in range(0, len(table), ROWS):
            kernel = left[start : start + ROWS] @ right
            if kernel.dtype == np.float32:
                gaussians(kernel.ravel())
            else:
                np.exp(-kernel, out=kernel)
            out[start : start + ROWS] = kernel @ coefficients
        return out + self.intercepts

    def predict_proba(self, table: np.ndarray) -> np.ndarray:
        decisions = self.decisions(table)
        if decisions.shape[1] == 1:
            return expit(decisions * [2, -2])
        count = round((1 + np.sqrt(1 + 8 * decisions.shape[1])) / 2)
        votes = np.zeros((len(table), count))
        for column, (i, j) in zip(decisions.T, combinations(range(count), 2)):
            votes[:, i] += column > 0
            votes[:, j] += column <= 0
        return votes / decisions.shape[1]


Quality = Callable[[np.ndarray], np.ndarray]


def _grid(quality: Quality, random: Any) -> np.ndarray:
    points = np.array(list(product(*(np.linspace(low, high, 5) for low, high in BOUNDS.T))))
    return points[quality(points).argmax()]


def _swarm(quality: Quality, random: Any, particles: int = 8, rounds: int = 5) -> np.ndarray:
    """Particle swarm optimisation with Clerc's constriction."""
    at = random.uniform(*BOUNDS, (particles, 2))
    speed, best, score = np.zeros_like(at), at.copy(), quality(at)
    for _ in range(rounds - 1):
        own, social = random.uniform(0, 1.496, (2, particles, 2))
        speed = 0.73 * speed + own * (best - at) + social * (best[score.argmax()] - at)
        at = np.clip(at + speed, *BOUNDS)
        found = quality(at)
        best[found > score], score = at[found > score], np.maximum(found, score)
    return best[score.argmax()]


class TunedSVM(Classifier):
    """An RBF SVM whose C and gamma maximise the cross-validated accuracy.

    It gives scikit-learn's answers many times faster, in the precision of its input. Scale the
    features first. ``predict_proba`` is a logistic of the margin, or with more than two classes the
    share of pairwise votes; it is not calibrated.

    Parameters
    ----------
    search
        ``"swarm"`` (particle swarm) or ``"grid"``.
    C, gamma
        Given both, there is no search.
    cv
        Folds of the cross-validation.
    max_samples
        The most samples that the search uses. The final machine is fitted to all.
    random_state
        Seeds the folds and the swarm.

    Attributes
    ----------
    C_, gamma_ : float
    """

    def __init__(
        self,
        search: str = "swarm",
        C: float | None = None,
        gamma: float | None = None,
        cv: int = 3,
        max_samples: int = 750,
        random_state: Any = None,
    ) -> None:
        self.search, self.C, self.gamma = search, C, gamma
        self.cv, self.max_samples, self.random_state = cv, max_samples, random_state

    def fit(self, X: Any, y: Any) -> "TunedSVM":
        X, codes = self._training_data(X, y, np.float64)
        if self.search not in ("swarm", "grid"):
            raise ValueError(f"search must be 'swarm' or 'grid', not {self.search!r}.")
        if len(self.classes_) < 2:
            raise ValueError("An SVM needs at least two classes; the data have one class.")
        unit = 1 / (X.var(axis=0).sum() or 1.0)
        given = self.C is not None and self.gamma is not None
        self.C_, self.gamma_ = self._settings(np.zeros(2) if given else self._searched(X, codes, unit), unit)
        self.machine_ = Machine.of(SVC(C=self.C_, gamma=self.gamma_).fit(X, codes))
        return self

    def _settings(self, point: np.ndarray, unit: float) -> tuple[float, float]:
        return float(self.C or 2 ** point[0]), float(self.gamma or unit * 2 ** point[1])

    def _searched(self, X: np.ndarray, codes: np.ndarray, unit: float) -> np.ndarray:
        random = check_random_state(self.random_state)
        rows = random.permutation(len(X))[: self.max_samples]
        rows = rows[np.argsort(codes[rows], kind="stable")]  # so that the folds are stratified
        distances, codes = cdist(X[rows], X[rows], "sqeuclidean"), codes[rows]
        fold = np.unique((distances == 0).argmax(axis=1), return_inverse=True)[1] % self.cv  # equal rows share one

        def accuracy(point: np.ndarray) -> float:
            (C, gamma), right = self._settings(point, unit), 0
            kernel = np.exp(-gamma * distances)
            for test in (fold == turn for turn in np.unique(fold)):
                if len(np.unique(codes[~test])) > 1:
                    svc = SVC(C=C, kernel="precomputed").fit(kernel[~test][:, ~test], codes[~test])
                    right += int(np.sum(svc.predict(kernel[test][:, ~test]) == codes[test]))
            return right - 0.01 * point.sum()  # among equals, the smoothest

        search = _swarm if self.search == "swarm" else _grid
        return search(lambda points: np.array(in_parallel(accuracy, [(point,) for point in points])), random)

    def predict_proba(self, X: Any) -> np.ndarray:
        table = self._table(X)
        return self.machine_.predict_proba(table)
