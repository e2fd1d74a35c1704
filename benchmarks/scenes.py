"""The real scenes, read in place from the folder that ``XCD_DATA`` names."""

import os
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

import xcd

SAR = ("farmland_d", "farmland_c", "inland_water", "coastline", "ottawa", "sulzberger1")
OPTICAL = (
    *("taizhou", "nanjing", "szada1", "szada2", "tiszadob3"),
    *("beijing", "lasvegas", "montpellier", "chongqing"),
)


def data() -> Path:
    folder = os.environ.get("XCD_DATA")
    if not folder or not Path(folder).is_dir():
        print("Skipped: this needs the real scenes. Set XCD_DATA to their folder (see docs/figures.md).")
        sys.exit(0)
    return Path(folder)


def paths(name: str) -> list[Path]:
    folder = data() / ("sar" if name in SAR else "optical") / name
    return [next(p for p in folder.glob(f"{part}*") if p.suffix != ".hdr") for part in ("before", "after", "reference")]


@cache
def scene(name: str) -> tuple[xr.Dataset, xr.DataArray]:
    """A pair and its reference, in memory."""
    before, after, reference = paths(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xcd.InputWarning)
        pair = xcd.open_pair(before, after).compute()
    truth = xcd.open_result(reference)["change"]
    return pair, truth.copy(data=truth.values).assign_coords(y=pair.y, x=pair.x)


def split(truth: xr.DataArray, seed: int = 0, blocks: bool = False) -> tuple[xr.DataArray, xr.DataArray]:
    """500 random pixels of each class to train on, and the rest to score.

    With ``blocks``, they come from the black and from the white squares of a 64-pixel chessboard.
    """
    rng = np.random.default_rng(seed)
    values = truth.values
    black = (np.indices(values.shape) // 64).sum(axis=0) % 2 == 0 if blocks else np.ones(values.shape, bool)
    train = np.full(values.shape, 255, np.uint8)
    for label in (0, 1):
        train.flat[rng.permutation(np.flatnonzero((values == label) & black))[:500]] = label
    return truth.copy(data=train), truth.copy(data=np.where(black if blocks else train != 255, 255, values))
