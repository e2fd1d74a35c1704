"""Undeclared fill is hidden wherever it lies and however the image comes in. Real black and white ground stays."""

import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from scipy import ndimage

import xcd
from tests.helpers import image, noisy, nothing_computed, ragged, write
from xcd.io.raster import FileField
from xcd.opening.image import as_cube

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

SHAPE = (96, 120)
ROWS, COLS = np.indices(SHAPE)
HOLE = np.hypot(ROWS - 50, COLS - 60) < 15
COLLAR = COLS + ROWS // 3 < 45
WIDER_COLLAR = COLS + ROWS // 3 < 58
STRIPES = ROWS % 16 < COLS / 25 - 0.5
OUTSIDE = (np.minimum(ROWS, 95 - ROWS) < 6) | (np.minimum(COLS, 119 - COLS) < 6)

GROUND = np.maximum(noisy((3, *SHAPE)), 40)
REFLECTANCE = (20 * GROUND).astype(np.int16)
PICTURE = GROUND.astype(np.uint8)


def painted(values, where, value, bands=slice(None)):
    values = values.copy()
    values[bands] = np.where(where, value, values[bands])
    return values


def speckle():
    return np.float32(GROUND[:1] / 1000 * np.random.default_rng(0).gamma(4, 1 / 4, SHAPE))


FILL = {
    "a collar": (painted(REFLECTANCE, COLLAR, 0), COLLAR),
    "a hole": (painted(REFLECTANCE, HOLE, 0), HOLE),
    "stripes that taper": (painted(REFLECTANCE, STRIPES | ((ROWS == 9) & (COLS == 9)), 0), STRIPES),
    "a hole of -9999": (painted(REFLECTANCE, HOLE, -9999), HOLE),
    "lone pixels of -9999 too": (painted(REFLECTANCE, HOLE | (ROWS == 3), -9999), HOLE | (ROWS == 3)),
    "NetCDF's default": (painted(GROUND, HOLE, 9.96921e36), HOLE),
    "a hole in a picture": (painted(PICTURE, HOLE, 0), HOLE),
    "a hole in an index": (painted((GROUND[:1] - 100) / 100, HOLE, 0), HOLE),
    "a hole in radar": (painted(speckle(), HOLE, 0), HOLE),
    "a band that ends earlier": (painted(painted(REFLECTANCE, COLLAR, 0), WIDER_COLLAR, 0, 2), WIDER_COLLAR),
    "one band alone": (painted(REFLECTANCE, COLLAR, 0, 1), COLLAR),
    "inside declared no data": (painted(painted(GROUND.round(), COLLAR, 255), OUTSIDE, np.nan), COLLAR | OUTSIDE),
    "after the user's own offset": (np.float32((painted(REFLECTANCE, COLLAR, 0) - 1000) / 10000), COLLAR),
}


def clipped_lake(values, bands=slice(None)):
    """Water whose noise reaches below zero."""
    noise = np.random.default_rng(1).normal(-1, 1, values.shape) * values.max() / 100
    lake = np.where(HOLE, np.maximum(noise, 0), values).astype(values.dtype)
    values = values.copy()
    values[bands] = lake[bands]
    return values


def fading_shadow(values):
    return (values * np.clip(np.hypot(ROWS - 50, COLS - 60) / 12 - 1, 0, 1)).astype(values.dtype)


NOT_FILL = {
    "a saturated roof": painted(PICTURE, HOLE & (abs(ROWS - 50) < 3), 255),
    "black water in a picture": clipped_lake(PICTURE),
    "black water in 16 bits": clipped_lake(REFLECTANCE),
    "black water in one band": clipped_lake(REFLECTANCE, 2),
    "a deep shadow": fading_shadow(PICTURE),
    "a deep shadow in 16 bits": fading_shadow(REFLECTANCE),
    "lone black pixels": painted(REFLECTANCE, (ROWS % 9 == 0) & (COLS % 7 == 0), 0),
    "a flat drawing": np.uint8([HOLE * 200]),
    "a patch of another value": painted(REFLECTANCE, HOLE, 12000),
}


def no_data(result):
    return result.isnull().any([dim for dim in result.dims if dim not in "yx"]).values


@pytest.mark.parametrize("case", FILL)
def test_fill_is_hidden_on_every_way_in(case, tmp_path):
    values, fill = FILL[case]
    path = write(tmp_path / "date.tif", values)
    with pytest.warns(xcd.InputWarning, match="date.tif has undeclared fill"):
        np.testing.assert_array_equal(no_data(xcd.open_pair(path, path, chunks=50).image), fill)

    pair = image(np.stack([values, values]))
    with pytest.warns(xcd.InputWarning, match="undeclared fill"):
        np.testing.assert_array_equal(no_data(pair.cd.difference()), fill)
    with nothing_computed():
        lazy = ragged(pair, parts=2).cd.difference()
    with pytest.warns(xcd.InputWarning, match="undeclared fill"):
        np.testing.assert_array_equal(no_data(lazy), fill)


@pytest.mark.parametrize("case", NOT_FILL)
def test_real_ground_stays(case):
    with warnings.catch_warnings():
        warnings.simplefilter("error", xcd.InputWarning)
        assert not no_data(as_cube(image(NOT_FILL[case])).to_xarray("decoded")).any()


def test_wide_white_patches_stay_with_a_warning():
    with pytest.warns(xcd.InputWarning, match="kept as saturated ground"):
        assert not no_data(as_cube(image(painted(PICTURE, HOLE, 255))).to_xarray("decoded")).any()


