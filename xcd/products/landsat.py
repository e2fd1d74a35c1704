"""Landsat 4 to 9, Levels 1 and 2: Collections 2 and 1, and the names from before them."""

import math
import os
import re

import numpy as np

from xcd.io.date import Calibration
from xcd.io.listing import file_stem, read_metadata
from xcd.io.naming import band_token, date_in_name, is_ancillary
from xcd.products.calibration import SURFACE, TOP_OF_ATMOSPHERE
from xcd.products.product import BandFile, QualityFile, companion, finite_number, metadata_file, utc_time

OLI = "Landsat OLI"
TM = "Landsat TM or ETM+"
MSS = "Landsat MSS"

BANDS = {
    OLI: {
        "b1": "coastal",
        "b2": "blue",
        "b3": "green",
        "b4": "red",
        "b5": "nir08",
        "b6": "swir16",
        "b7": "swir22",
        "b8": "pan",
        "b9": "cirrus",
        "b10": "lwir11",
        "b11": "lwir12",
    },
    TM: {
        "b1": "blue",
        "b2": "green",
        "b3": "red",
        "b4": "nir",
        "b5": "swir16",
        "b6": "lwir",
        "b7": "swir22",
        "b8": "pan",
    },
    MSS: {"b1": "green", "b2": "red", "b3": "rededge", "b4": "nir"},
}

LEVEL2 = {
    "SR_B": Calibration(2.75e-5, -0.2, SURFACE, "scale"),
    "ST_B": Calibration(0.00341802, 149.0, "temperature"),
    "SR_BAND": Calibration(1e-4, 0.0, SURFACE, "scale"),
    "TOA_BAND": Calibration(1e-4, 0.0, TOP_OF_ATMOSPHERE, "scale"),
    "BT_BAND": Calibration(0.1, 0.0, "brightness temperature"),
}
"""By the word before a band's number: ``SR_B4`` is Collection 2's, and ``sr_band4`` is older."""

SOLAR_IRRADIANCE = {
    4: {1: 1983, 2: 1795, 3: 1539, 4: 1028, 5: 219.8, 7: 83.49},
    5: {1: 1983, 2: 1796, 3: 1536, 4: 1031, 5: 220.0, 7: 83.44},
    7: {1: 1997, 2: 1812, 3: 1533, 4: 1039, 5: 230.8, 7: 84.90, 8: 1362},
}
"""W / (m² µm), for old metadata that gives only radiance (Chander, Markham and Helder 2009)."""

_SCENE = re.compile(r"(?<![A-Za-z0-9])L(?P<instrument>[COETM])(?:0(?P<new>[4-9])(?!\d)|(?P<old>[4-9])\d{13}[A-Z]{3})")
_BAND_FILE = re.compile(
    r"(?P<prefix>.*?_)(?P<word>(?:SR_|ST_|TOA_|BT_)?B(?:AND)?)(?P<number>\d\d?)(?P<gain>_VCID_[12])?(?P<tail>|[_\W].*)",
    re.IGNORECASE,
)


def sensor_in(text: str) -> str | None:
    """Find which Landsat sensor a scene's name, or a platform such as ``landsat-8``, stands for."""
    scene = _SCENE.search(text)
    platform = re.search(r"landsat[-_ ]?0?([4-9])(?!\d)", text, re.IGNORECASE)
    if scene and scene["instrument"] == "M":
        return MSS
    if scene or platform:
        satellite = scene["new"] or scene["old"] if scene else platform and platform[1]
        return OLI if satellite in ("8", "9") else TM
    return None


def describe(path: str) -> list[BandFile]:
    """Say which band of which product a file is, if it is Landsat's."""
    stem = file_stem(path)
    match = _BAND_FILE.fullmatch(stem)
    scene = _SCENE.search(match["prefix"]) if match else None
    sensor = sensor_in(stem)
    if not match or not scene or not sensor or is_ancillary(stem[scene.end() :]):
        return []
    number = int(match["number"])
    is_gap_mask = match["prefix"].upper().endswith("_GM_")
    is_second_gain = (match["gain"] or "").endswith("2")  # Landsat 7 records its thermal band twice
    if f"b{number}" not in BANDS[sensor] or is_gap_mask or is_second_gain:
        return []

    prefix = match["prefix"]
    mtl_path = metadata_file(os.path.dirname(path), rf"{re.escape(prefix)}MTL\.(txt|xml|json)")
    mtl = read_metadata(mtl_path) if mtl_path else ""
    satellite = int(scene["new"] or scene["old"])
    common_name = BANDS[sensor][f"b{number}"]
    is_thermal = common_name.startswith("lwir")
    word = match["word"].upper()
    if word == "B" and "_L2S" in prefix:
        word = "ST_B" if is_thermal else "SR_B"

    if word in LEVEL2:
        calibration: Calibration | None = _level2_calibration(word, number, mtl)
    elif is_thermal:
        calibration = _radiance(f"{number}{(match['gain'] or '').upper()}", mtl)
    else:
        calibration = _level1_reflectance(number, mtl, SOLAR_IRRADIANCE.get(satellite, {}) if sensor == TM else {})
    collection = _collection(prefix, word)
    band = BandFile(
        path,
        band_token(f"{match['word']}{match['number']}"),
        product=f"Landsat {satellite}{f' Collection {collection}' if collection else ''} Level-{1 + (word in LEVEL2)}",
        sensor=sensor,
        common_name=common_name,
        calibration=calibration,
        fill=-9999 if word.endswith("_BAND") else 0,
        acquired=_acquired(mtl) or date_in_name(stem),
        quality=_quality_files(path, prefix, match["tail"], sensor, collection, is_old=bool(scene["old"])),
        level_rank=2 if word not in LEVEL2 else 1 if word == "TOA_BAND" or word == "BT_BAND" else 0,
    )
    return [band]


