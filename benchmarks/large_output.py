"""Write outputs of more than 4 GB through ``to_raster``: their time, their memory, and whether they read back rightly.

python -m benchmarks.large_output [plain] [compressed] [overviews]

The image is noise, which hardly compresses. Each file is deleted once it is checked; allow 15 GB of disk.
"""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio

from benchmarks.common import SCRATCH, chosen, heading, measured, row
from benchmarks.noise import BANDS, noise

CLASSIC_LIMIT = 2**32
"""The bytes that a TIFF can address unless it is a BigTIFF."""

LARGE_SIDE = 17_800
"""5.07 GB of pixels, which are still over the limit when they are compressed."""

NEARLY_LARGE_SIDE = 15_400
"""3.79 GB of pixels, which only their overviews take over the limit."""

WINDOW_SIDE = 600
MOST_GROWTH = 1.25
"""How much more memory four times the pixels may take."""

COLUMNS = ("format", "compression", "pixels, GB", "file, GB", "BigTIFF", "s", "processor s", "peak GB", "reads back")

FAILURES: list[str] = []


class Output(NamedTuple):
    size: int
    """In bytes."""
    peak: float
    """In gigabytes."""


def children_processor_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def is_bigtiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"II+\0", b"MM\0+")


def corners(side: int) -> dict[str, int]:
    """Place a window at the start, in the middle and at the end of a square image's diagonal."""
    return {"first": 0, "middle": (side - WINDOW_SIDE) // 2, "last": side - WINDOW_SIDE}


def wrong_in_image(path: Path) -> list[str]:
    """Name the windows whose pixels differ from the noise."""
    wrong = []
    with rasterio.open(path) as file:
        for name, start in corners(file.height).items():
            span = (start, start + WINDOW_SIDE)
            if not np.array_equal(file.read(window=(span, span)), noise(span, span)):
                wrong.append(name)
    return wrong


def wrong_in_overview(path: Path) -> list[str]:
    """Name the windows of the first overview that differ from the means of the noise's squares of four pixels."""
    wrong = []
    with rasterio.open(path, overview_level=0) as file:
        for name, start in corners(file.height).items():
            span = (start, start + WINDOW_SIDE)
            full_span = (2 * span[0], 2 * span[1])
            means = noise(full_span, full_span).reshape(BANDS, WINDOW_SIDE, 2, WINDOW_SIDE, 2).mean(axis=(2, 4))
            if not np.allclose(file.read(window=(span, span)), means, rtol=0, atol=1e-6):
                wrong.append(f"the overview's {name}")
    return wrong


def write(side: int, layout: str, compress: str) -> Output:
    """Write the noise in a process of its own, check the file, and print its row."""
    SCRATCH.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=SCRATCH) as folder:
        path = Path(folder, "noise.tif")
        command = [sys.executable, "-m", "benchmarks.noise", side, path, layout, compress]
        processor_start = children_processor_seconds()
        seconds, peak, _ = measured(command, DASK_NUM_WORKERS="2")
        processor_seconds = children_processor_seconds() - processor_start
        wrong = wrong_in_image(path)
        if layout == "COG":
            wrong += wrong_in_overview(path)
        output = Output(path.stat().st_size, peak)
        sizes = (f"{size / 1e9:.2f}" for size in (4 * BANDS * side**2, output.size))
        costs = (f"{seconds:.0f}", f"{processor_seconds:.0f}", f"{peak:.2f}")
        row(layout, compress, *sizes, is_bigtiff(path), *costs, not wrong)
    if wrong:
        FAILURES.append(f"{layout}, {compress}, {side} a side: wrong windows: {', '.join(wrong)}.")
    return output


def write_over_limit(side: int, layout: str, compress: str) -> Output:
    output = write(side, layout, compress)
    if output.size <= CLASSIC_LIMIT:
        FAILURES.append(f"{layout}, {compress}: the file is not over 4 GB, so it shows nothing.")
    return output


def against_a_quarter(compress: str) -> None:
    heading(f"{BANDS} float32 bands of {LARGE_SIDE // 2} and {LARGE_SIDE} pixels a side, on two threads", *COLUMNS)
    for layout in ("GeoTIFF", "COG"):
        quarter = write(LARGE_SIDE // 2, layout, compress)
        full = write_over_limit(LARGE_SIDE, layout, compress)
        growth = full.peak / quarter.peak
        if growth > MOST_GROWTH:
            FAILURES.append(f"{layout}, {compress}: four times the pixels take {growth:.2f} times the memory.")


def overviews() -> None:
    heading("An image under 4 GB that its overviews take over", *COLUMNS)
    write_over_limit(NEARLY_LARGE_SIDE, "COG", "zstd")


if __name__ == "__main__":
    plain = partial(against_a_quarter, "none")
    compressed = partial(against_a_quarter, "deflate")
    chosen({"plain": plain, "compressed": compressed, "overviews": overviews})
    sys.exit("\n".join(FAILURES) or None)
