"""Sentinel-2 Level-1C and Level-2A: a SAFE of any baseline, or band files that keep their names."""

import os
import re
from dataclasses import replace

import numpy as np

from xcd.errors import InputError
from xcd.io.date import Band, Calibration
from xcd.io.listing import file_name, file_stem, file_suffix, files_in, is_raster, read_metadata
from xcd.io.naming import band_key, date_in_name, is_ancillary
from xcd.io.vectors import Rasterized
from xcd.products.calibration import REFLECTANCE, SENTINEL2_OFFSET, SURFACE, TOP_OF_ATMOSPHERE
from xcd.products.product import BandFile, QualityFile, companion, finite_number, metadata_file, utc_time
from xcd.raster.grid import Grid, apply_transform

SENSOR = "Sentinel-2 MSI"

BANDS = {
    "b1": "coastal",
    "b2": "blue",
    "b3": "green",
    "b4": "red",
    "b5": "rededge",
    "b6": "rededge",
    "b7": "rededge",
    "b8": "nir",
    "b8a": "nir08",
    "b9": "nir09",
    "b10": "cirrus",
    "b11": "swir16",
    "b12": "swir22",
}
"""In the order of the metadata's ``band_id``."""

QUANTITIES = {"L1C": TOP_OF_ATMOSPHERE, "L2A": SURFACE, "": REFLECTANCE}
QUANTIFICATION = 10_000
FIRST_BASELINE_WITH_OFFSET = 4.0
FIRST_DAY_WITH_OFFSET = np.datetime64("2022-01-25")
"""Every later scene has the offset. So has an earlier one that was reprocessed."""

_BAND_FILE = re.compile(r"(?P<prefix>|.*_)(?P<band>B(?:0[1-9]|1[012]|8A))(?:_(?P<metres>[126]0)m)?(?P<tail>|[_.\W].*)")
_SCENE = re.compile(r"T\d\d[A-Z]{3}_\d{8}T\d{6}|S2[A-D]_")
_PRODUCT_METADATA = r"MTD_MSIL\w+\.xml|S2[A-D]_\w+_MTD_SAFL\w+\.xml"


def describe(path: str) -> list[BandFile]:
    """Say which band of which product a file is, if it is Sentinel-2's."""
    match = _BAND_FILE.fullmatch(file_stem(path))
    if match is None or is_ancillary(file_stem(path)):
        return []
    folder = os.path.dirname(path)
    in_safe = re.fullmatch(r"(.*?)[/\\]?GRANULE[/\\][^/\\]+[/\\]IMG_DATA([/\\]R\d\dm)?", folder)
    if not in_safe and not _SCENE.search(match["prefix"]):
        return []

    root = in_safe[1] if in_safe else folder
    metadata_path = metadata_file(root, _PRODUCT_METADATA)
    metadata = read_metadata(metadata_path) if metadata_path else ""
    names = f"{file_name(os.path.abspath(root))} {file_name(metadata_path or '')} {file_name(path)}"
    level = "L2A" if match["metres"] else level_in(names)
    acquired = utc_time(_element(metadata, "PRODUCT_START_TIME")) or date_in_name(file_name(path))
    baseline = finite_number(_element(metadata, "PROCESSING_BASELINE")) or baseline_in(names)
    key = band_key(match["band"])
    untouched = bool(in_safe) and file_suffix(path) == ".jp2"

    calibration = claimed_calibration(level, baseline, acquired)
    if metadata_path:
        calibration = _with_metadata(calibration, metadata, metadata_path, key, trusted=untouched)
    band = BandFile(
        path,
        match["band"],
        product=f"Sentinel-2 {level}".strip(),
        sensor=SENSOR,
        common_name=BANDS[key],
        calibration=calibration,
        fill=0,
        acquired=acquired or date_in_name(names),
        quality=_quality_files(path, match["prefix"], match["tail"], bool(in_safe)),
        level_rank=int(level != "L2A"),
        copy_rank=int(match["metres"] or 0),
        untouched=untouched,
    )
    return [band]


def level_in(text: str) -> str:
    """Find the level of processing in a name: "L2A", "L1C", or "" if it has none."""
    match = re.search(r"L2A|L1C|MSI2A|MSI1C", text, re.IGNORECASE)
    return f"L{match.group()[-2:].upper()}" if match else ""


def baseline_in(text: str) -> float | None:
    """Find the processing baseline in a product's name, where ``N0400`` is 4.0."""
    match = re.search(r"_N(0\d)\.?(\d\d)(?!\d)", text)
    return float(f"{match[1]}.{match[2]}") if match else None


