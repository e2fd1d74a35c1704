"""An xarray object lies where its coordinates say, whatever was done to it."""

import numpy as np
import pytest
import rioxarray
from affine import Affine

import xcd
from tests.helpers import TRANSFORM, image, noisy, write
from xcd.raster.coordinates import geo_coords_of

VALUES = noisy((1, 60, 70))


@pytest.mark.parametrize(
    "transform",
    [
        Affine(1.5, 0, 500_001, 0, -1.5, 5_438_538),
        Affine(0.3, 0, 600_000, 0, -0.3, 5_100_000),
        Affine(1 / 3600, 0, 117, 0, -1 / 3600, 38),
    ],
)
@pytest.mark.parametrize("has_transform", [False, True])
def test_float32_coordinates_give_the_grid_that_they_were_rounded_from(transform, has_transform):
    exact = image(np.zeros((200, 200)), transform)
    rounded = exact.assign_coords(x=exact.x.astype(np.float32), y=exact.y.astype(np.float32))
    grid = geo_coords_of(rounded if has_transform else rounded.drop_vars("spatial_ref")).grid
    assert grid.offset_in(geo_coords_of(exact).grid) == (0, 0)


def test_uneven_coordinates_are_refused():
    with pytest.raises(xcd.InputError, match="x coordinates are not evenly spaced"):
        geo_coords_of(image(VALUES).isel(x=[0, 1, 2, 5, 9]))


@pytest.mark.parametrize(
    ("rows", "cols"), [(slice(30, None), slice(5, 40)), (slice(None, None, -1), slice(1, None, 3))]
)
def test_a_slice_of_a_rotated_raster(rows, cols, tmp_path):
    transform = TRANSFORM @ Affine.rotation(20)
    part = rioxarray.open_rasterio(write(tmp_path / "a.tif", VALUES, transform)).isel(y=rows, x=cols)
    geo = geo_coords_of(part)
    twice = geo_coords_of(geo.dataset({"image": (("band",), part.values, {})}, {}).isel(y=slice(2, None))).grid
    for grid, first_row in ((geo.grid, 0), (twice, 2)):
        expected = transform @ (np.arange(70)[cols][3] + 0.5, np.arange(60)[rows][first_row + 4] + 0.5)
        assert grid.transform @ (3.5, 4.5) == pytest.approx(expected, abs=1e-6)


def test_a_slice_without_coordinates_is_refused(tmp_path):
    whole = rioxarray.open_rasterio(write(tmp_path / "a.tif", VALUES), parse_coordinates=False)
    assert geo_coords_of(whole).grid.transform == TRANSFORM
    with pytest.raises(xcd.InputError, match="its place is lost"):
        geo_coords_of(whole.isel(y=slice(30, None)))
