"""What an xarray object says of its values and dates is believed only while it is true."""

import warnings

import numpy as np
import pytest
import rioxarray
import xarray as xr

import xcd
from tests.helpers import image, noisy, nothing_computed, write
from xcd.io.fill import without_undeclared_fill
from xcd.opening.image import as_cube, as_pair

VALUES = noisy((3, 20, 24)).astype(np.int16)
POWER = np.random.default_rng(0).gamma(5, 0.02, (2, 1, 64, 64)).astype(np.float32)
DATES = np.array(["2023-07-01", "2023-07-13"], "M8[ns]")


@pytest.fixture
def radar(tmp_path):
    return xcd.open_pair(write(tmp_path / "a.tif", POWER[0]), write(tmp_path / "b.tif", POWER[1]), units="power")


def settled_units(pair):
    return without_undeclared_fill(as_pair(pair)).attrs.get("units")


UNCHANGED = {
    "a slice": lambda pair: pair.isel(x=slice(5, None)),
    "computed": lambda pair: pair.compute(),
    "its variable": lambda pair: pair.image.transpose("x", "y", ...).chunk(9),
    "masked": lambda pair: pair.where(pair.x > pair.x[9]),
    "with a gain": lambda pair: pair * 100,
}
CONVERTED = {
    "dB": lambda pair: 10 * np.log10(pair * 1e4),
    "amplitude": lambda pair: np.sqrt(pair.compute()),
}


@pytest.mark.filterwarnings("error::xcd.InputWarning")
@pytest.mark.parametrize("way", UNCHANGED)
def test_units_that_are_still_true_hold(way, radar):
    assert settled_units(UNCHANGED[way](radar)) == "power"


@pytest.mark.parametrize("units", CONVERTED)
def test_units_do_not_outlive_arithmetic(units, radar):
    converted = CONVERTED[units](radar)
    with nothing_computed():
        assert "units" not in as_pair(converted).attrs
    for pair in (converted, converted.image, as_pair(converted).to_xarray("step")):
        with pytest.warns(xcd.InputWarning, match=f"computed from power and now look like {units}"):
            assert settled_units(pair) == units


def test_units_do_not_outlive_their_variable(radar):
    radar["image"] = radar.image.dims, 10 * np.log10(radar.image.values)
    with pytest.warns(xcd.InputWarning, match="now look like dB"):
        assert settled_units(radar) == "dB"


def test_units_that_the_user_states_anew_are_believed(radar):
    decibels = 10 * np.log10(radar)
    for stated in (decibels.assign_attrs(units="dB"), decibels.image.assign_attrs(units="dB")):
        assert as_pair(stated).attrs["units"] == "dB"


def test_stated_units_that_the_values_contradict_get_a_warning():
    with pytest.warns(xcd.InputWarning, match="said to be power, but the values look like dB"):
        settled_units(image(10 * np.log10(POWER)).assign_attrs(units="power"))


def test_a_calibration_is_doubted_after_arithmetic(radar):
    pair = radar.assign_coords(calibration_scale=("band", [1e-4]))
    assert "calibration_scale" in as_pair(pair.isel(y=slice(30))).coords
    scaled = as_pair(pair * 1e-4)
    assert "calibration_scale" in scaled.doubted
    assert "calibration_scale" not in scaled.coords
    assert "calibration_scale" not in pair.cd.difference().coords


def test_a_pair_can_be_stored_by_xarray_and_is_believed_again(radar, tmp_path):
    radar.to_netcdf(tmp_path / "pair.nc")
    with xr.open_dataset(tmp_path / "pair.nc") as stored:
        assert as_pair(stored).attrs["units"] == "power"
        assert "units" not in as_pair(np.log10(stored)).attrs


