"""Burns and clearing: real events, simulated ones of every size, pairs without them, and speed."""

import sys
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr

import xcd
from benchmarks.common import FULL, SCRATCH, chosen, heading, measured, row, simulated_files
from benchmarks.event_scenes import Scene, kappa, optical_scene, percent_flagged, radar_scene
from benchmarks.scenes import data, paths

LANDSAT = ["blue", "green", "red", "nir", "swir16", "swir22"]
SHARES = (0.002, 0.05, 0.4, 0.8)
SEEDS = (21, 22, 23)
SIDE = 400


def chrome(bands: list[str] | None = None) -> xr.Dataset:
    """Open the Chrome 2 fire: Landsat 8 numbers, with no metadata."""
    folder = data() / "files/landsat_undeclared_fill"
    dates = [sorted((folder / date).glob("*.tif")) for date in ("Predata", "Postdata")]
    return xcd.open_pair(*dates, band_names=LANDSAT, bands=bands)


def event_pair(name: str, band_names: list[str] | None = None) -> xr.Dataset:
    """Open one of the pairs under ``events``."""
    dates = [next((data() / "events" / name).glob(f"{date}*")) for date in ("before", "after")]
    return xcd.open_pair(*dates, band_names=band_names)


def real() -> None:
    heading("Real events: kappa", "event", "bands", "method", "by name", "default")
    perimeter = data() / "files/landsat_undeclared_fill/FireShapefile/Chrome2_Fire.shp"
    cases = [("Chrome 2", chrome(bands), "burn", perimeter) for bands in (LANDSAT, ["nir", "swir16"], ["red", "nir"])]
    for sensor, band in (("s1", "VV"), ("ndvi", "ndvi")):
        name = f"clearing_bolivia_{sensor}"
        cases.append(("Bolivia", event_pair(name, [band]), "clearing", data() / "events" / name / "reference.tif"))
    for name, pair, method, reference in cases:
        kappas = [pair.cd.detect(choice).cd.score(reference).kappa for choice in (method, None)]
        row(name, ", ".join(map(str, pair.band.values)), method, *kappas)


def _simulated_row(name: str, method: str, simulate: Callable[..., Scene]) -> None:
    kappas = []
    for share in SHARES:
        scenes = [simulate(share=share, side=SIDE, seed=seed) for seed in SEEDS]
        kappas.append(float(np.mean([kappa(scene.pair.cd.detect(method), scene.truth) for scene in scenes])))
    quiet = [simulate(share=0, side=SIDE, seed=seed).pair for seed in SEEDS]
    row(method, name, *kappas, max(percent_flagged(pair.cd.detect(method)) for pair in quiet))


def simulated() -> None:
    title = f"Simulated events among drying grass and rising and falling water: mean kappa of {len(SEEDS)} scenes"
    heading(title, "method", "pair", *(f"{share:.1%}" for share in SHARES), "most percent flagged if none")
    for encoding in ("reflectance", "Level 1", "8 bits"):
        _simulated_row(f"{encoding}, with harvests", "burn", partial(optical_scene, "burn", encoding=encoding))
    for harvests, suffix in ((False, ""), (True, ", with harvests")):
        for encoding in ("reflectance", "Level 1"):
            simulate = partial(optical_scene, "clearing", encoding=encoding, harvests=harvests)
            _simulated_row(encoding + suffix, "clearing", simulate)
        _simulated_row("VV, 3 dB, 4.4 looks" + suffix, "clearing", partial(radar_scene, harvests=harvests))


def _series_pairs(files: list[Path], band: str) -> list[xr.Dataset]:
    """Pair each date with the next, leaving out those that are mostly empty."""
    filled = [file for file in files if _valid_share(file) > 0.3]
    return [xcd.open_pair(before, after, band_names=[band]) for before, after in pairwise(filled)]


def _valid_share(path: Path) -> float:
    with rasterio.open(path) as file:
        return float(np.isfinite(file.read(1, masked=True).filled(np.nan)).mean())


def nothing() -> None:
    heading("Real pairs without the event: percent flagged", "pairs", "method", "mean", "most")
    beside_fire = [chrome().isel(y=slice(260, None))]
    cities = [xcd.open_pair(*paths(name)[:2], band_names=LANDSAT) for name in ("taizhou", "nanjing")]
    without_swir = [xcd.open_pair(*paths(name)[:2]) for name in ("lasvegas", "montpellier", "chongqing")]
    summer = [xcd.open_pair(*sorted((data() / "products/s2_earthsearch_pair").iterdir()))]
    papua = _series_pairs(sorted((data() / "series/papua").glob("*.tif")), "VH")
    bolivia = _series_pairs(sorted((data() / "series/bolivia/s1_vv").glob("2015-0*.tif"))[::3], "VV")
    cases = [
        ("Drying grass beside Chrome 2", beside_fire, ("burn", "clearing")),
        ("Taizhou and Nanjing", cities, ("burn",)),
        ("Three cities, without SWIR", without_swir, ("burn",)),
        ("Sentinel-2, ten days apart", summer, ("burn", "clearing")),
        ("Papua, VH", papua, ("clearing",)),
        ("Bolivia before the clearing, VV", bolivia, ("clearing",)),
    ]
    for name, pairs, methods in cases:
        for method in methods:
            percents = [percent_flagged(pair.cd.detect(method)) for pair in pairs]
            row(name, method, float(np.mean(percents)), max(percents))


def speed(shape: tuple[int, int] = FULL) -> None:
    """The simulated files have no SWIR, so their green is read as one: it costs the same."""
    heading(f"{shape[0]} x {shape[1]}, from files to a file", "sensor", "method", "seconds", "peak GB")
    cases = {"optical": ("blue,swir22,red,nir", ("burn", "clearing")), "sar": ("VV", ("clearing",))}
    for sensor, (band_names, methods) in cases.items():
        before, after, _ = simulated_files(sensor, shape)
        for method in (sensor, *methods):
            job = [sys.executable, "-m", "xcd", "detect", before, after, "--method", method, "--band-names", band_names]
            seconds, peak, _ = measured([*job, "-o", SCRATCH / f"event-{method}.tif", "--overwrite"])
            row(sensor, method, seconds, peak)


if __name__ == "__main__":
    chosen({"real": real, "simulated": simulated, "nothing": nothing, "speed": speed})
