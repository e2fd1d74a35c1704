"""Monitoring: beside ``nrt`` on the same stacks, and from many large files to a file.

``python -m benchmarks.series [accuracy] [scale]``. XCD_BENCH_SIDE shrinks the large files, for a trial.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import rasterio
import xarray as xr

import xcd
from benchmarks.common import SCRATCH, chosen, fastest, heading, measured, row
from xcd.series.simulation import dated_within_one_view, simulate_series

SIDE = int(os.environ.get("XCD_BENCH_SIDE", 4096))
DATES = 100
PATTERN_SIDE = 512
"""The large files repeat a simulation of this size, which makes them cheap to write."""

NRT_METHODS = ("IQR", "EWMA", "CCDC", "MoSum")


class Stack(NamedTuple):
    name: str
    series: xr.Dataset
    start: str
    truth: xr.Dataset | None = None
    """With ``change``, and for a simulation also ``date`` and ``clear``."""
    is_power: bool = False


def stacks() -> Iterator[Stack]:
    """Load each stack into memory, so that both tools are timed without their reading."""
    if "XCD_DATA" in os.environ:
        data = Path(os.environ["XCD_DATA"])
        reference = xcd.open_result(data / "events/clearing_bolivia_s1/reference.tif").compute()
        for name in ("s1_vv", "landsat_ndvi"):
            yield Stack(
                f"bolivia/{name}", xcd.open_series(data / "series/bolivia" / name).compute(), "2015-09-01", reference
            )
        for name in ("papua", "california"):
            yield Stack(
                name, xcd.open_series(data / "series" / name, bands="VH").compute(), "2024-04-01", is_power=True
            )
    for sensor in ("optical", "sar"):
        series, truth = simulate_series(min(SIDE, 300), sensor, seed=7)
        yield Stack(f"simulated {sensor}", series, "2023-01-01", truth, is_power=sensor == "sar")


def with_xcd(stack: Stack) -> xr.Dataset:
    return stack.series.cd.monitor(stack.start)


def with_nrt(method: str, stack: Stack) -> xr.Dataset:
    """Run one of nrt's monitors, on radar in dB.

    It gets two harmonics, no trend and a plain fit: a trend drifts on short histories, and its other
    fits need more bands or are much slower.
    """
    from nrt.monitor import ccdc, ewma, iqr, mosum

    values = stack.series["image"].isel(band=0, drop=True)
    values = 10 * np.log10(values) if stack.is_power else values
    is_history = values["time"].values < np.datetime64(stack.start)
    harmonics = 2 if is_history.sum() > 12 else 0
    kind = {"IQR": iqr.IQR, "EWMA": ewma.EWMA, "CCDC": ccdc.CCDC, "MoSum": mosum.MoSum}[method]
    monitor = kind(trend=False, harmonic_order=harmonics)
    monitor.fit(values[is_history], method="OLS", **({"screen_outliers": None} if method == "CCDC" else {}))
    for time, view in zip(values["time"].values[~is_history], values.values[~is_history]):
        monitor.monitor(view, pd.Timestamp(time).to_pydatetime())
    change = np.select([monitor.mask == 3, monitor.mask == 1], [1, 0], 255).astype(np.uint8)
    dates = np.where(change == 1, monitor.detection_date.astype("M8[D]"), np.datetime64("NaT")).astype("M8[ns]")
    return xr.Dataset({"change": (("y", "x"), change), "date": (("y", "x"), dates)})


def figures(result: xr.Dataset, truth: xr.Dataset | None) -> list[float | str]:
    """Return kappa, the share of stable ground that is flagged, and the share of changes that is well dated."""
    from sklearn.metrics import cohen_kappa_score

    flagged = result["change"].values == 1
    if truth is None:
        return ["", f"{flagged[result['change'].values != 255].mean():.2%}", ""]
    true = truth["change"].values
    labelled = true != 255
    dated = f"{dated_within_one_view(result, truth):.1%}" if "date" in truth else ""
    return [float(cohen_kappa_score(true[labelled], flagged[labelled])), f"{flagged[true == 0].mean():.2%}", dated]


def accuracy() -> None:
    """Pixels that a tool leaves out count as unchanged. nrt dates a change by the view that confirms it."""
    tools: dict[str, Callable[[Stack], xr.Dataset]] = {"xcd": with_xcd}
    try:
        import nrt.monitor  # noqa: F401

        tools.update({f"nrt {method}": partial(with_nrt, method) for method in NRT_METHODS})
    except ImportError:
        print("nrt is not installed: pip install 'xarray-cd[bench]'")
    columns = ("kappa", "flagged, of stable ground or of all", "dated within one view", "seconds, once compiled")
    heading("Monitoring", "stack", "tool", *columns)
    warnings.simplefilter("ignore")
    for stack in stacks():
        for name, tool in tools.items():
            result = tool(stack)
            row(stack.name, name, *figures(result, stack.truth), fastest(partial(tool, stack), 1))


def large_files() -> list[Path]:
    """Write NDVI times 10,000 as plain tiled GeoTIFFs, one a date. They are kept."""
    folder = SCRATCH / f"series-{SIDE}"
    done = folder / ".done"
    if not done.exists():
        folder.mkdir(parents=True, exist_ok=True)
        series, _ = simulate_series(PATTERN_SIDE, dates=DATES)
        profile = {"height": SIDE, "width": SIDE, "count": 1, "dtype": "int16", "nodata": -9999}
        profile.update(crs=series.rio.crs, transform=series.rio.transform(), tiled=True, blockxsize=512, blockysize=512)
        repeats = -(-SIDE // PATTERN_SIDE)
        for time, view in zip(series["time"].to_index(), series["image"].values):
            stored = np.nan_to_num(10_000 * view, nan=-9999).astype(np.int16)
            with rasterio.open(folder / f"ndvi_{time:%Y%m%d}.tif", "w", **profile) as file:
                file.write(np.tile(stored, (repeats, repeats))[:, :SIDE, :SIDE])
        done.touch()
    return sorted(folder.glob("*.tif"))


def scale() -> None:
    """Every fourth, every second and every date of the same years, so that the seasons are fitted each time."""
    files = large_files()
    output = SCRATCH / "series-change.tif"
    heading(f"xcd monitor, {SIDE} x {SIDE}, from files to file", "dates", "seconds", "seconds a date", "peak GB")
    for step in (4, 2, 1):
        inputs = files[::step]
        command = [sys.executable, "-m", "xcd", "monitor", *inputs, "--start", "2023-03-01"]
        seconds, peak, _ = measured([*command, "-o", output, "--overwrite"])
        row(len(inputs), seconds, seconds / len(inputs), peak)


if __name__ == "__main__":
    chosen({"accuracy": accuracy, "scale": scale})
