"""Two SAR dates on one scale, and their ratio without its speckle."""

from dataclasses import dataclass, replace

import numpy as np

from xcd.compare.backscatter import NOISE_FLOOR, amplitude, mean_amplitude
from xcd.compare.difference import subtract_dates
from xcd.compare.ratio import units_of
from xcd.engine.field import Field
from xcd.errors import note
from xcd.io.units import known_units
from xcd.kernels.filters import gaussian_taps, smooth
from xcd.prepare.denoise import estimate_noise, nl_means_field
from xcd.raster.cube import Cube

STEPS = 64
"""In one unit of the natural logarithm of amplitude. Whole steps make the map the same at any gain."""

DECIBELS = 20 / np.log(10) / STEPS
"""In a step."""


def _steps(values: np.ndarray, units: str, level: np.ndarray) -> np.ndarray:
    scaled = amplitude(values, units)
    scaled /= level[..., None, None]
    scaled += NOISE_FLOOR
    return np.rint(np.log(scaled.astype(np.float32)) * np.float32(STEPS))


def _multilooked_ratio(steps: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The mean of logarithms widens dark shapes, and that of amplitudes bright ones; half of each does neither."""
    looks = np.log(smooth(np.exp(steps * np.float32(1 / STEPS)), taps)) * np.float32(STEPS)
    return (smooth(steps[1:] - steps[:1], taps) + (looks[1:] - looks[:1])) * np.float32(0.5)


@dataclass(frozen=True)
class Speckle:
    """Each date's and band's mean amplitude, and each band's noise in the ratio, in steps."""

    units: str
    level: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, pair: Cube) -> "Speckle":
        """From a few windows. The levels are set so that the median pixel is unchanged."""
        units = units_of(pair)
        seen = amplitude(pair.sample.pixels, units)
        mean = mean_amplitude(seen)
        mean = np.where(mean > 0, mean, np.maximum(mean.max(axis=0), 1e-30))
        common, gain = np.sqrt(mean[0] * mean[1]), np.sqrt(mean[1] / mean[0])
        for _ in range(3):
            ratio = (seen[1] / gain + NOISE_FLOOR * common) / (seen[0] * gain + NOISE_FLOOR * common)
            gain = gain * np.sqrt(np.median(ratio, axis=1, keepdims=True))
        if (apart := 40 * np.log10(gain.flat[np.abs(np.log(gain)).argmax()])) ** 2 > 4:
            note(f"The second date is {apart:+.1f} dB all over, which is taken for calibration and not for change.")
        found = cls(units, np.stack([common / gain, common * gain])[..., 0], np.zeros(0))
        return replace(found, noise=estimate_noise(pair.sample.of(subtract_dates(found.steps(pair))).values))

    def steps(self, pair: Cube) -> Field:
        """Each date's logarithm."""
        return pair.jointly_valid().field.map(_steps, known_units(pair.attrs.get("units")) or self.units, self.level)

    def ratio(self, steps: Field) -> Field:
        """Each band's signed log-ratio: a few looks, then non-local means scaled to the noise."""
        taps = gaussian_taps(1.0)
        looked = steps.map(_multilooked_ratio, taps, halo=len(taps) // 2, leading_shape=(1, steps.leading_shape[1]))
        return nl_means_field(looked, 7, 2, 0.5 * self.noise)
