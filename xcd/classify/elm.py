"""The extreme learning machine, one of the four classifiers of Wang et al. 2018 (section 2.4)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.utils import check_random_state

from xcd.classify.base import Classifier
from xcd.kernels.checks import check_array

BATCH = 2048
"""Samples whose hidden layer is held at once."""


@dataclass(frozen=True)
class Network:
    """A fitted extreme learning machine, in plain arrays.

    Attributes
    ----------
    weights, bias
        (feature, neuron) and (neuron): the random hidden layer.
    output
        (neuron, class): the fitted output layer.
    """

    weights: np.ndarray
    bias: np.ndarray
    output: np.ndarray

    def check(self, features: int, classes: int) -> None:
        """Check a stored network against the number of its features and classes."""
        check_array("the hidden layer", self.weights, (features, None))
        neurons = self.weights.shape[1]
        check_array("the hidden layer's bias", self.bias, (neurons,))
        check_array("the output layer", self.output, (neurons, classes))

    def predict_proba(self, table: np.ndarray) -> np.ndarray:
        """Return the (sample, class) softmax of the outputs."""
        output = self.output.astype(table.dtype)
        scores = []
        for start in range(0, max(len(table), 1), BATCH):
            scores.append(_hidden_layer(table[start : start + BATCH], self.weights, self.bias) @ output)
        return softmax(2 * np.concatenate(scores).astype(np.float64), axis=1)


def _hidden_layer(table: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> np.ndarray:
    activations = table @ weights.astype(table.dtype) + bias.astype(table.dtype)
    return np.tanh(activations, out=activations)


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

    References
    ----------
    Wang et al. (2018), Object-Based Change Detection in Urban Areas from High Spatial Resolution Images Based on
    Multiple Features and Ensemble Learning, section 2.4, after Huang et al. (2006).

    Examples
    --------
    >>> table = np.linspace(0, 1, 40)[:, None]
    >>> machine = xcd.ExtremeLearningMachine(20, random_state=0).fit(table, table[:, 0] > 0.5)
    >>> machine.predict([[0.1], [0.9]]).tolist()
    [False, True]
    """

    def __init__(self, n_hidden: int = 300, alpha: float = 0.1, random_state: Any = None) -> None:
        self.n_hidden = n_hidden
        self.alpha = alpha
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> "ExtremeLearningMachine":
        """Draw the hidden layer, and fit the output layer to a (sample, feature) table ``X`` and its classes ``y``."""
        table, codes = self._training_data(X, y, np.float64)
        if self.n_hidden < 1 or self.alpha <= 0:
            raise ValueError("n_hidden and alpha must be above 0.")
        weights, bias = self._random_layer(table)
        hidden = _hidden_layer(table, weights, bias)
        targets = np.where(codes[:, None] == np.arange(len(self.classes_)), 1.0, -1.0)
        output = np.linalg.solve(hidden.T @ hidden + self.alpha * np.eye(self.n_hidden), hidden.T @ targets)
        self.network_ = Network(weights, bias, output)
        return self

    def _random_layer(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draw weights and biases, with the standardisation folded into them. A constant feature gets no weight."""
        random = check_random_state(self.random_state)
        features = table.shape[1]
        spread = table.std(axis=0)
        varies = spread > 1e-12 * np.abs(table).max(axis=0)
        weights = random.normal(size=(features, self.n_hidden)) / np.sqrt(features)
        weights /= np.where(varies, spread, np.inf)[:, None]
        bias = random.normal(size=self.n_hidden) - table.mean(axis=0) @ weights
        return weights, bias

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return (sample, class) probabilities."""
        table = self._table(X)
        return self.network_.predict_proba(table)

    def _check_stored(self) -> None:
        self.network_.check(self.n_features_in_, len(self.classes_))
