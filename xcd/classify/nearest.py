"""k nearest neighbours, in plain arrays."""

from dataclasses import dataclass

import numpy as np

from xcd.kernels.jit import contiguous
from xcd.kernels.neighbours import extended, nearest_votes

ROWS = 240


@dataclass(frozen=True)
class Neighbours:
    """Training points and their classes, counted from 0. The nearest neighbour breaks a tie."""

    points: np.ndarray
    classes: np.ndarray
    k: int

    def __post_init__(self) -> None:
        if (
            self.classes.shape != self.points.shape[:1]
            or self.classes.min() < 0
            or self.classes.max() > 255
            or self.k < 1
        ):
            raise ValueError("the neighbours' arrays do not match")

    def predict_proba(self, table: np.ndarray) -> np.ndarray:
        left, right = extended(table.astype(np.float32, copy=False), self.points.astype(np.float64))
        out, classes = np.zeros((len(table), int(self.classes.max()) + 1)), contiguous(self.classes, np.int64)
        for start in range(0, len(table), ROWS):
            rows = slice(start, start + ROWS)
            nearest_votes(right.T @ left[rows].T, classes, min(self.k, len(classes)), out[rows])
        return out
