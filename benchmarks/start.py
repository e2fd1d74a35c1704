"""Small jobs, from the command's start to its end, against merely importing the libraries that xcd depends on."""

import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common import chosen, fastest, heading, row
from benchmarks.scenes import paths

XCD = Path(sys.executable).with_name("xcd")
LIBRARIES = "import xarray, dask.array, rioxarray, numba, sklearn.ensemble"


def seconds_of(command: list[Any], folder: str) -> float:
    """Time a command in a folder, which also holds its compiled kernels."""
    environment = {**os.environ, "NUMBA_CACHE_DIR": folder}
    return fastest(partial(subprocess.run, command, cwd=folder, env=environment, capture_output=True, check=True), 1)


def least_seconds(commands: dict[str, list[Any]], rounds: int = 3) -> dict[str, float]:
    """Run some commands in turns, so that a busy machine slows all alike. Each round starts with no kernel compiled."""
    seconds = defaultdict(list)
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            for name, command in commands.items():
                seconds[name].append(seconds_of(command, folder))
    return {name: min(times) for name, times in seconds.items()}


def python(code: str) -> list[Any]:
    return [sys.executable, "-c", code]


def imports() -> None:
    base = "import xarray, dask.array, rioxarray"
    commands = {"base": python(base), "xcd": python(f"{base}, xcd"), "help": [XCD, "--help"]}
    seconds = least_seconds(commands, rounds=9)
    heading("Starting", "what", "seconds")
    row("import xcd, beyond xarray, dask.array and rioxarray", seconds["xcd"] - seconds["base"])
    row("xcd --help", seconds["help"])


def detect(scene: str, scored: bool = False) -> list[Any]:
    before, after, reference = (path.resolve() for path in paths(scene))
    command = [XCD, "detect", before, after, "-o", "change.tif", "--overwrite"]
    return [*command, "--method", "sar", "--reference", reference] if scored else command


def jobs() -> None:
    commands = {
        "xcd detect, ottawa": detect("ottawa"),
        "xcd detect --method sar --reference, ottawa": detect("ottawa", scored=True),
        "xcd detect, szada1": detect("szada1"),
        "xcd demo": [XCD, "demo"],
    }
    columns = ("imports", "compiling", "cached", "compiling / imports", "cached / imports")
    heading(f"Seconds of a small job, against `{LIBRARIES}`", "job", *columns)
    for name, command in commands.items():
        seconds = least_seconds({"compiling": command, "imports": python(LIBRARIES), "cached": command})
        ratios = [f"{seconds[run] / seconds['imports']:.2f}" for run in ("compiling", "cached")]
        row(name, seconds["imports"], seconds["compiling"], seconds["cached"], *ratios)


if __name__ == "__main__":
    chosen({"imports": imports, "jobs": jobs})
