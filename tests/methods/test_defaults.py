"""``detect()`` with no method."""

import numpy as np
import pytest
from scipy import ndimage

import xcd
from tests.helpers import image, noisy, ragged


@pytest.fixture(params=["sar", "optical"])
def scene(request):
    return request.param, *request.getfixturevalue(request.param)


def test_the_method_is_chosen_from_the_data_and_named(scene):
    sensor, pair, _ = scene
    for bare in (pair.image.drop_attrs().drop_vars("band"), pair.image.drop_attrs().drop_vars("band").isel(band=[-1])):
        result = bare.cd.detect()
        assert result.attrs["method"] == sensor
        assert f"Method '{sensor}':" in result.attrs["notes"]


def test_real_scenes_are_told_apart(data):
    from benchmarks import scenes
    from xcd.methods.sensor import method_for
    from xcd.opening.image import as_cube

    for name in scenes.SAR + scenes.OPTICAL:
        for pair in (scenes.scene(name)[0], scenes.scene(name)[0].isel(band=[0])):
            assert method_for(as_cube(pair)) == ("sar" if name in scenes.SAR else "optical"), name


@pytest.mark.parametrize(("sensor", "looks"), [("sar", 1), ("sar", 2), ("sar", 8), ("optical", 1)])
def test_nothing_is_found_where_nothing_changed(sensor, looks):
    pair, _ = xcd.simulate_pair(300, sensor, change=0, looks=looks)
    assert pair.cd.detect().change.mean() < 0.001


@pytest.mark.parametrize("method", ["gcforest", "log-ratio", "irmad"])
def test_the_other_methods_warn_there(method):
    pair, _ = xcd.simulate_pair(120, "optical" if method == "irmad" else "sar", change=0)
    with pytest.warns(xcd.InputWarning, match="single population"):
        assert "single population" in pair.cd.detect(method).attrs["warnings"]


def test_rare_change_is_found(scene):
    sensor, *_ = scene
    pair, truth = xcd.simulate_pair(800, sensor, change=0.006, seed=1)
    assert 0 < truth.mean() < 0.01
    assert pair.cd.detect().cd.score(truth).kappa > 0.85


def test_swapping_the_dates_only_turns_the_direction(scene):
    _, pair, _ = scene
    forward = pair.cd.detect()
    backward = pair.isel(time=[1, 0]).cd.detect()
    assert (forward.change == backward.change).mean() > 0.99
    assert ((forward.direction * backward.direction) == 1).mean() < 0.001


def test_direction():
    values = noisy((1, 90, 90))[None] * np.random.default_rng(0).gamma(8, 1 / 8, (2, 1, 90, 90))
    values[1, :, 10:30, 10:30] *= 12
    values[1, :, 50:70, 50:70] /= 12
    for method in ("sar", "optical"):
        result = image(np.sqrt(values) if method == "sar" else np.log(values)).cd.detect(method)
        assert result.direction.values[[20, 60, 80], [20, 60, 10]].tolist() == [1, -1, 0]
        np.testing.assert_array_equal(result.direction != 0, result.change)


@pytest.mark.parametrize("stray", [3e38, -3e38])
@pytest.mark.parametrize("date", [0, 1])
@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
def test_one_huge_pixel_does_not_spoil_the_optical_map(stray, date, optical):
    pair, _ = optical
    values = pair.image.values.astype(np.float32)
    expected = image(values).cd.detect("optical").change
    values[date, 0, 40, 40] = stray
    assert expected.mean() > 0.02
    assert (image(values).cd.detect("optical").change == expected).mean() > 0.99


def test_sensitivity_trades_misses_for_false_alarms(scene):
    _, pair, truth = scene
    strict, usual, lenient = (pair.cd.detect(sensitivity=level).cd.score(truth) for level in (0, 0.5, 1))
    assert strict.fn >= usual.fn >= lenient.fn
    assert strict.fp < usual.fp < lenient.fp


def test_min_area(scene, tile):
    tile(32)
    _, pair, _ = scene
    plain = pair.cd.detect().change.values
    labels, _ = ndimage.label(plain)
    sizes = np.bincount(labels.ravel())
    least = int(sizes[1:].min()) + 1
    sieved = ragged(pair).cd.detect(min_area=least).compute()
    np.testing.assert_array_equal(sieved.change, plain * (sizes >= least)[labels])
    np.testing.assert_array_equal(sieved.direction != 0, sieved.change)


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
@pytest.mark.parametrize("method", ["sar", "gcforest", "log-ratio"])
def test_sar_in_any_units_and_at_any_gain(method, sar):
    amplitude = np.sqrt(sar[0].image.drop_attrs(deep=False).astype(float))
    amplitude = np.maximum((amplitude * 200).round(), 1)
    expected = amplitude.cd.detect(method).change
    for other in (amplitude * 0.001, amplitude**2 * 1e-6, 20 * np.log10(amplitude) - 55):
        np.testing.assert_array_equal(other.cd.detect(method).change, expected)


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (("modis_jp2/*2013*", "modis_jp2/*2014*"), "correlate by only"),
        (("gaofen_alpha/2016.tif", "gaofen_alpha/2017.tif"), "identical"),
    ],
)
@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
def test_a_pair_that_breaks_the_assumptions_is_told_so(dates, message, data):
    assert message in xcd.open_pair(*(data / "files" / date for date in dates)).cd.detect().attrs["warnings"]
