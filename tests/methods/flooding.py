"""Simulated floods with a known answer: fields on a terrain whose lowest ground holds a lake, and then a flood."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from tests.helpers import image

FIELD_SIDE = 28
OPTICAL_BANDS = ["green", "nir", "swir16"]
COVERS = np.array([[0.06, 0.42, 0.18], [0.04, 0.27, 0.12], [0.15, 0.27, 0.34], [0.09, 0.33, 0.27]])
"""Crops, forest, bare soil and grass."""
MUDDY_WATER = np.array([0.08, 0.05, 0.02])
CLEAR_WATER = np.array([0.04, 0.02, 0.01])


class Terrain(NamedTuple):
    fields: np.ndarray
    """Each pixel's field."""
    lake: np.ndarray
    flood: np.ndarray


def terrain(flooded, lake=0.0, side=256, seed=0):
    """Lay out the ground, with these shares of it flooded and under a lake."""
    rng = np.random.default_rng([seed, 1])
    centres = side * rng.random((max(side // FIELD_SIDE, 2) ** 2, 2))
    fields = KDTree(centres).query(np.indices((side, side)).reshape(2, -1).T)[1].reshape(side, side)
    height = ndimage.gaussian_filter(rng.normal(size=(side, side)), side / 12)
    rank = height.ravel().argsort().argsort().reshape(side, side) / height.size
    return Terrain(fields, rank < lake, (rank >= lake) & (rank < lake + flooded))


def speckled(decibels, looks=4.4, seed=0):
    """Give (date, y, x) backscatter its speckle, as a pair in dB."""
    speckle = np.random.default_rng([seed, 2]).gamma(looks, 1 / looks, np.shape(decibels))
    values = np.float32(decibels + 10 * np.log10(speckle))
    return image(values[:, None]).assign_coords(band=["VV"])


def radar(ground, looks=4.4, lake_db=(-23, -23), seed=0):
    """Make a calibrated pair in dB. Fields lie from -14 to -6 dB, and each changes a little."""
    rng = np.random.default_rng([seed, 3])
    count = ground.fields.max() + 1
    before = rng.uniform(-14, -6, count)
    after = before + rng.normal(0.5, 0.5, count)
    before = np.where(ground.lake, lake_db[0], before[ground.fields])
    after = np.select([ground.lake, ground.flood], [lake_db[1], -21], after[ground.fields])
    return speckled(np.stack([before, after]), looks, seed)


def optical(ground, seed=0):
    """Make a pair in reflectance."""
    rng = np.random.default_rng([seed, 4])
    count = ground.fields.max() + 1
    before = COVERS[rng.integers(len(COVERS), size=count)] * rng.uniform(0.8, 1.2, (count, 1))
    after = before * rng.normal(1, 0.05, before.shape)
    dates = np.stack([before[ground.fields], after[ground.fields]])
    dates[:, ground.lake] = CLEAR_WATER
    dates[1, ground.flood] = MUDDY_WATER
    dates = dates * rng.normal(1, 0.05, (*ground.fields.shape, 1)) + rng.normal(0, 0.004, dates.shape)
    return image(np.float32(np.moveaxis(dates, -1, 1))).assign_coords(band=OPTICAL_BANDS)


def stretched(pair, clipped=0.02, each_band=False):
    """Stretch each date on its own to 8 bits, with this share clipped at either end."""
    axes = (2, 3) if each_band else (1, 2, 3)
    low, high = np.nanquantile(pair.values, [clipped, 1 - clipped], axis=axes, keepdims=True)
    return pair.copy(data=np.float32(np.clip(255 * (pair.values - low) / (high - low), 0, 255).round()))
