"""One pair saved in many ways must open as the same pair, or be refused with its cause."""

import os
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import shapely
import xarray as xr
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp

import xcd
from tests.helpers import CRS, TRANSFORM, claiming, image, noisy, nothing_computed, ragged, write

pytestmark = pytest.mark.filterwarnings("ignore:.*no (georeferencing|CRS):xcd.InputWarning", "ignore:Consolidated")

BEFORE = np.maximum(noisy((3, 48, 64)), 20).astype(np.uint8)
AFTER = BEFORE + np.random.default_rng(0).integers(0, 4, BEFORE.shape, np.uint8)
AFTER[:, 20:34, 25:45] += 50
HOLE = np.zeros(BEFORE.shape[1:], bool)
HOLE[5:12, 40:50] = True


def band_files(folder, values, names=("B2", "B8A", "B10"), stem="scene"):
    return [write(folder / f"{stem}_{name}.TIF", band) for name, band in zip(names, values)]


def with_quality(folder, values):
    write(folder / "scene_QA_PIXEL.tif", values[0] * 0 + 1)
    return Path(band_files(folder, values)[0]).parent


def vrt(folder, values):
    rasterio.shutil.copy(write(folder / "a.tif", values), folder / "a.vrt", driver="VRT")
    return folder / "a.vrt"


def stored(how, name, **options):
    return lambda folder, values: [
        getattr(image(values).to_dataset(name="image"), how)(folder / name, **options),
        folder / name,
    ][1]


def scaled(file):
    file.scales, file.offsets = (0.5, 0.25, 0.125), (-1000,) * 3


def stackstac(values):
    array = image(values.astype(float)[None]).drop_vars("spatial_ref").assign_coords(epsg=32650, band=["a", "b", "c"])
    return array.assign_coords(x=array.x - 5, y=array.y + 5).assign_attrs(
        spec="", crs="epsg:32650", transform=TRANSFORM
    )


SAME = {
    "striped": lambda f, v: write(f / "a.tif", v),
    "tiled": lambda f, v: write(f / "a.tif", v, tiled=True, blockxsize=16, blockysize=16, compress="lzw"),
    "COG": lambda f, v: write(f / "a.tif", v, driver="COG"),
    "VRT": vrt,
    "JPEG 2000": lambda f, v: write(f / "a.jp2", v, driver="JP2OpenJPEG", reversible="YES", quality=100),
    "ENVI": lambda f, v: write(f / "a.img", v, driver="ENVI"),
    "PNG": lambda f, v: write(f / "a.png", v, None, None, "PNG"),
    "BMP": lambda f, v: write(f / "a.bmp", v, None, None, "BMP"),
    "NetCDF": stored("to_netcdf", "a.nc", engine="h5netcdf"),
    "Zarr": stored("to_zarr", "a.zarr"),
    "awkward name": lambda f, v: write(f / "São Tomé [2020] 河.TIFF", v),
    "float64": lambda f, v: write(f / "a.tif", v.astype(float)),
    "list": lambda f, v: band_files(f, v)[::-1],
    "pattern": lambda f, v: [band_files(f, v, stem="d1"), band_files(f, v * 0, stem="d2"), f / "d1_*"][2],
    "folder with quality layer": with_quality,
    "scale and offset": lambda f, v: write(f / "a.tif", np.uint16((v + 1000.0) * [[[2]], [[4]], [[8]]]), edit=scaled),
    "fourth band opaque": lambda f, v: write(f / "a.tif", np.r_[v, v[:1] * 0 + 255], photometric="RGB", alpha="YES"),
    "larger extent": lambda f, v: write(
        f / "a.tif", np.pad(v, [(0,), (3,), (5,)], "edge"), TRANSFORM @ Affine.translation(-5, -3)
    ),
    "finer pixels": lambda f, v: write(f / "a.tif", v.repeat(2, 1).repeat(2, 2), TRANSFORM @ Affine.scale(0.5)),
    "ascending y": lambda f, v: write(f / "a.tif", v[:, ::-1], TRANSFORM @ Affine(1, 0, 0, 0, -1, 48)),
    "turned": lambda f, v: write(f / "a.tif", v.swapaxes(1, 2), TRANSFORM @ Affine(0, 1, 0, 1, 0, 0)),
    "rounded origin": lambda f, v: write(f / "a.tif", v, Affine.translation(0.003, -0.002) @ TRANSFORM),
    "other CRS": lambda f, v: write(f / "a.tif", v, Affine.translation(0, 1e7) @ TRANSFORM, "EPSG:32750"),
    "rioxarray": lambda f, v: rioxarray.open_rasterio(write(f / "a.tif", v), chunks=20),
    "rioxarray unloaded": lambda f, v: rioxarray.open_rasterio(write(f / "a.tif", v)),
    "odc-stac": lambda f, v: image(v[None]).assign_coords(band=["red", "green", "blue"]).to_dataset("band"),
    "stackstac": lambda f, v: stackstac(v),
    "bands last": lambda f, v: image(v).transpose("x", "y", "band"),
}


