"""What every method promises."""

import json

import dask
import numpy as np
import pytest
import xarray as xr

import xcd
from tests.helpers import nothing_computed, ragged, run
from xcd.methods import EVENTS, METHODS, SUPERVISED

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

GENERAL = [name for name in METHODS if name not in EVENTS]
LABEL_FREE = [name for name in GENERAL if name not in SUPERVISED]
QUICK = {
    "gcforest": {"samples": 2000},
    "supervised": {"samples": 200, "trees": 12},
    "log-ratio": {"window": 5},
    "eitaps": {"rounds": 3, "samples": 200, "area": (20, 200), "diagonal": 20, "inertia": 0.3, "std": 40},
    "object-ensemble": {"samples": 150, "trees": 20},
    "ob-mmua": {"samples": 100, "trees": 10, "windows": 5, "radii": 2},
    "cgan": {"steps": 60, "width": 8, "depth": 2, "crop": 32, "batch": 8, "learning_rate": 0.01},
}


@pytest.fixture(params=GENERAL)
def case(request, sar, optical, tile):
    """A method, its arguments, and a pair with a hole across several tiles."""
    tile(64)
    method = request.param
    pair, truth = sar if method in ("sar", "gcforest", "log-ratio") else optical
    pair = pair.copy(deep=True)
    pair.image[1, :, 60:132, 60:130] = np.nan
    return (method, {**QUICK.get(method, {}), **({"labels": truth} if method in SUPERVISED else {})}, pair, truth)


def test_accurate_and_the_same_for_any_chunks_and_on_a_cluster(case, cluster):
    method, options, pair, truth = case
    original, expected = pair.copy(deep=True), pair.cd.detect(method, **options)
    xr.testing.assert_identical(pair, original)
    assert expected.cd.score(truth).kappa > 0.85
    assert expected.change.dtype == np.uint8
    np.testing.assert_array_equal(expected.change == 255, np.isnan(pair.image[1, 0]))
    rim = (slice(57, 135), slice(57, 133))
    assert ((expected.change[rim] == 1) & (truth[rim] == 0)).sum() < 0.1 * (78 * 76 - 72 * 70)
    assert (expected.rio.crs, expected.attrs["method"]) == (pair.rio.crs, method)
    assert json.loads(expected.attrs["parameters"])["seed"] == expected.attrs["seed"] == 0
    xr.testing.assert_equal(ragged(pair).cd.detect(method, **options).compute(), expected)
    with dask.config.set(scheduler=cluster):
        xr.testing.assert_equal(pair.chunk(64).cd.detect(method, **options).compute(), expected)


def test_a_saved_model_predicts_lazily(case, tmp_path):
    method, options, pair, _ = case
    model = pair.cd.fit(method, **options)
    model.save(tmp_path / "model.xcd")
    loaded = xcd.load_model(tmp_path / "model.xcd")
    assert (repr(loaded), loaded._repr_html_()) == (repr(model), model._repr_html_())
    with nothing_computed():
        result = pair.chunk(50).cd.predict(loaded)
    xr.testing.assert_equal(result.compute(), pair.cd.predict(model))
    assert (pair[{"y": slice(70, 90), "x": slice(70, 90)}].cd.predict(model).change == 255).all()
    with pytest.raises(xcd.InputError, match="bands"):
        pair.isel(band=[0, 0]).assign_coords(band=[1, 2]).cd.predict(model)


@pytest.mark.parametrize("method", LABEL_FREE)
def test_nothing_changed_between_an_image_and_itself(method, sar, optical):
    pair = (sar if method in ("sar", "gcforest", "log-ratio") else optical)[0].isel(
        time=[0, 0], y=slice(80), x=slice(80)
    )
    for same in (pair, pair * 0 + 5):
        result = same.cd.detect(method, **QUICK.get(method, {}))
        assert not any(result[name].any() for name in ("change", "direction", "decided_at") if name in result)
    with pytest.raises(xcd.InputError, match="No pixel is valid"):
        (pair * np.nan).cd.detect(method)


@pytest.mark.parametrize("method", ["supervised", "eitaps", "object-ensemble"])
def test_several_kinds_of_change(method, optical):
    pair, truth = optical
    kinds = truth.copy(data=np.uint8(truth * (1 + (pair.image[1, 3] > 1200)))).drop_attrs(deep=False)
    result = pair.cd.detect(method, labels=kinds, **QUICK[method])
    assert result.cd.score(kinds).confusion.shape == (3, 3)
    assert result.cd.score(kinds).kappa > 0.9


