"""What every operator promises, whatever it computes."""

import numpy as np
import pytest
import xarray as xr
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

from tests.helpers import CRS, TRANSFORM, image, noisy, nothing_computed, ragged
from xcd.accessor import ChangeDetection

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

SHAPE = (37, 45)
LABELS = image((noisy(SHAPE, 5) > 110).astype(np.uint8))
FITTED = DecisionTreeClassifier(max_depth=4, random_state=0).fit(noisy((50, 4)), np.arange(50) % 3)


def mapped(pair, cut=9):
    return pair.cd.difference().cd.magnitude().cd.threshold(cut)


LAZY = {
    "difference": lambda p: p.cd.difference(),
    "magnitude": lambda p: p.cd.difference().cd.magnitude(),
    "log_ratio": lambda p: p.cd.log_ratio(window=5, offset=1, units="amplitude"),
    "nl_means": lambda p: p.cd.nl_means(smoothing=12),
    "index": lambda p: p.assign_coords(band=["nir", "red"]).cd.index("ndvi"),
    "glcm": lambda p: p.cd.glcm(window=[3, 9], directions=[0, 135], value_range=(0, 200)),
    "gabor": lambda p: p.cd.gabor(window=[7, 11]),
    "morphology": lambda p: p.cd.morphology(radius=[1, 3]),
    "attribute_profiles": lambda p: p.cd.attribute_profiles(area=30, diagonal=9, inertia=0.3, std=5),
    "features": lambda p: p.cd.features("spectral", gabor={"window": 7}, morphology={"radius": 2}),
    "segment": lambda p: p.cd.segment([8, 20]),
    "object_features": lambda p: p.cd.segment(15, dates="each").cd.object_features(value_range=(0, 200)),
    "threshold": mapped,
    "sieve": lambda p: mapped(p).cd.sieve(5),
    "regions": lambda p: mapped(p).cd.regions(),
    "fuse": lambda p: p.cd.segment(15).cd.fuse([mapped(p), mapped(p, 12)]),
    "classify": lambda p: p.cd.classify(FITTED),
    "map_overlap": lambda p: p.cd.map_overlap(lambda v: v + np.nan_to_num(np.roll(v, 4, axis=-2)), halo=4),
}
WITH_STATISTICS = {
    "log_ratio inferred": lambda p: p.cd.log_ratio(),
    "mean_ratio": lambda p: p.cd.mean_ratio(),
    "nl_means scaled": lambda p: p.cd.nl_means(),
    "glcm ranged": lambda p: p.cd.glcm(),
    "attribute_profiles rounded": lambda p: p.cd.attribute_profiles(std=5, levels=16, rule="subtractive"),
    "min_max": lambda p: p.cd.min_max(),
    "mad": lambda p: p.cd.mad(),
    "coregister": lambda p: p.cd.coregister(),
    "segment chosen": lambda p: p.cd.segment(),
    "select_features": lambda p: p.cd.select_features(1, labels=LABELS),
    "classify trained": lambda p: p.cd.classify(LogisticRegression(), labels=LABELS, samples=100),
    **{f"normalize {how}": lambda p, how=how: p.cd.normalize(how) for how in ("irmad", "mean_std", "histogram")},
    **{f"threshold {rule}": lambda p, rule=rule: mapped(p, rule) for rule in ("otsu", "em", "kittler", "fcm")},
}
OPERATORS = {**LAZY, **WITH_STATISTICS}


@pytest.fixture
def pair(tile):
    tile(16)
    before = noisy((2, *SHAPE), holes=True)
    return image(np.stack([before, before + (noisy((2, *SHAPE), 1) - 100) / 4])).to_dataset(name="image")


def layers(result):
    return dict(result.data_vars) if isinstance(result, xr.Dataset) else {result.name: result}


def test_every_operator_is_here():
    others = {"detect", "fit", "predict", "scale_scores", "object_table", "score", "area", "sample_points"}
    others |= {"estimate_area", "to_polygons", "plot", "report", "to_raster", "to_zarr", "suggest_points", "explore"}
    others |= {"composite", "monitor", "plot_history"}  # they take a series, and have their own tests of these promises
    public = {name for name in vars(ChangeDetection) if not name.startswith("_")}
    assert public - others == {name.split()[0] for name in OPERATORS}


@pytest.mark.parametrize("name", OPERATORS)
def test_contract(name, pair):
    operator = OPERATORS[name]
    original = pair.copy(deep=True)
    expected = layers(operator(pair))
    xr.testing.assert_identical(pair, original)
    for chunked in (ragged(pair).transpose("x", "band", "y", "time"), pair.chunk(y=3, x=23)):
        for key, lazy in layers(operator(chunked)).items():
            assert lazy.chunks is not None
            np.testing.assert_array_equal(lazy, expected[key])
    hole = np.isnan(pair.image.values[0, 0])
    for key, layer in expected.items():
        assert layer.chunks is None
        assert (layer.rio.crs, layer.rio.transform()) == (CRS, TRANSFORM)
        xr.testing.assert_equal(layer.x, pair.x)
        missing = np.isnan(layer) if layer.dtype.kind == "f" else layer == (0 if key == "segments" else 255)
        assert missing.values[..., hole].all() or name == "coregister"
        assert not missing.values[..., ~hole].any() or name in ("coregister", "regions")
        assert len(np.unique(layer.values[..., ~hole])) > 1


@pytest.mark.parametrize("name", LAZY)
def test_lazy_and_named_by_content(name, pair):
    with nothing_computed():
        first, second = (layers(LAZY[name](pair.chunk(20))) for _ in range(2))
    assert [layer.data.name for layer in first.values()] == [layer.data.name for layer in second.values()]


@pytest.mark.parametrize("name", LAZY)
@pytest.mark.parametrize("value", [np.nan, 7.0])
def test_empty_constant_and_tiny_images(name, value, tile):
    tile(2)
    for key, layer in layers(LAZY[name](image(np.full((2, 2, 2, 3), value, np.float32)).chunk(2))).items():
        missing = np.isnan(layer) if layer.dtype.kind == "f" else layer == (0 if key == "segments" else 255)
        assert bool(missing.all() if np.isnan(value) or name == "regions" else not missing.any())


@pytest.mark.parametrize(("name", "reach"), [("nl_means", 5), ("glcm", 4), ("gabor", 5), ("log_ratio", 2)])
def test_a_hole_changes_nothing_beyond_the_reach(name, reach):
    whole = noisy((2, 1, *SHAPE))
    holed = whole.copy()
    far = np.ones(SHAPE, bool)
    holed[..., 15:20, 15:20] = np.nan
    far[15 - reach : 20 + reach, 15 - reach : 20 + reach] = False
    np.testing.assert_array_equal(*(LAZY[name](image(layer)).values[..., far] for layer in (whole, holed)))


def test_the_form_of_the_input_is_kept(pair):
    assert isinstance(pair.cd.difference(), xr.Dataset)
    assert pair.image.isel(time=0, band=0).cd.glcm(measures="contrast").band.values.tolist() == ["band1_contrast_7"]


def test_a_result_that_was_edited_is_not_computed_from_its_origin(pair):
    result = mapped(pair.chunk(20))
    result["change"][:10] = 0
    assert not result.cd.sieve(0).change.values[:10].any()
