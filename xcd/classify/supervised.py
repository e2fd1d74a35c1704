"""Any scikit-learn classifier on any stack."""

from typing import Any

import numpy as np
import xarray as xr
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from xcd import limits
from xcd.classify.training import training_table
from xcd.engine.field import NODATA, Field
from xcd.errors import InputError, check_int, recording
from xcd.io.labels import ClassMap, open_labels
from xcd.kernels.trees import Trees, spaced_planes
from xcd.opening.image import as_cube
from xcd.raster.result import BINARY, Result, voted_result
from xcd.stats.sample import valid_pixels

SAMPLES = 5000
TILE = 128


def seeded_clone(estimator: Any, seed: int) -> Any:
    """An unfitted copy, in which each ``random_state`` that was left unset is the seed."""
    copy = clone(estimator)
    unset = [key for key, value in copy.get_params().items() if key.endswith("random_state") and value is None]
    return copy.set_params(**dict.fromkeys(unset, seed))


def _check(estimator: Any) -> None:
    if isinstance(estimator, type) or not all(hasattr(estimator, name) for name in ("fit", "get_params")):
        raise InputError(f"Expected a scikit-learn classifier, such as RandomForestClassifier(), not {estimator!r}.")


def _check_classes(estimator: Any) -> None:
    classes = np.asarray(getattr(estimator, "classes_", [-1]))
    if classes.dtype.kind not in "biuf" or not np.isin(classes, np.arange(NODATA)).all():
        raise InputError("The estimator must be a classifier whose classes are 0 (unchanged), 1, 2 and so on.")


def train_estimator(estimator: Any, features: Field, labels: ClassMap, samples: int, seed: int) -> Any:
    _check(estimator)
    fitted = seeded_clone(estimator, seed).fit(*training_table(features, labels, samples, seed))
    _check_classes(fitted)
    return fitted


def _classify(values: np.ndarray, estimator: Any, classes: np.ndarray) -> np.ndarray:
    valid = valid_pixels(values)
    out = np.full((2, *valid.shape), np.nan, np.float32)
    if not valid.any():
        return out
    if isinstance(estimator, Trees):
        planes = spaced_planes(values.size // valid.size, valid.size)
        planes[:, : valid.size] = values.reshape(len(planes), -1)
        shares = estimator.of_planes(planes, np.flatnonzero(valid)).T
        out[0, valid] = classes[shares.argmax(axis=1)]
    else:
        table = np.ascontiguousarray(values.reshape(-1, *valid.shape)[:, valid].T)
        out[0, valid] = estimator.predict(table)
        if not hasattr(estimator, "predict_proba"):
            out[1, valid] = out[0, valid] > 0
            return out
        shares = estimator.predict_proba(table)
    out[1, valid] = shares[:, classes > 0].sum(axis=1)
    return out


def classify_field(features: Field, estimator: Any, names: tuple[str, ...]) -> Result:
    """Without ``predict_proba``, the probability is 0 or 1."""
    classes = np.asarray(estimator.classes_).astype(np.uint8)
    forest = type(estimator) in (RandomForestClassifier, ExtraTreesClassifier)
    layers = features.map(
        _classify, Trees.of(estimator) if forest else estimator, classes, leading_shape=(2,), tile=TILE
    )
    return voted_result(layers, names)


def classify(image: Any, estimator: Any, *, labels: Any = None, samples: int = SAMPLES, seed: int = 0) -> xr.Dataset:
    """Classify each pixel from all its layers, of all dates.

    A copy of the estimator is trained on a sample when this is called; the map stays lazy.
    To keep the trained classifier, call ``fit(estimator, labels=...)`` and then ``predict``.

    Parameters
    ----------
    estimator
        A scikit-learn classifier or pipeline. Without ``labels``, one that is fitted already.
    labels
        A raster or vector path, a GeoDataFrame, a DataArray, or :class:`xcd.Labels`.
    samples
        The most training pixels of each class.
    seed
        Seeds the sample, and the estimator if its ``random_state`` is unset.

    Returns
    -------
    xarray.Dataset
        ``change``, and the ``probability`` of any change, which is 0 or 1 if the estimator gives none.
    """
    cube, seed = as_cube(image), check_int("seed", seed, 0, limits.SEED)
    with recording() as messages:
        if labels is None:
            names = _names_of_fitted(estimator, cube.dates * len(cube.bands))
        else:
            known = open_labels(labels, cube.grid, cube.field.chunks)
            size = check_int("samples", samples, 1, limits.SAMPLES)
            names, estimator = known.names, train_estimator(estimator, cube.field, known, size, seed)
    parameters = {"estimator": " ".join(repr(estimator).split()), "samples": samples, "seed": seed}
    result = classify_field(cube.field, estimator, names)
    return result.to_dataset(cube.geo, messages.added_to(cube.attrs), "classify", parameters)


def _names_of_fitted(estimator: Any, layers: int) -> tuple[str, ...]:
    _check(estimator)
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        raise InputError("The estimator is not fitted: give labels= to train it.") from None
    _check_classes(estimator)
    if getattr(estimator, "n_features_in_", layers) != layers:
        raise InputError(f"The estimator takes {estimator.n_features_in_} features and the image has {layers} layers.")
    count = int(max(estimator.classes_)) + 1
    return BINARY if count <= 2 else ("unchanged", *(f"change {code}" for code in range(1, count)))
