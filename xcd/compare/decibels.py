"""Radar in decibels, and what its values can be trusted to mean."""

from dataclasses import dataclass

import numpy as np

from xcd.compare.backscatter import NOISE_FLOOR, amplitude, mean_amplitude
from xcd.compare.ratio import declared_units, units_of
from xcd.engine.field import Field
from xcd.engine.window import ceil_div
from xcd.errors import check_choice
from xcd.io.units import UNITS, small_cells
from xcd.kernels.checks import check_array
from xcd.raster.cube import Cube

CALIBRATED_DB = (-35.0, 0.0)
"""Where the median of a calibrated scene lies: from calm water in cross-polarisation to a city."""

DARKEST_DB = -40.0
"""Under any sensor's noise. Darker values of a calibrated image, and zero power, become this."""

MOST_PIXELS = 100_000


@dataclass(frozen=True)
class RadarScale:
    """How a pair's values become decibels."""

    units: str
    calibrated: bool
    """Whether the values are backscatter coefficients, so that their level has a physical meaning."""
    logarithmic: bool
    """Whether they are a picture of decibels, stretched in an unknown way. Such values stay as they are."""
    floor: np.ndarray
    """For each date and band, the least value in decibels."""

    @classmethod
    def of(cls, pair: Cube, units: str | None = None) -> "RadarScale":
        """Judge the values in the sample windows. Units that are not given or declared are inferred and reported."""
        units = units_of(pair, units)
        pixels = pair.sample.pixels
        pixels = pixels[..., :: ceil_div(pixels.shape[-1], MOST_PIXELS)]
        if is_calibrated(pixels, units):
            return cls(units, True, False, np.full(pixels.shape[:2], DARKEST_DB))
        if units == "dB":
            is_picture = _is_counts(pixels) or bool(np.ptp(np.quantile(pixels, [0.01, 0.99])) > 60)
        else:
            is_picture = _is_counts(pixels) and not _noise_multiplies(pair.sample.values)
        if is_picture:
            return cls(units, False, True, np.zeros(pixels.shape[:2]))
        level = mean_amplitude(amplitude(pixels, units))[..., 0]
        return cls(units, False, False, 20 * np.log10(np.maximum(NOISE_FLOOR * level, 1e-18)))

    def check(self, bands: int) -> None:
        """Raise ValueError unless this could have been fitted to so many bands."""
        check_choice("units", self.units, UNITS)
        check_array("floor", self.floor, (2, bands), low=-400, high=800)

    def apply(self, pair: Cube) -> Field:
        """Convert each date and band, with its speckle still in."""
        if self.logarithmic:
            return pair.field
        return pair.field.map(_to_decibels, declared_units(pair) or self.units, self.floor)


def _to_decibels(values: np.ndarray, units: str, floor: np.ndarray) -> np.ndarray:
    if units != "dB":
        values = np.log10(np.maximum(values, np.float32(1e-37)))
        values *= np.float32(20 if units == "amplitude" else 10)
    return np.maximum(values, floor.astype(np.float32)[..., None, None])


def is_calibrated(pixels: np.ndarray, units: str) -> bool:
    """Tell whether (date, band, pixel) values can be backscatter coefficients in these units."""
    if units != "dB" and _is_counts(pixels):
        return False
    medians = _to_decibels(np.median(pixels, axis=-1)[..., None, None], units, np.array(-np.inf))
    return bool(np.all((medians > CALIBRATED_DB[0]) & (medians < CALIBRATED_DB[1])))


def _is_counts(pixels: np.ndarray) -> bool:
    """Tell whether values are whole numbers from zero up, or a picture that was scaled to the range 0 to 1."""
    if pixels.min() < 0:
        return False
    if pixels.min() == 0 and pixels.max() == 1:
        return True
    counts = pixels * np.float32(255) if 0.1 < pixels.max() <= 1 else pixels
    return bool(counts.max() >= 1 and np.abs(counts - np.rint(counts)).max() < 1e-3)


def _noise_multiplies(windows: list[np.ndarray]) -> bool:
    """Tell linear values from logarithms, by how the speckle of small cells behaves.

    In linear values it grows with the brightness, and has a long bright tail. In logarithms it
    does neither. Both dates are judged together, as they were made in the same way.
    """
    growths = []
    skews = []
    for date in (0, 1):
        cells = np.concatenate([small_cells(window[date, :1]) for window in windows]).astype(np.float64)
        cells = cells[cells.std(axis=1) > 0]
        if len(cells) < 16:
            return True
        mean = cells.mean(axis=1)
        spread = cells.std(axis=1)
        dark = mean <= np.quantile(mean, 0.1)
        bright = mean >= np.median(mean)
        brighter = np.log(np.median(mean[bright]) / np.median(mean[dark]))
        noisier = np.log(np.median(spread[bright]) / np.median(spread[dark]))
        growths.append(noisier - 0.5 * brighter)
        standard = (cells - mean[:, None]) / spread[:, None]
        skews.append(np.median(np.mean(standard * standard * standard, axis=1)))
    skew = np.mean(skews)
    return bool(skew > 0.15 or (skew > -0.05 and np.mean(growths) > 0))
