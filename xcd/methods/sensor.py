"""Tell SAR from optical images."""

import numpy as np

from xcd.compare.ratio import declared_units
from xcd.engine.window import ceil_div
from xcd.errors import note
from xcd.io.units import infer_units, small_cells
from xcd.products.bands import POLARISATIONS, common_names
from xcd.raster.cube import Cube

SPECKLED = 0.08
"""The variation that speckle leaves even in the smoothest quarter of an image of many looks."""

SHARED_DETAIL = 0.2
"""Above this correlation, the finest detail is the ground's own."""

MEDIAN_DB = (-40.0, -2.0)
RANGE_DB = (-70.0, 30.0)
"""Where backscatter has its median, and all but its extremes. No reflectance or index looks like that."""

DB_PER_NEPER = 8.686


def sensor_of(pair: Cube) -> tuple[str, str]:
    """Decide between ``"sar"`` and ``"optical"``, and give the reason."""
    units = declared_units(pair)
    if units:
        return "sar", f"the units are {units}"
    names = [name for name in common_names(pair) if name]
    polarisations = [name for name in names if name in POLARISATIONS]
    if polarisations and polarisations == names:
        return "sar", "the bands are named as polarisations"
    if not names and len(pair.bands) <= len(POLARISATIONS) and _looks_like_decibels(pair.sample.pixels):
        return "sar", "the values are those of backscatter in dB"
    if len(pair.bands) > 2:
        return "optical", f"there are {len(pair.bands)} bands"
    if names and not polarisations:
        return "optical", f"there is a band named {names[0]}"

    windows = pair.sample.values
    variation = min(_speckle([window[date] for window in windows]) for date in (0, 1))
    if variation < SPECKLED:
        return "optical", "smooth ground shows no speckle"
    if _shared_detail(windows) > SHARED_DETAIL:
        return "optical", "the finest detail is alike in both dates, as speckle is not"
    return "sar", f"even smooth ground varies by {variation:.0%}, anew in each date, as speckle does"


def is_radar(pair: Cube) -> bool:
    """Tell whether a pair is SAR, without a note."""
    sensor, _ = sensor_of(pair)
    return sensor == "sar"


def method_for(pair: Cube) -> str:
    """Choose the default method, ``"sar"`` or ``"optical"``, with a note of why."""
    method, reason = sensor_of(pair)
    note(f"Method {method!r}: {reason}.")
    return method


def _looks_like_decibels(pixels: np.ndarray) -> bool:
    """Judge each date and band of (date, band, pixel) values by their level alone, so that filtered radar passes."""
    every_nth = ceil_div(pixels.shape[-1], 20_000)
    low, median, high = np.quantile(pixels[..., ::every_nth], [0.01, 0.5, 0.99], axis=-1)
    return bool(np.all((median > MEDIAN_DB[0]) & (median < MEDIAN_DB[1]) & (low > RANGE_DB[0]) & (high < RANGE_DB[1])))


def _speckle(windows: list[np.ndarray]) -> float:
    """Measure the relative variation of one date's smoothest ground."""
    cells = np.concatenate([small_cells(window) for window in windows]).astype(np.float64)
    cells = cells[cells.std(axis=1) > 0]
    if len(cells) < 16:
        return 0.0
    mean = cells.mean(axis=1)
    spread = cells.std(axis=1)
    if infer_units(windows) != "dB":
        return float(np.quantile(spread / np.maximum(np.abs(mean), 1e-30), 0.25))
    could_be_decibels = np.median(spread) < 10 and np.abs(mean).max() < 150
    return float(np.quantile(spread, 0.25)) / DB_PER_NEPER if could_be_decibels else 0.0


def _shared_detail(windows: list[np.ndarray]) -> float:
    """Correlate the dates' finest detail. Speckle is drawn anew each time."""
    slopes = [np.sign(np.diff(window)).reshape(2, -1) for window in windows]
    before, after = np.concatenate(slopes, axis=1)
    return float(np.nanmean(before * after))
