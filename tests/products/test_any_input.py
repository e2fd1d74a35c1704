"""Any metadata and any name gives a result or an ``InputError``. ``XCD_FUZZ`` multiplies the number of cases."""

import contextlib
import copy
import json
import os
import random
import re

import numpy as np
import pytest

import xcd
from tests.helpers import image, write
from tests.products import simulated as make
from xcd.io.naming import band_key, date_in_name, distinct_parts, is_ancillary, natural_key
from xcd.products.bands import common_name_of
from xcd.products.readers import describe_file

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

ROUNDS = int(os.environ.get("XCD_FUZZ", "1"))
WORDS = [
    *(
        "B",
        "B04",
        "B8A",
        "B12",
        "b0",
        "band",
        "Band 999",
        "SR_B4",
        "ST_B10",
        "sr_band9",
        "_VCID_1",
        "10m",
        "red",
        "nir",
    ),
    *("rededge3", "VV", "SCL", "QA_PIXEL", "udm2", "Fmask", "mask", "dem", "LC08", "LM05", "LT51230332009999BJC00"),
    *("HLS.L30", "S2A_", "T50SMH_20230601T100031", "OPERA_L2_RTC-S1_", "AnalyticMS", "composite", "20231399", "N0400"),
    *("2023-06-01", ".2023400T", "²", "٣", "İ", "ſ", "é", "[", "]", "*", "?", "{", "@", "#", "%", "\\", " ", "-", "."),
]
NUMBERS = ["", "0", "-0", "-1", "1e999", "1e-320", "1e29", "nan", "inf", "9" * 400, "0x10", "٣", "<", '"', "1,5", "90"]
JSON_VALUES = [
    None,
    True,
    0,
    -1,
    1e308,
    10**400,
    "",
    "x",
    "\0",
    "9999-99-99",
    "0001-01-01",
    [],
    [None],
    [[]],
    {},
    {"": {}},
]


def random_name(rng):
    return rng.choice(["", "_", "_", "."]).join(rng.choices(WORDS, k=rng.randint(1, 5)))


def opens_or_is_refused(before, after, **options):
    with contextlib.suppress(xcd.InputError):
        xcd.open_pair(before, after, **options).image.compute(scheduler="synchronous")


def test_any_name_is_parsed(tmp_path):
    rng = random.Random(0)
    for _ in range(1000 * ROUNDS):
        names = [random_name(rng) for _ in range(3)]
        sorted(names, key=natural_key)
        assert len(distinct_parts(names)) == 3
        for parse in (band_key, common_name_of, date_in_name, is_ancillary):
            parse(names[0])
        with contextlib.suppress(xcd.InputError):
            describe_file(str(tmp_path / f"{names[0]}.tif"))


def test_any_file_and_band_names(tmp_path):
    rng = random.Random(1)
    values = make.numbers("red")[:12, :12]
    original = write(tmp_path / "original.tif", values)
    for case in range(25 * ROUNDS):
        names = list({random_name(rng) for _ in range(rng.randint(1, 4))})
        folder = tmp_path / str(case)
        folder.mkdir()
        for name in names:
            os.link(original, folder / f"{name}.tif")
        cube = image(np.stack([values] * len(names))).assign_coords(band=names)
        sources = [folder, sorted(folder.iterdir()), cube, folder / random_name(rng)]
        options = {
            "bands": rng.choice([None, None, rng.choices([*names, *WORDS[:16], 1, 2], k=2)]),
            "band_names": rng.choice([None, None, [random_name(rng) for _ in names]]),
            "mask": rng.choice([None, None, rng.choice(WORDS)]),
        }
        opens_or_is_refused(rng.choice(sources), rng.choice(sources), calibrate=rng.random() < 0.5, **options)


def damaged_text(text, rng):
    for _ in range(rng.randint(1, 3)):
        numbers = list(re.finditer(r"-?\d[\d.E:-]*", text))
        start = rng.randrange(len(text) + 1)
        if numbers and rng.random() < 0.7:
            number = rng.choice(numbers[:12])
            text = text[: number.start()] + rng.choice(NUMBERS) + text[number.end() :]
        else:
            text = text[:start] + text[start + rng.choice([1, 20, len(text)]) :]
    return text


@pytest.mark.parametrize(
    ("build", "pattern"),
    [
        (lambda folder: make.safe(folder, bands=["B04"]), "MTD*.xml"),
        (lambda folder: make.safe(folder, "20190601", "0207", "1C", ["B04"], make.cloud_gml(6, 12)), "*.gml"),
        (lambda folder: make.landsat(folder, "LT05_L1TP_123033_20090601_20200601_02_T1", "B"), "*MTL.txt"),
        (lambda folder: make.landsat(folder, "LT05_L2SP_123033_20090601_20200601_02_T1"), "*MTL.txt"),
        (lambda folder: make.planetscope(folder, 4, surface=False), "*.xml"),
    ],
)
def test_any_product_metadata(build, pattern, tmp_path):
    rng = random.Random(2)
    product = build(tmp_path)
    (metadata,) = product.rglob(pattern)
    text = metadata.read_text()
    for _ in range(8 * ROUNDS):
        metadata.write_text(damaged_text(text, rng))
        opens_or_is_refused(product, product, calibrate=rng.random() < 0.7, bands=[rng.choice(["blue", "red"])])


def damage_json(node, rng):
    key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85:
        damage_json(node[key], rng)
    else:
        node[key] = copy.deepcopy(rng.choice(JSON_VALUES))


def test_any_stac_item(tmp_path):
    rng = random.Random(3)
    original = make.stac_item(tmp_path, base=f"{tmp_path}/")
    for _ in range(25 * ROUNDS):
        item = copy.deepcopy(original)
        for _ in range(rng.randint(1, 3)):
            damage_json(
                item["assets"] if item["assets"] and isinstance(item["assets"], dict) and rng.random() < 0.5 else item,
                rng,
            )
        (tmp_path / "item.json").write_text(json.dumps(item))
        source = rng.choice([item, tmp_path, tmp_path / "item.json"])
        opens_or_is_refused(source, source, calibrate=rng.random() < 0.7)
