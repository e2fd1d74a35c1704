"""Iteratively reweighted multivariate alteration detection (Nielsen 2007), and a threshold."""

from dataclasses import dataclass
from typing import Any

from xcd.classify.threshold import find_threshold
from xcd.compare.mad import ITERATIONS, Mad, pixel_sample
from xcd.engine.field import Field
from xcd.kernels.norm import vector_length
from xcd.methods.options import Thresholded, option
from xcd.raster.cube import Cube
from xcd.raster.result import Result, thresholded_result


@dataclass(frozen=True)
class Options(Thresholded):
    iterations: int = option(ITERATIONS, "The most rounds of reweighting; 1 is plain MAD.", 1, 1000)


@dataclass(frozen=True)
class State:
    mad: Mad
    threshold: float

    def summary(self) -> dict[str, Any]:
        return {"canonical correlations": self.mad.correlations, "threshold": self.threshold}


def _root_of_chi_square(pair: Cube, mad: Mad) -> Field:
    return mad.apply(pair.field).map(vector_length, leading_shape=(1, 1))


def fit(pair: Cube, options: Options) -> State:
    """Two passes: one for a sample, on which all the rounds run, and one for the histogram."""
    mad = Mad.of(pixel_sample(pair, options.seed), options.iterations)
    return State(mad, find_threshold(_root_of_chi_square(pair, mad), options.threshold))


def predict(pair: Cube, state: State, options: Options) -> Result:
    return thresholded_result(_root_of_chi_square(pair, state.mad).reshape(), state.threshold, "magnitude")