def holed(values, value, dtype):
    return np.where(HOLE, dtype(value), values.astype(dtype))


WITH_HOLE = {
    "tag": lambda f, v: (write(f / "a.tif", holed(v, -9999, np.int16), nodata=-9999), {}),
    "NaN": lambda f, v: (write(f / "a.tif", holed(v, np.nan, np.float32)), {}),
    "infinity": lambda f, v: (write(f / "a.tif", holed(v, -np.inf, np.float32)), {}),
    "least float": lambda f, v: (write(f / "a.tif", holed(v, np.finfo("f4").min, np.float32), nodata=-3.4e38), {}),
    "mask band": lambda f, v: (write(f / "a.tif", v, edit=lambda file: file.write_mask(~HOLE)), {}),
    "alpha": lambda f, v: (write(f / "a.png", np.r_[v, np.uint8([~HOLE]) * 255], driver="PNG"), {}),
    "nodata=": lambda f, v: (write(f / "a.tif", holed(v, 3, np.uint8)), {"nodata": (None, 3)}),
    "mask=": lambda f, v: (write(f / "a.tif", v), {"mask": write(f / "m.tif", np.uint8(HOLE))}),
    "mask values": lambda f, v: (image(v), {"mask": image(4 + 5 * HOLE), "mask_values": [8, 9]}),
    "mask bits": lambda f, v: (
        [write(f / "s_QA_PIXEL.tif", np.uint16(21824 + 8 * HOLE)), band_files(f, v, stem="s"), f][2],
        {"mask": (None, "qa_pixel"), "mask_bits": [3]},
    ),
}


@pytest.fixture
def before(tmp_path):
    (tmp_path / "after").mkdir()
    return write(tmp_path / "before.tif", BEFORE)


@pytest.mark.parametrize("way", SAME)
def test_the_same_pair(way, before, tmp_path):
    after = SAME[way](tmp_path / "after", AFTER)
    with nothing_computed():
        pair = xcd.open_pair(before, after, chunks=17)
    np.testing.assert_allclose(pair.image, [BEFORE, AFTER], atol=1e-3)
    assert (pair.rio.crs, pair.rio.transform()) == (CRS, TRANSFORM)
    np.testing.assert_array_equal(pair.cd.detect("cva").change, AFTER[0] - BEFORE[0] > 20)


@pytest.mark.parametrize("way", WITH_HOLE)
def test_no_data(way, before, tmp_path):
    after, options = WITH_HOLE[way](tmp_path / "after", AFTER)
    change = xcd.open_pair(before, after, **options).cd.detect("cva").change
    np.testing.assert_array_equal(change, np.where(HOLE, 255, AFTER[0] - BEFORE[0] > 20))


@pytest.mark.parametrize("in_memory", [False, True])
def test_undeclared_fill_is_reported_and_never_change(in_memory, before, tmp_path):
    fill = np.indices(HOLE.shape).sum(axis=0) < 22
    after = AFTER * ~fill
    after[:, 40, 10] = 0  # a black pixel is data
    with pytest.warns(xcd.InputWarning, match="undeclared fill"):
        result = (
            image(np.stack([BEFORE, after])) if in_memory else xcd.open_pair(before, write(tmp_path / "a.tif", after))
        ).cd.detect("cva")
    np.testing.assert_array_equal(result.change == 255, fill)


