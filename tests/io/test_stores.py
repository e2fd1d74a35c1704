"""NetCDF, HDF5 and Zarr give the values and the grid that a GeoTIFF gives."""

import h5py
import numpy as np
import pyproj
import pytest
import rasterio.shutil
import xarray as xr
from affine import Affine

import xcd
from tests.helpers import CRS, TRANSFORM, image, noisy, write

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated", "ignore::zarr.errors.ZarrUserWarning")

VALUES = (20 * noisy((2, 24, 30))).astype(np.int16)
BANDS = image(VALUES).assign_coords(band=["red", "nir"]).to_dataset("band")


def in_a_group(folder):
    BANDS.to_netcdf(folder / "a.nc", group="science/grids")
    BANDS.isel(x=slice(5)).to_netcdf(folder / "a.nc", group="science/metadata/angles", mode="a")
    return folder / "a.nc"


def axes_in_the_parent(folder):
    BANDS.coords.to_dataset().to_netcdf(folder / "a.nc")
    BANDS.drop_vars(list(BANDS.coords)).drop_encoding().to_netcdf(folder / "a.nc", group="bands", mode="a")
    return folder / "a.nc"


def chosen_group(folder):
    BANDS.to_zarr(folder / "a.zarr", group="r10m")
    BANDS.isel(x=slice(None, None, 2)).to_zarr(folder / "a.zarr", group="r20m", mode="a")
    with pytest.raises(xcd.InputError, match=r"several groups: add one of r10m, r20m .* such as \S+a.zarr#r10m$"):
        xcd.open_pair(folder / "a.zarr", folder / "a.zarr")
    return f"{folder / 'a.zarr'}#r10m"


def plain_hdf5(folder):
    with h5py.File(folder / "a.h5", "w", track_order=True) as file:
        grids = file.create_group("data", track_order=True)
        grids.update({"red": VALUES[0], "nir": VALUES[1], "xCoordinates": BANDS.x, "yCoordinates": BANDS.y})
        grids.create_dataset("projection", data=32650).attrs["epsg_code"] = 32650
    return folder / "a.h5"


def axes_by_attributes(folder):
    renamed = BANDS.rename(y="j", x="i")
    renamed["j"].attrs["axis"] = "Y"
    renamed["i"].attrs["standard_name"] = "projection_x_coordinate"
    renamed.to_netcdf(folder / "a.nc")
    return folder / "a.nc"


def in_kilometres(folder):
    kilometres = {name: (name, BANDS[name].values / 1000, {"units": "km"}) for name in "yx"}
    BANDS.assign_coords(kilometres).to_netcdf(folder / "a.nc")
    return folder / "a.nc"


def by_gdal(**options):
    def save(folder):
        rasterio.shutil.copy(write(folder / "a.tif", VALUES), folder / "a.zarr", driver="Zarr", **options)
        return folder / "a.zarr"

    return save


def classic(folder):
    BANDS.to_netcdf(folder / "a.nc", engine="scipy")
    return folder / "a.nc"


def among_oddities(folder):
    """With a time that xarray cannot decode, and each pixel's place as variables."""
    odd = BANDS.assign(lat=BANDS.red * 0.0, lon=BANDS.red * 0.0)
    odd.assign_coords(time=((), 3, {"units": "months since 2020-01-01"})).to_netcdf(folder / "a.nc")
    return f"file://{folder / 'a.nc'}"


SAME = {
    **{save.__name__: save for save in (in_a_group, axes_in_the_parent, chosen_group, plain_hdf5)},
    **{save.__name__: save for save in (axes_by_attributes, in_kilometres, classic, among_oddities)},
    "GDAL's Zarr": by_gdal(),
    "GDAL's Zarr, an array a band": by_gdal(SINGLE_ARRAY="NO"),
    "GDAL's Zarr 3": by_gdal(FORMAT="ZARR_V3"),
}


@pytest.mark.parametrize("way", SAME)
def test_the_same_image(way, tmp_path):
    path = SAME[way](tmp_path)
    date = xcd.open_pair(path, path, chunks=16).image[0]
    if "red" in date.band:
        date = date.sel(band=["red", "nir"])
    np.testing.assert_array_equal(date, VALUES)
    assert date.rio.crs == CRS
    assert date.rio.transform().almost_equals(TRANSFORM, 1e-6)


def test_variables_on_several_grids(tmp_path):
    marked = BANDS.assign_coords(y=BANDS.y.assign_attrs(axis="Y"), x=BANDS.x.assign_attrs(axis="X"))
    coarse = marked.nir[::2, ::2].rename(y="y20", x="x20")
    marked.rename(y="y10", x="x10").assign(nir=coarse).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(xcd.InputError, match="several grids: choose among red, nir by adding #red"):
        xcd.open_pair(tmp_path / "a.nc", tmp_path / "a.nc")
    np.testing.assert_array_equal(xcd.open_pair(*[f"{tmp_path / 'a.nc'}#nir"] * 2).image[0, 0], coarse)


@pytest.mark.parametrize(("name", "save"), [("a.nc", "to_netcdf"), ("a.zarr", "to_zarr")])
def test_the_advice_on_another_dimension_works(name, save, tmp_path):
    options = {"zarr_format": 2} if save == "to_zarr" else {}
    getattr(image(VALUES).rename(band="depth").to_dataset(name="salt"), save)(tmp_path / name, **options)
    with pytest.raises(xcd.InputError, match="dimension 'depth'") as refusal:
        xcd.open_pair(tmp_path / name, tmp_path / name)
    advised = str(refusal.value).split("'")[-2]
    pair = xcd.open_pair(advised, advised, bands=2)
    np.testing.assert_array_equal(pair.image[0], VALUES[1:])
    assert pair.rio.transform() == TRANSFORM


