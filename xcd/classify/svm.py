"""An RBF support vector machine that tunes itself, and predicts by matrix products."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit
from sklearn.svm import SVC
from sklearn.utils import check_random_state

from xcd.classify.base import Classifier
from xcd.classify.search import grid_search, particle_swarm
from xcd.engine.threads import in_parallel
from xcd.kernels.checks import check_array, require
from xcd.kernels.neighbours import extended, gaussians

BATCH = 256
"""Samples whose kernel values are held at once."""

# The box that is searched: log2 of C, and log2 of gamma times the samples' total variance.
SEARCH_LOW = np.array([-3.0, -5.0])
SEARCH_HIGH = np.array([9.0, 4.0])

SMOOTHNESS_BONUS = 0.01
"""Among settings that are right equally often, this prefers the lowest C and gamma."""


@dataclass(frozen=True)
class Machine:
    """A fitted one-against-one SVM, in plain arrays.

    Attributes
    ----------
    support
        (vector, feature): the support vectors.
    coefficients, intercepts
        (vector, pair) and (pair), for each pair of classes. A decision above 0 is for the pair's first class.
    gamma
        Of the kernel ``exp(-gamma * distance ** 2)``.
    """

    support: np.ndarray
    coefficients: np.ndarray
    intercepts: np.ndarray
    gamma: float

    def check(self, features: int, classes: int) -> None:
        """Check a stored machine against the number of its features and classes."""
        pairs = math.comb(classes, 2)
        check_array("the support vectors", self.support, (None, features))
        check_array("the SVM's coefficients", self.coefficients, (len(self.support), pairs))
        check_array("the SVM's intercepts", self.intercepts, (pairs,))
        require(0 < self.gamma < math.inf, f"the SVM's gamma is {self.gamma}")

    @classmethod
    def of(cls, svc: SVC) -> "Machine":
        """Convert a fitted scikit-learn SVM."""
        classes = len(svc.classes_)
        class_of_vector = np.repeat(np.arange(classes), svc.n_support_)
        columns = []
        for first, second in combinations(range(classes), 2):
            of_second = np.where(class_of_vector == second, svc.dual_coef_[first], 0)
            columns.append(np.where(class_of_vector == first, svc.dual_coef_[second - 1], of_second))
        sign = -1 if classes == 2 else 1  # scikit-learn turns the two-class case round
        return cls(svc.support_vectors_, sign * np.column_stack(columns), sign * svc.intercept_, float(svc.gamma))

    def decisions(self, table: np.ndarray) -> np.ndarray:
        """Return the (sample, pair) values of the decision functions."""
        sample_terms, vector_terms = extended(table, self.support, self.gamma)
        coefficients = self.coefficients.astype(table.dtype)
        sums = np.empty((len(table), len(self.intercepts)))
        for start in range(0, len(table), BATCH):
            rows = slice(start, start + BATCH)
            kernel = sample_terms[rows] @ vector_terms  # so far, gamma times the squared distances
            if kernel.dtype == np.float32:
                gaussians(kernel.ravel())
            else:
                np.exp(-kernel, out=kernel)
            sums[rows] = kernel @ coefficients
        return sums + self.intercepts

    def predict_proba(self, table: np.ndarray) -> np.ndarray:
        """Return a (sample, class) logistic of the margin, or with more than two classes the share of the votes."""
        decisions = self.decisions(table)
        pairs = decisions.shape[1]
        if pairs == 1:
            return expit(decisions * [2, -2])
        classes = round((1 + np.sqrt(1 + 8 * pairs)) / 2)
        votes = np.zeros((len(table), classes))
        for decision, (first, second) in zip(decisions.T, combinations(range(classes), 2)):
            votes[:, first] += decision > 0
            votes[:, second] += decision <= 0
        return votes / pairs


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

    References
    ----------
    Wang et al. (2018), section 2.4, tune by a particle swarm, and Tan et al. (2019), section 3.1, by a grid.

    Examples
    --------
    >>> table = np.linspace(0, 1, 40)[:, None]
    >>> svm = xcd.TunedSVM("grid", random_state=0).fit(table, table[:, 0] > 0.5)
    >>> svm.predict([[0.1], [0.9]]).tolist()
    [False, True]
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
        self.search = search
        self.C = C
        self.gamma = gamma
        self.cv = cv
        self.max_samples = max_samples
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> "TunedSVM":
        """Choose C and gamma, and fit the machine to a (sample, feature) table ``X`` and its classes ``y``."""
        table, codes = self._training_data(X, y, np.float64)
        if self.search not in ("swarm", "grid"):
            raise ValueError(f"search must be 'swarm' or 'grid', not {self.search!r}.")
        if len(self.classes_) < 2:
            raise ValueError("An SVM needs at least two classes; the data have one class.")
        gamma_unit = 1 / (table.var(axis=0).sum() or 1.0)
        needs_search = self.C is None or self.gamma is None
        point = self._best_point(table, codes, gamma_unit) if needs_search else np.zeros(2)
        self.C_, self.gamma_ = self._settings_at(point, gamma_unit)
        self.machine_ = Machine.of(SVC(C=self.C_, gamma=self.gamma_).fit(table, codes))
        return self

    def _settings_at(self, point: np.ndarray, gamma_unit: float) -> tuple[float, float]:
        """Return C and gamma at a point of the search; one that the user gave stays as it is."""
        log_c, log_gamma = point
        return float(self.C or 2**log_c), float(self.gamma or gamma_unit * 2**log_gamma)

    def _best_point(self, table: np.ndarray, codes: np.ndarray, gamma_unit: float) -> np.ndarray:
        """Search for the settings that are most often right in a cross-validation on some of the samples."""
        random = check_random_state(self.random_state)
        rows = random.permutation(len(table))[: self.max_samples]
        rows = rows[np.argsort(codes[rows], kind="stable")]  # so that the folds are stratified
        squared_distances = cdist(table[rows], table[rows], "sqeuclidean")
        first_equal_row = (squared_distances == 0).argmax(axis=1)
        _, distinct_row = np.unique(first_equal_row, return_inverse=True)
        folds = distinct_row % self.cv  # equal rows share a fold

        def quality_at(point: np.ndarray) -> float:
            C, gamma = self._settings_at(point, gamma_unit)
            correct = _count_correct(np.exp(-gamma * squared_distances), codes[rows], folds, C)
            return correct - SMOOTHNESS_BONUS * point.sum()

        def quality(points: np.ndarray) -> np.ndarray:
            return np.array(in_parallel(quality_at, [(point,) for point in points]))

        if self.search == "swarm":
            return particle_swarm(quality, SEARCH_LOW, SEARCH_HIGH, random)
        return grid_search(quality, SEARCH_LOW, SEARCH_HIGH)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return (sample, class) probabilities."""
        table = self._table(X)
        return self.machine_.predict_proba(table)

    def _check_stored(self) -> None:
        self.machine_.check(self.n_features_in_, len(self.classes_))


def _count_correct(kernel: np.ndarray, codes: np.ndarray, folds: np.ndarray, C: float) -> int:
    """Count the samples that an SVM trained on the other folds classifies rightly."""
    correct = 0
    for fold in np.unique(folds):
        test = folds == fold
        train = ~test
        if len(np.unique(codes[train])) > 1:
            svc = SVC(C=C, kernel="precomputed").fit(kernel[train][:, train], codes[train])
            correct += int(np.sum(svc.predict(kernel[test][:, train]) == codes[test]))
    return correct
