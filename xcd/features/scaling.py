"""One scale for both dates and all chunks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd.engine.field import Field
from xcd.errors import InputError, as_list, check_float, warn
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like
from xcd.stats.histogram import ranges
from xcd.stats.windows import SampleWindows, sample_windows


@dataclass(frozen=True)
class Levels:
    """``count`` equal bins for each band, from ``low`` to ``high``. Values beyond fall in the end bins."""

    low: np.ndarray
    high: np.ndarray
    count: int

    @classmethod
    def of(cls, field: Field, count: int, value_range: Any = None) -> "Levels":
        """Over the given range, or else over each band's own, which takes one pass."""
        if value_range is not None:
            ends = [check_float("value_range", end) for end in as_list("value_range", value_range)]
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise InputError(f"value_range must be (low, high) with low below high, not {value_range!r}.")
            return cls(np.full(field.leading_shape[-1], ends[0]), np.full(field.leading_shape[-1], ends[1]), count)
        low, high = ranges(field).T
        if np.any(high > low):
            bulk = cls.robust(sample_windows(field), count)
            if np.any((bulk.high > bulk.low) & (bulk.high - bulk.low < 2 * (high - low) / count) & (count > 4)):
                warn("A few extreme values leave nearly all pixels in one or two grey levels: clip, or give a range.")
        return cls(low, high, count)

    @classmethod
    def robust(cls, sample: SampleWindows, count: int) -> "Levels":
        """Over all but the extreme thousandths of a few windows."""
        low, high = np.quantile(sample.pixels, [0.001, 0.999], axis=(0, 2), method="nearest")
        return cls(low.astype(np.float64), high.astype(np.float64), count)

    def band(self, index: int) -> "Levels":
        return Levels(self.low[index : index + 1], self.high[index : index + 1], self.count)

    def apply(self, field: Field) -> Field:
        """Each pixel's bin."""
        return field.map(_bins, self)

    def rounded(self, field: Field) -> Field:
        """Each pixel at the middle of its bin."""
        return self.apply(field).map(_middles, self)


def _bins(values: np.ndarray, levels: Levels) -> np.ndarray:
    span = np.where(levels.high > levels.low, levels.high - levels.low, np.inf)[:, None, None]
    bins = values - levels.low[:, None, None]
    bins *= levels.count
    bins /= span
    return np.clip(np.floor(bins, out=bins), 0, levels.count - 1, out=bins)


def _middles(bins: np.ndarray, levels: Levels) -> np.ndarray:
    return levels.low[:, None, None] + (bins + 0.5) * ((levels.high - levels.low) / levels.count)[:, None, None]


def _unit_range(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (values - low[:, None, None]) / np.where(high > low, high - low, 1)[:, None, None]


def min_max(image: Any) -> Any:
    """Scale each band to the range 0 to 1, alike for both dates.

    One pass finds the ranges when this is called; the image stays lazy.
    """
    cube = as_cube(image)
    return wrap_like(image, cube.derive(cube.field.map(_unit_range, *ranges(cube.field).T)), "min_max")
