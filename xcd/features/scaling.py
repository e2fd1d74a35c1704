"""One scale for both dates and all chunks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcd.engine.field import Field
from xcd.errors import InputError, as_list, check_float, check_int, warn
from xcd.features import AnyImage
from xcd.kernels.checks import check_array
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like
from xcd.stats.histogram import ranges
from xcd.stats.windows import SampleWindows, sample_windows

MOST_LEVELS = 2**16


@dataclass(frozen=True)
class Levels:
    """``count`` equal bins for each band, from ``low`` to ``high``. Values beyond fall in the end bins."""

    low: np.ndarray
    high: np.ndarray
    count: int

    @classmethod
    def of(cls, field: Field, count: int, value_range: Sequence[float] | None = None) -> "Levels":
        """Divide the given range, or else each band's own, which takes one pass."""
        if value_range is not None:
            bands = field.leading_shape[-1]
            start, end = _check_range(value_range)
            return cls(np.full(bands, start), np.full(bands, end), count)
        low, high = ranges(field).T
        levels = cls(low, high, count)
        if np.any(high > low):
            levels._warn_of_outliers(sample_windows(field))
        return levels

    @classmethod
    def robust(cls, sample: SampleWindows, count: int) -> "Levels":
        """Divide the range of all but the extreme thousandths of a few windows."""
        low, high = np.quantile(sample.pixels, [0.001, 0.999], axis=(0, 2), method="nearest")
        return cls(low.astype(np.float64), high.astype(np.float64), count)

    def _warn_of_outliers(self, sample: SampleWindows) -> None:
        bulk = Levels.robust(sample, self.count)
        bulk_span = bulk.high - bulk.low
        two_levels = 2 * (self.high - self.low) / self.count
        if self.count > 4 and np.any((bulk_span > 0) & (bulk_span < two_levels)):
            warn("A few extreme values leave nearly all pixels in one or two grey levels: clip, or give a range.")

    def check(self, bands: int) -> None:
        """Raise a ValueError unless these levels, read from a file, suit that many bands."""
        check_array("the levels' lower ends", self.low, (bands,))
        check_array("the levels' upper ends", self.high, (bands,))
        check_int("levels", self.count, 2, MOST_LEVELS)

    def band(self, index: int) -> "Levels":
        """Select one band's levels."""
        return Levels(self.low[index : index + 1], self.high[index : index + 1], self.count)

    def apply(self, field: Field) -> Field:
        """Give each pixel the number of its bin."""
        return field.map(_bins, self)

    def rounded(self, field: Field) -> Field:
        """Move each pixel to the middle of its bin."""
        return self.apply(field).map(_middles, self)


def _check_range(value_range: Sequence[float]) -> list[float]:
    ends = [check_float("value_range", end) for end in as_list("value_range", value_range)]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"value_range must be (low, high) with low below high, not {value_range!r}.")
    return ends


def _bins(values: np.ndarray, levels: Levels) -> np.ndarray:
    span = np.where(levels.high > levels.low, levels.high - levels.low, np.inf)
    bins = values - levels.low[:, None, None]
    bins *= levels.count
    bins /= span[:, None, None]
    np.floor(bins, out=bins)
    return np.clip(bins, 0, levels.count - 1, out=bins)


def _middles(bins: np.ndarray, levels: Levels) -> np.ndarray:
    width = (levels.high - levels.low) / levels.count
    return levels.low[:, None, None] + (bins + 0.5) * width[:, None, None]


def min_max(image: AnyImage) -> AnyImage:
    """Scale each band to the range 0 to 1, alike for both dates.

    One pass finds the ranges when this is called; the image stays lazy.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The same bands. A constant one becomes 0.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(32)
    >>> scaled = pair.image.cd.min_max()
    >>> float(scaled.min()), float(scaled.max())
    (0.0, 1.0)
    """
    cube = as_cube(image)
    low, high = ranges(cube.field).T
    return wrap_like(image, cube.derive(cube.field.map(_unit_range, low, high)), "min_max")


def _unit_range(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    span = np.where(high > low, high - low, 1)
    return (values - low[:, None, None]) / span[:, None, None]
