"""gcForest's fitted forests applied in the plain way: a row of patches at a time, with scikit-learn."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xcd.classify.scanning import sub_windows

PATCHES = 65_536


def patch_by_patch(steps: np.ndarray, grains: Any, scanners: list[list[Any]], cascade: Any) -> np.ndarray:
    """The probability of change in a (date, band, y, x) image."""
    radius, (height, width) = max(grain.patch for grain in grains) // 2, steps.shape[2:]
    padded = np.pad(steps.reshape(-1, height, width), ((0, 0), (radius, radius), (radius, radius)), "edge")
    every, out = np.moveaxis(sliding_window_view(padded, (2 * radius + 1,) * 2, axis=(1, 2)), 0, 2), []
    for top in range(0, height, rows := max(PATCHES // width, 1)):
        patches, vectors = every[top : top + rows].reshape(-1, *every.shape[2:]), []
        for grain, forests in zip(grains, scanners):
            windows = sub_windows(patches, grain)
            table = windows.reshape(-1, windows.shape[2])
            vectors += [forest.predict_proba(table)[:, 1].reshape(len(patches), -1) for forest in forests]
        answers: list[np.ndarray] = []
        for layer in cascade.layers_:
            features = np.column_stack([*vectors, *answers]).astype(np.float32)
            answers = [forest.predict_proba(features)[:, 1] for forest in layer]
        out.append(np.mean(answers, axis=0))
    return np.concatenate(out).reshape(height, width)
