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

_COVERS = np.array(  # blue, green, red and near infrared reflectance, and radar power
    [
        [0.03, 0.06, 0.04, 0.42, 0.10],
        [0.02, 0.04, 0.025, 0.27, 0.22],
        [0.11, 0.15, 0.19, 0.27, 0.04],
        [0.05, 0.09, 0.08, 0.34, 0.07],
        [0.05, 0.05, 0.03, 0.02, 0.008],
        [0.19, 0.20, 0.21, 0.23, 0.80],
    ]
)


class _Simulated(Field):
    """Fields of six kinds of cover, some of which are flooded or built on, drawn tile by tile."""

    def __init__(self, shape: Shape, sensor: str, change: float, looks: float, seed: int) -> None:
        self.bands = 1 if sensor == "sar" else 4
        super().__init__((sensor, change, looks, seed), shape, (2 * self.bands + 1,), np.float32, regular_chunks(shape))
        self.change, self.looks, self.seed = change, looks, seed

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        out = np.empty(self.leading_shape + window.shape, np.float32)
        for tile in window.tiles(TILE):
            out[(tile & window).within(window)] = self._tile(tile)[(tile & window).within(tile)]
        return out

    def _tile(self, tile: Window) -> np.ndarray:
        y, x = np.arange(tile.top, tile.bottom)[:, None] / FIELD, np.arange(tile.left, tile.right) / FIELD
        row = np.floor(y + 0.25 * x + 0.2 * np.sin(1.1 * x) + 0.2 * np.sin(2.3 * y))
        col = np.floor(0.8 * x - 0.2 * y + 0.25 * np.sin(1.9 * x + row) + 0.37 * row)
        keys, which = np.unique((row * 2**20 + col + 2**19).astype(np.int64), return_inverse=True)
        draws = np.array([np.random.default_rng([self.seed, key + 2**21]).random(4) for key in keys.tolist()])
        first, changed = (draws[:, 0] * 4).astype(int), draws[:, 1] < self.change
        covers = np.stack([first, np.where(changed, 4 + (draws[:, 2] < 0.4), first)])
        truth = (_COVERS[covers] * (0.8 + 0.4 * draws[:, 3:])).swapaxes(1, 2).astype(np.float32)
        rng = np.random.default_rng([self.seed, tile.top, tile.left])
        if self.bands == 1:
            speckle = rng.standard_gamma(self.looks, (2, 1, TILE, TILE), np.float32) / self.looks
            image = truth[:, 4:, which] * speckle
        else:
            image = truth[:, :4, which] * (1 + 0.06 * rng.standard_normal((TILE, TILE), np.float32))
            image = 1e4 * (image + 0.006 * rng.standard_normal(image.shape, np.float32))
            image[1] = 1.1 * image[1] + 150  # another day's sun and haze
            image = np.maximum(image.round(), 1)
        return np.concatenate([image.reshape(-1, TILE, TILE), changed[None, which]], dtype=np.float32)


def simulate_pair(
    size: Any = 512, sensor: str = "sar", *, change: float = 0.1, looks: float = 4, seed: int = 0
) -> tuple[xr.Dataset, xr.DataArray]:
    """A lazy, georeferenced pair of any size, and its true change map.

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
    """
    sides = [check_int("size", side, 1, limits.SIDE) for side in as_list("size", size)]
    shape, sar = (sides[0], sides[-1]), check_choice("sensor", sensor, ("sar", "optical")) == "sar"
    check_size("The simulation", shape, 1)
    settings = check_float("change", change, 0, 1), check_float("looks", looks, 0, above=True)
    scene = _Simulated(shape, sensor, *settings, check_int("seed", seed, 0, limits.SEED))
    frame = GeoCoords.on(Grid(shape, Affine(10, 0, 500_000, 0, -10, 4_200_000), CRS.from_epsg(32650)))
    attrs = {FILL_CHECKED: 1, **({"units": "power"} if sar else {})}
    times = xr.Variable("time", np.array(["before", "after"], object))
    names = ("VV",) if sar else ("blue", "green", "red", "nir")
    pair = Cube(scene[:-1].reshape(2, scene.bands), names, frame, attrs, times).to_xarray("simulate")
    truth = to_dask(scene[-1].map(np.asarray, dtype=np.uint8), "truth")
    return pair, frame.dataset({"change": ((), truth, class_attrs(BINARY))}, {})["change"]
