"""The two slowest methods against IR-MAD: predicting and writing four bands of 2048 x 2048 pixels, on two threads."""

from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np

import xcd
from benchmarks.common import SCRATCH, fastest, heading, row, simulated_files
from benchmarks.scale import SMALL
from benchmarks.scenes import scene
from benchmarks.speed import mirrored, stored

SLOW = ("eitaps", "ob-mmua")
ROUNDS = 2
BASELINE_REPEATS = 5


def write_map(files: list[Path], model: Any) -> None:
    xcd.open_pair(*files).cd.predict(model).cd.to_raster(SCRATCH / "map.tif", overwrite=True)


def compare(name: str, files: list[Path], pair: Any, labels: Any) -> None:
    """Fit each method to a pair, and print its best time on the files. Runs take turns, as the machine drifts."""
    models = {method: pair.cd.fit(method, labels=labels if method == "eitaps" else None) for method in ("irmad", *SLOW)}
    seconds = dict.fromkeys(models, np.inf)
    for _ in range(ROUNDS):
        for method, model in models.items():
            repeats = BASELINE_REPEATS if method == "irmad" else 1
            seconds[method] = min(seconds[method], fastest(partial(write_map, files, model), repeats))
    ratios = (f"{seconds[method]:.1f} s, {seconds[method] / seconds['irmad']:.0f} times" for method in SLOW)
    row(name, f"{seconds['irmad']:.2f} s", *ratios)


def main() -> None:
    heading("Predicting and writing, and the time against irmad's", "pair, and what the models saw", "irmad", *SLOW)
    *files, reference = simulated_files("optical", SMALL)
    compare("simulated, itself", files, xcd.open_pair(*files), reference)
    compare("simulated, a small one", files, *xcd.simulate_pair(200, "optical", change=0.25, seed=6))
    dates = mirrored("nanjing", SMALL)[:, :4].astype(np.uint16)
    files = [stored(f"mirrored-{number}.tif", date) for number, date in enumerate(dates)]
    pair, truth = scene("nanjing")
    compare("Nanjing mirrored, Nanjing", files, pair.isel(band=slice(4)), truth)


if __name__ == "__main__":
    with dask.config.set({"num_workers": 2, "xcd.progress": False}):
        main()
