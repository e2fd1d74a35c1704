"""Each product opens by its path, gives physical values, and hides what its quality layer flags."""

import math
import os

import numpy as np
import pytest
import rasterio
from affine import Affine

import xcd
from tests.helpers import TRANSFORM, nothing_computed, write
from tests.products import simulated as make
from tests.products.simulated import GROUND, archived, hidden_stripes, stripes
from xcd.opening.image import as_cube
from xcd.products.bands import find_band
from xcd.products.calibration import calibrated, is_reflectance

pytestmark = pytest.mark.filterwarnings("error::xcd.InputWarning")

L8 = "LC08_L2SP_123033_20230601_20230607_02_T1"
L7 = "LE07_L2SP_123033_20020601_20200916_02_T1"
L9_LEVEL1 = "LC09_L1TP_123033_20230601_20230601_02_T1"
L8_COLLECTION1 = "LC08_L1TP_123033_20170601_20170615_01_T1"
L8_OLD = "LC81230332016153LGN00"

OPTICAL = {
    "L2A": (make.safe, "2023-06-01"),
    "L2A, zipped": (lambda folder: archived(make.safe(folder), "zip"), "2023-06-01"),
    "L2A before the offset": (lambda folder: make.safe(folder, "20210601", "0300"), "2021-06-01"),
    "L2A, old but reprocessed": (lambda folder: make.safe(folder, "20180601", "0500"), "2018-06-01"),
    "L2A by its metadata file": (lambda folder: make.safe(folder) / "MTD_MSIL2A.xml", "2023-06-01"),
    "L2A by a pattern": (lambda folder: make.safe(folder) / "GRANULE/*/IMG_DATA/*/*.jp2", "2023-06-01"),
    "L1C": (lambda folder: make.safe(folder, level="1C"), "2023-06-01"),
    "Landsat 8": (lambda folder: make.landsat(folder, L8), "2023-06-01"),
    "Landsat 7, tar": (lambda folder: archived(make.landsat(folder, L7), "tar"), "2002-06-01"),
    "Landsat 9 Level 1, tar.gz": (lambda folder: archived(make.landsat(folder, L9_LEVEL1, "B"), "gztar"), "2023-06-01"),
    "Landsat Collection 1": (lambda folder: make.landsat(folder, L8_COLLECTION1, "sr_band"), "2017-06-01"),
    "Landsat, older name": (lambda folder: make.landsat(folder, "LT51230332009152BJC00", "B"), "2009-06-01"),
    "HLS L30": (lambda folder: make.hls(folder, "L30"), "2023-06-01"),
    "HLS S30": (lambda folder: make.hls(folder, "S30"), "2023-06-01"),
    "PlanetScope 4": (lambda folder: make.planetscope(folder, 4), "2023-06-01"),
    "PlanetScope 8, zipped": (lambda folder: archived(make.planetscope(folder, 8), "zip"), "2023-06-01"),
    "PlanetScope radiance": (lambda folder: make.planetscope(folder, 4, surface=False), "2023-06-01"),
    "PlanetScope file": (lambda folder: next(make.planetscope(folder, 8).rglob("*_SR_*")), "2023-06-01"),
}


@pytest.mark.parametrize("product", OPTICAL)
def test_reflectance_by_common_name(product, tmp_path):
    build, day = OPTICAL[product]
    folder = tmp_path / "my data [1] é"
    path = build(folder)
    files = set(folder.rglob("*"))
    with nothing_computed():
        pair = xcd.open_pair(path, path, bands=["nir", "RED"], calibrate=True)
    np.testing.assert_allclose(pair.image[1], [GROUND["nir"], GROUND["red"]], atol=3e-5)
    assert pair.acquired.dt.strftime("%F").values.tolist() == [day, day]
    assert pair.time.values.tolist() == ["before", "after"]
    assert is_reflectance(as_cube(pair))
    assert set(folder.rglob("*")) == files, "nothing is unpacked or left beside an archive"

    stored = as_cube(xcd.open_pair(path, path))
    assert not is_reflectance(stored)
    red = calibrated(stored).to_xarray("test").image[0, find_band(stored, "red")]
    np.testing.assert_allclose(red, GROUND["red"], atol=3e-5)


