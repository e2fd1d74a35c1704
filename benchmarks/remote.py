"""A pair of COGs behind HTTP, on loopback: what `xcd detect` downloads, and what latency and faults cost it.

The environment variable XCD_SIDE chooses another size than 2048 x 2048.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio

import xcd
from benchmarks.common import heading, measured, row
from tests.io.counting_server import Server, serving

SIDE = int(os.environ.get("XCD_SIDE", "2048"))
DATES = ("before", "after")
BAND_NAMES = ("--band-names", "green,red,nir,swir22")
CASES = {
    "optical": ("optical", ()),
    "sar": ("sar", ()),
    "burn": ("optical", BAND_NAMES),
    "flood": ("sar", ()),
    "clearing": ("optical", BAND_NAMES),
}
"""For each method, its files and its further flags."""

USUAL = ("optical", "sar", "burn")
"""The methods that run unless the command line names others."""


class Run(NamedTuple):
    seconds: float
    requests: int
    downloaded: float
    """As a multiple of the files' size."""
    change: np.ndarray


def write_cogs(folder: Path, sensor: str, side: int = SIDE) -> None:
    """Write a simulated pair and its reference.

    The pair has no overviews, which would count towards the files' size and not be fetched.
    """
    pair, truth = xcd.simulate_pair((side, side), sensor, change=0.05)
    truth.cd.to_raster(folder / f"{sensor}-reference.tif", cog=True)
    profile = {"height": side, "width": side, "count": pair.sizes["band"], "compress": "deflate", "overviews": "none"}
    profile.update(crs=pair.rio.crs, transform=pair.rio.transform(), dtype="float32" if sensor == "sar" else "uint16")
    for date, values in zip(DATES, pair.image.values):
        with rasterio.open(folder / f"{sensor}-{date}.tif", "w", driver="COG", **profile) as file:
            file.write(values.astype(profile["dtype"]))


def detect(folder: Path, server: Server, method: str, behaviour: str | None, *flags: str) -> Run:
    """Run the command on the files as the server gives them, or on the local ones without a behaviour."""
    sensor, own_flags = CASES[method]
    names = [f"{sensor}-{date}.tif" for date in DATES]
    sources = [folder / name if behaviour is None else server.url(name, behaviour) for name in names]
    command = [sys.executable, "-m", "xcd", "detect", *sources, "--method", method, "-o", folder / "map.tif"]
    seconds, _, _ = measured([*command, "--overwrite", *own_flags, *flags], no_proxy="127.0.0.1")
    requests = server.requests()
    size = sum((folder / name).stat().st_size for name in names)
    with rasterio.open(folder / "map.tif") as file:
        return Run(seconds, len(requests), sum(request.sent for request in requests) / size, file.read(1))


def main() -> None:
    with tempfile.TemporaryDirectory() as name, serving(Path(name)) as server:
        folder = Path(name)
        for sensor in ("optical", "sar"):
            write_cogs(folder, sensor)

        columns = ("downloaded / files", "requests", "local, s", "HTTP, s", "with 50 ms, s", "ratio", "same map")
        heading(f"Two COGs of {SIDE} x {SIDE} pixels", "method", *columns)
        maps = {}
        for method in sys.argv[1:] or USUAL:
            local = detect(folder, server, method, None)
            near = detect(folder, server, method, "delay=0")
            far = detect(folder, server, method, "delay=50")
            maps[method] = local.change
            is_same = np.array_equal(near.change, local.change) and np.array_equal(far.change, local.change)
            times = (local.seconds, near.seconds, far.seconds, far.seconds / near.seconds)
            row(method, far.downloaded, far.requests, *times, is_same)

        method = next(iter(maps))
        heading(f'"{method}" in other conditions', "condition", "downloaded / files", "requests", "s", "same map")
        for condition, behaviour, flags in (
            ("one 503 in 15 requests", "fault=503,every=15", ()),
            ("two worker processes", "delay=0", ("--workers", "2")),
        ):
            run = detect(folder, server, method, behaviour, *flags)
            row(condition, run.downloaded, run.requests, run.seconds, np.array_equal(run.change, maps[method]))
        with rasterio.open(folder / f"{CASES[method][0]}-before.tif") as file:
            left, top = file.transform @ (SIDE // 4, SIDE // 4)
            right, bottom = file.transform @ (SIDE // 2, SIDE // 2)
        run = detect(folder, server, method, "delay=0", "--bounds", f"{left},{bottom},{right},{top}")
        row("bounds around a sixteenth", run.downloaded, run.requests, run.seconds, "")


if __name__ == "__main__":
    main()
