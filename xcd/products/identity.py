"""Tell the product from the names of its layers and its metadata, where no file's name says it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xcd.io.date import Calibration
from xcd.io.naming import band_key, date_in_name
from xcd.products import hls, landsat, sentinel2
from xcd.products.bands import COMMON_NAME, POLARISATIONS, REFLECTIVE, THERMAL, common_name_of
from xcd.products.calibration import BACKSCATTER, COORDINATES
from xcd.products.product import finite_number, utc_time
from xcd.products.quality import kind_of

ACQUIRED = "acquired"
"""The coordinate along ``time`` that holds each date's time of acquisition, in UTC."""

NAMING_KEYS = (
    *("id", "collection", "platform", "constellation", "s2:product_uri", "s2:product_type", "landsat:correction"),
    *("SPACECRAFT_ID", "SPACECRAFT_NAME", "PRODUCT_URI", "PRODUCT_TYPE"),
)
"""The STAC properties and the tags that name a product."""

TIME_KEYS = (ACQUIRED, "time", "datetime", "start_datetime", "DATE_ACQUIRED", "ACQUISITION_DATE", "PRODUCT_START_TIME")

BANDS_BY_SENSOR = {sentinel2.SENSOR: sentinel2.BANDS, **landsat.BANDS}


class Identity(NamedTuple):
    """What is known of one date. The lists have an item for each band."""

    product: str | None
    sensor: str | None
    common_names: list[str | None]
    calibrations: list[Calibration | None]
    acquired: np.datetime64 | None
    units: str | None = None


def identify(labels: Sequence[Any], layers: Sequence[str], metadata: Mapping[str, Any], name: str = "") -> Identity:
    """Identify one date of a cube, a STAC item, or a file of several bands.

    Parameters
    ----------
    labels
        Those of its bands.
    layers
        The names of the quality layers that came with them.
    metadata
        STAC properties, tags or attributes. What varies by band is a list.
    name
        That of its file or folder.
    """
    texts = [label if isinstance(label, str) else "" for label in labels]
    kinds = {kind_of(layer) for layer in layers}
    naming = " ".join([*(value for value in map(metadata.get, NAMING_KEYS) if isinstance(value, str)), name])
    times = (utc_time(metadata.get(key)) for key in TIME_KEYS)
    acquired = next((time for time in times if time is not None), None) or date_in_name(name)

    product, sensor = _product_and_sensor(texts, kinds, naming)
    by_number = BANDS_BY_SENSOR.get(sensor or "", {})
    stated_names = _per_band(metadata.get(COMMON_NAME), len(texts))
    common_names = [
        common_name_of(stated) or common_name_of(text) or by_number.get(band_key(text))
        for stated, text in zip(stated_names, texts)
    ]

    calibrations = _stated_calibrations(metadata, len(texts))
    if not any(calibrations) and product:
        calibrations = [
            _usual_calibration(product, text, common_name, naming, metadata, acquired)
            for text, common_name in zip(texts, common_names)
        ]
    units = "power" if product == "Sentinel-1 RTC" else None
    return Identity(product, sensor, common_names, calibrations, acquired, units)


