"""A file's token follows its content, a replaced file is noticed, GDAL is left as it was, and failures are named."""

import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
import zarr
from rasterio.env import get_gdal_config

import xcd
from tests.helpers import image, noisy, write
from xcd.io.raster import gdal_environment, read_header

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated", "ignore::zarr.errors.ZarrUserWarning")

VALUES = noisy((1, 20, 24))


def geotiff(folder, values):
    return write(folder / "a.tif", values)


def vrt_of_vrt(folder, values):
    geotiff(folder, values)
    if not (folder / "outer.vrt").exists():
        rasterio.shutil.copy(folder / "a.tif", folder / "inner.vrt", driver="VRT")
        (folder / "outer.vrt").write_text((folder / "inner.vrt").read_text().replace("a.tif", "inner.vrt"))
    return str(folder / "outer.vrt")


def zipped(folder, values):
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.writestr(zipfile.ZipInfo("a.tif"), open(geotiff(folder, values), "rb").read())  # noqa: SIM115
    return f"/vsizip/{folder / 'a.zip'}/a.tif"


def netcdf(folder, values):
    image(values).to_dataset(name="image").to_netcdf(folder / "new.nc")
    return str((folder / "new.nc").replace(folder / "a.nc"))


def zarr_store(folder, values):
    if (folder / "a.zarr").exists():
        zarr.open_array(folder / "a.zarr" / "image")[:] = values
    else:
        image(values).to_dataset(name="image").to_zarr(folder / "a.zarr")
    return str(folder / "a.zarr")


SOURCES = {
    **{save.__name__: save for save in (geotiff, vrt_of_vrt, zipped, netcdf, zarr_store)},
    "open_dataset": lambda folder, values: xr.open_dataset(netcdf(folder, values)),
    "open_zarr": lambda folder, values: xr.open_zarr(zarr_store(folder, values)).image,
    "open_rasterio": lambda folder, values: rioxarray.open_rasterio(vrt_of_vrt(folder, values), chunks=True),
}


def first_date(source):
    return xcd.open_pair(source, source, nodata=np.nan).image[0]


@pytest.mark.parametrize("way", SOURCES)
def test_tokens_follow_the_content_and_a_change_is_noticed(way, tmp_path):
    old = first_date(SOURCES[way](tmp_path, VALUES))
    new = first_date(SOURCES[way](tmp_path, VALUES + 1))
    assert new.data.name != old.data.name
    np.testing.assert_array_equal(new, VALUES + 1)
    with pytest.raises(xcd.InputError, match="has changed or gone since it was opened"):
        old.compute()


def test_a_large_file_is_known_by_its_time(tmp_path, monkeypatch):
    monkeypatch.setattr("xcd.raster.versions.HASHED_BYTES", 0)
    old = first_date(geotiff(tmp_path, VALUES))
    os.utime(geotiff(tmp_path, VALUES + 1), (0, 0))
    with pytest.raises(xcd.InputError, match="has changed"):
        old.compute()


def test_what_leaves_the_pixels_alone_is_no_change(tmp_path):
    dates = [first_date(save(tmp_path, VALUES)) for save in (geotiff, zarr_store)]
    assert first_date(geotiff(tmp_path, VALUES)).data.name == dates[0].data.name
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset/>")
    xr.Dataset({"result": ("n", [1])}).to_zarr(tmp_path / "a.zarr", mode="a")
    np.testing.assert_array_equal(dates, [VALUES, VALUES])


def test_another_process_gives_stores_the_same_tokens(tmp_path):
    paths = [netcdf(tmp_path, VALUES), zarr_store(tmp_path, VALUES)]
    script = "import sys, xcd; print(xcd.open_pair(*sys.argv[1:]).image.data.name)"
    name = subprocess.check_output([sys.executable, "-c", script, *paths], text=True).strip()
    assert name == xcd.open_pair(*paths).image.data.name


def test_slices_of_one_store_have_their_own_tokens(tmp_path):
    image(np.stack([VALUES, VALUES + 1])).to_dataset(name="image").to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as both:
        np.testing.assert_array_equal(xcd.open_pair(both.isel(time=0), both.isel(time=1)).image, [VALUES, VALUES + 1])


def test_gdals_settings_are_left_as_they_were(tmp_path):
    def settings():
        return [get_gdal_config(name) for name in ("GDAL_CACHEMAX", "GTIFF_DIRECT_IO", "GDAL_HTTP_MAX_RETRY")]

    path = geotiff(tmp_path, VALUES)
    outside = settings()
    with rasterio.Env(GTIFF_DIRECT_IO=True):
        inside = settings()
        xcd.open_pair(path, path, chunks=5).cd.to_raster(tmp_path / "out.tif")
        assert settings() == inside
    xcd.open_pair(path, path, chunks=5).compute()
    assert settings() == outside


def test_an_environment_variable_does_not_outlast_itself(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("GTIFF_DIRECT_IO", "YES")
        with gdal_environment():
            assert get_gdal_config("GTIFF_DIRECT_IO") is False
    assert get_gdal_config("GTIFF_DIRECT_IO") is None


NOT_DAMAGED = {
    "is empty": ("a.tif", b""),
    "a web page": ("a.tif", b"<!DOCTYPE html><html>Log in</html>"),
    "Git LFS pointer": ("a.tif", b"version https://git-lfs.github.com/spec/v1\n"),
    "is HDF4": ("a.hdf", b"\x0e\x03\x13\x01" + bytes(2000)),
    "DIMAP header": ("a.dim", b'<?xml version="1.0"?>\n<Dimap_Document name="a.dim"></Dimap_Document>'),
    "is text": ("MTL.txt", b"GROUP = LANDSAT_METADATA_FILE\n"),
    "format that this GDAL knows": ("a.raw", bytes(range(256)) * 8),
}


@pytest.mark.parametrize("cause", NOT_DAMAGED)
def test_nothing_whole_is_called_damaged(cause, tmp_path):
    name, content = NOT_DAMAGED[cause]
    (tmp_path / name).write_bytes(content)
    with pytest.raises(xcd.InputError, match=cause) as refusal:
        read_header(str(tmp_path / name))
    assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")


def test_a_vrt_names_its_missing_source(tmp_path):
    vrt = vrt_of_vrt(tmp_path, VALUES)
    (tmp_path / "a.tif").unlink()
    with pytest.raises(xcd.InputError, match=r"refers to \S+a.tif, which is missing"):
        read_header(vrt)
