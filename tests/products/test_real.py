"""Real products, held against a calculation by hand from their own metadata."""

import math
import re
import tarfile

import numpy as np
import pytest
import rasterio

import xcd

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")


def numbers(path):
    with rasterio.open(path) as file:
        values = file.read(1).astype(float)
    return np.where(values == 0, np.nan, values)


def one(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def opened(path, band, **options):
    return xcd.open_pair(path, path, bands=[band], calibrate=True, **options).image[0, 0]


def test_sentinel2_level2a_with_an_offset(data):
    folder = data / "products/s2_l2a_n0400"
    expected = (numbers(one(folder, "*_B12_60m.jp2")) - 1000) / 10_000
    expected[np.isin(np.nan_to_num(numbers(one(folder, "*_SCL_60m.jp2"))), [0, 1, 3, 8, 9, 10, 11])] = np.nan
    np.testing.assert_allclose(opened(folder, "swir22")[:400, :400], expected[:400, :400], atol=1e-6)


def test_sentinel2_level1c_in_its_zip(data):
    path = one(data / "products/s2_l1c_n0206_zip", "*.zip")
    member = f"{path.stem}.SAFE/GRANULE/L1C_T56JMM_A015757_20180629T000241/IMG_DATA/T56JMM_20180629T000241_B04.jp2"
    np.testing.assert_allclose(opened(path, "red"), numbers(f"/vsizip/{path}/{member}") / 10_000, atol=1e-6)
    assert xcd.open_pair(path, path).sizes["band"] == 13


def test_earth_search_declares_an_offset_that_is_gone(data):
    folder = data / "products/s2_earthsearch_pair/S2B_33TWM_20230810_0_L2A"
    np.testing.assert_allclose(opened(folder, "nir", mask=False), numbers(folder / "B08.tif") / 10_000, atol=1e-6)


def test_landsat_5_and_7_at_level_2(data):
    folder = data / "products/landsat57_c2l2_pair"
    pair = xcd.open_pair(folder, folder, calibrate=True, mask=False, bands=["nir", "thermal"], resampling="nearest")
    assert pair.acquired.dt.year.values.tolist() == [1998, 2021]
    landsat5 = one(folder, "LT05*T1")
    np.testing.assert_allclose(
        opened(landsat5, "nir", mask=False), numbers(one(landsat5, "*SR_B4.TIF")) * 2.75e-5 - 0.2, atol=1e-6
    )
    np.testing.assert_allclose(
        opened(landsat5, "lwir", mask=False), numbers(one(landsat5, "*ST_B6.TIF")) * 0.00341802 + 149, rtol=1e-6
    )


def test_landsat_8_keeps_its_labels_and_hides_its_clouds(data):
    folder = data / "products/landsat8_c2l2"
    pair = xcd.open_pair(folder, folder)
    assert pair.band.values.tolist() == ["B1", "B2", "B3", "B4", "B5", "B6", "B7", "B10"]
    flagged = numbers(one(folder, "*QA_PIXEL.TIF")).astype(int) & 0b111111 != 0
    np.testing.assert_array_equal(pair.image[0, 3], np.where(flagged, np.nan, numbers(one(folder, "*SR_B4.TIF"))))


def test_landsat_9_level_1_in_its_tar(data):
    path = one(data / "products/landsat9_c2l1_tar", "*.tar")
    with tarfile.open(path) as tar:
        mtl = tar.extractfile(f"{path.stem}_MTL.txt").read().decode()
    sine = math.sin(math.radians(float(re.search(r"SUN_ELEVATION = (\S+)", mtl)[1])))
    expected = (numbers(f"/vsitar/{path}/{path.stem}_B5.TIF") * 2e-5 - 0.1) / sine
    np.testing.assert_allclose(opened(path, "nir", mask=False), expected, atol=1e-6)


def test_products_with_parts_missing(data):
    stub = data / "products/hyp3_rtc_stub"
    assert xcd.open_pair(stub, stub, calibrate=True).band.values.tolist() == ["VH", "VV"]
    with pytest.warns(xcd.InputWarning, match="only a quality layer"):
        xcd.open_pair(data / "products/hls_l30_fmask", data / "products/hls_l30_fmask")
    with pytest.raises(xcd.InputError, match="No raster files.*IMG_DATA"):
        xcd.open_pair(one(data / "products/s2_l2a_n0214_metadata", "*.SAFE"), stub)


def test_no_cloud_or_shadow_is_mapped_as_change(data):
    folders = sorted((data / "files/landsat_clouds").iterdir())
    change = xcd.open_pair(*folders).cd.detect().change.values
    flagged = np.zeros(change.shape, bool)
    for folder in folders:
        flagged |= np.isin(numbers(one(folder, "*cfmask_crop.tif")), [2, 4])
        flagged |= np.nan_to_num(numbers(one(folder, "*sr_cloud_crop.tif"))).astype(int) & 0b1010 != 0
    assert (change[flagged] == 255).all()
    assert (change[~flagged] != 255).mean() > 0.95
    assert (change == 1).sum() > 1000, "the burn is still seen"
