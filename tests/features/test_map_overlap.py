"""A user's own windowed function is a step like ours."""

import threading

import dask
import numpy as np
import pytest
from scipy import ndimage

import xcd
from tests.helpers import image, noisy, nothing_computed, ragged

VALUES = noisy((2, 3, 300, 270), holes=True)


def box_mean(values, side=7):
    """SciPy keeps a running sum, so its rounding depends on where an array starts."""
    return ndimage.uniform_filter(np.nan_to_num(values), (1, 1, side, side))


def test_it_equals_the_function_on_the_whole_scene_with_no_data_around_it():
    def window_maximum(values):
        return ndimage.maximum_filter(np.where(np.isnan(values), 999, values), (1, 1, 7, 7))

    padded = np.pad(VALUES, ((0, 0), (0, 0), (3, 3), (3, 3)), constant_values=np.nan)
    expected = window_maximum(padded)[..., 3:-3, 3:-3]
    np.testing.assert_array_equal(image(VALUES).cd.map_overlap(window_maximum, halo=3), expected)


def test_it_is_exact_for_any_chunks_and_on_a_cluster(cluster):
    side = 9

    def closure(values):
        return ndimage.uniform_filter(np.nan_to_num(values), (1, 1, side, side))

    pair = image(VALUES)
    expected = pair.cd.map_overlap(closure, halo=4)
    for chunked in (ragged(pair), pair.chunk(y=3, x=100)):
        np.testing.assert_array_equal(chunked.cd.map_overlap(closure, halo=4), expected)
    with dask.config.set(scheduler=cluster):
        np.testing.assert_array_equal(pair.chunk(100).cd.map_overlap(closure, halo=4), expected)


def test_the_function_always_gets_four_axes_of_float32_that_it_may_change():
    def checked(values):
        assert values.shape[:2] == (1, 1)
        assert values.dtype == np.float32
        values += 1
        return values

    plane = image(np.full((300, 20), 5, np.uint16))
    np.testing.assert_array_equal(plane.cd.map_overlap(checked, halo=2), np.full((1, 300, 20), 6))


def test_fewer_dates_other_bands_and_options():
    pair = image(VALUES).assign_coords(band=["red", "green", "blue"])
    change = pair.cd.map_overlap(lambda values: values[1] - values[0], halo=0)
    assert change.dims == ("band", "y", "x")
    assert change.band.values.tolist() == ["red", "green", "blue"]
    np.testing.assert_array_equal(change, VALUES[1] - VALUES[0])
    scaled = pair.cd.map_overlap(lambda values, by: by * values[:, :1], halo=0, bands="twice red", by=2)
    np.testing.assert_array_equal(scaled.sel(band="twice red"), 2 * VALUES[:, 0])


def test_different_functions_never_share_a_token():
    def times(factor):
        return lambda values: factor * values

    pair = image(VALUES).chunk(100)
    functions = [lambda values: values + 1, lambda values: values + 2, times(2), times(3), times(np.float32([4]))]
    with nothing_computed():
        steps = [pair.cd.map_overlap(function, halo=1) for function in functions]
        assert pair.cd.map_overlap(times(2), halo=1).data.name == steps[2].data.name
    expected = [VALUES + 1, VALUES + 2, 2 * VALUES, 3 * VALUES, 4 * VALUES]
    np.testing.assert_array_equal(dask.compute(*steps), expected)


def test_what_a_closure_holds_is_fixed_when_the_step_is_made():
    gain = np.float32([2])
    lazy = image(VALUES).chunk().cd.map_overlap(lambda values: gain * values, halo=0)
    gain[0] = 100
    np.testing.assert_array_equal(lazy, 2 * VALUES)


@pytest.mark.parametrize("function", [box_mean, lambda values: values - values.max()])
def test_looking_beyond_the_halo_is_noticed(function):
    with pytest.warns(xcd.InputWarning, match="seams will show"):
        image(VALUES).chunk().cd.map_overlap(lambda values: function(values**4), halo=2)


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda values: values[..., 1:-1, 1:-1], {}, "xcd trims the halo"),
        (lambda values: values.swapaxes(-1, -2), {}, "returned the shape"),
        (lambda values: values[None], {}, "returned the shape"),
        (lambda values: np.concatenate([values, values]), {}, "all the dates or one"),
        (lambda values: values[:, : 1 + np.isnan(values).any()], {}, "must not depend on the values"),
        (lambda values: None, {}, "not NoneType"),
        (lambda values: values * 1j, {}, "real numbers"),
        (lambda values: LOCK and values, {}, "cannot be sent"),
        (np.abs, {"bands": ["one"]}, "needs 3 different names"),
        ("median", {}, "takes a function"),
    ],
)
def test_what_is_refused(function, options, message):
    with pytest.raises(xcd.InputError, match=message):
        image(VALUES).cd.map_overlap(function, halo=1, **options)