def claimed_calibration(level: str, baseline: float | None, acquired: np.datetime64 | None) -> Calibration:
    """Give the calibration that a baseline implies. The pixels must confirm it, since catalogues remove the offset."""
    quantity = QUANTITIES[level]
    if baseline is not None and baseline < FIRST_BASELINE_WITH_OFFSET:
        return Calibration(1 / QUANTIFICATION, 0.0, quantity, "scale")
    is_old = baseline is None and acquired is not None and acquired < FIRST_DAY_WITH_OFFSET
    return Calibration(1 / QUANTIFICATION, 0.0 if is_old else SENTINEL2_OFFSET, quantity, "offset")


def _element(metadata: str, name: str) -> str | None:
    match = re.search(rf"<(?:\w{{1,20}}:)?(?:{name})(?:\s[^<>]{{0,200}})?>([^<]{{0,200}})<", metadata)
    return match[1].strip() if match else None


def _with_metadata(claimed: Calibration, metadata: str, path: str, key: str, trusted: bool) -> Calibration:
    """Read ``(DN + offset) / quantification`` for one band from the product's metadata."""
    stated = _element(metadata, "(?:L2A_)?(?:BOA_)?QUANTIFICATION_VALUE")
    quantification = QUANTIFICATION if stated is None else finite_number(stated)
    band_id = list(BANDS).index(key)
    stated_offset = _element(metadata, rf"(?:BOA|RADIO)_ADD_OFFSET\s+band_id=[\"']{band_id}[\"']")
    offset = 0.0 if stated_offset is None else finite_number(stated_offset)
    if quantification is None or quantification < 1 or offset is None:
        raise InputError(f"The quantification value or an offset in {path} is not a usable number: download it again.")
    if stated_offset is None and claimed.doubt == "offset":
        return replace(claimed, scale=1 / quantification)
    calibration = Calibration(1 / quantification, offset / quantification, claimed.quantity)
    return calibration if trusted else replace(calibration, doubt="offset" if offset else "scale")


def _quality_files(path: str, prefix: str, tail: str, in_safe: bool) -> tuple[QualityFile, ...]:
    """Find the scene classification at its finest, or else Level-1C's cloud mask."""
    folder = os.path.dirname(path)
    if not in_safe:
        scl = companion(path, prefix, "SCL", tail)
        return (QualityFile("SCL", scl, "SCL"),) if scl else ()

    images = folder if file_name(folder) == "IMG_DATA" else os.path.dirname(folder)
    for place in (f"{images}/R10m", f"{images}/R20m", images, f"{images}/R60m"):
        for file in files_in(place):
            if re.search(r"(?<![A-Z])SCL(?![A-Z])", file_name(file)) and is_raster(file):
                return (QualityFile("SCL", file, "SCL"),)
    masks = f"{os.path.dirname(images)}/QI_DATA"
    for kind, pattern in (("MSK_CLASSI", r"MSK_CLASSI_B00\.jp2"), ("MSK_CLOUDS", r".*MSK_CLOUDS.*\.gml")):
        mask = metadata_file(masks, pattern)
        if mask:
            return (QualityFile(kind, mask, kind),)
    return ()


def cloud_outlines(path: str, grid: Grid) -> Band:
    """Rasterise the cloud polygons that baselines before 04.00 hold as GML, in the CRS of the tile."""
    import shapely

    polygons = []
    for text in read_metadata(path).split("<gml:Polygon")[1:]:
        try:
            rings = [_ring(match, grid) for match in re.finditer(r"<gml:posList([^<>]*)>([^<]*)<", text)]
            polygons.append(shapely.Polygon(rings[0], rings[1:]))
        except (ValueError, IndexError, shapely.errors.ShapelyError):
            raise InputError(f"A polygon in {path} is damaged: download it again.") from None
    clouds = Rasterized(np.array(polygons, object), np.ones(len(polygons), np.uint8), 0, grid.shape)
    return Band("MSK_CLOUDS", clouds.reshape(1), 0, grid)


def _ring(position_list: re.Match, grid: Grid) -> np.ndarray:
    dimensions = 3 if 'srsDimension="3"' in position_list[1] else 2
    points = np.array(position_list[2].split(), float).reshape(-1, dimensions)
    if not len(points) or not (np.abs(points) < 1e9).all():
        raise ValueError
    return np.column_stack(apply_transform(~grid.transform, points[:, 0], points[:, 1]))
