"""The user's own scikit-learn classifier as a method, so that it can be saved and applied elsewhere."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xcd import limits
from xcd.classify.supervised import SAMPLES, classify_field, train_estimator
from xcd.io.estimators import pack_estimator, unpack_estimator
from xcd.io.labels import ClassMap
from xcd.methods import options
from xcd.methods.options import option
from xcd.raster.cube import Cube
from xcd.raster.result import Result


@dataclass(frozen=True)
class Options(options.Options):
    samples: int = option(SAMPLES, "The most training pixels of each class.", 1, limits.SAMPLES)


@dataclass(frozen=True)
class State:
    classes: tuple[str, ...]
    stored: np.ndarray
    """The bytes of a skops file."""

    @cached_property
    def estimator(self) -> Any:
        return unpack_estimator(self.stored, "The model", [])

    def holding(self, estimator: Any) -> "State":
        self.__dict__["estimator"] = estimator
        return self

    def summary(self) -> dict[str, Any]:
        return {"estimator": " ".join(repr(self.estimator).split()), "classes": self.classes}


def loaded(state: State, path: str, trusted: list[str]) -> State:
    return state.holding(unpack_estimator(state.stored, path, trusted))


def fit(image: Cube, options: Options, labels: ClassMap, estimator: Any) -> State:
    fitted = train_estimator(estimator, image.field, labels, options.samples, options.seed)
    return State(labels.names, pack_estimator(fitted)).holding(fitted)


def predict(image: Cube, state: State, options: Options) -> Result:
    return classify_field(image.field, state.estimator, state.classes)
