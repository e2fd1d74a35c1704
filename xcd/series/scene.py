"""What ``monitor`` learns once, from a sample of the scene: its seasons, its weather, its noise and its clouds."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from xcd.kernels import runs
from xcd.kernels.history import WEATHER, WIDE_CUTOFF
from xcd.kernels.jit import contiguous
from xcd.series.departures import (
    CONFIRMED,
    FAINT,
    FEW_OUTLIERS,
    RAREST_OUTLIERS,
    SHIFT,
    BandModel,
    OutlierRates,
    find_runs,
)
from xcd.series.views import PATCH, median_of_clear

YEAR = pd.Timedelta(days=365.25)
SEASONAL_SPAN = pd.Timedelta(days=330)
"""A history from one January to the next December has seen every season."""

VIEWS_PER_HARMONIC = 18
MOST_HARMONICS = 3
FEWEST_VIEWS = 5
"""With fewer clear views in its history, or fewer than the curve has terms and two more, a pixel is no data."""

OPTICAL_CUTOFFS = (2.0, 2.0, 2.5, 3.0, WIDE_CUTOFF, WIDE_CUTOFF)
RADAR_CUTOFFS = (WIDE_CUTOFF, WIDE_CUTOFF)
"""For each reweighting, the deviations beyond which a view counts for nothing. Clouds need a tight start."""

RADAR_FLOOR_DB = 0.5
OPTICAL_FLOOR = 0.03
"""No sensor is steadier than this, in dB or as a share of its typical value, however quiet a history was."""

PATCH_VIEWS = 16_000
PATCH_RANGE = (64, 400)
"""The sample has so many patches times dates, within this range of patches."""

FEWEST_PATCHES = 4
"""A date on which fewer are clear gets no weather."""

WEATHER_LIMIT = 4.0
"""A shift of the whole scene is weather only up to this many times what its history showed. The rest is change."""

MAD_TO_DEVIATION = 1.4826


def learn_band(sample: np.ndarray, dates: pd.DatetimeIndex, history: int, is_radar: bool) -> BandModel:
    """Learn what the pixels of one band have in common, from a (date, y, x) sample of it."""
    patches = _patches_with_history(sample, history)
    past = patches[:history][~np.isnan(patches[:history])]
    level = float(np.median(np.abs(past))) if past.size else 0.0
    harmonics = _harmonics(dates[:history], patches[:history])
    model = BandModel(
        design=_design(dates, harmonics),
        seasons=np.asarray(2 * (dates.month - 1) + (dates.day > 15), np.int64),
        history=history,
        cutoffs=RADAR_CUTOFFS if is_radar else OPTICAL_CUTOFFS,
        fewest_views=max(FEWEST_VIEWS, 2 * harmonics + 4),
        noise_floor=RADAR_FLOOR_DB if is_radar else max(OPTICAL_FLOOR * level, 1e-9),
    )
    if not past.size:
        return model

    anomalies = median_of_clear(model.fit(patches).values.reshape(patches.shape), axis=2)
    design = model.design.copy()
    design[:, WEATHER] = _weather(anomalies, history, model.noise_floor, is_radar)
    model = replace(model, design=design)

    noise = model.fit(patches).noise
    if np.isnan(noise).all():
        return model
    model = replace(model, typical_noise=float(np.nanmedian(noise)))

    scores = model.fit(patches).scores
    faint = runs.faint_scores(scores, history, FAINT, np.zeros(scores.shape[1], bool))
    pooled = _mean_of_clear(faint.reshape(patches.shape))
    pooled_noise = max(_deviation(pooled[:history]), 1 / PATCH)
    shared_variance = min((pooled_noise**2 - 1 / PATCH**2) / (1 - 1 / PATCH**2), 1.0)
    outliers = _outlier_rates(scores)
    pooled_outliers = OutlierRates(*map(max, outliers, _outlier_rates(pooled / pooled_noise)))
    return replace(model, outliers=outliers, pooled_outliers=pooled_outliers, shared_variance=shared_variance)


def has_seasons(model: BandModel) -> bool:
    """Tell whether the history was long enough for the curve to follow the year."""
    return model.design.shape[1] > WEATHER + 1


def _patches_with_history(sample: np.ndarray, history: int) -> np.ndarray:
    """Cut the sample into squares of the size that is pooled, and return some as (date, patch, pixel)."""
    dates, height, width = sample.shape
    down = height // PATCH
    across = width // PATCH
    squares = sample[:, : down * PATCH, : across * PATCH].reshape(dates, down, PATCH, across, PATCH)
    has_history = np.count_nonzero(~np.isnan(squares[:history]), axis=0) >= FEWEST_VIEWS
    pixels = has_history.sum(axis=(1, 3))
    rows, cols = np.nonzero((pixels > 0) & (2 * pixels > pixels.max()))
    step = max(math.ceil(len(rows) / np.clip(PATCH_VIEWS // dates, *PATCH_RANGE)), 1)
    chosen = squares[:, rows[::step], :, cols[::step], :]
    return contiguous(chosen.reshape(-1, dates, PATCH * PATCH).swapaxes(0, 1), np.float32)


def _harmonics(dates: pd.DatetimeIndex, past: np.ndarray) -> int:
    """Choose how many harmonics of the year the typical pixel's history can bear."""
    is_clear = ~np.isnan(past)
    seen = dates[is_clear.any(axis=(1, 2))]
    if len(seen) < 2 or seen[-1] - seen[0] < SEASONAL_SPAN:
        return 0
    views = np.count_nonzero(is_clear, axis=0)
    typical_views = int(np.median(views[views > 0]))
    if typical_views < 2 * FEWEST_VIEWS - 2:
        return 0
    return min(max(typical_views // VIEWS_PER_HARMONIC, 1), MOST_HARMONICS)


def _design(dates: pd.DatetimeIndex, harmonics: int) -> np.ndarray:
    """Make the regression's terms for each date, with no weather as yet."""
    angle = 2 * np.pi * np.asarray((dates - dates[0]) / YEAR)
    columns = [np.ones(len(dates)), np.zeros(len(dates))]
    for harmonic in range(1, harmonics + 1):
        columns += [np.cos(harmonic * angle), np.sin(harmonic * angle)]
    return np.column_stack(columns).astype(np.float32)


def _weather(anomalies: np.ndarray, history: int, floor: float, is_radar: bool) -> np.ndarray:
    """Find by how much unchanged ground is off its own curve on each date, from (date, patch) anomalies.

    Rain, drought and haze move a whole scene. The change may be most of the scene, so its median will not
    do: a first guess is the commonest anomaly near 0, and the answer is the median of the patches that have
    not changed by that guess.
    """
    is_seen = np.count_nonzero(~np.isnan(anomalies), axis=1) >= FEWEST_PATCHES
    weather = np.zeros(len(anomalies))
    if not is_seen[:history].any():
        return weather
    medians = median_of_clear(anomalies, axis=1)
    past = medians[:history][is_seen[:history]]
    limit = WEATHER_LIMIT * _deviation(past)
    # Wet days are rare and bright. One as bright as any in the history is still weather.
    upper_limit = max(limit, past.max()) if is_radar else limit
    patch_noise = max(_deviation((anomalies - medians[:, None])[:history]), floor / 2)
    if limit == 0:
        return weather

    for date in np.flatnonzero(is_seen):
        clear = anomalies[date][~np.isnan(anomalies[date])]
        weather[date] = _likeliest_shift(clear.astype(np.float64), patch_noise, limit)

    scores = contiguous((anomalies - weather[:, None]) / patch_noise, np.float32)
    changes = find_runs(scores, history, FEW_OUTLIERS, SHIFT)
    has_changed = (changes.status == CONFIRMED) & (np.arange(len(anomalies))[:, None] >= changes.first)
    stable = np.where(has_changed, np.nan, anomalies)
    enough_stable = np.count_nonzero(~np.isnan(stable), axis=1) >= FEWEST_PATCHES
    return np.clip(np.where(enough_stable, median_of_clear(stable, axis=1), weather), -limit, upper_limit)


def _likeliest_shift(anomalies: np.ndarray, bandwidth: float, limit: float) -> float:
    """Find the peak of the anomalies' density within the limit, favouring small shifts."""
    shifts = np.linspace(-limit, limit, 33)
    distances = (anomalies[:, None] - shifts) / max(bandwidth, limit / 16)
    density = np.exp(-0.5 * distances**2).mean(axis=0)
    prior = np.exp(-2 * (shifts / limit) ** 2)
    if density.max() < 1e-3:
        return float(np.clip(np.median(anomalies), -limit, limit))
    peak = shifts[np.argmax(density * prior)]
    for _ in range(3):  # climb to the density's own peak, which the prior only had to choose
        weights = np.exp(-0.5 * ((anomalies - peak) / (1.5 * bandwidth)) ** 2) + 1e-300
        peak = np.average(anomalies, weights=weights)
    return float(np.clip(peak, -limit, limit))


def _deviation(values: np.ndarray) -> float:
    """Estimate the standard deviation about 0, whatever outliers and gaps there are."""
    clear = values[~np.isnan(values)]
    return MAD_TO_DEVIATION * float(np.median(np.abs(clear))) if clear.size else 0.0


def _mean_of_clear(patches: np.ndarray) -> np.ndarray:
    """Average each (date, patch) that is at least half as full as the fullest."""
    count = np.count_nonzero(~np.isnan(patches), axis=2)
    return np.where(2 * count > count.max(), np.nansum(patches, axis=2) / np.maximum(count, 1), np.nan)


def _outlier_rates(scores: np.ndarray) -> OutlierRates:
    """Measure how often a lone view is far off, on all dates: a lasting change is never lone."""
    low, high, total = runs.count_lone_outliers(contiguous(scores, np.float32))
    return OutlierRates(*(min(max(count / max(total, 1), RAREST_OUTLIERS), 0.5) for count in (low, high)))
