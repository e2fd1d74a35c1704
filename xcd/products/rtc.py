"""Sentinel-1 backscatter with radiometric terrain correction, from OPERA and from HyP3."""

import re

from xcd.io.date import Calibration
from xcd.io.listing import file_stem
from xcd.io.naming import date_in_name
from xcd.products.calibration import BACKSCATTER
from xcd.products.product import BandFile, QualityFile, companion

SENSOR = "Sentinel-1"

HYP3_CONVENTIONS = {"g": "gamma0", "s": "sigma0"}
HYP3_UNITS = {"p": "power", "d": "dB", "a": "amplitude"}

_BAND_FILE = re.compile(r"(?P<prefix>.*_)(?P<band>VV|VH|HH|HV)(?P<tail>|[_\W].*)")
_HYP3_OPTIONS = re.compile(r"_RTC\d\d_[A-Z]_(?P<convention>[gs])(?P<units>[pda])[a-z]{4}_")


def describe(path: str) -> list[BandFile]:
    """Say which polarisation of which product a file is, if it is OPERA's or HyP3's."""
    stem = file_stem(path)
    match = _BAND_FILE.fullmatch(stem)
    if match is None:
        return []
    options = _HYP3_OPTIONS.search(stem)
    if "OPERA_L2_RTC-S1_" in stem:
        mask = companion(path, match["prefix"], "mask|layover_shadow_mask", match["tail"])
        quality = (QualityFile("mask", mask, "OPERA mask"),) if mask else ()
        product = "OPERA RTC-S1"
        quantity = f"gamma0 {BACKSCATTER}"
        units: str | None = "power"
        fill = None
    else:
        mask = companion(path, match["prefix"], "ls_map", match["tail"])
        if not options and not mask:
            return []
        quality = (QualityFile("ls_map", mask, "ls_map"),) if mask else ()
        product = "HyP3 RTC"
        quantity = f"{HYP3_CONVENTIONS[options['convention']]} {BACKSCATTER}" if options else BACKSCATTER
        units = HYP3_UNITS[options["units"]] if options else None
        fill = 0
    band = BandFile(
        path,
        match["band"],
        product=product,
        sensor=SENSOR,
        common_name=match["band"],
        calibration=Calibration(1.0, 0.0, quantity),
        fill=fill,
        acquired=date_in_name(stem),
        quality=quality,
        units=None if re.search(r"db|amp", match["tail"], re.IGNORECASE) else units,  # converted by its user
    )
    return [band]
