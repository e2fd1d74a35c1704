"""Folders, lists and names: tiles, spellings, order, odd paths, and masks."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from affine import Affine

import xcd
from tests.helpers import TRANSFORM, image, noisy, run, write
from tests.products import simulated as make

pytestmark = pytest.mark.filterwarnings("error::xcd.InputWarning")

VALUES = noisy((3, 40, 60)).astype(np.uint16)
PLACES = {"north-west": (0, 0), "north-east": (0, 25), "south-west": (18, 0), "south-east": (18, 25)}


def write_tiles(folder, values, name):
    """Four tiles that overlap a little."""
    for number, (word, (top, left)) in enumerate(PLACES.items()):
        path = folder / name.format(number=number, word=word, cell="AB"[number // 2] + "12"[number % 2])
        write(path, values[..., top : top + 22, left : left + 35], TRANSFORM @ Affine.translation(left, top))


def by_band(*names):
    return lambda folder: [write_tiles(folder, band, name) for band, name in zip(VALUES, names)]


TILED = {
    "numbered": (lambda folder: write_tiles(folder, VALUES, "export-000-{number}.tif"), 3),
    "worded": (lambda folder: write_tiles(folder, VALUES[0], "{word}.tif"), 1),
    "named like bands": (lambda folder: write_tiles(folder, VALUES, "{cell}.tif"), 3),
    "of one band": (lambda folder: write_tiles(folder, VALUES[0], "B04_{number}.tif"), 1),
    "for each band": (by_band("B2_{word}.tif", "B3_{word}.tif", "B4_{word}.tif"), 3),
    "for each layer": (by_band("albedo_{number}.tif", "evi_{number}.tif", "ndvi_{number}.tif"), 3),
}


@pytest.mark.parametrize("naming", TILED)
def test_tiles_are_a_mosaic(naming, tmp_path):
    build, bands = TILED[naming]
    build(tmp_path)
    for source in (tmp_path, sorted(tmp_path.iterdir(), reverse=True)):
        pair = xcd.open_pair(source, source, chunks=13)
        values = pair.image[0].sortby("band") if naming.startswith("for each") else pair.image[0]
        np.testing.assert_array_equal(values, VALUES[:bands])
        assert pair.rio.transform() == TRANSFORM


def test_bands_of_different_places_are_not_tiles(tmp_path):
    write(tmp_path / "B2.tif", VALUES[0])
    write(tmp_path / "B3.tif", VALUES[1], TRANSFORM @ Affine.translation(60, 0))
    with pytest.raises(xcd.InputError, match="do not overlap"):
        xcd.open_pair(tmp_path, tmp_path)


def test_a_mosaic_has_holes_and_prefers_data(tmp_path):
    write(tmp_path / "a.tif", np.where(np.arange(30) < 25, VALUES[:, :20, :30], 0))
    write(tmp_path / "b.tif", VALUES[:, :, 20:], TRANSFORM @ Affine.translation(20, 0))
    expected = VALUES.astype(float)
    expected[:, 20:, :20] = np.nan
    np.testing.assert_array_equal(xcd.open_pair(tmp_path, tmp_path).image[1], expected)


def test_the_finest_copy_of_a_band_is_taken(tmp_path):
    write(tmp_path / "R10m/red_10m.tif", VALUES[0])
    write(tmp_path / "R20m/red_20m.tif", VALUES[1, ::2, ::2], TRANSFORM @ Affine.scale(2))
    write(tmp_path / "R10m/nir_10m.tif", VALUES[2])
    np.testing.assert_array_equal(xcd.open_pair(tmp_path, tmp_path).image[0], VALUES[[2, 0]])


@pytest.mark.parametrize("extra", ["dem", "inc_map", "sun_zenith", "quicklook", "local_incidence"])
def test_ancillary_layers_are_never_bands(extra, tmp_path):
    write(tmp_path / "scene_VV.tif", VALUES[0])
    write(tmp_path / f"scene_{extra}.tif", VALUES[1])
    assert xcd.open_pair(tmp_path, tmp_path).band.values.tolist() == ["VV"]


SPELLINGS = [
    (["Red Edge", "NIR", "SWIR_1"], ["rededge", "near-infrared", "swir16"]),
    (["nir_1", "nir_2", "swir_2"], ["nir", "nir08", "SWIR2"]),
    (["Sigma0_VV", "Sigma0_VH", "Sigma0_HH"], ["vv", "vh", "hh"]),
    (["B08A", "band 2", "SR_B3"], ["b8a", "B02", "Band3"]),
    (["soil moisture", "Albedo", "leaf-area"], ["Soil_Moisture", "albedo", "leaf_area"]),
]


@pytest.mark.parametrize(("first", "second"), SPELLINGS)
def test_names_match_across_spellings(first, second, tmp_path):
    for name, band in zip(second, VALUES):
        write(tmp_path / f"scene_{name}.tif", band)
    pair = xcd.open_pair(image(VALUES).assign_coords(band=first), tmp_path)
    np.testing.assert_array_equal(pair.image, [VALUES, VALUES])


def band_files(folder, names):
    return [write(folder / f"{name}.tif", band) for name, band in zip(names, VALUES)]


def test_lists_keep_their_order(tmp_path):
    files = band_files(tmp_path / "a", ["B4", "B3", "B2"])
    assert xcd.open_pair(files, files[::-1]).band.values.tolist() == ["B4", "B3", "B2"]
    for other in (files[::-1], write(tmp_path / "stack.tif", VALUES)):
        np.testing.assert_array_equal(xcd.open_pair(files, other).image, [VALUES, VALUES])
    shifted = band_files(tmp_path / "b", ["B5", "B4", "B3"])
    with pytest.warns(xcd.InputWarning, match="compared in order: B4 with B5"):
        np.testing.assert_array_equal(xcd.open_pair(files, shifted).image, [VALUES, VALUES])
    np.testing.assert_array_equal(xcd.open_pair(files, shifted, bands="B4").image[1], VALUES[:1])


def test_a_list_that_the_pixels_contradict_is_not_followed_silently(tmp_path):
    files = band_files(tmp_path, ["B2", "B3", "B4"])
    with pytest.warns(xcd.InputWarning, match="listed as B4, B3, B2"):
        pair = xcd.open_pair(write(tmp_path / "stack.tif", VALUES), files[::-1])
    np.testing.assert_array_equal(pair.image[1], VALUES)


def test_band_names(tmp_path):
    first = write(tmp_path / "a.tif", VALUES)
    second = write(
        tmp_path / "b.tif",
        np.r_[VALUES[::-1], [np.where(np.arange(60) < 5, 9, 4).repeat(40).reshape(60, 40).T]].astype("u2"),
    )
    names = (["swir16", "nir", "green"], ["Green", "nir08", "swir1", "SCL"])
    with pytest.warns(xcd.InputWarning, match="may be on different scales"):
        pair = xcd.open_pair(first, second, band_names=names, bands=["green", "nir"])
    assert pair.band.values.tolist() == pair.common_name.values.tolist() == ["green", "nir"]
    np.testing.assert_array_equal(pair.image[1, :, :, 5:], VALUES[[2, 1], :, 5:])
    assert pair.image[1, :, :, :5].isnull().all()
    with pytest.raises(xcd.InputError, match="has 2 names, and .* has 3 bands"):
        xcd.open_pair(first, first, band_names=["red", "nir"])
    with pytest.raises(xcd.InputError, match="no band 'red'.*--band-names"):
        xcd.open_pair(first, first, bands="red")


@pytest.mark.parametrize("name", ["a [2020]", "what?", "{x} 100%", "b@1", "c}!#", "São Tomé"])
def test_odd_characters_in_paths(name, tmp_path):
    band_files(tmp_path / name, ["B2", "B3", "B4"])
    archive = shutil.make_archive(str(tmp_path / name), "zip", tmp_path / name)
    for source in (tmp_path / name, tmp_path / name / "B[2-4].tif", archive):
        np.testing.assert_array_equal(xcd.open_pair(source, source).image[0], VALUES)


def test_a_snap_header_stands_for_its_bands(tmp_path):
    write(tmp_path / "scene.data/Sigma0_VV.img", VALUES[0], driver="ENVI")
    write(tmp_path / "scene.data/Sigma0_VH.img", VALUES[1], driver="ENVI")
    (tmp_path / "scene.dim").write_text("<Dimap_Document/>")
    np.testing.assert_array_equal(
        xcd.open_pair(tmp_path / "scene.dim", tmp_path / "scene.data").image[0], VALUES[1::-1]
    )


@pytest.mark.parametrize("form", ["file", "array", "variable"])
def test_mask_bits_of_32(form, tmp_path):
    codes = np.full((40, 60), 1 << 30, np.uint32)
    codes[:8] |= 0b10
    codes[30:] |= np.uint32(1 << 31)
    date = xr.Dataset({"red": image(VALUES[0]), "qc": image(codes)})
    mask = {"file": write(tmp_path / "qc.tif", codes), "array": date.qc, "variable": "qc"}[form]
    hidden = xcd.open_pair(date, date, mask=mask, mask_bits=[1, 31]).image[0, 0].isnull().any("x")
    assert np.flatnonzero(hidden).tolist() == [*range(8), *range(30, 40)]


def test_both_dates_in_one_file(tmp_path):
    times = np.array(["2023-07-13", "2023-07-01", "2023-08-01"], "M8[ns]")
    cube = image(VALUES[:, None]).assign_coords(time=times).to_dataset(name="image")
    cube.isel(time=[0, 1]).to_netcdf(tmp_path / "two.nc", engine="h5netcdf")
    np.testing.assert_array_equal(xcd.open_pair(tmp_path / "two.nc", tmp_path / "two.nc").image[:, 0], VALUES[[1, 0]])
    path = tmp_path / "three.nc"
    cube.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(xcd.InputError, match="three.nc@2023-07-01"):
        xcd.open_pair(path, path)
    np.testing.assert_array_equal(xcd.open_pair(f"{path}@2023-07-01", f"{path}@2023-08").image[:, 0], VALUES[1:])


@pytest.mark.filterwarnings("default::xcd.InputWarning")
def test_info(tmp_path, capsys):
    landsat = make.landsat(tmp_path, "LE07_L2SP_123033_20020601_20200916_02_T1")
    sentinel = make.safe(tmp_path, quality=make.stripes([0, 9, 9, 4]))
    status, printed, _ = run(capsys, "info", sentinel)
    assert status == 0
    for fact in ("Sentinel-2 L2A", "2023-06-01 10:00:31", "48 x 48 pixels of 10 m", "swir22", "x 0.0001 - 0.1", "38%"):
        assert fact in printed
    pair = json.loads(run(capsys, "info", landsat, sentinel, "--json", "--bounds", "500000,4199520,500240,4200000")[1])
    assert pair["pair"]["bands"][1] == ["B4 (nir)", "B08 (nir)"]
    assert pair["pair"]["overlap"]["shares"] == pytest.approx([0.5, 0.5])

    elsewhere = write(tmp_path / "far.tif", VALUES, Affine.translation(1e5, 0) @ TRANSFORM)
    status, printed, _ = run(capsys, "info", sentinel, elsewhere)
    assert (status, "do not overlap" in printed) == (0, True)


@pytest.mark.filterwarnings("default::xcd.InputWarning")
def test_the_flags(tmp_path, capsys):
    paths = [make.safe(tmp_path, "20210601", "0300", quality=make.stripes([9, 4])), make.safe(tmp_path)]
    detect = [
        "detect",
        *paths,
        "-m",
        "cva",
        "--threshold",
        "0.01",
        "--resampling",
        "nearest",
        "-o",
        tmp_path / "map.tif",
        "--overwrite",
    ]
    for flags, hidden in ((["--bands", "red,nir"], 6 * 48), (["--no-mask"], 0), (["--band-names", "a,b,c"], 6 * 48)):
        status, _, said = run(capsys, *detect, "--calibrate", *flags)
        assert status == 0, said
        change = xcd.open_result(tmp_path / "map.tif").change.values
        assert ((change == 255).sum(), (change == 1).sum()) == (hidden, 0)
