"""Vectors land on the right pixels, wherever they are and however they are packed."""

import gzip
import shutil
import zipfile

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine
from rasterio.crs import CRS

import xcd
from tests.helpers import change_map, write
from xcd.engine.window import Window
from xcd.io.vectors import Rasterized, is_vector, read_vector
from xcd.raster.grid import Grid, apply_transform

SHAPE = (90, 100)
GRIDS = {
    "UTM at 60 N": (32633, Affine(100, 0, 495_000, 0, -100, 6_655_900)),
    "UTM across 180": (32760, Affine(400, 0, 800_000, 0, -400, 8_130_000)),
    "degrees across 180": (4326, Affine(0.004, 0, 179.8, 0, -0.004, -16.9)),
    "degrees across -180": (4326, Affine(0.004, 0, -180.2, 0, -0.004, -16.9)),
    "another datum across 180": (4720, Affine(0.004, 0, 179.8, 0, -0.004, -16.9)),
    "Mercator across 180": (3857, Affine(400, 0, 20_017_000, 0, -400, -1_910_000)),
    "0 to 360": (4326, Affine(0.004, 0, 299.8, 0, -0.004, -16.9)),
    "world from 0": (4326, Affine(3.6, 0, 0, 0, -2, 90)),
    "world in sinusoidal": ("ESRI:54008", Affine(20_000, 0, 9_000_000, 0, -20_000, 1_000_000)),
    "south pole": (3031, Affine(20_000, 0, -900_000, 0, -20_000, 800_000)),
}
FIJI = shapely.MultiPolygon([shapely.box(179.9, -17.1, 180, -16), shapely.box(-180, -17.1, -179.951, -16)])
CASES = [
    ("UTM at 60 N", shapely.box(14, 60, 16, 61), 4326),
    ("UTM at 60 N", shapely.box(-180, -90, 180, 60), 4326),
    ("UTM at 60 N", shapely.Polygon([(-170, -32.5), (25, 65), (-170, 65)]), 4326),
    ("UTM at 60 N", shapely.Polygon([(14.9, 59.9), (15.1, 60.1), (15.1, 59.9), (14.9, 60.1)]), 4326),
    ("UTM at 60 N", shapely.box(-1.5e7, -1e7, 1.9e7, 8_399_738), 3857),
    ("UTM at 60 N", shapely.box(10, 66.666, 20, 70), 4807),
    ("UTM across 180", FIJI, 4326),
    ("UTM across 180", shapely.box(179.9, -17.1, 180.05, -16), 4326),
    ("degrees across 180", FIJI, 4326),
    ("degrees across -180", FIJI, 4326),
    ("degrees across 180", shapely.box(810_000, 8_110_000, 830_000, 8_200_000), 32760),
    ("degrees across -180", shapely.box(810_000, 8_110_000, 830_000, 8_200_000), 32760),
    ("another datum across 180", FIJI, 4326),
    ("Mercator across 180", FIJI, 4326),
    ("Mercator across 180", shapely.box(810_000, 8_110_000, 830_000, 8_200_000), 32760),
    ("0 to 360", shapely.box(-60.1, -17.1, -59, -16), 4326),
    ("0 to 360", shapely.box(170_000, 8_110_000, 190_000, 8_200_000), 32721),
    ("world from 0", shapely.box(-30, -20, 40, 50).difference(shapely.box(-10, 0, 10, 20)), 4326),
    ("world from 0", shapely.box(-3e6, -2e6, 4e6, 6e6), 3857),
    ("world in sinusoidal", shapely.box(85, -40, 92, 60), 4326),
    ("south pole", shapely.box(-180, -90, 180, -85), 4326),
    ("south pole", shapely.box(100, -88, 250, -84), 4326),
]


def grid_of(name):
    crs, transform = GRIDS[name]
    return Grid(SHAPE, transform, CRS.from_user_input(crs))


def rasterized(shapes, crs, grid):
    table = read_vector(geopandas.GeoSeries(shapes, crs=crs), grid, "The outline")
    return Rasterized(table.geometry.values, np.ones(len(table), np.uint8), 0, SHAPE).compute(Window.of(SHAPE)) == 1


def centres_inside(shape, crs, grid):
    """The other way round: move each pixel's centre to the outline's CRS, where its edges are straight."""
    x, y = apply_transform(grid.transform, *np.meshgrid(np.arange(SHAPE[1]) + 0.5, np.arange(SHAPE[0]) + 0.5))
    x, y = pyproj.Transformer.from_crs(grid.crs.to_wkt(), crs, always_xy=True).transform(x, y)
    turns = (-360, 0, 360) if crs == 4326 else (0,)
    return np.any([shapely.intersects_xy(shapely.make_valid(shape), x + turn, y) for turn in turns], axis=0)


@pytest.mark.parametrize(("name", "shape", "crs"), CASES, ids=[f"{case[0]} {n}" for n, case in enumerate(CASES)])
def test_an_outline_holds_the_pixels_whose_centres_are_in_it(name, shape, crs):
    expected = centres_inside(shape, crs, grid_of(name))
    assert 0 < expected.mean() < 1
    assert (rasterized([shape], crs, grid_of(name)) != expected).sum() <= 0.005 * expected.sum()