def test_a_safe_gives_each_band_at_its_best_and_nothing_else(tmp_path):
    bands = [band for band in make.SENTINEL2 if band != "B10"]
    path = make.safe(tmp_path, bands=bands)
    pair = xcd.open_pair(path, path, resampling="nearest")
    assert pair.band.values.tolist() == bands
    assert pair.common_name.values.tolist()[3:9] == ["red", "rededge", "rededge", "rededge", "nir", "nir08"]
    assert pair.rio.transform() == TRANSFORM
    np.testing.assert_array_equal(pair.image[0], [make.numbers(make.SENTINEL2[b][0], offset=-0.1) for b in bands])
    assert xcd.open_pair(path, path, bands=["rededge3", "nir08"]).band.values.tolist() == ["B07", "B8A"]


def udm2():
    layer = np.zeros((8, make.SIDE, make.SIDE), np.uint8)
    for band in range(6):
        layer[band, 6 * band : 6 * band + 6] = 1
    layer[0, 42:] = 1
    layer[6] = 90
    layer[7, 36:42] = 1
    return layer


def landsat_with(scene, word, layer, codes):
    return lambda folder: make.landsat(folder, scene, word, {layer: stripes(codes, np.uint16)})


CLASSI = np.stack([stripes([1, 0]), stripes([0, 1, 0]), stripes([0, 0, 1, 0])])
MASKED = {
    "SCL, hidden": (lambda f: make.safe(f, quality=stripes([0, 3, 8, 9, 10, 4])), [0, 1, 2, 3, 4]),
    "SCL, kept": (lambda f: make.safe(f, quality=stripes([1, 11, 2, 4, 5, 6, 7])), [0, 1]),
    "MSK_CLASSI": (lambda f: make.safe(f, level="1C", quality=CLASSI), [0, 1, 2]),
    "MSK_CLOUDS": (lambda f: make.safe(f, "20190601", "0207", "1C", quality=make.cloud_gml(12, 24)), [2, 3]),
    # Codes from the agency's tables: fill, dilated cloud, cloud, shadow, snow, water, land.
    "QA_PIXEL": (landsat_with(L8, "SR_B", "QA_PIXEL", [1, 21826, 22280, 23888, 30048, 21952, 21824]), [0, 1, 2, 3, 4]),
    "pixel_qa": (landsat_with(L8_COLLECTION1, "sr_band", "pixel_qa", [1, 328, 336, 480, 324, 322]), [0, 1, 2, 3]),
    "BQA": (landsat_with(L8_COLLECTION1, "B", "BQA", [1, 2800, 2976, 3744, 6816, 2720]), [0, 1, 2, 3, 4]),
    "older BQA": (landsat_with(L8_OLD, "B", "BQA", [1, 53248, 28672, 23552, 20512, 20480]), [0, 1, 2, 3]),
    "cfmask": (landsat_with(L8_OLD, "sr_band", "cfmask", [255, 2, 3, 4, 1, 0]), [0, 1, 2, 3]),
    "Fmask": (lambda f: make.hls(f, "S30", fmask=stripes([255, 66, 68, 72, 80, 96, 192])), [0, 1, 2, 3, 4]),
    "OPERA": (lambda f: make.opera(f, mask=stripes([255, 1, 2, 3, 0])), [0, 1, 2, 3]),
    "HyP3": (lambda f: archived(make.hyp3(f, ls_map=stripes([0, 5, 17, 21, 1])), "zip"), [0, 1, 2, 3]),
}


