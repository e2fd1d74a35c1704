"""PlanetScope scenes and composites of four or eight bands, with their ``udm2``."""

import os
import re

from xcd.io.date import Calibration
from xcd.io.listing import file_stem, read_metadata
from xcd.io.naming import date_in_name, is_ancillary
from xcd.io.raster import read_header
from xcd.products.calibration import SURFACE, TOP_OF_ATMOSPHERE
from xcd.products.product import BandFile, QualityFile, companion, finite_number, metadata_file

BANDS = {
    4: ("blue", "green", "red", "nir"),
    8: ("coastal", "blue", "green05", "green", "yellow", "red", "rededge", "nir"),
}

_SCENE = re.compile(r"(?P<prefix>.*?_)(?P<asset>AnalyticMS|BGRN_Analytic|BGRN(?=_SR))(?P<options>|_.*)")
_COMPOSITE = re.compile(r"(?P<prefix>.*composite)(?P<options>)")


def describe(path: str) -> list[BandFile]:
    """Say what the bands of a file are, if it is PlanetScope's."""
    stem = file_stem(path)
    match = _SCENE.fullmatch(stem) or _COMPOSITE.fullmatch(stem)
    if match is None or is_ancillary(match["options"]):
        return []
    udm2 = companion(path, match["prefix"], "_?udm2", "_clip" if "_clip" in stem else "")
    is_composite = match.re is _COMPOSITE
    if is_composite and udm2 is None:
        return []
    names = BANDS.get(len(read_header(path).indexes))
    if names is None:
        return []

    options = match["options"].lower().split("_")
    calibrations: list[Calibration | None]
    if "sr" in options or "toar" in options:
        calibrations = [Calibration(1e-4, 0.0, SURFACE if "sr" in options else TOP_OF_ATMOSPHERE, "scale")] * len(names)
    elif is_composite:  # its name does not say whether it holds radiance or reflectance
        calibrations = [None] * len(names)
    else:
        calibrations = _from_radiance(path, match["prefix"], len(names))
    return [
        BandFile(
            path,
            None,
            product=f"PlanetScope, {len(names)} bands",
            sensor=f"PlanetScope with {len(names)} bands",
            common_name=name,
            calibration=calibration,
            fill=0,
            acquired=date_in_name(stem),
            quality=(QualityFile("udm2", udm2, "udm2"),) if udm2 else (),
            index=index,
            level_rank=int("sr" not in options),
        )
        for index, (name, calibration) in enumerate(zip(names, calibrations))
    ]


def _from_radiance(path: str, prefix: str, count: int) -> list[Calibration | None]:
    """Read each band's reflectance coefficient from the scene's XML."""
    metadata_path = metadata_file(os.path.dirname(path), rf"{re.escape(prefix)}\w*metadata\w*\.xml")
    metadata = read_metadata(metadata_path) if metadata_path else ""
    coefficients = [finite_number(text) for text in re.findall(r"reflectanceCoefficient>([^<>]{1,60})</", metadata)]
    if len(coefficients) != count:
        return [None] * count
    return [Calibration(scale, 0.0, TOP_OF_ATMOSPHERE, "scale") if scale else None for scale in coefficients]
