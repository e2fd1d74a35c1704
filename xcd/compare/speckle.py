"""Two SAR dates on one scale, and their ratio without its speckle."""

from dataclasses import dataclass, replace

import numpy as np

from xcd.compare.backscatter import NOISE_FLOOR, amplitude, mean_amplitude
from xcd.compare.difference import subtract_dates
from xcd.compare.ratio import declared_units, units_of
from xcd.engine.field import Field
from xcd.errors import check_choice
from xcd.io.units import UNITS
from xcd.kernels.checks import check_array
from xcd.kernels.filters import gaussian_taps, smooth
from xcd.prepare.denoise import estimate_noise, nl_means_field
from xcd.raster.cube import Cube

STEPS = 64
"""In one unit of the natural logarithm of amplitude. Whole steps make the map the same at any gain."""

DECIBELS = 20 / np.log(10) / STEPS
"""In a step."""

LOOKS_SIGMA = 1.0
"""The Gaussian, in pixels, that takes a few looks before non-local means."""

SEARCH_RADIUS = 7
PATCH_RADIUS = 2


@dataclass(frozen=True)
class Speckle:
    """The scale on which two dates are compared, and the noise of their ratio."""

    units: str
    level: np.ndarray
    """For each date and band, the amplitude that counts as 1. The dates' levels differ by the gain between them."""
    noise: np.ndarray
    """For each band, the standard deviation of one pixel's log-ratio, in steps."""

    @classmethod
    def of(cls, pair: Cube) -> "Speckle":
        """Measure on the sample windows, with the levels set so that the median pixel is unchanged."""
        units = units_of(pair)
        speckle = cls(units, _median_levels(amplitude(pair.sample.pixels, units)), np.zeros(0))
        raw_ratio = subtract_dates(speckle.log_amplitude(pair))
        return replace(speckle, noise=estimate_noise(pair.sample.of(raw_ratio).values))

    @property
    def gain_db(self) -> np.ndarray:
        """For each band, by how much the second date is brighter where nothing changed."""
        return 20 * np.log10(self.level[1] / self.level[0])

    def with_more_gain(self, gain_db: np.ndarray) -> "Speckle":
        """Take a further gain out of each band, half from each date."""
        half_gain = 10 ** (gain_db.astype(np.float64) / 40)
        return replace(self, level=self.level * np.stack([1 / half_gain, half_gain]))

    def check(self, bands: int) -> None:
        """Raise ValueError unless this could have been fitted to so many bands."""
        check_choice("units", self.units, UNITS)
        check_array("level", self.level, (2, bands), above=0)
        check_array("noise", self.noise, (bands,), low=0)

    def log_amplitude(self, pair: Cube) -> Field:
        """Compute each date's and band's logarithm, in whole steps."""
        return pair.jointly_valid().field.map(_log_amplitude, declared_units(pair) or self.units, self.level)

    def despeckled_ratio(self, log_amplitude: Field) -> Field:
        """Compute each band's signed log-ratio, in steps: a few looks, then non-local means scaled to the noise."""
        taps = gaussian_taps(LOOKS_SIGMA)
        bands = log_amplitude.leading_shape[1]
        ratio = log_amplitude.map(_multilooked_ratio, taps, halo=len(taps) // 2, leading_shape=(1, bands))
        return nl_means_field(ratio, SEARCH_RADIUS, PATCH_RADIUS, 0.5 * self.noise)


def _median_levels(amplitudes: np.ndarray) -> np.ndarray:
    """Find each date's and band's level, near its mean amplitude, at which the median ratio is 1."""
    before, after = amplitudes
    mean = mean_amplitude(amplitudes)
    mean = np.where(mean > 0, mean, np.maximum(mean.max(axis=0), 1e-30))
    common = np.sqrt(mean[0] * mean[1])
    half_gain = np.sqrt(mean[1] / mean[0])
    for _ in range(3):  # the floor makes the ratio depend a little on the gain
        ratio = (after / half_gain + NOISE_FLOOR * common) / (before * half_gain + NOISE_FLOOR * common)
        half_gain = half_gain * np.sqrt(np.median(ratio, axis=1, keepdims=True))
    return np.stack([common / half_gain, common * half_gain])[..., 0]


def _log_amplitude(values: np.ndarray, units: str, level: np.ndarray) -> np.ndarray:
    scaled = amplitude(values, units)
    scaled /= level[..., None, None]
    scaled += NOISE_FLOOR
    return np.rint(np.log(scaled.astype(np.float32)) * np.float32(STEPS))


def _multilooked_ratio(log_amplitude: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Average two local ratios: the mean of logarithms widens dark shapes, and that of amplitudes bright ones."""
    mean_of_logs = smooth(log_amplitude[1:] - log_amplitude[:1], taps)
    amplitudes = np.exp(log_amplitude * np.float32(1 / STEPS))
    logs_of_means = np.log(smooth(amplitudes, taps)) * np.float32(STEPS)
    return (mean_of_logs + (logs_of_means[1:] - logs_of_means[:1])) * np.float32(0.5)
