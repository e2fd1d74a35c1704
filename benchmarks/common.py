"""Tables, timing, and large files to run on."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import rasterio

import xcd

FULL = (7666, 7692)
SCRATCH = Path(os.environ.get("XCD_BENCH", Path(tempfile.gettempdir()) / "xcd-bench"))
warnings.simplefilter("ignore", xcd.InputWarning)
warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)


def heading(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def row(*cells: Any) -> None:
    print(f"| {' | '.join(f'{c:.3f}' if isinstance(c, float) else str(c) for c in cells)} |", flush=True)


def kappa_row(name: str, kappas: Iterable[float]) -> None:
    """Print kappas, and their mean."""
    cells = [float(kappa) for kappa in kappas]
    row(name, *cells, float(np.mean(cells)))


def chosen(parts: dict[str, Callable[[], None]]) -> None:
    """Run the parts that the command line names, or all."""
    for name in sys.argv[1:] or parts:
        parts[name]()


def fastest(work: Callable[[], Any], repeats: int = 3) -> float:
    """Seconds, the least of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def measured(command: Sequence[Any], cwd: Path | None = None, **environment: str) -> tuple[float, float, str]:
    """A process's seconds, the peak resident gigabytes of it or any one child, and its output."""
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        peak = 0
        arguments = [str(argument) for argument in command]
        process = psutil.Popen(arguments, cwd=cwd, stdout=output, stderr=output, env={**os.environ, **environment})
        while process.poll() is None:
            with contextlib.suppress(psutil.Error, OSError, IndexError):
                peak = max(peak, *map(_high_water, [process, *process.children(recursive=True)]))
            time.sleep(0.02 if time.perf_counter() - start < 5 else 0.2)
        seconds = time.perf_counter() - start
        output.seek(0)
        if process.returncode:
            raise subprocess.SubprocessError(output.read()[-2000:])
        return seconds, peak / 1e9, output.read()


def _high_water(process: psutil.Process) -> int:
    """Linux's own record. ``ru_maxrss`` would include the memory of the parent that started the process."""
    return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])


def simulated_files(sensor: str, shape: tuple[int, int]) -> list[Path]:
    """Before, after and reference as plain tiled GeoTIFFs: float32 SAR, or four uint16 bands. They are kept."""
    paths = [SCRATCH / f"{sensor}-{shape[0]}-{name}.tif" for name in ("before", "after", "reference")]
    if not paths[2].exists():
        SCRATCH.mkdir(exist_ok=True)
        pair, truth = xcd.simulate_pair(shape, sensor, change=0.05)
        profile = {"height": shape[0], "width": shape[1], "count": pair.sizes["band"], "tiled": True, "bigtiff": "yes"}
        profile.update(
            crs=pair.rio.crs, transform=pair.rio.transform(), dtype="float32" if sensor == "sar" else "uint16"
        )
        with rasterio.open(paths[0], "w", **profile) as before, rasterio.open(paths[1], "w", **profile) as after:
            for top in range(0, shape[0], 1024):
                values = pair.image[:, :, top : top + 1024].values.astype(profile["dtype"])
                for file, date in zip((before, after), values):
                    file.write(date, window=((top, top + date.shape[1]), (0, shape[1])))
        truth.cd.to_raster(paths[2])
    return paths
