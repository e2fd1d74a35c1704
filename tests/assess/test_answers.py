"""Polygons and areas."""

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine
from rasterio.features import rasterize

from tests.helpers import CRS, TRANSFORM, change_map, image, noisy, ragged, river
from xcd.assess import polygons, tracing
from xcd.engine.window import regular_chunks

NAMES = ("unchanged", "burnt", "flooded")


@pytest.fixture
def result():
    classes = np.random.default_rng(0).choice([0, 1, 2, 255], (47, 47), p=[0.25, 0.5, 0.2, 0.05])
    classes[:25, :25][river(25)] = 1
    return change_map(classes, NAMES).assign(probability=image(noisy((47, 47)) / 200))


@pytest.mark.parametrize("side", [5, 16, 1024])
def test_polygons_burn_back_to_the_map(side, result, tile, monkeypatch):
    expected = result.cd.to_polygons()
    tile(8)
    monkeypatch.setattr(tracing, "regular_chunks", lambda shape: regular_chunks(shape, side))
    found = ragged(result).cd.to_polygons()
    burnt = rasterize(zip(found.geometry, found["class"]), (47, 47), transform=TRANSFORM)
    np.testing.assert_array_equal(burnt, result.change.where(result.change != 255, 0))
    assert found.is_valid.all()
    assert (set(found.geom_type), found.crs) == ({"Polygon"}, CRS)
    assert found.geom_equals(expected).all()
    np.testing.assert_allclose(found["hectares"], found.area / 1e4)
    largest = found.loc[found["pixels"].idxmax()]
    inside = rasterize([largest.geometry], (47, 47), transform=TRANSFORM) == 1
    assert largest["mean_probability"] == pytest.approx(result.probability.values[inside].mean())


def test_polygons_to_a_file_in_batches(result, tmp_path, monkeypatch):
    monkeypatch.setattr(tracing, "regular_chunks", lambda shape: regular_chunks(shape, 10))
    monkeypatch.setattr(polygons, "BATCH", 30)
    result.cd.to_polygons(tmp_path / "a.gpkg")
    stored = geopandas.read_file(tmp_path / "a.gpkg").sort_values("id", ignore_index=True)
    assert stored.geom_equals(result.cd.to_polygons()).all()
    change_map(np.zeros((5, 5))).cd.to_polygons(tmp_path / "none.gpkg")
    assert geopandas.read_file(tmp_path / "none.gpkg").empty


def test_segments_as_polygons():
    segmented = image(noisy((40, 40), holes=True)).cd.segment(15)
    found = segmented.cd.to_polygons()
    np.testing.assert_array_equal(
        rasterize(zip(found.geometry, found["segment"]), (40, 40), transform=TRANSFORM), segmented.segments
    )


def test_area_by_class_and_by_overlapping_zones(result):
    counts = np.bincount(result.change.values.ravel())[:3]
    np.testing.assert_allclose(ragged(result).cd.area()[["pixels", "hectares"]], np.c_[counts, counts / 100])
    boxes = [shapely.box(500_000, 4_199_000, right, 4_200_000) for right in (500_200, 501_000)]
    zoned = result.cd.area(geopandas.GeoDataFrame({"Name": ["west", "all"]}, geometry=boxes, crs=CRS).to_crs(4326))
    assert zoned.loc["all", "pixels"].tolist() == counts.tolist()
    assert zoned.loc[("west", "burnt"), "pixels"] == (result.change[:, :20] == 1).sum()


@pytest.mark.parametrize(
    ("crs", "transform"), [(4326, Affine(0.01, 0, 10, 0, -0.01, 62)), (3857, Affine(900, 0, 1e6, 0, -900, 8e6))]
)
def test_area_on_the_ellipsoid(crs, transform):
    classes = np.zeros((200, 150))
    classes[20:170, 30:100] = 1
    mapped = change_map(classes, crs=crs, transform=transform)
    outline = mapped.cd.to_polygons()
    true = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline.segmentize(transform.a).to_crs(4326)[0])[0]
    assert mapped.cd.area().loc["changed", "hectares"] == pytest.approx(abs(true) / 1e4, rel=1e-5)
    assert outline["hectares"][0] == pytest.approx(abs(true) / 1e4, rel=1e-5)
