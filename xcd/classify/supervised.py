"""Any scikit-learn classifier on any stack."""

import copy
import hashlib
import io
from typing import Any

import cloudpickle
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
"""The most training pixels of each class, by default."""

TILE = 128
"""An estimator is given the pixels of fixed tiles of this side, since BLAS rounds by the shape of its input."""


def classify(
    image: xr.Dataset | xr.DataArray, estimator: Any, *, labels: Any = None, samples: int = SAMPLES, seed: int = 0
) -> xr.Dataset:
    """Classify each pixel from all its layers, of all dates.

    A copy of the estimator is trained on a sample when this is called; the map stays lazy.
    To keep the trained classifier, call ``fit(estimator, labels=...)`` and then ``predict``.

    Parameters
    ----------
    estimator
        A scikit-learn classifier or pipeline. Without ``labels``, one that is fitted already.
        The result holds its own copy, so fitting it again later does not alter the map.
    labels
        A raster, vector or CSV path, a table of points, a DataArray, or :class:`xcd.Labels`.
    samples
        The most training pixels of each class.
    seed
        Seeds the sample, and the estimator if its ``random_state`` is unset.

    Returns
    -------
    xarray.Dataset
        ``change``, and the ``probability`` of any change, which is 0 or 1 if the estimator gives none.

    Examples
    --------
    >>> from sklearn.naive_bayes import GaussianNB
    >>> pair, truth = xcd.simulate_pair(96, "optical", change=0.3)
    >>> result = pair.cd.difference().cd.classify(GaussianNB(), labels=truth)
    >>> result.cd.score(truth).kappa > 0.9
    True
    """
    cube = as_cube(image)
    seed = check_int("seed", seed, 0, limits.SEED)
    with recording() as messages:
        if labels is None:
            _check_fitted(estimator, layers=cube.dates * len(cube.bands))
            names = _numbered_class_names(estimator)
        else:
            class_map = open_labels(labels, cube.grid, cube.field.chunks)
            size = check_int("samples", samples, 1, limits.SAMPLES)
            estimator = train_estimator(estimator, cube.field, class_map, size, seed)
            names = class_map.names
    parameters = {"estimator": " ".join(repr(estimator).split()), "samples": samples, "seed": seed}
    result = classify_field(cube.field, estimator, names)
    return result.to_dataset(cube.geo, messages.added_to(cube.attrs), "classify", parameters)


def seeded_clone(estimator: Any, seed: int) -> Any:
    """Make an unfitted copy, in which each ``random_state`` that was left unset is the seed."""
    unfitted = clone(estimator)
    unset = [key for key, value in unfitted.get_params().items() if key.endswith("random_state") and value is None]
    unfitted.set_params(**dict.fromkeys(unset, seed))
    return unfitted


def train_estimator(estimator: Any, features: Field, labels: ClassMap, samples: int, seed: int) -> Any:
    """Fit a copy of an estimator to up to ``samples`` labelled pixels of each class."""
    _check_is_estimator(estimator)
    table, classes = training_table(features, labels, samples, seed)
    fitted = seeded_clone(estimator, seed).fit(table, classes)
    _check_classes(fitted)
    return _private_copy(fitted)  # the clone of a frozen estimator is the estimator itself


def classify_field(features: Field, estimator: Any, names: tuple[str, ...]) -> Result:
    """Apply a fitted estimator, as it is now, to every pixel. Without ``predict_proba`` the probability is 0 or 1."""
    codes = np.asarray(estimator.classes_).astype(np.uint8)
    is_forest = type(estimator) in (RandomForestClassifier, ExtraTreesClassifier)
    frozen = Trees.of(estimator) if is_forest else _Snapshot(_private_copy(estimator))
    layers = features.map(_classify_tile, frozen, codes, leading_shape=(2,), tile=TILE)
    return voted_result(layers, names)


def _private_copy(estimator: Any) -> Any:
    """Copy a fitted estimator, so that nothing that its owner does later reaches a lazy map."""
    try:
        return copy.deepcopy(estimator)
    except (TypeError, copy.Error) as error:
        raise InputError(
            f"The estimator cannot be copied ({error}): remove the open files or locks that it holds."
        ) from None


class _Snapshot:
    """A private estimator, whose dask token follows its content."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator
        pickled = io.BytesIO()
        _WithoutPadding(pickled).dump(estimator)
        self.token = hashlib.sha256(pickled.getbuffer()).hexdigest()

    def __dask_tokenize__(self) -> str:
        return self.token


class _WithoutPadding(cloudpickle.Pickler):
    """Pickles records field by field. The bytes between the fields of a tree's nodes differ from copy to copy."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.names:
            return dict, ([(name, value[name].copy()) for name in value.dtype.names],)
        return super().reducer_override(value)


def _classify_tile(values: np.ndarray, model: Trees | _Snapshot, codes: np.ndarray) -> np.ndarray:
    """Compute two layers: each pixel's class, and its probability of any change."""
    valid = valid_pixels(values)
    layers = np.full((2, *valid.shape), np.nan, np.float32)
    if not valid.any():
        return layers
    if isinstance(model, Trees):
        layers[:, valid] = _predict_with_trees(values, valid, model, codes)
    else:
        layers[:, valid] = _predict_with_estimator(values, valid, model.estimator, codes)
    return layers


def _predict_with_trees(
    values: np.ndarray, valid: np.ndarray, forest: Trees, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    planes = spaced_planes(values.size // valid.size, valid.size)
    planes[:, : valid.size] = values.reshape(len(planes), -1)
    probabilities = forest.of_planes(planes, np.flatnonzero(valid)).T
    return codes[probabilities.argmax(axis=1)], probabilities[:, codes > 0].sum(axis=1)


def _predict_with_estimator(
    values: np.ndarray, valid: np.ndarray, estimator: Any, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    table = np.ascontiguousarray(values.reshape(-1, *valid.shape)[:, valid].T)
    classes = np.asarray(estimator.predict(table), np.float32)
    if not hasattr(estimator, "predict_proba"):
        return classes, classes > 0
    return classes, estimator.predict_proba(table)[:, codes > 0].sum(axis=1)


def _check_is_estimator(estimator: Any) -> None:
    if isinstance(estimator, type) or not all(hasattr(estimator, name) for name in ("fit", "get_params")):
        raise InputError(f"Expected a scikit-learn classifier, such as RandomForestClassifier(), not {estimator!r}.")


def _check_classes(estimator: Any) -> None:
    classes = np.asarray(getattr(estimator, "classes_", [-1]))
    if classes.dtype.kind not in "biuf" or not np.isin(classes, np.arange(NODATA)).all():
        raise InputError("The estimator must be a classifier whose classes are 0 (unchanged), 1, 2 and so on.")


def _check_fitted(estimator: Any, layers: int) -> None:
    """Refuse an estimator that was not fitted, or was fitted to another number of layers."""
    _check_is_estimator(estimator)
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        raise InputError("The estimator is not fitted: give labels= to train it.") from None
    _check_classes(estimator)
    if getattr(estimator, "n_features_in_", layers) != layers:
        raise InputError(f"The estimator takes {estimator.n_features_in_} features and the image has {layers} layers.")


def _numbered_class_names(estimator: Any) -> tuple[str, ...]:
    count = int(max(estimator.classes_)) + 1
    if count <= 2:
        return BINARY
    return ("unchanged", *(f"change {code}" for code in range(1, count)))
