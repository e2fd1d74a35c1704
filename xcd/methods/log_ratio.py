"""The absolute log-ratio of two SAR images, and a threshold."""

from dataclasses import dataclass
from typing import Any

from xcd import limits
from xcd.classify.threshold import find_threshold
from xcd.compare.difference import band_length
from xcd.compare.ratio import Ratio
from xcd.errors import check_float
from xcd.methods.options import Thresholded, option
from xcd.raster.cube import Cube
from xcd.raster.result import Result, thresholded_result


@dataclass(frozen=True)
class Options(Thresholded):
    window: int = option(1, "Above 1, compare the means of windows of this side.", 1, limits.WINDOW, odd=True)
    offset: float = option(0.0, "Added before the logarithm; the usual 1 suits 8-bit data only.")


@dataclass(frozen=True)
class State:
    ratio: Ratio
    threshold: float

    def summary(self) -> dict[str, Any]:
        return {"units": self.ratio.units, "threshold": self.threshold}

    def check(self, bands: int, options: Options) -> None:
        self.ratio.check(bands)
        check_float("threshold", self.threshold)


def fit(pair: Cube, options: Options) -> State:
    """Find the threshold in one pass, from the histogram."""
    ratio = Ratio.of(pair, offset=options.offset, window=options.window)
    magnitude = band_length(ratio.apply(pair))
    return State(ratio, find_threshold(magnitude, options.threshold))


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Mark the pixels whose log-ratio, over all bands, is longer than the threshold."""
    state.ratio.check_units(pair)
    magnitude = band_length(state.ratio.apply(pair))
    return thresholded_result(magnitude.reshape(), state.threshold, "magnitude")
