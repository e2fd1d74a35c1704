"""How the last joins of the connected operators grow with the scene's side, on the worst inputs that we know.

``XCD_SIDES`` sets the sides, as in ``XCD_SIDES=2048,4096``. ``XCD_CASES`` keeps the cases whose names hold a word.
"""

import contextlib
import math
import os
import tracemalloc
from collections.abc import Callable
from typing import Any
from unittest import mock

import dask
import dask.array as da
import numpy as np
import xarray as xr

import xcd
from benchmarks.common import heading, row
from xcd.stitch import reduction

SIDES = [int(side) for side in os.environ.get("XCD_SIDES", "1024,2048").split(",")]

Pattern = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Gives the values at some rows and columns."""


def noise(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Nearly every pixel has a value of its own."""
    return np.random.default_rng([y.min(), x.min()]).random(y.shape)


def flat(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """One component covers the scene."""
    return np.ones(y.shape)


def ramp(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each pixel is most like the one before it, so that all wait for the first."""
    return (y**2 + x**2) / 1000


def chessboard(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each pixel is a component."""
    return 1 + (y + x) % 2


def net(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """One component of thin lines covers the scene, with a value for each pixel. No disc fits in it."""
    return np.where((y % 2 == 0) | (x % 2 == 0), 1 + noise(y, x), 0)


def combs(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Separate lines run down the scene, each through 256 grey levels on both sides of each seam."""
    return np.where(x % 2 == 0, np.abs(y % 512 - 255.5) + 1, 0)


def image_of(pattern: Pattern, side: int) -> xr.DataArray:
    y, x = da.indices((side, side), chunks=1024)
    return xr.DataArray(da.map_blocks(pattern, y, x, dtype=np.float64).astype(np.float32), dims=("y", "x"))


def class_map(image: xr.DataArray) -> xr.DataArray:
    return image.astype(np.uint8).assign_attrs(flag_values=[0, 1, 2], flag_meanings="unchanged one two")


def own_objects(image: xr.DataArray) -> xr.DataArray:
    segmented = xr.Dataset({"image": image, "segments": image.astype(np.uint32)})
    return segmented.cd.object_features(value_range=(0, 2)).image


CASES: dict[str, tuple[Pattern, Callable[[Any], Any]]] = {
    "sieve, one component": (flat, lambda image: class_map(image).cd.sieve(9)),
    "sieve, a component a pixel": (chessboard, lambda image: class_map(image).cd.sieve(9)),
    "object features, one object": (flat, own_objects),
    "object features, an object a pixel": (chessboard, own_objects),
    "segment, flat": (flat, lambda image: image.cd.segment(1000).segments),
    "segment, noise": (noise, lambda image: image.cd.segment(1).segments),
    "segment, ramp": (ramp, lambda image: image.cd.segment(1000).segments),
    "opening, net of floats": (net, lambda image: image.cd.morphology(radius=2, operations="opening")),
    "area profile, noise": (noise, lambda image: image.cd.attribute_profiles(area=2500)),
    "std profile, noise in 256 levels": (noise, lambda image: image.cd.attribute_profiles(std=0.1, levels=256)),
    "std profile, combs in 256 levels": (combs, lambda image: image.cd.attribute_profiles(std=5, levels=256)),
    "std profile, noise in floats": (noise, lambda image: image.cd.attribute_profiles(std=0.1)),
}


def largest_join(case: str, side: int) -> float:
    """Run a case, and return the most megabytes that one join allocated."""
    peaks = [0]
    combine = reduction._combine

    def traced(*arguments: Any) -> Any:
        tracemalloc.start()
        try:
            return combine(*arguments)
        finally:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()

    pattern, operator = CASES[case]
    with mock.patch.object(reduction, "_combine", traced):
        operator(image_of(pattern, side))[..., :1, :1].compute()
    return max(peaks) / 1e6


def main() -> None:
    heading("MB in the largest join", "case", *(f"side {side}" for side in SIDES), "power of the side")
    for case in (case for case in CASES if os.environ.get("XCD_CASES", "") in case):
        largest_join(case, 600)  # compiling would count
        sizes: list[float] = []
        with contextlib.suppress(xcd.InputError):
            for side in SIDES:
                sizes.append(largest_join(case, side))
        cells = [f"{size:.1f}" for size in sizes] + ["refused"] * (len(SIDES) - len(sizes))
        last = len(sizes) - 1
        power = math.log(sizes[last] / sizes[last - 1], SIDES[last] / SIDES[last - 1]) if last > 0 else math.nan
        row(case, *cells, f"{power:.1f}")


if __name__ == "__main__":
    with dask.config.set({"scheduler": "synchronous", "xcd.progress": False}):
        main()
