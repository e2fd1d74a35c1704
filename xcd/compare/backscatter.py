"""Backscatter on a logarithmic scale of whole steps, which is the same at any gain and in any units."""

from dataclasses import dataclass

import numpy as np

from xcd.blocks.cube import Cube
from xcd.blocks.glimpse import glimpsed_pixels
from xcd.compare.ratio import linear, units_of
from xcd.errors import warn
from xcd.io.units import known_units

STEPS = 255


@dataclass(frozen=True)
class LogScale:
    """``round(ln(max(value + offset, low) / low) / step)``, for each band."""

    units: str
    offset: float
    low: np.ndarray
    step: np.ndarray
    shift: np.ndarray
    """Each band's median difference between the dates, in steps."""

    @classmethod
    def of(cls, pair: Cube, offset: float | None = None, darkest: float = 0.01) -> "LogScale":
        """Without an offset, the darkest values, which are mostly the sensor's own noise, count as equal."""
        units, seen = units_of(pair), glimpsed_pixels(pair.field)
        values = np.maximum(linear(seen, units).astype(np.float64), 0) + (offset or 0)
        ends = []
        for band in values.swapaxes(0, 1):
            positive = band[band > 0] if band.any() else np.ones(1)
            ends.append(np.quantile(positive, [darkest if offset is None else 0, 0.999], method="lower"))
        low, high = np.array(ends).T
        step = np.log(np.where(high > low, high / low, np.exp(1))) / STEPS
        scale = cls(units, offset or 0.0, low, step, np.zeros(0))
        before, after = _steps(seen[..., None, :], scale, units)
        return cls(units, scale.offset, low, step, np.median(after - before, axis=(1, 2)))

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


def _steps(values: np.ndarray, scale: LogScale, units: str) -> np.ndarray:
    values = linear(values, units).astype(np.float64)
    if (units == "amplitude") != (scale.units == "amplitude"):
        values = np.maximum(values, 0) ** (2 if units == "amplitude" else 0.5)
    low, step = scale.low[:, None, None], scale.step[:, None, None]
    return np.rint(np.log(np.maximum((values + scale.offset) / low, 1)) / step)
