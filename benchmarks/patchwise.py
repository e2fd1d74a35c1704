"""gcForest's fitted forests applied in the plain way: a row of patches at a time, with scikit-learn."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xcd.classify.scanning import sub_windows

PATCHES_AT_ONCE = 65_536


def patch_by_patch(steps: np.ndarray, grains: Any, scanners: list[list[Any]], cascade: Any) -> np.ndarray:
    """Map the probability of change in a (date, band, y, x) image."""
    radius = max(grain.patch for grain in grains) // 2
    side = 2 * radius + 1
    height, width = steps.shape[2:]
    padded = np.pad(steps.reshape(-1, height, width), ((0, 0), (radius, radius), (radius, radius)), "edge")
    all_patches = np.moveaxis(sliding_window_view(padded, (side, side), axis=(1, 2)), 0, 2)

    rows_at_once = max(PATCHES_AT_ONCE // width, 1)
    probabilities = []
    for top in range(0, height, rows_at_once):
        patches = all_patches[top : top + rows_at_once].reshape(-1, len(padded), side, side)
        probabilities.append(_through_cascade(_scan(patches, grains, scanners), cascade))
    return np.concatenate(probabilities).reshape(height, width)


def _scan(patches: np.ndarray, grains: Any, scanners: list[list[Any]]) -> list[np.ndarray]:
    class_vectors = []
    for grain, forests in zip(grains, scanners):
        windows = sub_windows(patches, grain)
        table = windows.reshape(-1, windows.shape[2])
        class_vectors += [forest.predict_proba(table)[:, 1].reshape(len(patches), -1) for forest in forests]
    return class_vectors


def _through_cascade(class_vectors: list[np.ndarray], cascade: Any) -> np.ndarray:
    answers: list[np.ndarray] = []
    for layer in cascade.layers_:
        features = np.column_stack([*class_vectors, *answers]).astype(np.float32)
        answers = [forest.predict_proba(features)[:, 1] for forest in layer]
    return np.mean(answers, axis=0)
