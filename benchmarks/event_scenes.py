"""Simulated burns and clearings, among the things that are mistaken for them.

A landscape is a patchwork of covers, each with its own spectrum, its own season, and the light of its slope.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage, spatial

import xcd  # noqa: F401  (registers .cd)

BANDS = ("green", "red", "nir", "swir16", "swir22")
SPECTRA = {
    "conifers": (0.04, 0.025, 0.23, 0.11, 0.05),
    "broadleaves": (0.055, 0.03, 0.33, 0.16, 0.07),
    "grass": (0.08, 0.07, 0.32, 0.22, 0.12),
    "dry grass": (0.12, 0.16, 0.28, 0.35, 0.22),
    "crop": (0.07, 0.04, 0.48, 0.19, 0.09),
    "stubble": (0.14, 0.18, 0.31, 0.37, 0.25),
    "soil": (0.11, 0.15, 0.24, 0.31, 0.25),
    "water": (0.04, 0.03, 0.015, 0.008, 0.005),
    "mud": (0.09, 0.11, 0.16, 0.19, 0.15),
    "char": (0.045, 0.055, 0.10, 0.18, 0.19),
    "slash": (0.08, 0.11, 0.23, 0.29, 0.19),
}
BACKSCATTER_DB = {
    **{"conifers": -8.0, "broadleaves": -7.0, "grass": -12.0, "dry grass": -14.0, "crop": -11.0},
    **{"stubble": -14.0, "soil": -13.0, "water": -22.0, "mud": -12.0},
}
HISTORIES = (  # the cover before and after, and its share of the land
    ("conifers", "conifers", 0.25),
    ("broadleaves", "broadleaves", 0.3),
    ("grass", "dry grass", 0.15),
    ("crop", "crop", 0.05),
    ("crop", "stubble", 0.08),
    ("soil", "soil", 0.05),
    ("water", "water", 0.04),
    ("water", "mud", 0.04),
    ("broadleaves", "water", 0.04),
)
HARVESTED = 4
FIELD = 24
"""The side of a field, in pixels."""

ENCODINGS = {
    "reflectance": lambda reflectance: reflectance,
    "times 10,000": lambda reflectance: np.round(1e4 * reflectance),
    "plus 1000": lambda reflectance: np.round(1e4 * reflectance + 1000),
    "Level 2": lambda reflectance: np.round((reflectance + 0.2) / 2.75e-5),
    "Level 1": lambda reflectance: np.round((0.7 * (reflectance + _HAZE) + 0.1) / 2e-5),
    "8 bits": lambda reflectance: np.clip(np.round(330 * (reflectance + _HAZE) + 5), 1, 255),
}
_HAZE = np.array([0.04, 0.025, 0.01, 0.002, 0.001])[:, None, None]


class Scene(NamedTuple):
    pair: xr.DataArray
    truth: np.ndarray


def _smooth_noise(rng: np.random.Generator, side: int, sigma: float) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal((side, side)), sigma)
    return (noise - noise.mean()) / noise.std()


def _landscape(
    rng: np.random.Generator, side: int, share: float, harvests: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw each pixel's field, its history, and its depth in the event: 0 outside, and up to 1. Events are in woods."""
    centres = rng.uniform(0, side, (max((side // FIELD) ** 2, 9), 2))
    _, fields = spatial.KDTree(centres).query(np.indices((side, side)).reshape(2, -1).T)
    fields = fields.reshape(side, side)
    history = rng.choice(len(HISTORIES), len(centres), p=[row[2] for row in HISTORIES])[fields]
    if not harvests:
        history[history == HARVESTED] = HARVESTED - 1

    rows, cols = np.indices((side, side)) / side
    distance = np.hypot(rows - 0.45, cols - 0.55) * (1 + 0.15 * _smooth_noise(rng, side, side / 25))
    depth = np.maximum(1 - distance / np.quantile(distance, share), 0) if share else np.zeros((side, side))
    return fields, np.where(depth > 0, fields % 2, history), depth


def _as_pair(values: np.ndarray, bands: tuple[str, ...]) -> xr.DataArray:
    return xr.DataArray(values.astype(np.float32), {"band": list(bands)}, ("time", "band", "y", "x"))


def kappa(result: xr.Dataset, truth: np.ndarray) -> float:
    """Score a result's map where it has data."""
    return float(result.cd.score(np.uint8(truth)).kappa)


def percent_flagged(result: xr.Dataset) -> float:
    """Give the share of a result's valid pixels that changed."""
    change = result["change"].values
    return 100 * float(np.mean(change[change != 255]))


def optical_scene(
    event: str, share: float, encoding: str = "reflectance", side: int = 400, seed: int = 0, harvests: bool = True
) -> Scene:
    """Simulate a ``"burn"`` or a ``"clearing"`` over a share of the scene. A burn is light at its edge."""
    rng = np.random.default_rng(seed)
    fields, history, depth = _landscape(rng, side, share, harvests)
    before, after = (np.array([SPECTRA[row[date]] for row in HISTORIES]).T[:, history] for date in (0, 1))
    after = after * np.array([1.05, 1.15, 0.96, 1.05, 1.1])[:, None, None]  # everything is a little drier

    if event == "burn":
        replaced = np.clip(0.3 + 1.3 * depth + 0.08 * _smooth_noise(rng, side, 3), 0.2, 1)
    else:
        replaced = np.clip(0.85 + 0.1 * _smooth_noise(rng, side, 3), 0.5, 1)
    replaced *= depth > 0
    after += replaced * (np.array(SPECTRA["char" if event == "burn" else "slash"])[:, None, None] - after)

    of_field = rng.normal(1, 0.05, (len(BANDS), fields.max() + 1))[:, fields]
    light = 1 + 0.08 * _smooth_noise(rng, side, 8)
    reflectance = np.stack([before, after]) * of_field * light
    reflectance = ndimage.gaussian_filter(reflectance, (0, 0, 0.45, 0.45))  # the sensor's own blur
    reflectance = reflectance * rng.normal(1, 0.02, reflectance.shape) + rng.normal(0, 0.003, reflectance.shape)
    return Scene(_as_pair(ENCODINGS[encoding](reflectance), BANDS), depth > 0)


def radar_scene(
    share: float, loss_db: float = 3.0, looks: float = 4.4, side: int = 400, seed: int = 0, harvests: bool = True
) -> Scene:
    """Simulate a clearing in VV power. The second date is drier, and so 0.8 dB darker."""
    rng = np.random.default_rng(seed)
    fields, history, depth = _landscape(rng, side, share, harvests)
    decibels = np.array([[BACKSCATTER_DB[row[date]] for row in HISTORIES] for date in (0, 1)])[:, history]
    decibels += rng.normal(0, 0.4, fields.max() + 1)[fields]
    decibels[1] -= 0.8 + loss_db * (depth > 0)
    power = 10 ** (decibels / 10) * rng.gamma(looks, 1 / looks, decibels.shape)
    return Scene(_as_pair(power[:, None], ("VV",)), depth > 0)