@pytest.mark.parametrize("layer", MASKED)
def test_quality_layers_hide_by_default(layer, tmp_path):
    build, hidden = MASKED[layer]
    path = build(tmp_path)
    pair = xcd.open_pair(path, path, mask=(None, False), chunks=20)
    assert hidden_stripes(pair, 0) == hidden
    assert hidden_stripes(pair, 1) == []
    assert f": {len(hidden) / 8:.0%} " in pair.attrs["notes"]


def test_little_left_draws_a_warning(tmp_path):
    path = make.planetscope(tmp_path, 4, udm2=udm2())
    other = make.planetscope(tmp_path, 4, "20230701", udm2=udm2()[:, ::-1].copy() * np.uint8(stripes([0, 1])))
    assert hidden_stripes(xcd.open_pair(path, path)) == [1, 2, 3, 4, 5, 6]
    with pytest.warns(xcd.InputWarning, match="Only 17% of the ground is left.*--no-mask"):
        xcd.open_pair(path, other)


def test_the_users_mask_wins(tmp_path):
    path = make.safe(tmp_path, quality=stripes([9, 3, 6, 4]))
    own = write(tmp_path / "own.tif", stripes([0, 0, 0, 0, 1, 0]))
    assert hidden_stripes(xcd.open_pair(path, path, mask=own)) == [4]
    assert hidden_stripes(xcd.open_pair(path, path, mask="scl", mask_values=[6, 9])) == [0, 2]
    assert hidden_stripes(xcd.open_pair(path, path, mask="SCL")) == [0, 1]


def test_a_coarse_band_is_hidden_for_cloud_in_any_part_of_its_pixel(tmp_path):
    scl = stripes([4])
    scl[:2, :2] = 9
    path = make.safe(tmp_path, bands=["B01", "B04"], quality=scl)
    assert xcd.open_pair(path, path).image[0].isnull().sum(("y", "x")).values.tolist() == [36, 4]


@pytest.mark.parametrize(
    ("build", "units"),
    [
        (make.opera, "power"),
        (lambda folder: make.opera(folder, convert=lambda power: 10 * np.log10(power)), "dB"),
        (lambda folder: make.hyp3(folder, units="d"), "dB"),
        (lambda folder: make.hyp3(folder, units="a"), "amplitude"),
    ],
)
def test_radar_states_its_units(build, units, tmp_path):
    path = build(tmp_path / "a")
    pair = xcd.open_pair(path, path, calibrate=True)
    assert (pair.band.values.tolist(), pair.attrs["units"]) == (["VH", "VV"], units)
    with_power = xcd.open_pair(path, make.hyp3(tmp_path / "b", "20230701"), bands="vv")
    np.testing.assert_allclose(with_power.image[:, 0], [GROUND["nir"]] * 2, rtol=1e-5)


@pytest.mark.parametrize("bands", [["B3", "B4", "B5"], ["red", "nir", "swir16"], [3, 4, 5]])
def test_sensors_are_matched_by_common_name(bands, tmp_path):
    pair = xcd.open_pair(make.landsat(tmp_path, L7), make.landsat(tmp_path, L8), bands=bands)
    assert pair.band.values.tolist() == ["B3", "B4", "B5"]
    np.testing.assert_array_equal(pair.image[0], pair.image[1])


def test_all_shared_bands_of_two_sensors(tmp_path):
    landsat = make.landsat(tmp_path, L7)
    planet = make.planetscope(tmp_path, 8)
    with pytest.warns(xcd.InputWarning, match=r"Left out.*B5 \(swir16\).*band1 \(coastal\)"):
        pair = xcd.open_pair(landsat, planet, calibrate=True)
    assert pair.common_name.values.tolist() == ["blue", "green", "red", "nir"]
    np.testing.assert_allclose(pair.image[0], pair.image[1], atol=3e-5)
    with pytest.raises(xcd.InputError, match=r"has no band B7 \(swir22\)"):
        xcd.open_pair(landsat, planet, bands=["B7"])


