"""Change vector analysis: the length of the difference of the bands, and a threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd.classify.threshold import find_threshold
from xcd.compare.difference import difference, magnitude
from xcd.errors import warn
from xcd.methods.options import Thresholded
from xcd.raster.cube import Cube
from xcd.raster.result import Result, thresholded_result

Options = Thresholded


@dataclass(frozen=True)
class State:
    threshold: float

    def summary(self) -> dict[str, Any]:
        return {"threshold": self.threshold}


def fit(pair: Cube, options: Options) -> State:
    """One pass, for the histogram."""
    before, after = pair.sample.pixels
    low, middle, high = np.quantile(after - before, [0.25, 0.5, 0.75], axis=1)
    if np.linalg.norm(middle) > np.linalg.norm(high - low) > 0:
        warn("The dates differ in brightness all over, and cva takes that for change: normalize (--normalize) first.")
    return State(find_threshold(magnitude(difference(pair)).field, options.threshold))


def predict(pair: Cube, state: State, options: Options) -> Result:
    return thresholded_result(magnitude(difference(pair)).field.reshape(), state.threshold, "magnitude")
