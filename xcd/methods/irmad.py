"""Iteratively reweighted multivariate alteration detection (Nielsen 2007), and a threshold."""

from dataclasses import dataclass
from typing import Any

from xcd.classify.threshold import find_threshold
from xcd.compare.difference import band_length
from xcd.compare.mad import ITERATIONS, Mad, pixel_sample
from xcd.errors import check_float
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

    def check(self, bands: int, options: Options) -> None:
        self.mad.check(bands)
        check_float("threshold", self.threshold)


def fit(pair: Cube, options: Options) -> State:
    """Fit in two passes: one for a sample, on which all the rounds run, and one for the histogram."""
    mad = Mad.of(pixel_sample(pair, options.seed), options.iterations)
    root_of_chi_square = band_length(mad.apply(pair.field))
    return State(mad, find_threshold(root_of_chi_square, options.threshold))


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Mark the pixels whose MAD variates are longer than the threshold."""
    root_of_chi_square = band_length(state.mad.apply(pair.field))
    return thresholded_result(root_of_chi_square.reshape(), state.threshold, "magnitude")
