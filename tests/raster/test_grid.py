"""Longitudes in either convention, and the area of a pixel in any CRS."""

import numpy as np
import pyproj
import pytest
from affine import Affine
from rasterio.crs import CRS

import xcd
from tests.helpers import image
from xcd.raster.grid import Grid


def of_place(longitude, latitude):
    """A smooth value for each place on the globe."""
    return np.float32(100 * np.sin(np.radians(longitude) + 1) + latitude)


def scene(west, north, step, shape, crs=4326):
    transform = Affine(step, 0, west, 0, -step, north)
    rows, cols = np.indices(shape) + 0.5
    degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*(transform @ (cols, rows)))
    return image(of_place(*degrees), transform, f"EPSG:{crs}")


SCENES = {
    "0 to 360": lambda: scene(0, 90, 1, (180, 360)),
    "-180 to 180": lambda: scene(-180, 90, 1, (180, 360)),
    "over 180": lambda: scene(170, 10, 0.5, (40, 40)),
    "over -180": lambda: scene(-190, 10, 0.5, (40, 40)),
    "jumping at 180": lambda: scene(170, 10, 0.5, (40, 40)).pipe(lambda a: a.assign_coords(x=(a.x + 180) % 360 - 180)),
    "over 0": lambda: scene(-10, 10, 0.5, (40, 40)),
    "east of 180": lambda: scene(350, 10, 0.5, (40, 20)),
    "Mercator over 180": lambda: scene(19_000_000, 1_000_000, 50_000, (40, 40), 3857),
    "UTM over 180": lambda: scene(500_000, 9_900_000, 15_000, (40, 45), 32760),
}


@pytest.mark.parametrize(
    ("first", "second", "shape"),
    [
        ("0 to 360", "-180 to 180", (180, 360)),
        ("over 180", "over -180", (40, 40)),
        ("over 180", "jumping at 180", (40, 40)),
        ("over 180", "-180 to 180", (40, 40)),
        ("-180 to 180", "over 180", (20, 20)),
        ("0 to 360", "over 0", (20, 20)),
        ("over 0", "east of 180", (40, 20)),
        ("UTM over 180", "over -180", (40, 45)),
        ("UTM over 180", "Mercator over 180", (40, 45)),
        ("Mercator over 180", "over -180", (40, 40)),
        ("UTM over 180", "-180 to 180", (40, 45)),
    ],
)
def test_dates_meet_whichever_way_they_count_longitude(first, second, shape):
    dates = SCENES[first](), SCENES[second]()
    whole, parts = (xcd.open_pair(*dates, grid="before", chunks=size).image.values[:, 0] for size in (-1, 37))
    np.testing.assert_array_equal(whole, parts)
    assert whole.shape[1:] == shape
    assert np.abs(whole[0] - whole[1]).max() < 1


def test_scenes_on_opposite_sides_of_the_globe_do_not_overlap():
    with pytest.raises(xcd.InputError, match="do not overlap"):
        xcd.open_pair(SCENES["over 0"](), SCENES["over 180"]())


@pytest.mark.parametrize("name", ["over 180", "-180 to 180", "0 to 360"])
@pytest.mark.parametrize("bounds", [(176, 0, -176, 5), (176, 0, 184, 5), (-184, 0, -176, 5)])
def test_bounds_across_the_antimeridian(bounds, name):
    date = xcd.open_pair(SCENES[name](), SCENES[name](), bounds=bounds).image[0, 0]
    assert np.array(date.rio.bounds()) % 360 == pytest.approx([176, 0, 184, 5])
    np.testing.assert_allclose(date, of_place(*np.meshgrid(date.x, date.y)), atol=1e-4)


ROTATED_POLE = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +o_lon_p=0 +lon_0=10 +R=6371000"
LOCAL = 'LOCAL_CS["site",UNIT["{}",{}],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'


@pytest.mark.parametrize(
    ("crs", "step", "origin", "square_metres"),
    [
        ("EPSG:27572", 10, (600_000, 2_200_000), 100),  # on a geodetic CRS in grads
        ("EPSG:4807", 0.01, (0, 0), 1001.9 * 995.1),  # a hundredth of a grad at the equator
        ("EPSG:2263", 10, (1_000_000, 200_000), 100 * 0.3048**2),
        ("EPSG:3857", 10, (0, 8_399_738), 25.08),  # at 60 degrees north
        (ROTATED_POLE, 0.01, (0, 0), (np.radians(0.01) * 6371000) ** 2),
        (LOCAL.format("foot", 0.3048), 10, (0, 0), 100 * 0.3048**2),
    ],
)
def test_the_area_of_a_pixel(crs, step, origin, square_metres):
    grid = Grid((2, 2), Affine(step, 0, origin[0], 0, -step, origin[1]), CRS.from_user_input(crs))
    assert grid.pixel_areas(np.zeros(1), np.zeros(1)) == pytest.approx(square_metres, rel=2e-3)


@pytest.mark.parametrize(
    ("crs", "reason"), [(None, "no CRS"), ("EPSG:4326", "off the globe"), ("EPSG:4978", "not that")]
)
def test_why_there_are_no_areas(crs, reason):
    grid = Grid((2, 2), Affine(10, 0, 500_000, 0, -10, 4_000_000), crs and CRS.from_user_input(crs))
    assert grid.pixel_areas(np.zeros(1), np.zeros(1)) is None
    assert reason in grid.why_no_areas()
