"""The absolute log-ratio of two SAR images, and a threshold."""

from dataclasses import dataclass
from typing import Any

from xcd import limits
from xcd.classify.threshold import find_threshold
from xcd.compare.ratio import Ratio
from xcd.engine.field import Field
from xcd.kernels.norm import vector_length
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


def _magnitude(pair: Cube, ratio: Ratio) -> Field:
    return ratio.apply(pair).map(vector_length, leading_shape=(1, 1))


def fit(pair: Cube, options: Options) -> State:
    """One pass, for the histogram."""
    ratio = Ratio.of(pair, offset=options.offset, window=options.window)
    return State(ratio, find_threshold(_magnitude(pair, ratio), options.threshold))


def predict(pair: Cube, state: State, options: Options) -> Result:
    state.ratio.check_units(pair)
    return thresholded_result(_magnitude(pair, state.ratio).reshape(), state.threshold, "magnitude")