@pytest.mark.parametrize("name", ["UTM across 180", "degrees across 180"])
def test_a_box_drawn_across_the_antimeridian_goes_the_short_way(name):
    drawn = shapely.Polygon([(179.9, -17.1), (-179.951, -17.1), (-179.951, -16), (179.9, -16)])
    np.testing.assert_array_equal(rasterized([drawn], 4326, grid_of(name)), centres_inside(FIJI, 4326, grid_of(name)))


def test_a_band_round_the_world_does_not():
    grid = Grid(SHAPE, Affine(0.01, 0, 10, 0, -0.01, 5), CRS.from_epsg(4326))
    assert rasterized([shapely.box(-179.9, -23, 179.9, 23)], 4326, grid).all()


def test_points_and_far_zones_keep_their_rows():
    shapes = [shapely.Point(-179.99, -17), shapely.box(0, 0, 1, 1), shapely.Point(-3, 17)]
    table = read_vector(geopandas.GeoSeries(shapes, crs=4326), grid_of("degrees across 180"), "The labels")
    assert (table.geometry[0].x, table.geometry[0].y) == pytest.approx((52.5, 25))
    crs, transform = GRIDS["UTM across 180"]
    zones = geopandas.GeoDataFrame({"name": ["far", "Fiji"]}, geometry=[shapes[1], FIJI], crs=4326)
    areas = change_map(np.ones(SHAPE), crs=crs, transform=transform).cd.area(zones)["pixels"]
    assert areas["far", "changed"] == 0
    assert areas["Fiji", "changed"] == centres_inside(FIJI, 4326, grid_of("UTM across 180")).sum()


def test_metres_that_claim_to_be_degrees_are_not_wrapped_onto_the_image():
    with pytest.raises(xcd.InputError, match="check its CRS"):
        rasterized([shapely.box(500_000, 4_000_000, 600_000, 4_100_000)], 4326, grid_of("world from 0"))


OUTLINE = geopandas.GeoDataFrame(geometry=[shapely.box(500_000, 4_199_900, 500_200, 4_200_000)], crs=32650)


@pytest.fixture(scope="module")
def packed(tmp_path_factory):
    """One outline of 10 x 20 pixels, in many containers."""
    folder = tmp_path_factory.mktemp("packed")
    for name in ("plain", "nested/deeper", "nested/__MACOSX/deeper", "database", "two"):
        (folder / name).mkdir(parents=True)
    for name in ("plain/aoi.shp", "nested/deeper/aoi.shp", "two/west.shp", "aoi.gpkg"):
        OUTLINE.to_file(folder / name)
    (folder / "nested/__MACOSX/deeper/._aoi.shp").write_text("not a shapefile")
    OUTLINE.translate(200).to_file(folder / "two/east.shp")
    OUTLINE.to_file(folder / "database/aoi.gdb", driver="OpenFileGDB")
    for name in ("plain", "nested", "database", "two"):
        shutil.make_archive(folder / name, "zip", folder / name)
    shutil.make_archive(folder / "nested", "gztar", folder / "nested")
    shutil.copy(folder / "plain.zip", folder / "copy (1)!.ZIP")
    OUTLINE.to_crs(4326).to_file(folder / "doc.kml", driver="KML")
    with zipfile.ZipFile(folder / "aoi.kmz", "w") as archive:
        archive.write(folder / "doc.kml", "doc.kml")
    (folder / "aoi.geojson.gz").write_bytes(gzip.compress(OUTLINE.to_json(to_wgs84=True).encode()))
    return folder


@pytest.mark.parametrize(
    "name",
    [
        *("plain.zip", "nested.zip", "nested.tar.gz", "copy (1)!.ZIP", "plain", "aoi.kmz", "aoi.geojson.gz"),
        *("database/aoi.gdb/", "database.zip", "two.zip/west.shp", "two.zip|layername=west"),
    ],
)
def test_containers(name, packed):
    areas = change_map(np.ones((30, 30))).cd.area(f"{packed}/{name}")
    assert areas["pixels"].sum() == 200


def test_containers_that_cannot_be_used(packed, tmp_path):
    with zipfile.ZipFile(tmp_path / "notes.zip", "w") as archive:
        archive.writestr("notes.txt", "")
    (tmp_path / "cut.zip").write_bytes((packed / "plain.zip").read_bytes()[:200])
    for path, message in [
        (packed / "two.zip", r"layers \['east', 'west'\]"),
        (tmp_path / "notes.zip", "holds no vector file"),
        (tmp_path / "cut.zip", "damaged"),
        (tmp_path / "absent.zip", "No such file"),
    ]:
        with pytest.raises(xcd.InputError, match=message):
            change_map(np.ones((30, 30))).cd.area(path)


def test_a_zipped_raster_is_not_taken_for_vectors(tmp_path):
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        archive.write(write(tmp_path / "map.tif", np.ones((3, 3), np.uint8)), "map.tif")
        archive.writestr("footprint.kml", "")
    assert not is_vector(tmp_path / "map.zip")