def _product_and_sensor(labels: Sequence[str], kinds: set[str | None], naming: str) -> tuple[str | None, str | None]:
    """The sensor says what band numbers mean. The product also says what the values mean, and needs more evidence."""
    sensor = _sensor_by_numbers(labels)
    hls_product = hls.PRODUCT.search(naming)
    if hls_product:
        return f"HLS {hls_product[1].upper()}", hls.SENSORS[hls_product[1].upper()]
    if "Fmask" in kinds and any(re.fullmatch(r"B[01]\d|B8A", label) for label in labels):
        return "HLS", sensor
    if re.search(r"sentinel-?1.?rtc|OPERA_L2_RTC", naming, re.IGNORECASE):
        return "Sentinel-1 RTC", None

    if re.search(r"sentinel-?2|(?<![a-z0-9])S2[A-D]_", naming, re.IGNORECASE) or kinds & {"SCL", "QA60"}:
        level = "L2A" if "SCL" in kinds else sentinel2.level_in(naming)
        return f"Sentinel-2 {level}".strip(), sentinel2.SENSOR

    sensor = landsat.sensor_in(naming) or sensor
    is_level1 = re.search(r"(?<![a-z0-9])L1(TP|GT|GS)?(?![a-z0-9])|TOA", naming, re.IGNORECASE)
    is_catalogued = "QA_PIXEL" in kinds or re.search(r"_L2S[PR]_|landsat-c2-l2", naming)
    has_words = any(common_name_of(label) for label in labels)
    if any(re.match(r"SR_B\d", label) for label in labels) or (is_catalogued and has_words and not is_level1):
        return "Landsat Collection 2 Level-2", sensor
    if "pixel_qa" in kinds:
        return "Landsat Collection 1 Level-2", sensor
    return None, sensor


def _sensor_by_numbers(labels: Sequence[str]) -> str | None:
    """Recognise a sensor by a band that no other has."""
    upper = {label.upper() for label in labels}
    if all(re.fullmatch(r"B(0?[1-9]|1[012]|0?8A)", label) for label in upper) and upper & {"B08", "B8A", "B12"}:
        return sentinel2.SENSOR
    if upper & {"SR_B6", "ST_B10"}:
        return landsat.OLI
    return landsat.TM if "ST_B6" in upper else None


def _usual_calibration(
    product: str,
    label: str,
    common_name: str | None,
    naming: str,
    metadata: Mapping[str, Any],
    acquired: np.datetime64 | None,
) -> Calibration | None:
    """Give the calibration that a band of a product has as a rule. The pixels have yet to confirm it."""
    is_reflective = common_name in REFLECTIVE
    if product == "Sentinel-1 RTC":
        return Calibration(1.0, 0.0, BACKSCATTER) if common_name in POLARISATIONS else None
    if product.startswith("HLS"):
        if common_name:
            return hls.calibration_of(common_name)
        return hls.REFLECTIVE if re.fullmatch(r"B0\d", label) else None
    if product.startswith("Sentinel-2") and is_reflective:
        stated = metadata.get("s2:processing_baseline", metadata.get("PROCESSING_BASELINE"))
        baseline = finite_number(stated) or sentinel2.baseline_in(naming)
        calibration = sentinel2.claimed_calibration(sentinel2.level_in(product), baseline, acquired)
        is_removed = str(metadata.get("earthsearch:boa_offset_applied")) == "True"
        return replace(calibration, offset=0.0) if is_removed else calibration
    if product == "Landsat Collection 2 Level-2":
        if is_reflective or label.startswith("SR_B"):
            return landsat.LEVEL2["SR_B"]
        return landsat.LEVEL2["ST_B"] if common_name in THERMAL else None
    if product == "Landsat Collection 1 Level-2" and (is_reflective or re.fullmatch(r"(sr_band|B)[1-57]", label)):
        return landsat.LEVEL2["SR_BAND"]
    return None


def _per_band(value: Any, count: int) -> list[Any]:
    """Spread a value of the metadata over the bands."""
    if isinstance(value, list | tuple | np.ndarray):
        return list(value) if np.ndim(value) == 1 and len(value) == count else [None] * count
    return [value] * count


def _stated_calibrations(metadata: Mapping[str, Any], count: int) -> list[Calibration | None]:
    """Read the calibrations of a date that xcd opened before."""
    columns = [_per_band(metadata.get(name), count) for name in COORDINATES.values()]
    calibrations: list[Calibration | None] = []
    for stated_scale, stated_offset, quantity, doubt in zip(*columns):
        scale = finite_number(stated_scale)
        offset = finite_number(stated_offset)
        if scale and offset is not None and isinstance(quantity, str):
            calibrations.append(Calibration(scale, offset, quantity, doubt if doubt in ("scale", "offset") else ""))
        else:
            calibrations.append(None)
    return calibrations
