"""Harmonized Landsat and Sentinel-2: L30 and S30."""

import re

from xcd.io.date import Calibration
from xcd.io.listing import file_stem
from xcd.io.naming import band_key, date_in_name
from xcd.products import landsat, sentinel2
from xcd.products.calibration import SURFACE
from xcd.products.product import BandFile, QualityFile, companion

SENSORS = {"L30": landsat.OLI, "S30": sentinel2.SENSOR}
BANDS = {"L30": landsat.BANDS[landsat.OLI], "S30": sentinel2.BANDS}

REFLECTIVE = Calibration(1e-4, 0.0, SURFACE, "scale")
THERMAL = Calibration(0.01, 0.0, "brightness temperature in Celsius")
FILL = -9999

PRODUCT = re.compile(r"HLS[._]?([LS]30)", re.IGNORECASE)
_BAND_FILE = re.compile(r"(?P<prefix>.*[._])(?P<band>B(?:0[1-9]|1[012]|8A))(?P<tail>|[_\W].*)")


def calibration_of(common_name: str) -> Calibration:
    return THERMAL if common_name.startswith("lwir") else REFLECTIVE


def describe(path: str) -> list[BandFile]:
    """Say which band of which product a file is, if it is HLS's."""
    stem = file_stem(path)
    product = PRODUCT.search(stem)
    match = _BAND_FILE.fullmatch(stem)
    if not product or not match:
        return []
    variant = product[1].upper()
    common_name = BANDS[variant].get(band_key(match["band"]))
    if common_name is None:
        return []
    fmask = companion(path, match["prefix"], "Fmask", match["tail"])
    band = BandFile(
        path,
        match["band"],
        product=f"HLS {variant}",
        sensor=SENSORS[variant],
        common_name=common_name,
        calibration=calibration_of(common_name),
        fill=FILL,
        acquired=date_in_name(stem),
        quality=(QualityFile("Fmask", fmask, "Fmask"),) if fmask else (),
    )
    return [band]
