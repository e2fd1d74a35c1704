"""Find the ground that did not change between two SAR dates, however little of it there is.

The despeckled ratio of a scene falls into populations: the unchanged ground, and a few kinds of
change. Three witnesses say which one is unchanged. It is the largest; it lies near 0 dB; and it
kept its pattern of brighter and darker ground. Where they disagree, the calibration decides or
the user is warned.
"""

from typing import NamedTuple

import numpy as np

from xcd.compare.decibels import is_calibrated
from xcd.compare.speckle import DECIBELS, Speckle
from xcd.engine.field import concatenate
from xcd.errors import note, warn
from xcd.kernels.populations import Population, populations
from xcd.prepare.denoise import blurred
from xcd.raster.cube import Cube

WEATHER_DB = 3.0
"""Moisture and calibration move unchanged ground by up to this much."""

RESOLUTION_DB = 0.2
"""The width over which the density of the ratios is smoothed."""

LEAST_SHARE = 0.04
"""Of the scene, for a population to be taken for the unchanged ground."""

RIVAL_SHARE = 0.1
"""And for one to cast doubt on that choice."""

MOSTLY = 0.7
MEDIAN_ERROR_DB = 1.5
MEDIAN_ERROR_SHARE = 0.12
"""The scene's median serves as the unchanged level if so much is unchanged, and it is off by less than both of these:
in dB, and as a share of the usual change."""

CLEARER = 2.0
FAR_CLEARER = 4.0
"""A population kept its pattern better than another if the dates' correlation lies this many times nearer to 1.
Only the second overrules a calibration."""

DISTINCT = 5.0
"""Ratios are distinct from the unchanged ground at this many of its standard deviations."""

PATTERN_SIGMA = 2.0


class Background(NamedTuple):
    """The unchanged ground. Distances are in steps of the ratio."""

    speckle: Speckle
    """A scale on which its ratio is 0."""
    spread: float
    """The standard deviation of its despeckled ratio."""
    usual_change: float
    """How far from it the distinct ratios lie, at their median or nearest peak; infinite if they are few."""


class _Sample(NamedTuple):
    """The pixels of the sample windows."""

    ratios: np.ndarray
    """(band, pixel): despeckled, in steps."""
    ratio_db: np.ndarray
    """Their mean over the bands, in dB."""
    dates: np.ndarray
    """(date, pixel): blurred logarithms."""
    populations: list[Population]
    """Of ``ratio_db``."""


def find_background(pair: Cube) -> Background:
    """Find the unchanged ground in the sample windows, and tell the user of any gain that is taken out."""
    speckle = Speckle.of(pair)
    calibrated = is_calibrated(pair.sample.pixels, speckle.units)
    sample = _read_sample(pair, speckle)
    unchanged = _choose_unchanged(sample, float(speckle.gain_db.mean()), calibrated)

    tolerance = min(MEDIAN_ERROR_DB, MEDIAN_ERROR_SHARE * _usual_change(sample, unchanged))
    if unchanged.share > MOSTLY and abs(unchanged.centre) < tolerance:
        spread = _spread_about_median(sample.ratios)
    else:
        for _ in range(2):  # the noise floor makes the ratio depend a little on the gain
            peak = np.abs(sample.ratio_db - unchanged.centre) <= unchanged.spread
            speckle = speckle.with_more_gain(np.median(sample.ratios[:, peak], axis=1) * DECIBELS)
            sample = _read_sample(pair, speckle)
            unchanged = min(sample.populations, key=lambda population: abs(population.centre))
            if abs(unchanged.centre) < RESOLUTION_DB:
                break
        spread = unchanged.spread / DECIBELS

    _report_gain(speckle, calibrated)
    return Background(speckle, spread, _usual_change(sample, unchanged) / DECIBELS)


def median_background(pair: Cube) -> Background:
    """Take the median pixel to be unchanged. This is for images whose ratios are not those of backscatter."""
    speckle = Speckle.of(pair)
    ratios = pair.sample.of(speckle.despeckled_ratio(speckle.log_amplitude(pair))).pixels[0]
    _report_gain(speckle, calibrated=False)
    return Background(speckle, _spread_about_median(ratios), np.inf)


def _spread_about_median(ratios: np.ndarray) -> float:
    deviations = np.abs(ratios - np.median(ratios, axis=1, keepdims=True))
    return float(np.median(deviations)) / 0.6745