def test_fill_is_found_before_scale_and_offset():
    lazy = image(painted(REFLECTANCE, COLLAR, 0)).chunk(60)
    np.testing.assert_array_equal(no_data(xcd.open_pair(lazy, lazy, add_offset=(0, -777)).image[1]), COLLAR)
    declared = xr.concat([lazy, lazy], "time").assign_attrs(scale_factor=0.3, add_offset=-7)
    np.testing.assert_array_equal(declared.cd.detect("cva", threshold=1).change == 255, COLLAR)


@pytest.mark.parametrize(
    ("value", "declared", "given"), [(0, None, None), (255, None, None), (0, 0, None), (0, None, 0)]
)
def test_fill_that_jpeg_has_smeared(value, declared, given, tmp_path):
    smooth = ndimage.gaussian_filter(GROUND, (0, 3, 3)).astype(np.uint8)
    jpeg = {"compress": "jpeg", "photometric": "ycbcr", "tiled": True, "nodata": declared}
    path = write(tmp_path / "date.tif", painted(smooth, COLLAR, value), **jpeg)
    whole, parts = (xcd.open_pair(path, path, nodata=given, chunks=size).image[0] for size in (-1, 40))
    np.testing.assert_array_equal(whole, parts)
    hidden = no_data(whole)
    assert hidden[COLLAR].all()
    assert not hidden[ndimage.distance_transform_edt(~COLLAR) > 16].any()
    uncut = write(tmp_path / "uncut.tif", smooth, **jpeg)
    assert np.abs(whole - xcd.open_pair(uncut, uncut).image[0]).max() < 15  # beside the fill it is over 40


def test_a_hole_that_the_sample_of_a_large_scene_misses(tmp_path, monkeypatch):
    values = np.tile(REFLECTANCE[:1], (1, 12, 10))
    values[:, 300:330, 290:320] = 0
    values[:, 700, 700] = 0
    pair = xcd.open_pair(*[write(tmp_path / "date.tif", values, tiled=True)] * 2, chunks=300)
    with pytest.warns(xcd.InputWarning, match="holes that its sample missed"):
        hidden = no_data(pair.image)
    assert hidden.sum() == hidden[300:330, 290:320].sum() == 900

    windows = []
    read = FileField.compute
    monkeypatch.setattr(FileField, "compute", lambda field, window: windows.append(window) or read(field, window))
    pair.image[..., 900:, 900:].compute()
    assert {window.shape for window in windows} == {(252, 300)}  # no halo is read where there is no fill


@pytest.mark.parametrize("persisted", [False, True])
def test_the_search_does_not_make_dask_hold_its_chunks(persisted, monkeypatch):
    monkeypatch.setattr("xcd.io.fill.HELD_BYTES", 0)
    values = np.stack([np.tile(painted(REFLECTANCE, COLLAR, 0), (1, 4, 4))] * 2)
    source = da.from_array(values, chunks=(2, 3, 24, 480))
    source = (source.persist() if persisted else source).map_blocks(np.copy)
    difference = xr.DataArray(source, dims=("time", "band", "y", "x")).cd.difference()
    held = []

    def count_held(key, result, graph, state, worker):
        held.append(sum(key[0] == source.name for key in state["cache"]))

    with Callback(posttask=count_held):
        hidden = no_data(difference.compute(scheduler="sync", optimize_graph=False))
    np.testing.assert_array_equal(hidden, np.tile(COLLAR, (4, 4)))
    assert 0 < max(held) < source.npartitions / 2


def test_the_search_runs_on_a_cluster(cluster, monkeypatch):
    monkeypatch.setattr("xcd.io.fill.HELD_BYTES", 0)
    pair = cluster.persist(image(np.stack([painted(REFLECTANCE, HOLE, 0)] * 2)).chunk(50))
    np.testing.assert_array_equal(no_data(pair.cd.difference().compute(scheduler=cluster)), HOLE)


@pytest.mark.parametrize("lazy", [False, True])
def test_fill_in_a_series(lazy):
    dates = np.stack([REFLECTANCE] * 8)
    dates[2] = painted(REFLECTANCE, HOLE, 0)  # not among the dates that are searched
    cube = as_cube(image(dates).chunk(time=1) if lazy else image(dates))
    assert not lazy or cube.field.split_dates() is not None
    hidden = cube.to_xarray("decoded").isnull().any("band").values
    assert hidden.sum() == hidden[2, HOLE].sum() == HOLE.sum()


def test_the_ways_to_keep_fill(tmp_path):
    values = painted(REFLECTANCE, COLLAR, 0)
    path = write(tmp_path / "date.tif", values)
    kept = xcd.open_pair(path, path, nodata=np.nan)
    for pair in (
        kept,
        kept * 2,
        image(np.stack([values] * 2)).assign_attrs(fill_checked="keep").to_dataset(name="image"),
    ):
        assert not no_data(pair.cd.difference().image).any()


def test_no_change_is_not_fill_but_fillna_makes_some(tmp_path):
    before = write(tmp_path / "before.tif", REFLECTANCE)
    after = write(tmp_path / "after.tif", painted(REFLECTANCE, ~COLLAR, 2 * REFLECTANCE))
    pair = xcd.open_pair(before, after)
    for difference in (pair.cd.difference().image * 2, pair.image[1] - pair.image[0]):
        np.testing.assert_array_equal(difference.cd.magnitude().cd.threshold(1).change, ~COLLAR)
    refilled = pair.where(xr.DataArray(~HOLE, dims=("y", "x"))).fillna(0)
    np.testing.assert_array_equal(no_data(refilled.cd.difference().image), HOLE)


def test_the_scenes_with_references_have_no_fill(data):
    for path in sorted([*data.glob("sar/*/after.*"), *data.glob("optical/*/after.*")]):
        if path.suffix != ".hdr":
            assert "undeclared fill" not in xcd.open_pair(path, path).attrs.get("warnings", ""), path