UNLIKE = {
    "baselines": lambda f: (make.safe(f, "20210601", "0300"), make.safe(f)),
    "collections": lambda f: (make.landsat(f, L8_COLLECTION1, "sr_band"), make.landsat(f, L8)),
    "sun": lambda f: (make.landsat(f, L8_OLD, "B", sun=25), make.landsat(f, L9_LEVEL1, "B", sun=60)),
    "sensors": lambda f: (make.landsat(f, L7), make.safe(f)),
}


@pytest.mark.parametrize("cause", UNLIKE)
def test_unlike_scales_are_never_compared_silently(cause, tmp_path):
    paths = UNLIKE[cause](tmp_path)
    with pytest.warns(xcd.InputWarning, match="different scales or offsets.*--calibrate"):
        stored = xcd.open_pair(*paths, bands=["red", "nir"])
    assert float(stored.image.min()) > 100
    for pair in (
        xcd.open_pair(*paths, bands=["red", "nir"], calibrate=True),
        calibrated(as_cube(stored)).to_xarray("t"),
    ):
        np.testing.assert_allclose(pair.image[0], pair.image[1], atol=6e-5)


def test_the_users_own_offset_settles_the_scales(tmp_path):
    paths = UNLIKE["baselines"](tmp_path)
    pair = xcd.open_pair(*paths, bands="red", add_offset=(0, -1000))
    np.testing.assert_allclose(calibrated(as_cube(pair)).to_xarray("test").image[:, 0], [GROUND["red"]] * 2, atol=1e-6)
    with pytest.raises(xcd.InputError, match="add_offset is in reflectance"):
        xcd.open_pair(*paths, calibrate=True, add_offset=(0, -1000))


def test_levels_of_processing_differ_even_when_calibrated(tmp_path):
    with pytest.warns(xcd.InputWarning, match="top-of-atmosphere reflectance in .* surface reflectance"):
        xcd.open_pair(make.safe(tmp_path, level="1C"), make.safe(tmp_path), calibrate=True)


def test_a_product_against_a_file_of_unknown_scale(tmp_path):
    product = make.planetscope(tmp_path, 4)
    plain = write(tmp_path / "a.tif", np.stack([make.numbers(name) for name in ("blue", "green", "red", "nir")]))
    with pytest.warns(xcd.InputWarning, match="may be on different scales"):
        xcd.open_pair(product, plain)
    with pytest.raises(xcd.InputError, match="finds no scale.*--scale-factor"):
        xcd.open_pair(product, plain, calibrate=True)
    pair = xcd.open_pair(product, plain, calibrate=True, scale_factor=(None, 1e-4))
    np.testing.assert_allclose(pair.image[0], pair.image[1])
    with pytest.warns(xcd.InputWarning, match="finds no scale.*values are as stored"):
        xcd.open_pair(plain, plain, calibrate=True)


@pytest.mark.parametrize(
    ("edit", "message"), [(lambda red: red + 1000, "--add-offset=0,-1000"), (lambda red: red / 1e4, "--scale-factor")]
)
def test_bare_band_files_on_unlike_scales(edit, message, tmp_path):
    for band, name in (("B04", "red"), ("B08", "nir")):
        write(tmp_path / f"a/{band}.tif", make.numbers(name))
        write(tmp_path / f"b/{band}.tif", edit(make.numbers(name)))
    assert xcd.open_pair(tmp_path / "a", tmp_path / "a").common_name.values.tolist() == ["red", "nir"]
    with pytest.warns(xcd.InputWarning, match=message):
        xcd.open_pair(tmp_path / "a", tmp_path / "b")


def test_files_that_were_scaled_already_are_not_scaled_again(tmp_path):
    write(tmp_path / f"{L8}_SR_B4_clip.tif", GROUND["red"].astype(np.float32))
    pair = xcd.open_pair(tmp_path, tmp_path, calibrate=True)
    np.testing.assert_allclose(pair.image[0, 0], GROUND["red"], rtol=1e-6)
    assert "reflectance already" in pair.attrs["notes"]


