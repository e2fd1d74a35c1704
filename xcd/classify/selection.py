"""Features ranked by a random forest."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from sklearn.ensemble import RandomForestClassifier

from xcd import limits
from xcd.classify.supervised import SAMPLES
from xcd.classify.training import training_table
from xcd.errors import check_int
from xcd.io.labels import open_labels
from xcd.opening.image import as_cube

ImageT = TypeVar("ImageT", xr.Dataset, xr.DataArray)


def gini_importance(table: np.ndarray, classes: np.ndarray, seed: int, trees: int = 100) -> np.ndarray:
    """Compute each column's mean decrease in Gini impurity. They sum to 1."""
    forest = RandomForestClassifier(trees, random_state=seed).fit(table, classes)
    return forest.feature_importances_


def select_features(image: ImageT, keep: int, *, labels: Any, samples: int = SAMPLES, seed: int = 0) -> ImageT:
    """Keep the bands that a random forest finds most important, the best first.

    The forest is trained on a sample when this is called.

    Parameters
    ----------
    keep
        How many bands to keep.
    labels, samples, seed
        As for ``classify``.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The chosen bands, with a coordinate ``importance``: the Gini importance, summed over the dates.

    References
    ----------
    Breiman 2001, Random forests. Machine Learning 45, 5-32.

    Examples
    --------
    >>> pair, truth = xcd.simulate_pair(96, "optical", change=0.3)
    >>> best = pair.cd.difference().cd.select_features(2, labels=truth, samples=50)
    >>> best.sizes["band"]
    2
    """
    cube = as_cube(image)
    seed = check_int("seed", seed, 0, limits.SEED)
    keep = check_int("keep", keep, 1, len(cube.bands))
    samples = check_int("samples", samples, 1, limits.SAMPLES)
    class_map = open_labels(labels, cube.grid, cube.field.chunks)

    table, classes = training_table(cube.field, class_map, samples, seed)
    importance = gini_importance(table, classes, seed).reshape(cube.field.leading_shape).sum(axis=0)
    best = np.argsort(-importance, kind="stable")[:keep].tolist()

    band_coords = {name: values.isel(band=best, missing_dims="ignore") for name, values in cube.coords.items()}
    bands = tuple(cube.bands[index] for index in best)
    selected = replace(cube, field=cube.field[:, best], bands=bands, coords=band_coords)
    return selected.to_xarray("select").assign_coords(importance=("band", importance[best]))
