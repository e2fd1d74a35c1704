"""Backscatter on a logarithmic scale of whole steps, which is the same at any gain and in any units."""

from dataclasses import dataclass, replace

import numpy as np

from xcd.compare.ratio import linear, units_of
from xcd.errors import warn
from xcd.io.units import known_units
from xcd.raster.cube import Cube

STEPS = 255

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
        """Without an offset, a floor that follows the data's gain takes its place."""
        units, seen = units_of(pair), pair.sample.pixels[..., None, :]
        floor = (
            NOISE_FLOOR * mean_amplitude(amplitude(seen[:, :, 0], units)).mean(axis=(0, 2)) if offset is None else None
        )
        ends = []
        for band in _raised(seen, units, units, floor).swapaxes(0, 1) + (offset or 0):
            positive = band[band > 0] if (band > 0).any() else np.ones(1)
            ends.append(np.quantile(positive, [0, 0.999], method="lower"))
        low, high = np.array(ends).T
        step = np.log(np.where(high > low, high / low, np.exp(1))) / STEPS
        scale = cls(units, offset or 0.0, low, step, np.zeros(0), floor)
        before, after = _steps(seen, scale, units)
        return replace(scale, shift=np.median(after - before, axis=(1, 2)))

    def apply(self, pair: Cube) -> Cube:
        units = known_units(pair.attrs.get("units")) or self.units
        return pair.derive(pair.field.map(_steps, self, units)).jointly_valid()

    def check_gain(self, noise: np.ndarray) -> None:
        """Warn if one date is brighter all over by more than the noise, in steps, of their difference."""
        shift = np.abs(self.shift)
        if np.any((shift > 1.5 * noise) & (shift * self.step > 0.4)):
            warn(
                f"One date is {np.exp((shift * self.step).max()):.1f} times as bright as the other all over, and "
                "this method takes that for change: calibrate them, or use method 'sar'."
            )


def amplitude(values: np.ndarray, units: str) -> np.ndarray:
    values = np.maximum(linear(values, units), 0, dtype=np.float64)
    return values if units == "amplitude" else np.sqrt(values, out=values)


def mean_amplitude(seen: np.ndarray) -> np.ndarray:
    """Along the last axis, which is kept, and without the excess of the brightest points."""
    return np.minimum(seen, np.quantile(seen, 0.99, axis=-1, keepdims=True)).mean(axis=-1, keepdims=True)


def _raised(values: np.ndarray, units: str, wanted: str, floor: np.ndarray | None) -> np.ndarray:
    """Amplitude if that is wanted, and else power, with the floor added."""
    if floor is None and (units == "amplitude") == (wanted == "amplitude"):
        return np.maximum(linear(values, units), 0, dtype=np.float64)
    values = amplitude(values, units) + (0 if floor is None else floor[:, None, None])
    return values if wanted == "amplitude" else values * values


def _steps(values: np.ndarray, scale: LogScale, units: str) -> np.ndarray:
    values, low, step = _raised(values, units, scale.units, scale.floor), scale.low, scale.step
    return np.rint(np.log(np.maximum((values + scale.offset) / low[:, None, None], 1)) / step[:, None, None])