def test_grey_pictures(tmp_path):
    table = {index: (255 - index,) * 3 + (255,) for index in range(256)}
    paletted = write(tmp_path / "a.bmp", 255 - BEFORE[0], None, None, "BMP", lambda file: file.write_colormap(1, table))
    channels = write(tmp_path / "b.png", AFTER[[0, 0, 0]], None, None, "PNG")
    np.testing.assert_array_equal(xcd.open_pair(paletted, channels).image, [BEFORE[:1], AFTER[:1]])
    jpeg = write(tmp_path / "c.JPG", AFTER[0], None, None, "JPEG", quality=100)
    np.testing.assert_allclose(xcd.open_pair(paletted, jpeg).image[1], AFTER[:1], atol=2)


def test_a_fourth_band_that_gdal_calls_alpha_is_kept(tmp_path):
    def tagged(file):
        file.colorinterp = ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.alpha

    path = write(tmp_path / "a.tif", BEFORE[[0, 1, 2, 0]], edit=tagged)
    assert xcd.open_pair(path, path).sizes["band"] == 4


def test_bands_are_matched_by_name_across_resolutions(tmp_path):
    band_files(tmp_path / "a", BEFORE, ("B02", "B03", "B04"))
    band_files(tmp_path / "b", AFTER[1:], ("band3", "band4"))
    for folder in "ab":
        write(tmp_path / folder / "scene_B11.tif", np.full((24, 32), 7, np.uint8), TRANSFORM @ Affine.scale(2))
    with pytest.warns(xcd.InputWarning, match="one date only: B02"):
        pair = xcd.open_pair(tmp_path / "a", tmp_path / "b")
    np.testing.assert_array_equal(pair.image[1], [*AFTER[1:], AFTER[0] * 0 + 7])
    np.testing.assert_array_equal(xcd.open_pair(tmp_path / "a", tmp_path / "b", bands=["B4", 2]).image[1], AFTER[:0:-1])


def test_an_offset_for_one_date(before, tmp_path):
    after = write(tmp_path / "a.tif", AFTER + np.uint16(1000))
    np.testing.assert_array_equal(xcd.open_pair(before, after, add_offset=(0, -1000)).image[1], AFTER)


def test_complex_samples_and_mixed_units(tmp_path):
    first = write(tmp_path / "a.tif", np.complex64(BEFORE[0] * np.exp(1j * AFTER[1].astype(float))))
    second = write(tmp_path / "b.tif", 20 * np.log10(AFTER[0].astype(np.float32)))
    pair = xcd.open_pair(first, second, units=(None, "dB"))
    assert pair.attrs["units"] == "power"
    np.testing.assert_allclose(pair.image[:, 0], np.float32([BEFORE[0], AFTER[0]]) ** 2, rtol=1e-5)


def test_two_polarisations_work_together(tmp_path):
    pairs = [xcd.simulate_pair(128, change=share, seed=3) for share in (0, 0.25)]
    for date in (0, 1):
        band_files(tmp_path / str(date), [own.image.values[date, 0] for own, _ in pairs], ("VV", "VH"))
    assert xcd.open_pair(tmp_path / "0", tmp_path / "1").cd.detect().cd.score(pairs[1][1]).kappa > 0.85


def test_warping_between_crss_agrees_with_gdal_for_any_chunks():
    smooth = image(np.float32(np.indices((60, 70)).sum(axis=0)))
    degrees = smooth.rio.reproject(4326, resampling=rasterio.enums.Resampling.bilinear, nodata=np.nan)
    degrees = degrees.rename(y="lat", x="lon").drop_vars("spatial_ref")
    whole, parts = (xcd.open_pair(smooth, degrees, chunks=size, grid="before").image.values for size in (-1, 13))
    np.testing.assert_array_equal(whole, parts)
    np.testing.assert_allclose(whole[1, 0, 3:-3, 3:-3], whole[0, 0, 3:-3, 3:-3], atol=0.2)


def test_bounds_and_polygons_narrow_the_pair(before):
    box = (500_100, 4_199_700, 500_300, 4_199_900)
    np.testing.assert_array_equal(xcd.open_pair(before, before, bounds=box).image[0], BEFORE[:, 10:30, 10:30])
    disc = geopandas.GeoSeries([shapely.Point(500_300, 4_199_800).buffer(100)], crs=CRS).to_crs(4326)
    assert int(xcd.open_pair(before, before, bounds=disc).image[0, 0].count()) == pytest.approx(314, abs=4)


