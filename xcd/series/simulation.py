"""A small simulated series with a known answer, for examples, tests and benchmarks."""

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine
from rasterio.crs import CRS
from scipy import ndimage

from xcd.raster.classes import BINARY, class_attrs
from xcd.raster.coordinates import GeoCoords
from xcd.raster.grid import Grid

PARCEL = 10
"""The side of the squares that are cleared, in pixels. Those that share their seasons are twice as large."""

CLOUD_SIZE = 12
LOOKS = 4.4
VIEWS_AFTER_LAST_CHANGE = 8


def simulate_series(
    size: int = 64,
    sensor: str = "optical",
    *,
    dates: int = 91,
    change: float = 0.15,
    drop: float | None = None,
    gaps: float = 0.2,
    clouds: float = 0.1,
    seed: int = 0,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Simulate vegetation every 12 days from 2021, of which some is cleared in the last third of the dates.

    Parameters
    ----------
    sensor
        ``"optical"`` for NDVI, or ``"sar"`` for speckled VV power with wet days.
    change
        The chance that a parcel is cleared.
    drop
        By how much: by default 0.3 of NDVI, or 4 dB.
    gaps, clouds
        The share of the views that is missing, and of the optical ones that is cloud and not masked.

    Returns
    -------
    series, truth
        Both in memory. The truth has ``change``, ``date``, and ``clear``, which marks the views of the ground.
    """
    rng = np.random.default_rng(seed)
    times = pd.date_range("2021-01-01", periods=dates, freq="12D")
    number = np.arange(dates)[:, None, None]

    def parcels(side: int, low: float = 0, high: float = 1) -> np.ndarray:
        draws = rng.uniform(low, high, (size // side + 1,) * 2).astype(np.float32)
        return draws.repeat(side, axis=0).repeat(side, axis=1)[:size, :size]

    def blobs(share: float) -> np.ndarray:
        coarse = rng.standard_normal((dates, size // CLOUD_SIZE + 2, size // CLOUD_SIZE + 2), np.float32)
        zoom = np.eye(coarse.shape[1], dtype=np.float32)
        zoom = ndimage.zoom(zoom, (CLOUD_SIZE, 1), order=1)[:size]
        smooth = zoom @ coarse @ zoom.T
        return smooth > np.quantile(smooth[:, ::4, ::4], 1 - share) if share else np.zeros(smooth.shape, bool)

    is_cleared = parcels(PARCEL) < change
    first_cleared = parcels(PARCEL, dates * 2 // 3 + 1, dates - VIEWS_AFTER_LAST_CHANGE).astype(int)
    is_bare = is_cleared & (number >= first_cleared)
    angle = (2 * np.pi * 12 / 365.25 * number).astype(np.float32)
    season = parcels(2 * PARCEL, 0.2, 1) * np.sin(angle + parcels(2 * PARCEL, 0, 2))
    weather = rng.standard_normal((dates, 1, 1), np.float32)
    is_missing = blobs(gaps)

    if sensor == "sar":
        is_wet = rng.random((dates, 1, 1)) < 0.05
        decibels = -9 + 1.5 * season + 0.5 * weather + np.float32(3) * is_wet - np.float32(drop or 4) * is_bare
        values = 10 ** (decibels / 10) * rng.standard_gamma(LOOKS, season.shape, np.float32) / LOOKS
        is_cloud = np.zeros(season.shape, bool)
    else:
        values = 0.65 + 0.2 * season + 0.02 * weather - np.float32(drop or 0.3) * is_bare
        values += 0.03 * rng.standard_normal(season.shape, np.float32)
        is_cloud = blobs(clouds)
        values[is_cloud] = rng.uniform(0, 0.3, np.count_nonzero(is_cloud))
    values[is_missing] = np.nan

    geo = GeoCoords.on(Grid((size, size), Affine(10, 0, 500_000, 0, -10, 4_200_000), CRS.from_epsg(32650)))
    image = (("time", "band"), values[:, None], {"units": "power"} if sensor == "sar" else {})
    series = geo.dataset({"image": image}, {}, {"time": times, "band": ["VV" if sensor == "sar" else "ndvi"]})
    truth = {
        "change": ((), is_cleared.astype(np.uint8), class_attrs(BINARY)),
        "date": ((), np.where(is_cleared, times.values[first_cleared], np.datetime64("NaT")).astype("M8[ns]"), {}),
        "clear": (("time",), ~is_missing & ~is_cloud, {}),
    }
    return series, geo.dataset(truth, {}, {"time": times})


def dated_within_one_view(result: xr.Dataset, truth: xr.Dataset) -> float:
    """Return the share of the true changes that a result dates to within one clear view."""
    changed = truth["change"].values == 1
    times = truth["time"].values[:, None]
    clear = truth["clear"].values[:, changed]
    found = result["date"].values[changed]
    views_before_found = np.count_nonzero(clear & (times < found), axis=0)
    views_before_true = np.count_nonzero(clear & (times < truth["date"].values[changed]), axis=0)
    return float(np.mean(~np.isnat(found) & (np.abs(views_before_found - views_before_true) <= 1)))
