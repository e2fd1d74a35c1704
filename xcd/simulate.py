"""Simulated pairs with a known answer."""

from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from xcd import limits
from xcd.engine.field import Field
from xcd.engine.graph import to_dask
from xcd.engine.window import Shape, Window, regular_chunks
from xcd.errors import as_list, check_choice, check_float, check_int
from xcd.raster.coordinates import GeoCoords
from xcd.raster.cube import FILL_CHECKED, Cube
from xcd.raster.grid import Grid, check_size
from xcd.raster.result import BINARY, class_attrs

TILE = 256
FIELD = 40
"""The mean side of a field, in pixels."""

COVERS = np.array(  # blue, green, red and near infrared reflectance, and radar power
    [
        [0.03, 0.06, 0.04, 0.42, 0.10],  # a crop
        [0.02, 0.04, 0.025, 0.27, 0.22],  # forest
        [0.11, 0.15, 0.19, 0.27, 0.04],  # bare soil
        [0.05, 0.09, 0.08, 0.34, 0.07],  # grass
        [0.05, 0.05, 0.03, 0.02, 0.008],  # water
        [0.19, 0.20, 0.21, 0.23, 0.80],  # buildings
    ]
)
WATER = 4
BUILDINGS = 5
BUILT_SHARE = 0.4
"""Of the fields that change, this share is built on, and the rest is flooded."""

OPTICAL_BANDS = ("blue", "green", "red", "nir")


class _Simulated(Field):
    """Fields of six kinds of cover, drawn tile by tile. The layers are each date's bands, then the true change."""

    def __init__(self, shape: Shape, sensor: str, change: float, looks: float, seed: int) -> None:
        self.bands = 1 if sensor == "sar" else len(OPTICAL_BANDS)
        self.sensor = sensor
        self.change = change
        self.looks = looks
        self.seed = seed
        super().__init__((sensor, change, looks, seed), shape, (2 * self.bands + 1,), np.float32, regular_chunks(shape))

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        out = np.empty(self.leading_shape + window.shape, np.float32)
        for tile in window.tiles(TILE):
            wanted = tile & window
            out[wanted.within(window)] = self._draw_tile(tile)[wanted.within(tile)]
        return out

    def _draw_tile(self, tile: Window) -> np.ndarray:
        field_ids, field_of_pixel = np.unique(_field_ids(tile), return_inverse=True)
        signatures, changed = self._draw_fields(field_ids)
        rng = np.random.default_rng([self.seed, tile.top, tile.left])
        if self.sensor == "sar":
            speckle = rng.standard_gamma(self.looks, (2, 1, TILE, TILE), np.float32) / self.looks
            image = signatures[:, -1:, field_of_pixel] * speckle
        else:
            image = _as_seen_from_orbit(signatures[:, :-1, field_of_pixel], rng)
        return np.concatenate([image.reshape(-1, TILE, TILE), changed[None, field_of_pixel]], dtype=np.float32)

    def _draw_fields(self, field_ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draw each field from its id alone. Returns (date, band, field) signatures, and which fields changed."""
        draws = np.array([np.random.default_rng([self.seed, key + 2**21]).random(4) for key in field_ids.tolist()])
        cover_draw, change_draw, kind_draw, brightness_draw = draws.T
        cover_before = (cover_draw * WATER).astype(int)
        changed = change_draw < self.change
        new_cover = np.where(kind_draw < BUILT_SHARE, BUILDINGS, WATER)
        covers = np.stack([cover_before, np.where(changed, new_cover, cover_before)])
        brightness = 0.8 + 0.4 * brightness_draw[:, None]
        return (COVERS[covers] * brightness).swapaxes(1, 2).astype(np.float32), changed


def _field_ids(tile: Window) -> np.ndarray:
    """Number the field of each pixel. Fields lie in wavy, slanted rows."""
    y = np.arange(tile.top, tile.bottom)[:, None] / FIELD
    x = np.arange(tile.left, tile.right) / FIELD
    row = np.floor(y + 0.25 * x + 0.2 * np.sin(1.1 * x) + 0.2 * np.sin(2.3 * y))
    col = np.floor(0.8 * x - 0.2 * y + 0.25 * np.sin(1.9 * x + row) + 0.37 * row)
    return (row * 2**20 + col + 2**19).astype(np.int64)


def _as_seen_from_orbit(reflectance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add the ground's texture, the sensor's noise, and another day's sun and haze; and round to whole numbers."""
    image = reflectance * (1 + 0.06 * rng.standard_normal((TILE, TILE), np.float32))
    image = 1e4 * (image + 0.006 * rng.standard_normal(image.shape, np.float32))
    image[1] = 1.1 * image[1] + 150
    return np.maximum(image.round(), 1)


def simulate_pair(
    size: Any = 512, sensor: str = "sar", *, change: float = 0.1, looks: float = 4, seed: int = 0
) -> tuple[xr.Dataset, xr.DataArray]:
    """Simulate a lazy, georeferenced pair of any size, and its true change map.

    Parameters
    ----------
    size
        Pixels a side, or (rows, columns). Pixels are 10 m.
    sensor
        ``"sar"`` for one band of speckled power, or ``"optical"`` for four bands of reflectance
        times 10,000, with another gain and offset on the second date.
    change
        The chance that a field is flooded or built on.
    looks
        Of the speckle.
    seed
        Seeds the fields and the noise.

    Returns
    -------
    xarray.Dataset, xarray.DataArray
        The pair, as from :func:`xcd.open_pair`; and the map, 1 where a field changed.

    Examples
    --------
    >>> pair, truth = xcd.simulate_pair((100, 120), "optical")
    >>> pair.image.shape, truth.shape
    ((2, 4, 100, 120), (100, 120))
    """
    sides = [check_int("size", side, 1, limits.SIDE) for side in as_list("size", size)]
    shape = (sides[0], sides[-1])
    check_size("The simulation", shape, 1)
    scene = _Simulated(
        shape,
        check_choice("sensor", sensor, ("sar", "optical")),
        check_float("change", change, 0, 1),
        check_float("looks", looks, 0, above=True),
        check_int("seed", seed, 0, limits.SEED),
    )
    geo = GeoCoords.on(Grid(shape, Affine(10, 0, 500_000, 0, -10, 4_200_000), CRS.from_epsg(32650)))
    names = ("VV",) if sensor == "sar" else OPTICAL_BANDS
    attrs = {FILL_CHECKED: 1, "units": "power"} if sensor == "sar" else {FILL_CHECKED: 1}
    times = xr.Variable("time", np.array(["before", "after"], object))
    pair = Cube(scene[:-1].reshape(2, scene.bands), names, geo, attrs, times).to_xarray("simulate")
    truth = to_dask(scene[-1].map(np.asarray, dtype=np.uint8), "truth")
    return pair, geo.dataset({"change": ((), truth, class_attrs(BINARY))}, {})["change"]
