"""The page of a full scene: its size, the time and memory to make it, and the time to open it.

python -m benchmarks.page [SIDE]
"""

import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import heading, measured, row, simulated_files
from tests.browser import chromium

POINTS = "300,100"


def measure(sensor: str, shape: tuple[int, int], folder: Path) -> None:
    """Report on the reference as the map, with points to label."""
    before, after, reference = simulated_files(sensor, shape)
    command = [sys.executable, "-m", "xcd"]
    points = folder / f"{sensor}.csv"
    page = folder / f"{sensor}.html"
    measured([*command, "sample", reference, "-o", points, "--size", POINTS])
    seconds, gigabytes, _ = measured(
        [*command, "report", reference, "-o", page, "--images", before, after, "--points", points]
    )
    with chromium(folder) as browser:
        start = time.perf_counter()
        browser.open(page)
        opening = time.perf_counter() - start
    row(sensor, seconds, gigabytes, page.stat().st_size / 1e6, opening)


def main() -> None:
    shape = (int(sys.argv[1]),) * 2 if sys.argv[1:] else (7666, 7692)
    heading(f"The page of {shape[0]} x {shape[1]} pixels", "Sensor", "Made in, s", "Peak, GB", "MB", "Opens in, s")
    with tempfile.TemporaryDirectory() as folder:
        for sensor in ("sar", "optical"):
            measure(sensor, shape, Path(folder))


if __name__ == "__main__":
    main()
