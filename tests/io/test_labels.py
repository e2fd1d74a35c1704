"""Labels and references, however they are coded."""

import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine

import xcd
from tests.helpers import CRS, TRANSFORM, change_map, image, write

TRUTH = np.zeros((40, 50), np.uint8)
TRUTH[10:30, 20:40] = 1
MAP = change_map(TRUTH)
CHANGED, STABLE = (
    shapely.box(500_200, 4_199_700, 500_400, 4_199_900),
    shapely.box(500_000, 4_199_600, 500_100, 4_200_000),
)


def stray(values):
    values[0, 0], values[15, 25] = 34, 200
    return values


RASTERS = {
    "0 and 1": lambda f: write(f / "a.tif", TRUTH),
    "0 and 255": lambda f: write(f / "a.png", TRUTH * 255, None, None, "PNG"),
    "stray greys": lambda f: write(f / "a.bmp", stray(TRUTH * 255), None, None, "BMP"),
    "JPEG": lambda f: write(f / "a.jpg", np.stack([TRUTH * 255] * 3), None, None, "JPEG"),
    "1 and 2": lambda f: write(f / "a.tif", TRUTH + 1),
    "coarser": lambda f: write(f / "a.tif", TRUTH[::2, ::2], TRANSFORM @ Affine.scale(2)),
    "other CRS": lambda f: write(f / "a.tif", TRUTH, Affine.translation(0, 1e7) @ TRANSFORM, "EPSG:32750"),
    "stated": lambda f: xcd.Labels(write(f / "a.tif", 7 - 4 * TRUTH), unchanged=7),
    "booleans": lambda f: image(TRUTH > 0),
}


@pytest.mark.parametrize("way", RASTERS)
def test_rasters(way, tmp_path):
    assert MAP.cd.score(RASTERS[way](tmp_path)).confusion.values.tolist() == [[1600, 0], [0, 400]]


def test_unlabelled_pixels(tmp_path):
    part = np.where(np.arange(50) < 25, 255, TRUTH).astype(np.uint8)
    undeclared = write(tmp_path / "b.tif", part)
    for labels in (
        write(tmp_path / "a.tif", part, nodata=255),
        image(np.where(part == 255, np.nan, part)),
        xcd.Labels(undeclared, unlabelled=255),
    ):
        assert MAP.cd.score(labels).confusion.values.tolist() == [[700, 0], [0, 300]]
    with pytest.raises(xcd.InputError, match="--unlabelled"):
        MAP.cd.score(undeclared)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
@pytest.mark.parametrize("classes", [(1, 0), ("Forest loss", "No change"), (2, 1)])
def test_polygons_in_any_crs(suffix, classes, tmp_path):
    table = geopandas.GeoDataFrame({"id": [5, 6], "class": classes}, geometry=[CHANGED, STABLE], crs=CRS)
    table.to_crs(4326).to_file(tmp_path / f"a.{suffix}")
    assert MAP.cd.score(tmp_path / f"a.{suffix}").confusion.values.tolist() == [[400, 0], [0, 400]]


def test_points_and_ambiguous_columns():
    table = geopandas.GeoDataFrame(
        {"a": ["burnt", "green"], "b": [3, 4]}, geometry=[CHANGED.centroid, STABLE.centroid], crs=CRS
    )
    with pytest.raises(xcd.InputError, match="--label-column"):
        MAP.cd.score(table)
    with pytest.raises(xcd.InputError, match="--unchanged"):
        MAP.cd.score(xcd.Labels(table, "a"))
    assert MAP.cd.score(xcd.Labels(table, "a", "green")).confusion.values.tolist() == [[1, 0], [0, 1]]


def test_an_outline_alone_marks_change():
    with pytest.warns(xcd.InputWarning, match="all else as unchanged"):
        assert MAP.cd.score(geopandas.GeoSeries([CHANGED], crs=CRS)).kappa == 1
