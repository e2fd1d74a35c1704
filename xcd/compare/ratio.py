"""Ratios of SAR images, whose noise multiplies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd import limits
from xcd.engine.field import Field
from xcd.errors import InputError, check_choice, check_float, check_int, note
from xcd.io.units import UNITS, from_decibels, infer_units, known_units, stated_units, with_checked_units
from xcd.kernels.checks import check_array
from xcd.kernels.filters import smooth
from xcd.kernels.quotient import log_quotients
from xcd.opening.image import as_pair
from xcd.raster.cube import Cube, wrap_like

SMALLEST_FLOOR = 1e-37
"""About the least normal float32."""


def guess_units(pair: Cube) -> str:
    """Infer the units that both dates share from the sample windows, without a word."""
    first = infer_units([window[0] for window in pair.sample.values])
    second = infer_units([window[1] for window in pair.sample.values])
    if (first == "dB") != (second == "dB"):
        raise InputError(
            f"The first date looks like {first} and the second like {second}: state the units of each, "
            f"as in open_pair(..., units=({first!r}, {second!r})) or --units {first},{second}."
        )
    return first if first == second else "amplitude"


def declared_units(pair: Cube) -> str | None:
    """Get the SAR units that the pair's files, its product or its user declared, if any."""
    return known_units(pair.attrs.get("units"))


def units_of(pair: Cube, stated: str | None = None) -> str:
    """Get the pair's units: as stated here, or as declared when it was opened, or else inferred and reported."""
    if stated is not None:
        return stated_units(stated)
    units = declared_units(with_checked_units(pair) if "units" in pair.doubted else pair)
    if units is None:
        units = guess_units(pair)
        note(f"The values are taken to be {units}; say units= (--units) if they are not.")
    return units


def linear(values: np.ndarray, units: str) -> np.ndarray:
    """Turn decibels into power, and leave amplitude and power as they are."""
    return from_decibels(values) if units == "dB" else values


@dataclass(frozen=True)
class Ratio:
    """A log-ratio, with all that it takes from the scene frozen."""

    units: str
    floor: np.ndarray
    """For each band, what stands in for zero and below: the least positive value seen."""
    offset: float
    window: int

    @classmethod
    def of(cls, pair: Cube, units: str | None = None, offset: float = 0.0, window: int = 1) -> "Ratio":
        """Find the units and the floor in the sample windows, unless the arguments make that needless."""
        window = check_int("window", window, 1, limits.WINDOW, odd=True)
        offset = check_float("offset", offset, 0)
        units = units_of(pair, units)
        if units == "dB" or offset:
            return cls(units, np.zeros(len(pair.bands)), offset, window)
        pixels = pair.sample.pixels
        if np.mean(pixels < 0) > 0.25:
            raise InputError(f"Many values are negative, which {units} cannot be: say units='dB', or use difference.")
        least_positive = np.where(pixels > 0, pixels, np.inf).min(axis=(0, 2))
        return cls(units, np.where(np.isfinite(least_positive), least_positive, 1), offset, window)

    def check(self, bands: int) -> None:
        """Raise ValueError unless this could have been fitted to so many bands."""
        check_choice("units", self.units, UNITS)
        check_array("floor", self.floor, (bands,), low=0)
        check_float("offset", self.offset, 0)
        check_int("window", self.window, 1, limits.WINDOW, odd=True)

    def check_units(self, pair: Cube) -> None:
        """Refuse a pair that declares other units than the fitted ones."""
        units = declared_units(pair)
        if units not in (None, self.units):
            raise InputError(f"The model was fitted to {self.units} and the image is in {units}: fit it again.")

    def apply(self, pair: Cube) -> Field:
        """Compute ``ln(after / before)`` of each band."""
        return pair.field.map(_log_ratio, self, halo=self.window // 2, leading_shape=(1, len(pair.bands)))


def _log_ratio(values: np.ndarray, ratio: Ratio) -> np.ndarray:
    if ratio.units == "dB" and ratio.window == 1 and not ratio.offset:
        return (values[1:] - values[:1]) * np.float32(np.log(10) / 10)
    values = linear(values, ratio.units)
    if ratio.window > 1:
        missing_in_other_date = np.isnan(values[::-1])
        values = smooth(np.where(missing_in_other_date, np.float32(np.nan), values), np.ones(ratio.window))
    floor = ratio.floor
    if ratio.offset:
        values = np.maximum(values, 0) + np.float32(ratio.offset)
        floor = np.zeros_like(floor)
    return log_quotients(values, np.maximum(floor, SMALLEST_FLOOR))


def log_ratio(image: Any, *, window: int = 1, offset: float = 0.0, units: str | None = None) -> Any:
    """Compute ``ln(after / before)`` for each band. Decibels are taken as power, never logged twice.

    A few windows are read when it is called, to infer the units and to find the least positive
    value, which stands in for zeros. With ``units="dB"``, or ``units`` and an ``offset``, none are.

    Parameters
    ----------
    window
        Above 1, compare the means of windows of this side.
    offset
        Added to both dates first, in their linear units. The usual 1 suits only 8-bit data.
    units
        ``"amplitude"``, ``"power"`` or ``"dB"``.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A lazy image of the input's kind, without ``time``. It is negative where the ground darkened.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(64)
    >>> pair.cd.log_ratio(window=5).image.dims
    ('band', 'y', 'x')
    """
    pair = as_pair(image)
    ratio = Ratio.of(pair, units, offset, window).apply(pair)
    return wrap_like(image, pair.derive(ratio), "log_ratio")


def _mean_ratio(log_ratios: np.ndarray) -> np.ndarray:
    return -np.expm1(-np.abs(log_ratios))


def mean_ratio(image: Any, *, window: int = 3, units: str | None = None) -> Any:
    """Compute ``1 - min(m1 / m2, m2 / m1)`` of the dates' local means.

    It reads the same few windows as ``log_ratio`` when it is called.

    Parameters
    ----------
    window
        The side of the window that is averaged.
    units
        ``"amplitude"``, ``"power"`` or ``"dB"``.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A lazy image of the input's kind, without ``time``: 0 for no change, up to 1.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(64)
    >>> bool(pair.cd.mean_ratio().image.max() < 1)
    True
    """
    pair = as_pair(image)
    ratio = Ratio.of(pair, units, window=window).apply(pair)
    return wrap_like(image, pair.derive(ratio.map(_mean_ratio)), "mean_ratio")
