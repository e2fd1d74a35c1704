"""Floods: real tiles, simulations, pairs without one, and full size. Also the default on unseen scenes."""

import sys
from collections.abc import Iterator
from itertools import product

import numpy as np
import xarray as xr

import xcd
from benchmarks.common import FULL, SCRATCH, chosen, heading, kappa_row, measured, row, simulated_files
from benchmarks.scenes import data
from tests.methods import flooding

BAND_NAMES = {"s1": ["VV"], "s2": ["swir16", "nir", "green"]}
LANDSAT = ["blue", "green", "red", "nir", "swir16", "swir22"]
SHARES = (0.002, 0.02, 0.2, 0.5, 0.8)
SIMULATIONS = {
    "radar, calibrated": flooding.radar,
    "radar, 8 bits": lambda ground: flooding.stretched(flooding.radar(ground)),
    "optical, reflectance": flooding.optical,
    "optical, 8 bits": lambda ground: flooding.stretched(flooding.optical(ground)),
}
WITHOUT_A_FLOOD = {
    "a clearing, radar": ("events/clearing_bolivia_s1/before.tif", "events/clearing_bolivia_s1/after.tif", None),
    "dry land that darkens, radar": ("files/sentinel1_rtc/*20231227T*", "files/sentinel1_rtc/*20250102T*", None),
    "a fire": ("files/landsat_undeclared_fill/Predata", "files/landsat_undeclared_fill/Postdata", LANDSAT),
    "a cloud and a fire": ("files/landsat_clouds/*2016189*", "files/landsat_clouds/*2016205*", ["coastal", *LANDSAT]),
    **{name: (f"optical/{name}/before.img", f"optical/{name}/after.img", LANDSAT) for name in ("taizhou", "nanjing")},
    **{
        name: (f"optical/{name}/before", f"optical/{name}/after", LANDSAT[:4])
        for name in ("lasvegas", "montpellier", "chongqing")
    },
}


def kappa(mapped: np.ndarray, truth: np.ndarray) -> float:
    """Score a map where it has data."""
    return xr.DataArray(mapped, dims=("y", "x")).cd.score(np.uint8(truth)).kappa


def reference(path: object) -> np.ndarray:
    return xcd.open_result(path)["change"].values


def mapped_tiles(sensor: str, name: str, method: str | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Map each tile of a set on its own, and give its map and its reference."""
    folder = data() / "flood" / sensor / name
    for before in sorted((folder / "A").iterdir()):
        pair = xcd.open_pair(before, folder / "B" / before.name, band_names=BAND_NAMES[sensor]).compute()
        yield pair.cd.detect(method).change.values, reference(folder / "label" / before.name)


def pooled_kappa(sensor: str, name: str, method: str | None) -> float:
    maps, references = zip(*mapped_tiles(sensor, name, method))
    return kappa(np.vstack(maps), np.vstack(references))


def tiles() -> None:
    for sensor in BAND_NAMES:
        names = sorted(folder.name for folder in (data() / "flood" / sensor).iterdir())
        heading(f"OMBRIA {sensor}: kappa of each set's pooled pixels", "method", *names, "mean")
        kappa_row("flood", (pooled_kappa(sensor, name, "flood") for name in names))


def shares() -> None:
    heading("Simulated floods: kappa", "pair", "method", *(f"{share:.1%}" for share in SHARES), "percent if none")
    grounds = [flooding.terrain(share, side=512, seed=seed) for seed, share in enumerate(SHARES)]
    dry = flooding.terrain(0, lake=0.1, side=512)
    for name, method in [*((name, "flood") for name in SIMULATIONS), ("radar, calibrated", None)]:
        simulate = SIMULATIONS[name]
        kappas = [kappa(simulate(ground).cd.detect(method).change.values, ground.flood) for ground in grounds]
        row(name, method or "default", *kappas, 100 * float(simulate(dry).cd.detect(method).change.mean()))


def percent_flagged(change: np.ndarray) -> float:
    return 100 * float(np.mean(change[change != 255]))


def nothing() -> None:
    heading("Real pairs without a flood", "pair", "percent flagged")
    for name, (before, after, band_names) in WITHOUT_A_FLOOD.items():
        dates = [next(data().glob(date)) if "landsat_clouds" in date else data() / date for date in (before, after)]
        row(name, percent_flagged(xcd.open_pair(*dates, band_names=band_names).cd.detect("flood").change.values))


def dry_quarters() -> None:
    """Map, each on its own, the quarters of the radar tiles in which the reference has no flood."""
    percents = []
    for before in sorted(data().glob("flood/s1/*/A/*")):
        truth = reference(before.parents[1] / "label" / before.name)
        pair = xcd.open_pair(before, before.parents[1] / "B" / before.name, band_names=["VV"]).compute()
        for rows, cols in product((slice(0, 128), slice(128, 256)), repeat=2):
            quarter = pair.isel(y=rows, x=cols)
            if not truth[rows, cols].any() and quarter.image.notnull().all():
                percents.append(percent_flagged(quarter.cd.detect("flood").change.values))
    heading("Dry quarters of the radar tiles", "quarters", "mean percent flagged", "median", "share over 0.5%")
    row(len(percents), np.mean(percents), np.median(percents), np.mean(np.greater(percents, 0.5)))


def unseen() -> None:
    folders = sorted((data() / "sparse").iterdir())
    heading("The default on unseen scenes with little change", "method", *(folder.name for folder in folders), "mean")
    results = [xcd.open_pair(folder / "before.png", folder / "after.png").cd.detect() for folder in folders]
    kappas = [result.cd.score(folder / "reference.png").kappa for result, folder in zip(results, folders)]
    kappa_row("optical", kappas)


def speed(shape: tuple[int, int] = FULL) -> None:
    heading(f"{shape[0]} x {shape[1]}, from files to a file", "sensor", "method", "seconds", "peak GB")
    names = {"sar": "VV", "optical": "blue,green,red,nir"}
    for sensor, band_names in names.items():
        before, after, _ = simulated_files(sensor, shape)
        for method in (sensor, "flood"):
            job = [sys.executable, "-m", "xcd", "detect", before, after, "--method", method]
            seconds, peak, _ = measured([*job, "--band-names", band_names, "-o", SCRATCH / "flood.tif", "--overwrite"])
            row(sensor, method, seconds, peak)


if __name__ == "__main__":
    chosen(
        {
            "tiles": tiles,
            "shares": shares,
            "nothing": nothing,
            "dry_quarters": dry_quarters,
            "unseen": unseen,
            "speed": speed,
        }
    )
