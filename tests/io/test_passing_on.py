"""What is written is whole, in the right place, free of secrets, and opens again."""

import json
import os
import sqlite3

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

import xcd
from tests.events import SEVERITY, event_layers, event_result
from tests.helpers import change_map, read, write
from xcd.assess import polygons
from xcd.io import resumable
from xcd.raster.result import persist_result

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated")

WRITERS = {
    "a.tif": lambda result, path: result.cd.to_raster(path),
    "cog.tif": lambda result, path: result.cd.to_raster(path, cog=True),
    "persisted.tif": lambda result, path: persist_result(result).cd.to_raster(path),
    "a.zarr": lambda result, path: result.cd.to_zarr(path),
    "plain.zarr": lambda result, path: result.to_zarr(path),
    "a.nc": lambda result, path: result.to_netcdf(path, engine="h5netcdf"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_classes_and_dates_survive(name, tmp_path):
    result = event_result()
    WRITERS[name](result, tmp_path / name)
    back = xcd.open_result(tmp_path / name)
    for variable, array in result.data_vars.items():
        assert back[variable].dtype == array.dtype
        np.testing.assert_array_equal(back[variable], array)
    assert back.cd.area().equals(result.cd.area())
    assert back.cd.area(by="month").equals(result.cd.area(by="month"))


def test_xarray_reads_the_dates_of_a_store(tmp_path):
    result = event_result(chunks=None)
    result.cd.to_zarr(tmp_path / "a.zarr")
    plain = xr.open_dataset(tmp_path / "a.zarr", chunks=None)
    np.testing.assert_array_equal(plain["date"], result["date"])
    assert plain.cd.area(by="month").equals(result.cd.area(by="month"))


def test_one_variable_on_its_own(tmp_path):
    result = event_result()
    result.cd.to_raster(tmp_path / "when.tif", variable="date")
    result.cd.to_raster(tmp_path / "how.tif", variable="severity")
    assert sorted(os.listdir(tmp_path)) == ["how.tif", "when.tif"]
    assert np.unique(read(tmp_path / "when.tif")).tolist() == [-1, 0, 20231230, 20240111, 20240123, 20240305]
    dated = xcd.open_result(tmp_path / "when.tif")
    np.testing.assert_array_equal(dated["date"], result["date"])
    np.testing.assert_array_equal(dated["change"], result["change"])
    assert tuple(xcd.open_result(tmp_path / "how.tif").cd.area().index) == SEVERITY


def test_companions_are_only_the_maps_own(tmp_path):
    result = event_result()
    result.cd.to_raster(tmp_path / "a.tif")
    assert sorted(os.listdir(tmp_path)) == ["a.date.tif", "a.severity.tif", "a.tif"]
    result.cd.to_raster(tmp_path / "a.tif", overwrite=True)

    (tmp_path / "a.date.tif").unlink()
    result.assign_attrs(method="other").cd.to_raster(tmp_path / "a.severity.tif", variable="severity", overwrite=True)
    with pytest.warns(xcd.InputWarning) as said:
        assert list(xcd.open_result(tmp_path / "a.tif").data_vars) == ["change"]
    assert ["another run" in str(warning.message) for warning in said] == [True, False]

    write(tmp_path / "a.date.tif", np.ones((3, 3), np.uint8))
    with pytest.raises(xcd.InputError, match="something else"):
        result.cd.to_raster(tmp_path / "a.tif", overwrite=True)


ODD_CRSS = {
    "equal earth": ("+proj=eqearth +lon_0=20 +datum=WGS84", Affine(10, 0, 500_000, 0, -10, 4_200_000)),
    "rotated pole": ("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229", Affine(0.01, 0, 2, 0, -0.01, 3)),
    "geostationary": ("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80", Affine(500, 0, 2e6, 0, -500, 3e6)),
    "westing": ("+proj=utm +zone=33 +datum=WGS84 +axis=wsu", Affine(10, 0, -500_000, 0, -10, -4_200_000)),
}


def in_degrees(crs, point):
    return pyproj.Transformer.from_crs(crs.to_wkt(), 4326, always_xy=True).transform(*point)


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize("name", ODD_CRSS)
def test_every_crs_survives(name, cog, tmp_path):
    definition, transform = ODD_CRSS[name]
    corner = transform.c, transform.f
    expected = pytest.approx(in_degrees(pyproj.CRS(definition), corner), abs=1e-7)
    result = change_map(np.eye(6), crs=definition, transform=transform)
    result.cd.to_raster(tmp_path / "a.tif", cog=cog)
    assert set(os.listdir(tmp_path)) <= {"a.tif", "a.tif.aux.xml"}
    with rasterio.open(tmp_path / "a.tif") as file:
        assert in_degrees(file.crs, corner) == expected
    (tmp_path / "a.tif.aux.xml").unlink(missing_ok=True)
    assert in_degrees(xcd.open_result(tmp_path / "a.tif").rio.crs, corner) == expected


@pytest.mark.parametrize("name", ["equal earth", "rotated pole", "geostationary"])
def test_a_geopackage_keeps_a_crs_without_a_code(name, tmp_path):
    definition, transform = ODD_CRSS[name]
    change_map(np.eye(6), crs=definition, transform=transform).cd.to_polygons(tmp_path / "a.gpkg")
    corner = transform.c, transform.f
    stored = geopandas.read_file(tmp_path / "a.gpkg").crs
    assert in_degrees(stored, corner) == pytest.approx(in_degrees(pyproj.CRS(definition), corner), abs=1e-7)


def test_an_old_sidecar_does_not_describe_the_new_file(tmp_path):
    change_map(np.eye(6), crs=ODD_CRSS["equal earth"][0]).cd.to_raster(tmp_path / "a.tif")
    change_map(np.eye(6)).cd.to_raster(tmp_path / "a.tif", overwrite=True)
    assert os.listdir(tmp_path) == ["a.tif"]
    assert xcd.open_result(tmp_path / "a.tif").rio.crs == CRS.from_epsg(32650)


PLACES = {
    "UTM": (32633, Affine(1000, 0, 400_000, 0, -1000, 6_700_000)),
    "UTM across 180": (32760, Affine(1000, 0, 790_000, 0, -1000, 8_130_000)),
    "degrees across 180": (4326, Affine(0.01, 0, 179.7, 0, -0.01, -17)),
    "0 to 360": (4326, Affine(0.01, 0, 300, 0, -0.01, -17)),
    "round the pole": (3031, Affine(1000, 0, -30_500, 0, -1000, 10_500)),
}


@pytest.mark.parametrize("place", PLACES)
def test_geojson_follows_rfc_7946(place, tmp_path, monkeypatch):
    crs, transform = PLACES[place]
    classes = np.zeros((60, 60))
    classes[2:50, 2:58] = classes[55, 5] = 1
    classes[20:40, 15:45] = 0
    result = change_map(classes, crs=crs, transform=transform)
    monkeypatch.setattr(polygons, "BATCH", 1)
    result.cd.to_polygons(tmp_path / "a.geojson")
    document = json.loads((tmp_path / "a.geojson").read_text())
    assert "crs" not in document

    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in document["features"]]
    assert shapely.is_valid(shapes).all()
    assert np.abs(shapely.get_coordinates(shapes)[:, 0]).max() <= 180
    assert all(part.exterior.is_ccw for part in shapely.get_parts(shapes))
    longitudes, latitudes = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(
        *np.meshgrid(result.x, result.y)
    )
    inside = shapely.intersects_xy(shapely.union_all(shapes), (longitudes + 180) % 360 - 180, latitudes)
    np.testing.assert_array_equal(inside, classes)


def test_geojson_needs_a_place_on_earth(tmp_path):
    site = change_map(np.eye(4), crs='LOCAL_CS["site",UNIT["metre",1]]')
    with pytest.raises(xcd.InputError, match=r"write a \.gpkg"):
        site.cd.to_polygons(tmp_path / "a.geojson")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("name", ["new!mine.gpkg", "a!b/mine.gpkg", "mine.gpkg;1.gpkg", "gpkg_map.gpkg", "#1 é?.gpkg"])
def test_a_geopackage_of_any_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("a!b")
    (tmp_path / "mine.gpkg").write_text("mine")
    result = change_map(np.eye(4))
    result.cd.to_polygons(name)
    assert {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*")} == {"a!b", "mine.gpkg", name}
    assert (tmp_path / "mine.gpkg").read_text() == "mine"
    assert result.cd.area(name)["pixels"].sum() == 4


def test_an_old_journal_is_not_replayed_into_a_new_geopackage(tmp_path):
    change_map(np.eye(3)).cd.to_polygons(tmp_path / "a.gpkg")
    editor = sqlite3.connect(tmp_path / "a.gpkg", isolation_level=None)
    editor.executescript("pragma journal_mode=wal; delete from a")
    change_map(np.eye(9)).cd.to_polygons(tmp_path / "a.gpkg", overwrite=True)
    assert os.listdir(tmp_path) == ["a.gpkg"]
    assert len(geopandas.read_file(tmp_path / "a.gpkg")) == 9
    editor.close()


def test_no_output_holds_a_secret(tmp_path):
    url = "https://user:SECRET@host.invalid/a.tif?sig=SECRET"
    result = event_result().assign_attrs(before=url, notes=f"Read {url}.", parameters=json.dumps({"checkpoint": url}))
    result["change"].attrs["source"] = [url]
    result.cd.to_raster(tmp_path / "a.tif")
    result.cd.to_zarr(tmp_path / "a.zarr")
    result.cd.report(tmp_path / "a.html")
    assert [path.name for path in tmp_path.rglob("*") if path.is_file() and b"SECRET" in path.read_bytes()] == []
    parameters = json.loads(xcd.open_result(tmp_path / "a.tif").attrs["parameters"])
    assert parameters == {"checkpoint": "https://host.invalid/a.tif"}


def test_the_same_pixels_elsewhere_are_another_job(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    layers = event_layers()
    with monkeypatch.context() as patch:
        patch.setattr(resumable, "stream_windows", interrupt)
        with pytest.raises(KeyboardInterrupt):
            event_result(layers).cd.to_zarr(tmp_path / "a.zarr")
    with pytest.raises(xcd.InputError, match="other inputs"):
        event_result(layers, crs=32651).cd.to_zarr(tmp_path / "a.zarr")
    event_result(layers).cd.to_zarr(tmp_path / "a.zarr")


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_a_result_that_was_written_anew_is_not_taken_for_the_old_one(name, tmp_path):
    write_result = "to_zarr" if name.endswith(".zarr") else "to_raster"
    getattr(event_result().cd, write_result)(tmp_path / name)
    old = xcd.open_result(tmp_path / name)
    getattr(event_result(event_layers(seed=1)).cd, write_result)(tmp_path / name, overwrite=True)
    new = xcd.open_result(tmp_path / name)
    for variable in new.data_vars:
        assert old[variable].data.name != new[variable].data.name
        with pytest.raises(xcd.InputError):
            old[variable].compute()
