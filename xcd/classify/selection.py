"""Features ranked by a random forest."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from xcd import limits
from xcd.classify.supervised import SAMPLES
from xcd.classify.training import training_table
from xcd.errors import check_int
from xcd.io.labels import open_labels
from xcd.opening.image import as_cube


def gini_importance(table: np.ndarray, classes: np.ndarray, seed: int, trees: int = 100) -> np.ndarray:
    """Each column's mean decrease in Gini impurity; they sum to 1."""
    return RandomForestClassifier(trees, random_state=seed).fit(table, classes).feature_importances_


def select_features(image: Any, keep: int, *, labels: Any, samples: int = SAMPLES, seed: int = 0) -> Any:
    """Keep the bands that a random forest finds most important, the best first.

    The forest is trained on a sample when this is called. The result has a coordinate
    ``importance``, the Gini importance, summed over the dates.

    Parameters
    ----------
    keep
        How many bands to keep.
    labels, samples, seed
        As for ``classify``.
    """
    cube, seed = as_cube(image), check_int("seed", seed, 0, limits.SEED)
    keep, known = check_int("keep", keep, 1, len(cube.bands)), open_labels(labels, cube.grid, cube.field.chunks)
    table, classes = training_table(cube.field, known, check_int("samples", samples, 1, limits.SAMPLES), seed)
    importance = gini_importance(table, classes, seed).reshape(cube.field.leading_shape).sum(axis=0)
    best = np.argsort(-importance, kind="stable")[:keep].tolist()
    chosen = replace(cube, field=cube.field[:, best], bands=tuple(cube.bands[index] for index in best))
    return chosen.to_xarray("select").assign_coords(importance=("band", importance[best]))