@pytest.mark.parametrize(
    "edit", [lambda pair: pair.where(pair.x > 0), lambda pair: pair - 1000, lambda pair: (pair - 1000) / 10_000]
)
def test_calibration_is_checked_after_the_users_arithmetic(edit, tmp_path):
    path = make.safe(tmp_path)
    cube = calibrated(as_cube(edit(xcd.open_pair(path, path, bands="red"))))
    np.testing.assert_allclose(cube.to_xarray("test").image[0, 0], GROUND["red"], atol=1e-6)


def test_old_metadata_with_radiance_only(tmp_path):
    scene = "LT51230332009186BJC00"
    write(tmp_path / f"{scene}_B3.TIF", stripes([60]))
    (tmp_path / f"{scene}_MTL.txt").write_text(
        "DATE_ACQUIRED = 2009-07-05\nSUN_ELEVATION = 60\nRADIANCE_MULT_BAND_3 = 1.044\nRADIANCE_ADD_BAND_3 = -2.21398"
    )
    expected = math.pi * (60 * 1.044 - 2.21398) * 1.0167**2 / (1536 * math.sin(math.radians(60)))  # at aphelion
    assert float(xcd.open_pair(tmp_path, tmp_path, calibrate=True).image.mean()) == pytest.approx(expected, rel=1e-3)


def test_scenes_of_one_pass_are_a_mosaic_each_with_its_own_scale_and_clouds(tmp_path):
    for row, sun, codes in ((33, 30.0, [22280, 21824]), (34, 50.0, [21824, 22280, 21824])):
        scene = f"LC09_L1TP_1230{row}_20230601_20230601_02_T1"
        for path in make.landsat(tmp_path, scene, "B", {"QA_PIXEL": stripes(codes, np.uint16)}, sun).glob("*.TIF"):
            with rasterio.open(path, "r+") as file:
                file.transform = TRANSFORM @ Affine.translation(make.SIDE * (row - 33), 0)
    expected = np.tile(GROUND["red"], 2)
    expected[:6, :48] = expected[6:12, 48:] = np.nan
    pair = xcd.open_pair(tmp_path, tmp_path, bands="red", calibrate=True, chunks=31)
    np.testing.assert_allclose(pair.image[0, 0], expected, atol=3e-5)


def test_a_folder_of_several_dates(tmp_path):
    for day in ("20230701", "20230601"):
        make.opera(tmp_path, day)
    assert xcd.open_pair(tmp_path, tmp_path).acquired.dt.month.values.tolist() == [6, 7]
    make.opera(tmp_path, "20230801")
    with pytest.raises(xcd.InputError, match="more than one date.*@2023-06-01"):
        xcd.open_pair(tmp_path, tmp_path)
    with pytest.warns(xcd.InputWarning, match="run backwards"):
        pair = xcd.open_pair(f"{tmp_path}@2023-08-01", f"{tmp_path}@1")
    assert pair.acquired.dt.month.values.tolist() == [8, 6]


def test_a_cut_archive_is_called_so_and_a_whole_one_is_not(tmp_path):
    path = archived(make.landsat(tmp_path, L8), "zip")
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(xcd.InputError, match="truncated or damaged, so download it again"):
        xcd.open_pair(path, path)
    whole = archived(make.landsat(tmp_path, L8), "bztar")
    with pytest.raises(xcd.InputError, match="unpack it") as refusal:
        xcd.open_pair(whole, whole)
    assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")


def test_a_safe_without_bands_does_not_map_its_quicklook(tmp_path):
    path = make.safe(tmp_path, bands=[], level="1C")
    with pytest.raises(xcd.InputError, match="IMG_DATA"):
        xcd.open_pair(path, path)
