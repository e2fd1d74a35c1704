"""Ratios of SAR images, whose noise multiplies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd import limits
from xcd.engine.field import Field
from xcd.errors import InputError, check_float, check_int, note
from xcd.io.units import from_decibels, infer_units, known_units, stated_units
from xcd.kernels.filters import smooth
from xcd.kernels.quotient import log_quotients
from xcd.opening.image import as_pair
from xcd.raster.cube import Cube, wrap_like


def units_of(pair: Cube, stated: str | None = None) -> str:
    """The pair's units: as stated here, or when it was opened, or else inferred and reported."""
    if stated is not None:
        return stated_units(stated)
    if known := known_units(pair.attrs.get("units")):
        return known
    first, second = (infer_units([part[date] for part in pair.sample.values]) for date in (0, 1))
    if (first == "dB") != (second == "dB"):
        raise InputError(
            f"The first date looks like {first} and the second like {second}: state the units of each, "
            f"as in open_pair(..., units=({first!r}, {second!r})) or --units {first},{second}."
        )
    units = first if first == second else "amplitude"
    note(f"The values are taken to be {units}; say units= (--units) if they are not.")
    return units


def linear(values: np.ndarray, units: str) -> np.ndarray:
    return from_decibels(values) if units == "dB" else values


@dataclass(frozen=True)
class Ratio:
    """A log-ratio with all that it takes from the scene frozen."""

    units: str
    floor: np.ndarray
    """For each band, what stands in for zero and below: the least positive value seen."""
    offset: float
    window: int

    @classmethod
    def of(cls, pair: Cube, units: str | None = None, offset: float = 0.0, window: int = 1) -> "Ratio":
        window, offset = check_int("window", window, 1, limits.WINDOW, odd=True), check_float("offset", offset, 0)
        units = units_of(pair, units)
        if units == "dB" or offset:
            return cls(units, np.zeros(len(pair.bands)), offset, window)
        seen = pair.sample.pixels
        if np.mean(seen < 0) > 0.25:
            raise InputError(f"Many values are negative, which {units} cannot be: say units='dB', or use difference.")
        floor = np.where(seen > 0, seen, np.inf).min(axis=(0, 2))
        return cls(units, np.where(np.isfinite(floor), floor, 1), offset, window)

    def check_units(self, pair: Cube) -> None:
        if (theirs := known_units(pair.attrs.get("units"))) not in (None, self.units):
            raise InputError(f"The model was fitted to {self.units} and the image is in {theirs}: fit it again.")

    def apply(self, pair: Cube) -> Field:
        return pair.field.map(_log_ratio, self, halo=self.window // 2, leading_shape=(1, len(pair.bands)))


def _log_ratio(values: np.ndarray, ratio: Ratio) -> np.ndarray:
    if ratio.units == "dB" and ratio.window == 1 and not ratio.offset:
        return (values[1:] - values[:1]) * np.float32(np.log(10) / 10)
    values = linear(values, ratio.units)
    if ratio.window > 1:
        values = smooth(np.where(np.isnan(values[::-1]), np.float32(np.nan), values), np.ones(ratio.window))
    if ratio.offset:
        values = np.maximum(values, 0) + np.float32(ratio.offset)
    return log_quotients(values, np.maximum(0 * ratio.floor if ratio.offset else ratio.floor, 1e-37))


def log_ratio(image: Any, *, window: int = 1, offset: float = 0.0, units: str | None = None) -> Any:
    """``ln(after / before)`` for each band. Decibels are taken as power, never logged twice.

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
    """
    pair = as_pair(image)
    return wrap_like(image, pair.derive(Ratio.of(pair, units, offset, window).apply(pair)), "log_ratio")


def _mean_ratio(logs: np.ndarray) -> np.ndarray:
    return -np.expm1(-np.abs(logs))


def mean_ratio(image: Any, *, window: int = 3, units: str | None = None) -> Any:
    """``1 - min(m1 / m2, m2 / m1)`` of the dates' local means: 0 for no change, up to 1.

    It reads the same few windows as ``log_ratio`` when it is called.

    Parameters
    ----------
    window
        The side of the window that is averaged.
    units
        ``"amplitude"``, ``"power"`` or ``"dB"``.
    """
    pair = as_pair(image)
    return wrap_like(
        image, pair.derive(Ratio.of(pair, units, window=window).apply(pair).map(_mean_ratio)), "mean_ratio"
    )
