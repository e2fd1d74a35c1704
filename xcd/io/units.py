"""SAR units: amplitude, power or decibels."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xcd.engine.field import Field, per_date
from xcd.errors import InputError, check_choice, warn
from xcd.raster.cube import Cube

UNITS = ("amplitude", "power", "dB")
_SPELLINGS = {"amplitude": "amplitude", "power": "power", "intensity": "power", "db": "dB", "decibel": "dB"}

MOSTLY_NEGATIVE = 0.25
"""Noise removal leaves some negative power, but never this share of the pixels."""

FEWEST_CELLS = 16

SPECKLED = 0.15
"""Linear values that vary by less, relative to their mean, were filtered too much for their shape to tell."""


def known_units(text: Any) -> str | None:
    """Return the SAR units that a tag or attribute names, if it names any."""
    return _SPELLINGS.get(str(text).lower().removesuffix("s"))


def stated_units(text: Any) -> str:
    """Return the SAR units that the user names, or refuse."""
    return known_units(text) or check_choice("units", text, UNITS)


@per_date
def from_decibels(values: np.ndarray) -> np.ndarray:
    """Convert decibels to power, within what float32 holds."""
    return np.power(10.0, np.clip(values.astype(np.float64), -370, 380) / 10)


def to_power(field: Field, units: str) -> Field:
    """Convert a field from the given units to power."""
    if units == "dB":
        return field.map(from_decibels)
    return field.map(np.square) if units == "amplitude" else field


class Inference(NamedTuple):
    """The units that some values look like."""

    units: str
    is_clear: bool
    """Whether they show it well enough to overrule what was said of them."""


def infer_units(windows: list[np.ndarray]) -> str:
    """Guess the units of one date from some (band, y, x) windows of it.

    Speckle multiplies, so in linear units it has a long bright tail, twice as skewed in power as
    in amplitude. In decibels it has a long dark tail and a spread of a few units at any gain.
    """
    return _inference(windows).units


def _valid_values(windows: list[np.ndarray]) -> np.ndarray:
    values = np.concatenate([window.ravel() for window in windows])
    return values[~np.isnan(values)]


def _inference(windows: list[np.ndarray]) -> Inference:
    values = _valid_values(windows)
    if not len(values):
        return Inference("amplitude", False)
    if np.mean(values < 0) > MOSTLY_NEGATIVE:
        return Inference("dB", True)

    cells = np.concatenate([small_cells(window) for window in windows])
    cells = cells[np.isfinite(cells).all(axis=1)].astype(np.float64)
    cells = cells[cells.std(axis=1) > 0]
    if len(cells) < FEWEST_CELLS:
        return Inference("amplitude", False)
    mean = cells.mean(axis=1)
    spread = cells.std(axis=1)
    standardised = (cells - mean[:, None]) / spread[:, None]
    skew = np.median(np.mean(np.square(standardised) * standardised, axis=1))
    variation = np.median(spread / np.maximum(np.abs(mean), 1e-30))

    if skew < -0.1 and 0.5 < np.median(spread) < 7 and values.max() < 150:
        return Inference("dB", True)
    if np.array_equal(values, np.round(values)):
        return Inference("amplitude", False)
    return Inference("power" if skew > 1.1 * variation else "amplitude", bool(variation > SPECKLED))


def small_cells(window: np.ndarray, side: int = 6) -> np.ndarray:
    """Cut a (band, y, x) window into small squares, and return one a row."""
    bands, height, width = window.shape
    rows = height // side
    cols = width // side
    cells = window[:, : rows * side, : cols * side].reshape(bands, rows, side, cols, side)
    return cells.swapaxes(2, 3).reshape(-1, side * side)


def with_checked_units(cube: Cube) -> Cube:
    """Hold the units that a cube's attributes name against its sample windows.

    Units from before the user's own arithmetic hold unless the values clearly show others. Units that the user or
    a file states always hold, with a warning if decibels and linear values seem to be confused.
    """
    doubted = known_units(cube.doubted.get("units"))
    units = doubted or known_units(cube.attrs.get("units"))
    if units is None:
        return cube
    try:
        windows = cube.sample.values
    except InputError:  # a tile of a mosaic may hold no data at all
        windows = [np.full((cube.dates, 1, 1, 1), np.nan)]
    inferences = [_inference([window[date] for window in windows]) for date in {0, cube.dates - 1}]
    shown = inferences[0].units
    is_clear = all(inference == (shown, True) for inference in inferences)
    if doubted is None:
        if is_clear and (shown == "dB") != (units == "dB"):
            warn(
                f"The units are said to be {units}, but the values look like {shown}: if they are, say so with "
                f"units={shown!r} (--units {shown}), or in the image's attribute."
            )
        return cube

    if doubted == "dB" and not is_clear and _is_linear_backscatter(windows):
        shown = "power"
        is_clear = True
    if is_clear and shown != doubted:
        warn(
            f"The values were computed from {doubted} and now look like {shown}, which they are taken to be: "
            "state their units in the image's attribute, or with units= of xcd.open_pair."
        )
        units = shown
    others = {name: value for name, value in cube.doubted.items() if name != "units"}
    return replace(cube, attrs={**cube.attrs, "units": units}, doubted=others)


def _is_linear_backscatter(windows: list[np.ndarray]) -> bool:
    """Whether values lie between 0 and about 1, as no scene in decibels does."""
    pixels = _valid_values(windows)
    return bool(pixels.size and pixels.min() >= 0 and np.median(pixels) < 1)
