"""Burns and clearing by name, and the note that suggests them."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import xcd
from benchmarks import events
from benchmarks.event_scenes import BANDS, ENCODINGS, SPECTRA, kappa, optical_scene, percent_flagged, radar_scene
from tests.helpers import image, nothing_computed, ragged
from xcd.classify.outline import Grade, outline
from xcd.compare.drift import Drift
from xcd.engine.field import ArraySource
from xcd.stats.windows import read_whole

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

PATCH = np.s_[20:40, 20:40]
BESIDE = np.s_[20:40, 40:60]


def woods(*changes):
    """Broadleaves, in which each change is a place, and the spectrum there before and after."""
    values = np.tile(np.float32(SPECTRA["broadleaves"])[:, None, None], (2, 1, 80, 90))
    for place, *spectra in changes:
        for date, spectrum in enumerate(spectra):
            values[date, :, *place] = np.reshape(SPECTRA.get(spectrum, spectrum), (-1, 1, 1))
    values += np.random.default_rng(0).normal(0, 0.001, values.shape)
    return image(values).assign_coords(band=list(BANDS))


def only(place):
    mask = np.zeros((80, 90), bool)
    mask[place] = True
    return mask


@pytest.mark.parametrize("method", ["burn", "clearing"])
@pytest.mark.parametrize(("share", "encoding"), list(zip((0.002, 0.02, 0.2, 0.5, 0.8, 0.8), ENCODINGS)))
def test_an_event_of_any_size_in_any_encoding(method, share, encoding):
    pair, truth = optical_scene(method, share, encoding, side=240, seed=3, harvests=method == "burn")
    assert kappa(pair.cd.detect(method), truth) > 0.9


@pytest.mark.parametrize("share", [0.02, 0.8])
@pytest.mark.parametrize("gain", [1, 0.2])
def test_clearing_in_radar(share, gain):
    pair, truth = radar_scene(share, loss_db=4, side=300, seed=3, harvests=False)
    if gain != 1:  # amplitudes on two unknown scales
        pair = np.sqrt(pair * xr.DataArray([gain, 1], dims="time")) * 3000
    result = pair.cd.detect("clearing")
    assert kappa(result, truth) > (0.9 if gain == 1 else 0.85)
    assert ("not calibrated" in result.attrs.get("warnings", "")) == (gain != 1)


@pytest.mark.parametrize("method", ["burn", "clearing"])
def test_season_harvests_and_water_are_no_event(method):
    assert percent_flagged(optical_scene(method, 0, side=240).pair.cd.detect(method)) < 0.5


def test_fields_and_floods_are_no_clearing_in_radar():
    assert percent_flagged(radar_scene(0, side=300).pair.cd.detect("clearing")) < 0.1


@pytest.mark.parametrize("bands", [BANDS, ("nir", "swir22"), ("nir", "swir16"), ("red", "nir")])
@pytest.mark.parametrize(
    "neighbour",
    [
        ("grass", "dry grass"),
        ("crop", "stubble"),
        ("water", "mud"),
        ("broadleaves", "water"),
        ("broadleaves", (0.025, 0.012, 0.1, 0.04, 0.016)),  # shadow
    ],
)
def test_a_burn_does_not_grow_into_what_resembles_it(bands, neighbour):
    pair = woods((PATCH, "broadleaves", "char"), (BESIDE, *neighbour)).sel(band=list(bands))
    assert kappa(pair.cd.detect("burn"), only(PATCH)) > 0.95


@pytest.mark.parametrize(
    "after", ["water", (0.025, 0.02, 0.11, 0.05, 0.02), (0.25, 0.23, 0.45, 0.3, 0.22), (0.7, 0.7, 0.75, 0.55, 0.4)]
)
def test_water_shadow_and_cloud_are_no_clearing(after):
    pair = woods((PATCH, "broadleaves", "slash"), (BESIDE, "broadleaves", after))
    assert kappa(pair.cd.detect("clearing"), only(PATCH)) > 0.95


def test_severity_follows_the_corrected_dnbr():
    """Strips that head for char lose 0.18, 0.35, 0.55 and 0.8 of NBR, on top of a season that takes 0.08."""
    leaves = np.array(SPECTRA["broadleaves"])
    char = np.array(SPECTRA["char"])
    mixtures = leaves + np.linspace(0, 1, 500)[:, None] * (char - leaves)
    nbr = (mixtures[:, 2] - mixtures[:, 4]) / (mixtures[:, 2] + mixtures[:, 4])
    changes = [(np.s_[:, :], "broadleaves", tuple(mixtures[np.abs(nbr[0] - nbr - 0.08).argmin()]))]
    for strip, dnbr in enumerate((0.18, 0.35, 0.55, 0.8)):
        after = mixtures[np.abs(nbr[0] - nbr - 0.08 - dnbr).argmin()]
        changes.append((np.s_[20:60, 10 + 15 * strip : 25 + 15 * strip], "broadleaves", tuple(after)))
    result = woods(*changes).cd.detect("burn")
    middles = np.s_[40, [3, 17, 32, 47, 62]]
    assert result.severity.values[middles].tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(result.dnbr.values[middles], [0, 0.18, 0.35, 0.55, 0.8], atol=0.03)
    np.testing.assert_array_equal(result.severity > 0, result.change)
    assert not woods(*changes).cd.detect("burn", min_area=5000).severity.any()


@pytest.mark.parametrize("after", [(0.05, 0.045, 0.19, 0.17, 0.135), (0.1, 0.12, 0.21, 0.29, 0.27)])
def test_a_burn_under_living_leaves_or_bright_ash_seeds_itself(after):
    assert kappa(woods((PATCH, "crop", after)).cd.detect("burn"), only(PATCH)) > 0.95


@pytest.mark.parametrize(("method", "index"), [("burn", "nbr"), ("clearing", "ndvi"), ("clearing", "ndmi")])
@pytest.mark.parametrize("gain", [1, 10_000])
def test_a_ready_index(method, index, gain):
    pair = woods((PATCH, "broadleaves", "char" if method == "burn" else "slash")).cd.index(index) * gain
    result = pair.cd.detect(method)
    assert kappa(result, only(PATCH)) > 0.95
    assert index.upper() in result.notes


def test_harvested_crops_are_left_out_unless_asked_for():
    pair = woods((PATCH, "broadleaves", "slash"), (np.s_[50:, :], "crop", "stubble"))
    result = pair.cd.detect("clearing")
    assert kappa(result, only(PATCH)) > 0.95
    assert "grass or crops" in result.notes
    assert pair.cd.detect("clearing", vegetation=0.6).change[55:].all()


@pytest.mark.parametrize(("method", "after"), [("burn", "char"), ("clearing", "slash")])
def test_an_event_over_all_of_the_scene_is_mapped_with_a_warning(method, after):
    with pytest.warns(xcd.InputWarning, match="widen the scene"):
        assert woods((np.s_[:, :], "broadleaves", after)).cd.detect(method).change.all()


@pytest.mark.parametrize("case", ["burn", "clearing", "radar"])
def test_chunks_holes_and_stored_models(case, tmp_path):
    method = "burn" if case == "burn" else "clearing"
    pair, _ = radar_scene(0.3, side=130) if case == "radar" else optical_scene(case, 0.3, side=130)
    pair[1, :, 50:60, 40:75] = np.nan
    expected = pair.cd.detect(method)
    pair.cd.fit(method).save(tmp_path / "model.xcd")
    with nothing_computed():
        result = ragged(pair).cd.predict(tmp_path / "model.xcd")
    xr.testing.assert_equal(result.compute(), expected)
    np.testing.assert_array_equal(expected.change == 255, np.isnan(pair[1, 0]))


@pytest.mark.parametrize("method", ["burn", "clearing"])
@pytest.mark.parametrize("shape", [(1, 1), (3, 40)])
def test_tiny_and_constant_images(method, shape):
    pair = image(np.full((2, 2, *shape), 7, np.float32)).assign_coords(band=["nir", "swir22"])
    assert not pair.cd.detect(method).change.any()


@pytest.mark.parametrize("method", ["burn", "clearing"])
def test_bands_that_will_not_do(method):
    with pytest.raises(xcd.InputError, match=r"nir with .*has band1, band2, band3.*band_names=.*--band-names"):
        woods().isel(band=[0, 1, 2]).drop_vars("band").cd.detect(method)


def test_a_damaged_model_is_refused(tmp_path):
    model = woods().cd.fit("burn")
    state = replace(model._state, bands=replace(model._state.bands, positions=(2, 4, 9)))
    replace(model, _state=state).save(tmp_path / "model.xcd")
    with pytest.raises(xcd.InputError, match="damaged"):
        xcd.load_model(tmp_path / "model.xcd")


@pytest.mark.parametrize(("after", "event"), [("char", "burn"), ("slash", "clearing"), ("broadleaves", None)])
def test_the_default_says_which_method_to_try(after, event):
    notes = woods((PATCH, "broadleaves", after)).cd.detect().notes
    assert [name for name in ("flood", "burn", "clearing") if f"--method {name}" in notes] == ([event] if event else [])


def test_growth_equals_scipys():
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.normal(size=(90, 110)), 3)
    grades = np.uint8(np.select([field > 0.17, field > 0], [Grade.SURE, Grade.LIKELY]))
    square = np.ones((3, 3), int)
    valid = ndimage.correlate(np.ones(grades.shape, int), square, mode="constant")
    likely = 2 * ndimage.correlate(np.int64(grades >= Grade.LIKELY), square, mode="constant") > valid
    seeds = ndimage.correlate(np.int64(grades == Grade.SURE), square, mode="constant") > 0.75 * np.maximum(valid, 4.5)
    expected = ndimage.binary_dilation(seeds, square, iterations=6, mask=likely)
    assert seeds.sum() < expected.sum() < likely.sum()
    np.testing.assert_array_equal(read_whole(outline(ArraySource(grades), 1, 6)), expected)


def test_the_unchanged_ground_need_not_be_the_most():
    rng = np.random.default_rng(0)
    changes = np.r_[rng.normal(0.1, 0.03, 1500), rng.normal(0.6, 0.1, 8000), rng.normal(-0.4, 0.05, 1000)]
    drift = Drift.of_least_changed(changes, width=0.01)
    assert (drift.centre, drift.spread) == pytest.approx((0.1, 0.032), abs=0.007)


def test_real_events(data):
    perimeter = data / "files/landsat_undeclared_fill/FireShapefile/Chrome2_Fire.shp"
    assert events.chrome().cd.detect("burn").cd.score(perimeter).kappa > 0.9
    for name, band_names, least in (("clearing_bolivia_s1", None, 0.87), ("clearing_bolivia_ndvi", ["ndvi"], 0.94)):
        result = events.event_pair(name, band_names).cd.detect("clearing")
        assert result.cd.score(data / "events" / name / "reference.tif").kappa > least


def test_real_drying_grass_is_no_event(data):
    pair = events.chrome().isel(y=slice(260, None)).compute()
    for method in ("burn", "clearing"):
        assert percent_flagged(pair.cd.detect(method)) < 0.5