@pytest.mark.parametrize("labels", [DATES, ["2023-07-01", "2023-07-13"], [2020, 2023], ["before", "after"]])
def test_dates_that_run_backwards_get_a_warning(labels):
    pair = image(POWER).assign_coords(time=labels)
    with warnings.catch_warnings():
        warnings.simplefilter("error", xcd.InputWarning)
        pair.cd.difference()
    with pytest.warns(xcd.InputWarning, match="run backwards"):
        assert "run backwards" in pair.isel(time=[1, 0]).cd.difference().attrs["warnings"]


def test_times_of_acquisition_that_run_backwards_get_a_warning(radar):
    with pytest.warns(xcd.InputWarning, match="from 2023-07-13 to 2023-07-01"):
        as_pair(radar.assign_coords(acquired=("time", DATES[::-1])))


@pytest.mark.filterwarnings("ignore:.*run backwards")
def test_the_names_of_the_inputs_follow_their_dates(radar):
    swapped = radar.isel(time=[1, 0])
    for pair in (swapped, as_pair(swapped).to_xarray("step")):
        attrs = as_pair(pair).attrs
        assert (attrs["before"][-5:], attrs["after"][-5:]) == ("b.tif", "a.tif")


@pytest.mark.filterwarnings("ignore:(Scales|Offsets) differ")
@pytest.mark.parametrize("bands", [[3, 1, 2], [3, 2], 2])
def test_scales_and_names_follow_their_bands(bands, tmp_path):
    def describe(file):
        file.scales = (1, 10, 100)
        file.descriptions = ("red", "green", "blue")

    date = rioxarray.open_rasterio(write(tmp_path / "a.tif", VALUES, edit=describe)).sel(band=bands)
    positions = np.ravel(bands) - 1
    expected = VALUES[positions] * 10.0 ** positions[:, None, None]
    pair = xcd.open_pair(date, date)
    np.testing.assert_array_equal(pair.image[0], expected)
    np.testing.assert_array_equal(as_cube(date).to_xarray("step"), expected)
    assert pair.band.values.tolist() == [("red", "green", "blue")[position] for position in positions]


def test_a_scale_that_may_have_been_applied_gets_a_warning():
    stored = image(VALUES).assign_attrs(scale_factor=1e-4)
    with pytest.warns(xcd.InputWarning, match="applied them already"):
        as_cube(stored * 1e-4)


def test_an_alpha_band_is_a_mask_as_in_the_file(tmp_path):
    opaque = np.full((1, 20, 24), 255, np.uint8)
    opaque[:, 5:9] = 0
    path = write(tmp_path / "a.tif", np.concatenate([VALUES.astype(np.uint8), opaque]), photometric="RGB", alpha="YES")
    date = rioxarray.open_rasterio(path)
    expected = xcd.open_pair(path, path).image[0]
    assert expected.isnull().sum() == 3 * 4 * 24
    np.testing.assert_array_equal(xcd.open_pair(date, date).image[0], expected)
    np.testing.assert_array_equal(as_cube(date).to_xarray("step"), expected)


@pytest.mark.parametrize("as_dataset", [False, True])
def test_a_quality_layer_hides_clouds_and_is_no_band(as_dataset):
    classes = np.full((2, 1, 20, 24), 4)
    classes[1, 0, :5] = 9
    values = np.concatenate([np.stack([VALUES, VALUES + 1]) * 20, classes], axis=1).astype(np.uint16)
    stack = image(values).assign_coords(band=["B03", "B04", "B08", "SCL"]).chunk(10)
    with nothing_computed():
        difference = (stack.to_dataset("band") if as_dataset else stack).cd.difference()
    difference = difference.image if as_dataset else difference
    assert difference.common_name.values.tolist() == ["green", "red", "nir"]
    np.testing.assert_array_equal(difference, np.where(classes[1] == 9, np.nan, np.full(VALUES.shape, 20)))
    assert "calibration_scale" not in as_cube(difference).coords


def test_chunking_keeps_the_coordinates_of_bands_and_dates(radar):
    pair = radar.assign_coords(acquired=("time", DATES), calibration_scale=("band", [1e-4])).chunk(9)
    with nothing_computed():
        assert {"acquired", "calibration_scale"} <= set(as_pair(pair).coords)
