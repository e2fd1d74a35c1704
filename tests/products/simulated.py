"""Small products with simulated pixels, named and laid out as their agencies deliver them.

Every product shows the same ground, so that calibrated values can be held against ``GROUND``.
"""

import json
import math
import shutil
from pathlib import Path

import numpy as np
from affine import Affine

from tests.helpers import TRANSFORM, write

SIDE = 48
NAMES = (
    *("coastal", "blue", "green05", "green", "yellow", "red", "rededge", "rededge2", "rededge3"),
    *("nir", "nir09", "cirrus", "swir16", "swir22"),
)
_FIELDS = np.random.default_rng(0).integers(200, 4000, (len(NAMES), SIDE // 6, SIDE // 6))
GROUND = dict(zip(NAMES, _FIELDS.repeat(6, axis=1).repeat(6, axis=2) / 10_000))
"""Reflectance, constant over squares of six pixels, so that it is the same at 10, 20 and 60 m."""
GROUND["nir08"] = GROUND["nir"]

SENTINEL2 = {
    "B01": ("coastal", 60),
    "B02": ("blue", 10),
    "B03": ("green", 10),
    "B04": ("red", 10),
    "B05": ("rededge", 20),
    "B06": ("rededge2", 20),
    "B07": ("rededge3", 20),
    "B08": ("nir", 10),
    "B8A": ("nir08", 20),
    "B09": ("nir09", 60),
    "B10": ("cirrus", 60),
    "B11": ("swir16", 20),
    "B12": ("swir22", 20),
}
OLI = {1: "coastal", 2: "blue", 3: "green", 4: "red", 5: "nir08", 6: "swir16", 7: "swir22"}
TM = {1: "blue", 2: "green", 3: "red", 4: "nir", 5: "swir16", 7: "swir22"}


def stripes(codes, dtype=np.uint8):
    """A quality layer of eight stripes, six rows each, with the given codes. The last code fills the rest."""
    codes = [*codes, *[codes[-1]] * (8 - len(codes))]
    return np.array(codes, dtype).repeat(6)[:, None].repeat(SIDE, axis=1)


def hidden_stripes(pair, date=0):
    """The stripes in which a date has no data. Each must be hidden whole, in every band, or not at all."""
    missing = np.isnan(pair.image.values[date])
    by_stripe = missing.reshape(len(missing), 8, -1).swapaxes(0, 1).reshape(8, -1)
    assert (by_stripe.all(axis=1) == by_stripe.any(axis=1)).all()
    return np.flatnonzero(by_stripe.all(axis=1)).tolist()


def numbers(name, scale=1e-4, offset=0.0, dtype=np.uint16):
    """The stored numbers of a band."""
    return np.round((GROUND[name] - offset) / scale).astype(dtype)


def archived(folder, kind):
    """Pack a product as its agency does: a zip holds the folder, and a tar only its files."""
    folder = Path(folder)
    root, base = (folder.parent, folder.name) if kind == "zip" else (folder, ".")
    path = shutil.make_archive(str(folder).removesuffix(".SAFE"), kind, root, base)
    shutil.rmtree(folder)
    return Path(path)


def _jpeg2000(path, values, metres):
    step = metres // 10
    transform = TRANSFORM @ Affine.scale(step)
    write(path, values[..., ::step, ::step], transform, driver="JP2OpenJPEG", reversible="YES", quality=100)


def safe(parent, day="20230601", baseline="0509", level="2A", bands=("B04", "B08", "B12"), quality=None):
    """A Sentinel-2 SAFE. At Level 2A each band has coarser copies too, which hold other values."""
    name = f"S2A_MSIL{level}_{day}T100031_N{baseline}_R122_T50SMH_{day}T174559"
    root = Path(parent) / f"{name}.SAFE"
    granule = root / "GRANULE" / f"L{level}_T50SMH_A041472_{day}T100300"
    stem = f"T50SMH_{day}T100031"
    offset = -1000 if baseline >= "0400" else 0
    for band in bands:
        common_name, metres = SENTINEL2[band]
        values = numbers(common_name, offset=offset / 10_000)
        if level == "1C":
            _jpeg2000(granule / f"IMG_DATA/{stem}_{band}.jp2", values, metres)
            continue
        _jpeg2000(granule / f"IMG_DATA/R{metres}m/{stem}_{band}_{metres}m.jp2", values, metres)
        if metres < 60:
            _jpeg2000(granule / f"IMG_DATA/R60m/{stem}_{band}_60m.jp2", values + 500, 60)

    picture = np.full((3, SIDE, SIDE), 90, np.uint8)
    write(root / f"{name}-ql.jpg", picture, None, None, "JPEG")
    _jpeg2000(granule / "QI_DATA/MSK_DETFOO_B04.jp2", picture[0], 10)
    if level == "2A":
        _jpeg2000(granule / f"IMG_DATA/R10m/{stem}_TCI_10m.jp2", picture, 10)
        _jpeg2000(granule / f"IMG_DATA/R20m/{stem}_SCL_20m.jp2", stripes([4]) if quality is None else quality, 20)
    elif isinstance(quality, str):
        (granule / "QI_DATA/MSK_CLOUDS_B00.gml").write_text(quality)
    elif quality is not None:
        _jpeg2000(granule / "QI_DATA/MSK_CLASSI_B00.jp2", quality, 60)

    prefix, offset_tag = ("BOA_", "BOA_ADD_OFFSET") if level == "2A" else ("", "RADIO_ADD_OFFSET")
    offsets = "".join(f'<{offset_tag} band_id="{n}">{offset}</{offset_tag}>' for n in range(13)) if offset else ""
    (root / f"MTD_MSIL{level}.xml").write_text(
        f"<Product><PRODUCT_START_TIME>{day[:4]}-{day[4:6]}-{day[6:]}T10:00:31.024Z</PRODUCT_START_TIME>"
        f"<PROCESSING_BASELINE>{baseline[:2]}.{baseline[2:]}</PROCESSING_BASELINE>"
        f'<{prefix}QUANTIFICATION_VALUE unit="none">10000</{prefix}QUANTIFICATION_VALUE>{offsets}</Product>'
    )
    return root


def cloud_gml(top, bottom):
    """The cloud mask of an old Level-1C, with one polygon across some rows."""
    corners = [TRANSFORM @ point for point in ((0, top), (SIDE, top), (SIDE, bottom), (0, bottom), (0, top))]
    positions = " ".join(f"{x:.0f} {y:.0f}" for x, y in corners)
    return f'<eop:Mask><gml:Polygon><gml:posList srsDimension="2">{positions}</gml:posList></gml:Polygon></eop:Mask>'


def landsat(parent, scene, word="SR_B", layers=None, sun=40.0):
    """A Landsat folder. The word before the bands' numbers sets the level: ``SR_B``, ``sr_band`` or ``B``."""
    folder = Path(parent) / scene
    bands = OLI if scene[1] == "C" else TM
    sine = math.sin(math.radians(sun))
    scale, offset = {"SR_B": (2.75e-5, -0.2), "sr_band": (1e-4, 0), "B": (2e-5 / sine, -0.1 / sine)}[word]
    for number, name in bands.items():
        write(folder / f"{scene}_{word}{number}.TIF", numbers(name, scale, offset))
    for name, values in {"SZA": stripes([50]), "ST_EMIS": stripes([97]), **(layers or {})}.items():
        write(folder / f"{scene}_{name}.TIF", values)

    def group(name, scale, offset):
        lines = [f"REFLECTANCE_MULT_BAND_{n} = {scale}\nREFLECTANCE_ADD_BAND_{n} = {offset}" for n in bands]
        return "\n".join([f"GROUP = {name}", *lines, f"END_GROUP = {name}\n"])

    level2 = group("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", 2.75e-5, -0.2) if word == "SR_B" else ""
    level1 = group("LEVEL1_RADIOMETRIC_RESCALING", "2.0000E-05", -0.1)
    (folder / f"{scene}_MTL.txt").write_text(f"SUN_ELEVATION = {sun}\n{level2}{level1}")
    return folder


def hls(parent, variant, day="2023152", fmask=None):
    scene = f"HLS.{variant}.T50SMH.{day}T100031.v2.0"
    bands = {"L30": {"B04": "red", "B05": "nir08", "B07": "swir22"}, "S30": {"B04": "red", "B05": "rededge"}}[variant]
    if variant == "S30":
        bands.update(B8A="nir08", B12="swir22")
    for band, name in bands.items():
        write(Path(parent) / scene / f"{scene}.{band}.tif", numbers(name, dtype=np.int16))
    write(Path(parent) / scene / f"{scene}.Fmask.tif", stripes([64]) if fmask is None else fmask)
    write(Path(parent) / scene / f"{scene}.SZA.tif", stripes([50]))
    return Path(parent) / scene


def planetscope(parent, count, day="20230601", udm2=None, surface=True):
    eight = ("coastal", "blue", "green05", "green", "yellow", "red", "rededge", "nir")
    names = eight if count == 8 else ("blue", "green", "red", "nir")
    folder = Path(parent) / f"order_{day}_{count}" / "PSScene"
    prefix = f"{day}_093012_42_2479_3B_"
    asset = f"AnalyticMS{'_SR' * surface}{'_8b' * (count == 8)}"
    scales = [1e-4] * count if surface else [2e-5 + 1e-6 * band for band in range(count)]
    write(folder / f"{prefix}{asset}_clip.tif", np.stack([numbers(*band) for band in zip(names, scales)]))
    clear = np.stack([stripes([1])] + [stripes([0])] * 7)
    write(folder / f"{prefix}udm2_clip.tif", clear if udm2 is None else udm2)
    coefficients = "".join(f"<ps:reflectanceCoefficient>{scale}</ps:reflectanceCoefficient>" for scale in scales)
    (folder / f"{prefix}AnalyticMS_metadata_clip.xml").write_text(coefficients)
    return folder.parent


def _radar(folder, stem, convert, layers):
    for polarisation, name in (("VV", "nir"), ("VH", "red")):
        write(folder / f"{stem}_{polarisation}.tif", convert(GROUND[name]).astype(np.float32))
    for name, values in layers.items():
        write(folder / f"{stem}_{name}.tif", values)
    return folder


def opera(parent, day="20230601", mask=None, convert=np.asarray):
    stem = f"OPERA_L2_RTC-S1_T137-292324-IW2_{day}T015914Z_20250102T100414Z_S1A_30_v1.0"
    return _radar(Path(parent) / stem, stem, convert, {"mask": stripes([0]) if mask is None else mask})


def hyp3(parent, day="20230601", units="p", ls_map=None):
    stem = f"S1A_IW_{day}T015914_DVP_RTC30_G_g{units}uned_A1B2"
    convert = {"p": np.asarray, "a": np.sqrt, "d": lambda power: 10 * np.log10(power)}[units]
    layers = dict.fromkeys(("dem", "inc_map", "area", "rgb"), stripes([7]))
    return _radar(Path(parent) / stem, stem, convert, {**layers, "ls_map": stripes([1]) if ls_map is None else ls_map})


def stac_item(folder, day="2023-06-01", offset_in_data=False, flag=True, base="", scl=None):
    """An item like Earth Search's, which declares an offset whether or not its files hold one. Returns its JSON."""
    folder = Path(folder)
    assets = {"thumbnail": {"href": f"{base}preview.jpg", "roles": ["thumbnail"]}}
    for key, band in (("nir", "B08"), ("red", "B04"), ("swir22", "B12")):
        write(folder / f"{band}.tif", numbers(key, offset=-0.1 * offset_in_data))
        assets[key] = {
            "href": f"{base}{band}.tif",
            "type": "image/tiff; application=geotiff",
            "eo:bands": [{"name": key, "common_name": key}],
            "raster:bands": [{"nodata": 0, "scale": 0.0001, "offset": -0.1}],
        }
    write(folder / "SCL.tif", stripes([4]) if scl is None else scl)
    assets["scl"] = {"href": f"{base}SCL.tif", "type": "image/tiff"}
    properties = {
        "datetime": f"{day}T10:00:31Z",
        "platform": "sentinel-2a",
        "s2:processing_baseline": "05.09",
        "earthsearch:boa_offset_applied": flag,
    }
    item = {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": f"scene-{day}",
        "properties": properties,
        "assets": assets,
    }
    (folder / "item.json").write_text(json.dumps(item))
    return item