def truncated(path):
    os.truncate(path, os.path.getsize(path) * 2 // 3)
    return path


GCPS = [GroundControlPoint(row, col, 117 + col / 1e4, 38 - row / 1e4) for row, col in ((0, 0), (0, 60), (40, 0))]
REFUSED = {
    "No such file": lambda f: f / "none.tif",
    "truncated, damaged": lambda f: truncated(write(f / "a.tif", AFTER)),
    "truncated: it has": lambda f: truncated(write(f / "a.img", AFTER, driver="ENVI")),
    "damaged or not a raster": lambda f: truncated(write(f / "a.jpg", AFTER, driver="JPEG")),
    "damaged or not an image": lambda f: truncated(stored("to_netcdf", "a.nc", engine="h5netcdf")(f, AFTER)),
    "do not overlap": lambda f: write(f / "a.tif", AFTER, Affine.translation(1e4, 0) @ TRANSFORM),
    "different sizes": lambda f: write(f / "a.png", AFTER[:, 1:], None, None, "PNG"),
    "needs geocoding": lambda f: write(f / "a.tif", AFTER, None, "EPSG:4326", gcps=GCPS),
    "3 bands and": lambda f: write(f / "a.tif", AFTER[:2]),
    "No raster files": lambda f: f,
    "more than one date": lambda f: [band_files(f, AFTER, stem="d1"), band_files(f, AFTER, stem="d2"), f][2],
    r"isel\(time=0\)": lambda f: image(np.stack([AFTER] * 3)),
    "header may be damaged": lambda f: claiming(f / "a.vrt", 2_000_000_000),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_with_the_cause(message, before, tmp_path):
    with pytest.raises(xcd.InputError, match=message):
        xcd.open_pair(before, REFUSED[message](tmp_path / "after"))


def test_the_accessor_takes_variables_as_bands_and_asks_for_two_dates():
    dates = image(np.stack([BEFORE, AFTER, AFTER])).assign_coords(band=["red", "green", "blue"])
    variables = ragged(dates.to_dataset("band").assign(scl=dates[:, 0].drop_vars("band")))
    with pytest.raises(xcd.InputError, match=r"isel\(time=\[0, -1\]\)"):
        variables.cd.detect()
    xr.testing.assert_equal(variables.isel(time=[0, -1]).cd.difference().image, dates[:2].cd.difference())


@pytest.mark.parametrize(
    ("folder", "dates", "bands", "method"),
    [
        ("landsat_undeclared_fill", ("Predata", "Postdata"), 6, "optical"),
        ("landsat_clouds", ("LC80340322016189-SC20170128091153", "LC80340322016205-SC20170127160728"), 7, "optical"),
        ("sentinel2_two_grids", ("before", "after"), 5, "optical"),
        ("sentinel1_rtc", ("*20231227T*", "*20250102T*"), 2, "sar"),
        ("gaofen_alpha", ("2016.tif", "2017.tif"), 3, "optical"),
        ("modis_jp2", ("*2013*", "*2014*"), 1, "optical"),
    ],
)
def test_files_as_people_bring_them(folder, dates, bands, method, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xcd.InputWarning)
        pair = xcd.open_pair(*(data / "files" / folder / date for date in dates))
        result = pair.cd.detect().compute()
    assert (pair.sizes["band"], result.attrs["method"], result.rio.crs is not None) == (bands, method, True)
    changed_per_unchanged = (result.change == 1).sum() / (result.change == 0).sum()
    if folder == "sentinel1_rtc":  # a third of it darkens
        assert 0.4 < changed_per_unchanged < 0.5
    else:
        assert changed_per_unchanged < 0.4


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
@pytest.mark.parametrize(
    ("names", "message"), [(["all-nodata"] * 2, "No pixel is valid"), (["test_rpcs"] * 2, "geocoding")]
)
def test_real_files_that_cannot_be_mapped(names, message, data):
    with pytest.raises(xcd.InputError, match=message):
        xcd.open_pair(*(data / "files/single" / f"{name}.tif" for name in names)).cd.detect()


def test_neighbouring_tiles_warn_that_they_barely_overlap(data):
    with pytest.warns(xcd.InputWarning, match="overlap in 400 x 1 pixels only"):
        xcd.open_pair(data / "files/single/rgb1.tif", data / "files/single/rgb2.tif")
