"""SAR units: amplitude, power or decibels."""

from typing import Any

import numpy as np

from xcd.engine.field import Field
from xcd.errors import check_choice

UNITS = ("amplitude", "power", "dB")
_SPELLINGS = {"amplitude": "amplitude", "power": "power", "intensity": "power", "db": "dB", "decibel": "dB"}


def known_units(text: Any) -> str | None:
    """The SAR units that a tag or attribute names, if it names any."""
    return _SPELLINGS.get(str(text).lower().removesuffix("s"))


def stated_units(text: Any) -> str:
    return known_units(text) or check_choice("units", text, UNITS)


def from_decibels(values: np.ndarray) -> np.ndarray:
    return np.power(10.0, np.clip(values.astype(np.float64), -370, 380) / 10)


def to_power(field: Field, units: str) -> Field:
    return field.map(from_decibels) if units == "dB" else field.map(np.square) if units == "amplitude" else field


def infer_units(windows: list[np.ndarray]) -> str:
    """Guess the units of one date from some (band, y, x) windows of it.

    Speckle multiplies, so in linear units it has a long bright tail, twice as skewed in power as
    in amplitude. In decibels it has a long dark tail and a spread of a few units at any gain.
    """
    values = np.concatenate([window.ravel() for window in windows])
    values = values[~np.isnan(values)]
    if not len(values):
        return "amplitude"
    if np.mean(values < 0) > 0.25:  # noise removal leaves some negative power, but never this much
        return "dB"
    squares = np.concatenate([small_cells(window) for window in windows])
    squares = squares[np.isfinite(squares).all(axis=1)].astype(np.float64)
    squares = squares[squares.std(axis=1) > 0]
    if len(squares) < 16:
        return "amplitude"
    mean, spread = squares.mean(axis=1), squares.std(axis=1)
    standard = (squares - mean[:, None]) / spread[:, None]
    skew = np.median(np.mean(np.square(standard) * standard, axis=1))
    if skew < -0.1 and 0.5 < np.median(spread) < 7 and values.max() < 150:
        return "dB"
    if np.array_equal(values, np.round(values)):
        return "amplitude"
    return "power" if skew > 1.1 * np.median(spread / np.maximum(np.abs(mean), 1e-30)) else "amplitude"


def small_cells(window: np.ndarray, side: int = 6) -> np.ndarray:
    """The window cut into small squares, one a row."""
    bands, rows, cols = window.shape[0], window.shape[1] // side, window.shape[2] // side
    cut = window[:, : rows * side, : cols * side].reshape(bands, rows, side, cols, side)
    return cut.swapaxes(2, 3).reshape(-1, side * side)