def _collection(prefix: str, word: str) -> int | None:
    match = re.search(r"_0([12])_(?:T1|T2|RT)_", prefix)
    return int(match[1]) if match else 2 if word in ("SR_B", "ST_B") else None


def _entry(mtl: str, key: str, group: str = "") -> str | None:
    """Read an entry of an MTL file, be it text, XML or JSON. Level 2's repeats some keys, so a group says which."""
    start = max(mtl.find(group), 0)
    match = re.compile(rf"(?<!\w){key}[\"\s]{{0,9}}[=:>][\"\s]{{0,9}}([^\"<,\s]{{1,60}})").search(mtl, start)
    return match[1] if match else None


def _acquired(mtl: str) -> np.datetime64 | None:
    day = _entry(mtl, "DATE_ACQUIRED")
    return utc_time(f"{day}T{_entry(mtl, 'SCENE_CENTER_TIME')}") or utc_time(day)


def _level2_calibration(word: str, number: int, mtl: str) -> Calibration:
    """Read Collection 2's factors from its MTL. They are the same for every scene, and so serve without it."""
    usual = LEVEL2[word]
    group = "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"
    if word != "SR_B" or group not in mtl:  # the MTL beside an older Level 2 is Level 1's
        return usual
    level2_part = mtl.split("LEVEL1_RADIOMETRIC_RESCALING")[0] if mtl.find(group) < mtl.find("LEVEL1_RADIOM") else mtl
    scale = finite_number(_entry(level2_part, f"REFLECTANCE_MULT_BAND_{number}", group))
    offset = finite_number(_entry(level2_part, f"REFLECTANCE_ADD_BAND_{number}", group))
    return Calibration(scale, offset, SURFACE, "scale") if scale and offset is not None else usual


def _radiance(band: str, mtl: str) -> Calibration | None:
    scale = finite_number(_entry(mtl, f"RADIANCE_MULT_BAND_{band}"))
    offset = finite_number(_entry(mtl, f"RADIANCE_ADD_BAND_{band}"))
    return Calibration(scale, offset, "radiance") if scale and offset is not None else None


def _level1_reflectance(number: int, mtl: str, irradiance: dict[int, float]) -> Calibration | None:
    """Give ``(DN * scale + offset) / sin(sun elevation)``, or None if the MTL is missing or the sun was down."""
    elevation = finite_number(_entry(mtl, "SUN_ELEVATION"))
    if elevation is None or not 0.01 < elevation <= 90:
        return None
    sine = math.sin(math.radians(elevation))
    scale = finite_number(_entry(mtl, f"REFLECTANCE_MULT_BAND_{number}", "RADIOMETRIC_RESCALING"))
    offset = finite_number(_entry(mtl, f"REFLECTANCE_ADD_BAND_{number}", "RADIOMETRIC_RESCALING"))
    if scale and offset is not None:
        return Calibration(scale / sine, offset / sine, TOP_OF_ATMOSPHERE, "scale")

    radiance = _radiance(str(number), mtl)
    acquired = _acquired(mtl)
    if radiance is None or acquired is None or number not in irradiance:
        return None
    day_of_year = 1 + (acquired - acquired.astype("datetime64[Y]")) / np.timedelta64(1, "D")
    sun_distance = 1 - 0.01672 * math.cos(math.radians(0.9856 * (day_of_year - 4)))
    factor = math.pi * sun_distance**2 / (irradiance[number] * sine)
    return Calibration(radiance.scale * factor, radiance.offset * factor, TOP_OF_ATMOSPHERE, "scale")


def _quality_files(
    path: str, prefix: str, tail: str, sensor: str, collection: int | None, is_old: bool
) -> tuple[QualityFile, ...]:
    """Find the layers that flag cloud. The older products have several, and a pixel is hidden if any flags it."""
    patterns = {"QA_PIXEL": "QA_PIXEL", "pixel_qa": "pixel_qa", "cfmask": "cfmask(?!_conf)"}
    if collection == 1:
        patterns["BQA"] = "BQA"
    elif is_old and sensor == OLI:
        patterns.update({"older BQA": "BQA", "sr_cloud": "sr_cloud(?!_qa)"})
    files = {kind: companion(path, prefix, pattern, tail) for kind, pattern in patterns.items()}
    return tuple(QualityFile(kind.split()[-1], file, kind) for kind, file in files.items() if file)
