"""Backscatter on a logarithmic scale of whole steps, which is the same at any gain and in any units."""

from dataclasses import dataclass, replace

import numpy as np

from xcd.compare.ratio import declared_units, linear, units_of
from xcd.errors import check_choice, check_float, warn
from xcd.io.units import UNITS
from xcd.kernels.checks import check_array
from xcd.raster.cube import Cube

STEPS = 255
"""From a band's least positive value to its 99.9th percentile."""

NOISE_FLOOR = 0.05
"""Of the mean amplitude, added before the logarithm: darker than that, a return is mostly the sensor's noise."""


@dataclass(frozen=True)
class LogScale:
    """``round(ln(max(value + offset, low) / low) / step)``, for each band."""

    units: str
    offset: float
    low: np.ndarray
    step: np.ndarray
    shift: np.ndarray
    """Each band's median difference between the dates, in steps."""
    floor: np.ndarray | None = None
    """Added to each band's amplitude first."""

    @classmethod
    def of(cls, pair: Cube, offset: float | None = None) -> "LogScale":
        """Fit the scale to the sample windows. Without an offset, a floor that follows the gain takes its place."""
        units = units_of(pair)
        pixels = pair.sample.pixels
        floor = None
        if offset is None:
            floor = NOISE_FLOOR * mean_amplitude(amplitude(pixels, units)).mean(axis=(0, 2))
        offset = offset or 0.0

        one_row = pixels[..., None, :]
        bands = _add_floor(one_row, units, units, floor).swapaxes(0, 1) + offset
        low, high = np.array([_positive_range(band) for band in bands]).T
        step = np.log(np.where(high > low, high / low, np.exp(1))) / STEPS
        scale = cls(units, offset, low, step, np.zeros(0), floor)

        before, after = _to_steps(one_row, scale, units)
        return replace(scale, shift=np.median(after - before, axis=(1, 2)))

    def check(self, bands: int) -> None:
        """Raise ValueError unless this could have been fitted to so many bands."""
        check_choice("units", self.units, UNITS)
        check_float("offset", self.offset, 0)
        check_array("low", self.low, (bands,), above=0)
        check_array("step", self.step, (bands,), above=0)
        check_array("shift", self.shift, (bands,))
        if self.floor is not None:
            check_array("floor", self.floor, (bands,), low=0)

    def apply(self, pair: Cube) -> Cube:
        """Put both dates on the scale, with no data wherever either has none."""
        units = declared_units(pair) or self.units
        return pair.derive(pair.field.map(_to_steps, self, units)).jointly_valid()

    def check_gain(self, noise: np.ndarray) -> None:
        """Warn if one date is brighter all over by more than the noise, in steps, of their difference."""
        shift = np.abs(self.shift)
        log_gain = shift * self.step
        if np.any((shift > 1.5 * noise) & (log_gain > 0.4)):
            warn(
                f"One date is {np.exp(log_gain.max()):.1f} times as bright as the other all over, and "
                "this method takes that for change: calibrate them, or use method 'sar'."
            )


def amplitude(values: np.ndarray, units: str) -> np.ndarray:
    """Convert backscatter to amplitude, in float64. Negative power becomes 0."""
    values = np.maximum(linear(values, units), 0, dtype=np.float64)
    return values if units == "amplitude" else np.sqrt(values, out=values)


def mean_amplitude(amplitudes: np.ndarray) -> np.ndarray:
    """Average along the last axis, which is kept, without the excess of the brightest points."""
    ceiling = np.quantile(amplitudes, 0.99, axis=-1, keepdims=True)
    return np.minimum(amplitudes, ceiling).mean(axis=-1, keepdims=True)


def _positive_range(band: np.ndarray) -> np.ndarray:
    """Find the least positive value and the 99.9th percentile of the positive ones."""
    positive = band[band > 0]
    return np.quantile(positive if len(positive) else np.ones(1), [0, 0.999], method="lower")


def _add_floor(values: np.ndarray, units: str, scale_units: str, floor: np.ndarray | None) -> np.ndarray:
    """Add the floor to the amplitude. The result is amplitude if the scale's units are, and else power."""
    wants_amplitude = scale_units == "amplitude"
    if floor is None and (units == "amplitude") == wants_amplitude:
        return np.maximum(linear(values, units), 0, dtype=np.float64)
    values = amplitude(values, units)
    if floor is not None:
        values += floor[:, None, None]
    return values if wants_amplitude else values * values


def _to_steps(values: np.ndarray, scale: LogScale, units: str) -> np.ndarray:
    values = _add_floor(values, units, scale.units, scale.floor)
    above_low = np.maximum((values + scale.offset) / scale.low[:, None, None], 1)
    return np.rint(np.log(above_low) / scale.step[:, None, None])
