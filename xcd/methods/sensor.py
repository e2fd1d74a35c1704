"""Tell SAR from optical images."""

import numpy as np

from xcd.errors import note
from xcd.io.naming import band_key
from xcd.io.units import infer_units, known_units, small_cells
from xcd.raster.cube import Cube

SPECKLED = 0.08
"""The variation that speckle leaves even in the smoothest quarter of an image of many looks."""


def _speckle(windows: list[np.ndarray]) -> float:
    """The relative variation of one date's smoothest ground, if it grows with brightness as speckle does."""
    found = np.concatenate([small_cells(window) for window in windows]).astype(np.float64)
    mean, spread = found.mean(axis=1), found.std(axis=1)
    mean, spread = mean[varied := spread > 0], spread[varied]
    if len(mean) < 16:
        return 0.0
    if infer_units(windows) == "dB":
        return float(np.quantile(spread, 0.25)) / 8.686 if np.median(spread) < 10 and np.abs(mean).max() < 150 else 0.0
    return float(np.quantile(spread / np.maximum(np.abs(mean), 1e-30), 0.25))


def _shared_detail(windows: list[np.ndarray]) -> float:
    """The correlation between the dates of the finest detail. Speckle is drawn anew each time."""
    steps = np.concatenate([np.sign(np.diff(window)).reshape(2, -1) for window in windows], axis=1)
    return float(np.nanmean(steps[0] * steps[1]))


def _evidence(pair: Cube) -> tuple[str, str]:
    if units := known_units(pair.attrs.get("units")):
        return "sar", f"the units are {units}"
    if set(map(band_key, pair.names)) <= {"vv", "vh", "hh", "hv"}:
        return "sar", "the bands are named as polarisations"
    if len(pair.bands) > 2:
        return "optical", f"there are {len(pair.bands)} bands"
    seen = list(pair.sample.values)
    variation = min(_speckle([window[date] for window in seen]) for date in (0, 1))
    if variation < SPECKLED:
        return "optical", "smooth ground shows no speckle"
    if _shared_detail(seen) > 0.2:
        return "optical", "the finest detail is alike in both dates, as speckle is not"
    return "sar", f"even smooth ground varies by {variation:.0%}, anew in each date, as speckle does"


def method_for(pair: Cube) -> str:
    """``"sar"`` or ``"optical"``, with a note of why."""
    method, reason = _evidence(pair)
    note(f"Method {method!r}: {reason}.")
    return method
