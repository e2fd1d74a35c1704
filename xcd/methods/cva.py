"""Change vector analysis: the length of the difference of the bands, and a threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd.classify.threshold import find_threshold
from xcd.compare.difference import band_length, subtract_dates
from xcd.errors import check_float, warn
from xcd.methods.options import Thresholded
from xcd.raster.cube import Cube
from xcd.raster.result import Result, thresholded_result

Options = Thresholded


@dataclass(frozen=True)
class State:
    threshold: float

    def summary(self) -> dict[str, Any]:
        return {"threshold": self.threshold}

    def check(self, bands: int, options: Options) -> None:
        check_float("threshold", self.threshold)


def fit(pair: Cube, options: Options) -> State:
    """Find the threshold in one pass, from the histogram."""
    _warn_of_unequal_brightness(pair)
    magnitude = band_length(subtract_dates(pair.field))
    return State(find_threshold(magnitude, options.threshold))


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Mark the pixels whose change vector is longer than the threshold."""
    magnitude = band_length(subtract_dates(pair.field))
    return thresholded_result(magnitude.reshape(), state.threshold, "magnitude")


def _warn_of_unequal_brightness(pair: Cube) -> None:
    """Warn if the median difference is longer than the differences' interquartile range."""
    before, after = pair.sample.pixels
    lower_quartile, median, upper_quartile = np.quantile(after - before, [0.25, 0.5, 0.75], axis=1)
    if np.linalg.norm(median) > np.linalg.norm(upper_quartile - lower_quartile) > 0:
        warn("The dates differ in brightness all over, and cva takes that for change: normalize (--normalize) first.")