@pytest.mark.parametrize(
    ("options", "flags", "method"),
    [
        ({"trees": 4}, ["--trees", 4], "supervised"),
        ({"rounds": 1, "trees": 4}, ["--rounds", 1, "--trees", 4], "eitaps"),
    ],
)
def test_the_default_with_labels_unless_an_option_is_eitaps_own(options, flags, method, optical, tmp_path, capsys):
    pair, truth = (images.isel(y=slice(70), x=slice(70)) for images in optical)
    pair = pair.isel(band=[3])
    assert pair.cd.fit(labels=truth, **options).method == method
    paths = [tmp_path / f"{name}.tif" for name in ("before", "after", "labels")]
    for image, path in zip((pair.isel(time=0), pair.isel(time=1), truth), paths):
        image.cd.to_raster(path)
    assert run(capsys, "fit", *paths[:2], "--labels", paths[2], "-o", tmp_path / "model.xcd", *flags)[0] == 0
    assert xcd.load_model(tmp_path / "model.xcd").method == method


def test_eitaps_has_the_papers_layers_and_predicts_from_the_chosen(optical):
    model = optical[0].isel(y=slice(100), x=slice(100)).cd.fit("eitaps", labels=optical[1], rounds=1, samples=100)
    assert (len(model.importances), model.fitted["layers used"]) == (640, "64 of 640")
    assert model.importances.sum() == pytest.approx(1)


@pytest.mark.parametrize("vector", ["mad", "features"])
def test_ob_mmua_tells_where_each_pixel_was_decided(vector, optical):
    model = optical[0].cd.fit("ob-mmua", vector=vector, scale=150, **QUICK["ob-mmua"])
    result = optical[0].cd.predict(model)
    assert model.fitted["scales"] == (225, 150, 90)
    assert model.fitted["layers used"].startswith("36 of")
    assert {225} <= set(np.unique(result.decided_at)) <= {0, 90, 150, 225}
    sure = np.maximum(result.probability, 1 - result.probability) > 0.75
    np.testing.assert_array_equal(sure, result.decided_at > 0)
    assert result.cd.score(optical[1]).kappa > 0.8


def test_a_model_finds_its_bands_by_common_name_and_never_by_number(optical):
    pair, _ = optical

    def labelled(labels, order):
        bands = pair.isel(band=order)
        return bands.assign_coords(band=labels, common_name=("band", bands.band.values))

    model = labelled(["B3", "B4"], [2, 3]).cd.fit("irmad")
    expected = pair.isel(band=[2, 3]).cd.detect("irmad").magnitude
    np.testing.assert_array_equal(labelled(["B3", "B4", "B5"], [1, 2, 3]).cd.predict(model).magnitude, expected)
    with pytest.raises(xcd.InputError, match="has no nir"):
        labelled(["B3", "B4"], [1, 2]).cd.predict(model)


def test_a_model_notices_other_input(optical):
    pair, _ = optical
    model = pair.cd.fit("irmad")
    np.testing.assert_array_equal(pair.isel(band=[2, 0, 3, 1]).cd.predict(model).change, pair.cd.predict(model).change)
    with pytest.warns(xcd.InputWarning, match="unlike those"):
        (pair / 1e4).cd.predict(model)
    with pytest.warns(xcd.InputWarning, match="another pair"):
        pair.isel(x=slice(90)).cd.predict(model)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("gcforrest", {}, "Did you mean 'gcforest'"),
        ("gcforest", {"tres": 3}, "Did you mean 'trees'"),
        ("gcforest", {"trees": 0}, "whole number from 1"),
        ("gcforest", {"scan_sizes": (5, 5)}, "larger than its patch"),
        ("eitaps", {}, "give labels="),
        ("cva", {"labels": "any.tif"}, "takes no labels"),
        (None, {"sensitivity": 2}, "at most 1"),
    ],
)
def test_bad_requests(method, options, message, sar):
    with pytest.raises(xcd.InputError, match=message):
        sar[0].cd.detect(method, **options)


@pytest.mark.parametrize(
    ("method", "scene", "least"),
    [
        ("irmad", "taizhou", 0.93),
        ("optical", "taizhou", 0.93),
        ("gcforest", "farmland_c", 0.887),
        ("sar", "farmland_d", 0.88),
        ("sar", "coastline", 0.88),
        ("object-ensemble", "taizhou", 0.93),
    ],
)
def test_on_real_scenes(method, scene, least, data):
    from benchmarks import scenes

    pair, truth = scenes.scene(scene)
    labels, truth = scenes.split(truth) if method in SUPERVISED else (None, truth)
    assert pair.cd.detect(method, labels=labels).cd.score(truth).kappa >= least