def test_bands_have_their_order_however_a_store_lists_them(tmp_path):
    BANDS.rename(red="B2", nir="B10").assign(B3=BANDS.red, B8A=BANDS.red).to_zarr(tmp_path / "a.zarr")
    assert xcd.open_pair(tmp_path / "a.zarr", tmp_path / "a.zarr").band.values.tolist() == ["B2", "B3", "B8A", "B10"]
    numbered = BANDS.rename(red="Band1", nir="Band2")
    np.testing.assert_array_equal(xcd.open_pair(numbered, numbered[["Band2", "Band1"]]).image, [VALUES, VALUES])


def test_one_variable_in_gdals_form_keeps_its_grid(tmp_path):
    path = f'HDF5:"{plain_hdf5(tmp_path)}"://data/nir'
    pair = xcd.open_pair(path, path)
    np.testing.assert_array_equal(pair.image[0], VALUES[1:])
    assert (pair.rio.crs, pair.rio.transform()) == (CRS, TRANSFORM)


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
def test_a_bare_hdf5_array_is_a_picture(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["values"] = VALUES[0]
    np.testing.assert_array_equal(xcd.open_pair(tmp_path / "a.h5", tmp_path / "a.h5").image[0, 0], VALUES[0])


OPENERS = {
    "path": lambda path: path,
    "Dataset": xr.open_dataset,
    "dask": lambda path: xr.open_dataset(path, chunks=10),
    "undecoded": lambda path: xr.open_dataset(path, mask_and_scale=False),
}


def saved(folder, values, **attrs):
    image(values).assign_attrs(attrs).to_dataset(name="ndvi").to_netcdf(folder / "a.nc")
    return folder / "a.nc"


@pytest.mark.parametrize("way", OPENERS)
def test_options_refer_to_the_stored_values(way, tmp_path):
    stored = VALUES[0].copy()
    stored[3, 4:6] = (-77, -1)
    date = OPENERS[way](saved(tmp_path, stored, scale_factor=1e-4, add_offset=0.5, _FillValue=np.int16(-1)))
    expected = np.where(stored < 0, np.nan, stored)
    np.testing.assert_allclose(xcd.open_pair(date, date, nodata=-77).image[0, 0], expected * 1e-4 + 0.5, rtol=1e-6)
    replaced = xcd.open_pair(date, date, nodata=-77, scale_factor=2, add_offset=0)
    np.testing.assert_array_equal(replaced.image[0, 0], expected * 2)


@pytest.mark.parametrize("way", ["path", "Dataset"])
@pytest.mark.parametrize(
    "limits",
    [
        {"valid_range": np.int16([1500, 2500])},
        {"valid_min": np.int16(1500), "valid_max": np.int16(2500)},
        {"valid_range": np.float32([0.15, 0.25])},
    ],
)
def test_values_outside_the_valid_range_are_no_data(limits, way, tmp_path):
    date = OPENERS[way](saved(tmp_path, VALUES[0], scale_factor=1e-4, **limits))
    np.testing.assert_array_equal(xcd.open_pair(date, date).image[0, 0].isnull(), abs(VALUES[0] - 2000) > 500)


def test_a_valid_range_is_not_applied_to_what_the_user_computed(tmp_path):
    halved = xr.open_dataset(saved(tmp_path, VALUES[0], valid_range=np.int16([1500, 2500]))) / 2
    assert xcd.open_pair(halved, halved).image.notnull().all()


def test_unsigned_values_in_a_signed_type(tmp_path):
    unsigned = VALUES[0].astype(np.uint16) + 40000
    unsigned[0, 0] = 65535
    path = saved(tmp_path, unsigned.view(np.int16), _Unsigned="true", _FillValue=np.int16(-1))
    np.testing.assert_array_equal(xcd.open_pair(path, path).image[0, 0], np.where(unsigned == 65535, np.nan, unsigned))


@pytest.mark.parametrize(
    ("units", "per_metre", "mapping"),
    [
        ("km", 1e-3, {"grid_mapping_name": "lambert_azimuthal_equal_area", "false_easting": 4321.0}),
        ("rad", 1 / 35786023, {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0}),
    ],
)
def test_cf_coordinates_in_other_units(units, per_metre, mapping):
    origin = {"longitude_of_projection_origin": 10.0, "latitude_of_projection_origin": 0.0, "sweep_angle_axis": "x"}
    false_easting = mapping.get("false_easting", 0) * 1000
    metres = image(VALUES, Affine(1000, 0, false_easting, 0, -1000, 0)).drop_vars("spatial_ref").drop_encoding()
    axes = {name: (name, metres[name].values * per_metre, {"units": units}) for name in "yx"}
    date = metres.assign_coords(**axes, crs=((), 0, {**origin, **mapping}))
    pair = xcd.open_pair(date, date)
    assert pair.rio.resolution() == pytest.approx((1000, -1000))
    to_degrees = pyproj.Transformer.from_crs(pair.rio.crs.to_wkt(), 4326, always_xy=True)
    assert to_degrees.transform(*(pair.rio.transform() @ (0, 0))) == pytest.approx((10, 0), abs=1e-6)
