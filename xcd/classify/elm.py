"""The extreme learning machine (Huang et al. 2006)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.utils import check_random_state

from xcd.classify.base import Classifier

ROWS = 2048


@dataclass(frozen=True)
class Network:
    """A fitted machine, in plain arrays."""

    weights: np.ndarray
    bias: np.ndarray
    output: np.ndarray

    def hidden(self, table: np.ndarray) -> np.ndarray:
        values = table @ self.weights.astype(table.dtype) + self.bias.astype(table.dtype)
        return np.tanh(values, out=values)

    def predict_proba(self, table: np.ndarray) -> np.ndarray:
        parts = (table[start : start + ROWS] for start in range(0, max(len(table), 1), ROWS))
        scores = np.concatenate([self.hidden(part) @ self.output.astype(table.dtype) for part in parts])
        return softmax(2 * scores.astype(np.float64), axis=1)


class ExtremeLearningMachine(Classifier):
    """One layer of random sigmoid neurons, whose outputs are weighted by ridge regression.

    Features are standardised first. ``predict_proba`` is a softmax of the outputs, not calibrated.

    Parameters
    ----------
    n_hidden
        Neurons.
    alpha
        The ridge penalty.
    random_state
        Seeds the neurons.
    """

    def __init__(self, n_hidden: int = 300, alpha: float = 0.1, random_state: Any = None) -> None:
        self.n_hidden, self.alpha, self.random_state = n_hidden, alpha, random_state

    def fit(self, X: Any, y: Any) -> "ExtremeLearningMachine":
        X, codes = self._training_data(X, y, np.float64)
        if self.n_hidden < 1 or self.alpha <= 0:
            raise ValueError("n_hidden and alpha must be above 0.")
        random, spread = check_random_state(self.random_state), X.std(axis=0)
        weights = random.normal(size=(X.shape[1], self.n_hidden)) / np.sqrt(X.shape[1])
        weights /= np.where(spread > 1e-12 * np.abs(X).max(axis=0), spread, np.inf)[:, None]
        bias = random.normal(size=self.n_hidden) - X.mean(axis=0) @ weights
        hidden = Network(weights, bias, np.zeros(0)).hidden(X)
        targets = np.where(codes[:, None] == np.arange(len(self.classes_)), 1.0, -1.0)
        output = np.linalg.solve(hidden.T @ hidden + self.alpha * np.eye(self.n_hidden), hidden.T @ targets)
        self.network_ = Network(weights, bias, output)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        table = self._table(X)
        return self.network_.predict_proba(table)
