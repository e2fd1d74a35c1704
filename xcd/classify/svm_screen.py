"""Settle most votes of a two-class SVM without evaluating its kernel at each support vector.

A class pulls on a sample by ``sum(c * exp(-gamma * |x - s|²))`` over its support vectors ``s``. About their centre
``m``, with ``z = x - m`` and ``v = s - m``, that is ``exp(-gamma * |z|²) * sum(w * exp(2 * gamma * z·v))`` for fixed
weights ``w``. Jensen's inequality bounds this weighted sum from below, by the weighted mean of ``v``. Hoeffding's lemma
bounds it from above, by how far any ``v`` lies from that mean. The wider the kernel, the closer the bounds.
"""

from typing import NamedTuple

import numpy as np

from xcd.classify.svm import Machine

MARGIN = 1e-4
"""By which the bounds must clear the decision, as a share of all the coefficients: far more than float32 rounds."""

PROBE_STEP = 64
"""The bounds are first tried on one pixel in so many."""

SMALLEST_WEIGHT = 1e-300
"""Stands in for a weight that a narrow kernel takes below what float64 holds."""


class _Pull(NamedTuple):
    """The support vectors of one class, as far as the bounds need them."""

    centre: np.ndarray
    mean_offset: np.ndarray
    radius: float
    log_weight: float

    @classmethod
    def of(cls, support: np.ndarray, coefficients: np.ndarray, gamma: float) -> "_Pull":
        centre = np.average(support, axis=0, weights=coefficients)
        offsets = support - centre
        weights = np.maximum(coefficients * np.exp(-gamma * (offsets**2).sum(axis=1)), SMALLEST_WEIGHT)
        mean_offset = np.average(offsets, axis=0, weights=weights)
        radius = np.linalg.norm(offsets - mean_offset, axis=1).max()
        return cls(centre, mean_offset, float(radius), float(np.log(weights.sum())))

    def bounds(self, planes: np.ndarray, norms: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
        """Bound the pull on each of (feature, pixel) planes, whose squared lengths are ``norms``."""
        along_centre, along_offset = np.stack([self.centre, self.mean_offset]).astype(planes.dtype) @ planes
        squared_distance = np.maximum(norms - 2 * along_centre + self.centre @ self.centre, 0)
        along_offset = along_offset - self.centre @ self.mean_offset
        log_lowest = self.log_weight + gamma * (2 * along_offset - squared_distance)
        with np.errstate(over="ignore"):
            slack = 2 * np.square(gamma * self.radius) * squared_distance
            return np.exp(log_lowest), np.exp(log_lowest + slack)


class ScreenedMachine:
    """Gives the class that a two-class machine's decision gives, for features from 0 to 1."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        coefficients = machine.coefficients[:, 0].astype(np.float64)
        self.margin = MARGIN * np.abs(coefficients).sum() * max(machine.gamma, 1)
        self.pulls = []
        for members in (coefficients > 0, coefficients < 0):
            if members.any():
                support = machine.support[members].astype(np.float64)
                self.pulls.append(_Pull.of(support, np.abs(coefficients[members]), machine.gamma))

    def is_second_class(self, planes: np.ndarray) -> np.ndarray:
        """Classify float32 (feature, pixel) planes."""
        if self._sure_signs(planes[:, ::PROBE_STEP]).astype(bool).mean() < 0.5:  # a narrow kernel
            return self.machine.decisions(planes.T)[:, 0] < 0
        signs = self._sure_signs(planes)
        unsure = signs == 0
        signs[unsure] = self.machine.decisions(planes.compress(unsure, axis=1).T)[:, 0]
        return signs < 0

    def _sure_signs(self, planes: np.ndarray) -> np.ndarray:
        """Give the sign of each pixel's decision where the bounds settle it, and 0 elsewhere."""
        if len(self.pulls) < 2:
            return np.zeros(planes.shape[1])
        norms = np.einsum("fp,fp->p", planes, planes)
        first_low, first_high = self.pulls[0].bounds(planes, norms, self.machine.gamma)
        second_low, second_high = self.pulls[1].bounds(planes, norms, self.machine.gamma)
        intercept = self.machine.intercepts[0]
        is_positive = first_low - second_high + intercept > self.margin
        is_negative = first_high - second_low + intercept < -self.margin
        return is_positive.astype(np.float64) - is_negative