def _usual_change(sample: _Sample, unchanged: Population) -> float:
    """Measure, in dB, how far a good part of the scene lies from the unchanged ground, if any does."""
    distances = np.abs(sample.ratio_db - unchanged.centre)
    distinct = distances[distances > DISTINCT * unchanged.spread]
    usual = float(np.median(distinct)) if len(distinct) >= LEAST_SHARE * len(distances) else np.inf
    peaks = [abs(other.centre - unchanged.centre) for other in sample.populations]
    return min([usual, *(peak for peak in peaks if peak > DISTINCT * unchanged.spread)])


def _read_sample(pair: Cube, speckle: Speckle) -> _Sample:
    log_amplitude = speckle.log_amplitude(pair)
    ratios = speckle.despeckled_ratio(log_amplitude)[0]
    dates = blurred(log_amplitude[:, 0], PATTERN_SIGMA)
    pixels = pair.sample.of(concatenate([dates, ratios], axis=0)).pixels
    ratio_db = pixels[2:].mean(axis=0) * DECIBELS
    every = populations(ratio_db, RESOLUTION_DB)
    least_share = min(LEAST_SHARE, max(population.share for population in every))
    large = [population for population in every if population.share >= least_share]
    return _Sample(pixels[2:], ratio_db, pixels[:2], large)


def _choose_unchanged(sample: _Sample, gain_db: float, calibrated: bool) -> Population:
    """Hear the witnesses. ``gain_db`` is what was taken out of the sample's ratios."""
    largest, *others = sorted(sample.populations, key=lambda population: -population.share)
    nearest = min(sample.populations, key=lambda population: abs(population.centre + gain_db))
    near_zero = nearest if abs(nearest.centre + gain_db) <= WEATHER_DB else None

    if calibrated and near_zero is not None:
        if not _kept_pattern_better(sample, largest, near_zero, FAR_CLEARER):
            return near_zero
        _warn_of_doubt(largest, near_zero, gain_db)
        return largest

    rivals = [other for other in others if other.share >= RIVAL_SHARE or other is near_zero]
    better = [rival for rival in rivals if _kept_pattern_better(sample, rival, largest, CLEARER)]
    if near_zero in better:
        return nearest
    if near_zero is largest:
        if better and better[0].share > 2 * RIVAL_SHARE:
            _warn_of_doubt(largest, better[0], gain_db)
        return largest
    if better:
        _warn_of_doubt(better[0], largest, gain_db)
        return better[0]
    as_good = [rival for rival in rivals if not _kept_pattern_better(sample, largest, rival, CLEARER)]
    if as_good:
        _warn_of_doubt(largest, as_good[0], gain_db)
    return largest


def _correlation(sample: _Sample, population: Population) -> float:
    """Correlate the dates within a population; 0 if either is flat there."""
    dates = sample.dates[:, population.holds(sample.ratio_db)].astype(np.float64)
    before, after = dates - dates.mean(axis=1, keepdims=True)
    variances = np.mean(before**2) * np.mean(after**2)
    return float(np.mean(before * after) / np.sqrt(variances)) if variances > 0 else 0.0


def _kept_pattern_better(sample: _Sample, population: Population, than: Population, times: float) -> bool:
    return population is not than and times * (1 - _correlation(sample, population)) < 1 - _correlation(sample, than)


def _warn_of_doubt(chosen: Population, rival: Population, gain_db: float) -> None:
    warn(
        f"A gain between the dates cannot be told from a change: {chosen.share:.0%} of the scene differs by "
        f"{chosen.centre + gain_db:+.1f} dB and is taken to be unchanged, and {rival.share:.0%} by "
        f"{rival.centre + gain_db:+.1f} dB. If it is the other way round, this map is inverted: give calibrated "
        "dates, or more unchanged ground, or name the event, as in method 'flood' (--method flood)."
    )


def _report_gain(speckle: Speckle, calibrated: bool) -> None:
    gain = speckle.gain_db[np.abs(speckle.gain_db).argmax()]
    if calibrated and abs(speckle.gain_db.mean()) > WEATHER_DB:
        warn(
            f"The dates look calibrated, yet the second is {gain:+.1f} dB on what is taken for unchanged ground. "
            "That may be rain, frost or another calibration. If the whole scene changed, this map misses it: name "
            "the event, as in method 'flood' (--method flood), or threshold the log-ratio."
        )
    elif abs(gain) > 2:
        note(f"The second date is {gain:+.1f} dB all over, which is taken for calibration and not for change.")
