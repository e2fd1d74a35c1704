"""The user's own scikit-learn classifier as a method, so that it can be saved and applied elsewhere."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd import limits
from xcd.classify.stored import guarded, try_out
from xcd.classify.supervised import SAMPLES, classify_field, train_estimator
from xcd.errors import InputError
from xcd.io.estimators import pack_estimator, unpack_estimator
from xcd.io.labels import ClassMap
from xcd.kernels.checks import check_class_codes, require
from xcd.methods import options
from xcd.methods.options import option
from xcd.raster.cube import Cube
from xcd.raster.result import Result


@dataclass(frozen=True)
class Options(options.Options):
    samples: int = option(SAMPLES, "The most training pixels of each class.", 1, limits.SAMPLES)


@dataclass(frozen=True)
class State:
    """What a model file holds of an estimator."""

    classes: tuple[str, ...]
    stored: np.ndarray
    """The bytes of a skops file."""


class OpenState(State):
    """A state together with its estimator. Only the fields of ``State`` are saved."""

    def __init__(self, classes: tuple[str, ...], stored: np.ndarray, estimator: Any, path: str | None = None) -> None:
        super().__init__(classes, stored)
        self.estimator = estimator
        self.path = path
        """The file that it came from, if it was not fitted in this process."""

    @property
    def feature_count(self) -> int | None:
        return getattr(self.estimator, "n_features_in_", None)

    def summary(self) -> dict[str, Any]:
        return {"estimator": " ".join(repr(self.estimator).split()), "classes": self.classes}

    def check(self, bands: int, options: Options) -> None:
        classes = np.asarray(self.estimator.classes_)
        require(classes.ndim == 1 and np.isin(classes, np.arange(len(self.classes))).all(), "its classes have no names")
        check_class_codes(self.classes, np.sort(classes.astype(np.int64)))
        if self.feature_count is not None:
            require(self.feature_count > 0 and self.feature_count % bands == 0, "its estimator is for other bands")
            try_out(self.estimator, self.feature_count)


def open_state(state: State, path: str, trusted: Sequence[str]) -> OpenState:
    """Rebuild the estimator of a state that was read from a file."""
    return OpenState(state.classes, state.stored, unpack_estimator(state.stored, path, trusted), path)


def fit(image: Cube, options: Options, labels: ClassMap, estimator: Any) -> OpenState:
    """Train a copy of the estimator on every layer of the image."""
    fitted = train_estimator(estimator, image.field, labels, options.samples, options.seed)
    return OpenState(labels.names, pack_estimator(fitted), fitted)


def predict(image: Cube, state: OpenState, options: Options) -> Result:
    """Classify each pixel from every layer of the image."""
    layers = math.prod(image.field.leading_shape)
    if state.feature_count not in (None, layers):
        raise InputError(
            f"The model's estimator takes {state.feature_count} layers, dates times bands, and the image has {layers}: "
            "give it as many dates as it was fitted to."
        )
    estimator = state.estimator if state.path is None else guarded(state.estimator, state.path)
    return classify_field(image.field, estimator, state.classes)
