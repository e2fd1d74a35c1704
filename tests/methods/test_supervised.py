"""The method "supervised", with labels as people make them."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import ndimage

import xcd
from tests.helpers import CRS, image, nothing_computed, ragged

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

SIDE = 160


def two_events(seed=0):
    """Discs that brighten in the first band (class 1), and discs that darken in the second (class 2)."""
    rng = np.random.default_rng(seed)
    ground = ndimage.gaussian_filter(rng.normal(size=(3, SIDE, SIDE)), (0, 2, 2)) * 70 + 100
    dates = ground + rng.normal(0, 2, (2, *ground.shape))
    kinds = np.zeros((SIDE, SIDE), np.uint8)
    rows, cols = np.indices(kinds.shape)
    for number, cell in enumerate(rng.permutation(16)[:10]):
        kinds[np.hypot(rows - 20 - 40 * (cell // 4), cols - 20 - 40 * (cell % 4)) < 9] = 1 + number % 2
    dates[1, 0] += 40 * (kinds == 1)
    dates[1, 1] -= 40 * (kinds == 2)
    return image(dates.astype(np.float32)), kinds


PAIR, KINDS = two_events()
ANY_CHANGE = np.uint8(KINDS > 0)


def points(classes, counts, seed=0):
    """Random pixels of each class, as a table."""
    rng = np.random.default_rng(seed)
    pixels = np.concatenate([rng.permutation(np.flatnonzero(classes == c))[:n] for c, n in enumerate(counts)])
    return pd.DataFrame({"row": pixels // SIDE, "col": pixels % SIDE, "class": classes.ravel()[pixels]})


def kappa(result, classes):
    return result.cd.score(image(classes)).kappa


def detect(labels, pair=PAIR, **options):
    return pair.cd.detect("supervised", labels=labels, **options)


def test_labels_say_which_difference_is_meant():
    wanted = np.uint8(KINDS == 1)
    other_event = points(np.uint8(KINDS == 2), [0, 10]).assign(**{"class": 0})
    model = PAIR.cd.fit(labels=pd.concat([points(wanted, [20, 20]), other_event]))
    result = PAIR.cd.predict(model)
    assert kappa(PAIR.cd.detect("optical"), wanted) < 0.7
    assert kappa(result, wanted) > 0.9
    other, kinds = two_events(seed=1)
    elsewhere = other.assign_attrs(before="june.tif", after="july.tif").cd.predict(model)
    assert kappa(elsewhere, np.uint8(kinds == 1)) > 0.85
    assert result.attrs["cross_validated_accuracy"] > 0.9
    np.testing.assert_array_equal(result.change, result.probability > result.attrs["threshold"])


def test_a_change_that_the_label_free_map_misses_is_not_mapped_as_none():
    pair = PAIR.copy(deep=True)
    pair[1] = pair[0] + np.random.default_rng(1).normal(0, 3, pair[0].shape) + 2 * ANY_CHANGE
    assert not pair.cd.detect("optical").change.any()
    assert kappa(detect(points(ANY_CHANGE, [20, 20]), pair), ANY_CHANGE) > 0.6


def test_several_kinds_of_change_keep_their_names():
    labels = points(KINDS, [40, 60, 10]).replace({"class": {0: "stable", 1: "built", 2: "cleared"}})
    result = detect(labels)
    assert result.change.attrs["flag_meanings"] == "unchanged built cleared"
    assert kappa(result, KINDS) > 0.9
    assert "warnings" not in result.attrs


def test_one_label_of_each_class_gives_about_the_label_free_map():
    result = detect(points(ANY_CHANGE, [1, 1]))
    assert kappa(result, ANY_CHANGE) > kappa(PAIR.cd.detect("optical"), ANY_CHANGE) - 0.05
    assert "few labels" in result.attrs["warnings"]


def test_examples_of_change_only_and_points_under_cloud():
    labels = points(ANY_CHANGE, [0, 30])
    pair = PAIR.copy(deep=True)
    pair.values[1, :, labels["row"][:3], labels["col"][:3]] = np.nan
    result = detect(labels, pair)
    assert kappa(result, ANY_CHANGE) > 0.9
    assert "change only" in result.attrs["notes"]
    assert "3 of the 30 labelled points lie under cloud" in result.attrs["notes"]
    assert "poor guide" in detect(points(1 - ANY_CHANGE, [0, 30])).attrs["warnings"]
    with pytest.raises(xcd.InputError, match="only unchanged"):
        detect(points(ANY_CHANGE, [30]))


def test_polygons_that_spill_over_the_edges():
    centres = ndimage.center_of_mass(ANY_CHANGE, ndimage.label(ANY_CHANGE)[0], range(1, 7))
    discs = [shapely.Point(500_005 + 10 * col, 4_199_995 - 10 * row).buffer(130) for row, col in centres]
    strips = [shapely.box(500_000, y - 30, 501_600, y + 30) for y in (4_199_600, 4_198_800)]
    result = detect(geopandas.GeoDataFrame({"class": [1] * 6 + [0] * 2}, geometry=discs + strips, crs=CRS))
    assert float(result.change.sum()) == pytest.approx(ANY_CHANGE.sum(), rel=0.25)  # the polygons are twice as large


def test_contradictory_labels_are_survived_and_told_of():
    labels = points(ANY_CHANGE, [100, 100])
    labels.loc[::6, "class"] ^= 1
    result = detect(labels)
    assert kappa(result, ANY_CHANGE) > 0.85
    assert "contradictory" in result.attrs["warnings"]


def test_clustered_labels_are_told_of():
    corner = np.full_like(ANY_CHANGE, 255)
    corner[:75, :75] = ANY_CHANGE[:75, :75]
    assert "clustered" in detect(points(corner, [40, 40])).attrs["warnings"]


def test_a_saved_model_is_lazy_on_its_own_pair_and_adapts_to_the_light_of_another(tmp_path):
    PAIR.cd.fit("supervised", labels=points(KINDS, [60, 30, 30])).save(tmp_path / "model.xcd")
    model = xcd.load_model(tmp_path / "model.xcd")
    with nothing_computed():
        lazy = ragged(PAIR).cd.predict(model)
    xr.testing.assert_equal(lazy.compute(), PAIR.cd.predict(model))

    other, kinds = two_events(seed=1)
    other[1] = 1.5 * other[1] + 30
    result = other.assign_attrs(before="june.tif", after="july.tif").cd.predict(model)
    assert kappa(result, kinds) > 0.9
    assert "another pair" in result.attrs["notes"]
    assert "other light" in other.cd.predict(model).attrs["warnings"]


def test_nothing_is_mapped_where_nothing_tells_the_labels_apart():
    flat = image(np.full((2, 3, 40, 40), 5, np.float32))
    assert not detect(pd.DataFrame({"row": range(4), "col": range(4), "class": [0, 0, 1, 1]}), flat).change.any()


def test_radar(sar):
    pair, truth = sar
    labels = truth.cd.sample_points(20)
    result = detect(labels.assign(reference=labels["map_class"]), pair)
    assert result.cd.score(truth).kappa > pair.cd.detect("sar").cd.score(truth).kappa - 0.01


@pytest.mark.parametrize(("scene", "count", "least"), [("montpellier", 500, 0.79), ("beijing", 20, 0.8)])
def test_on_real_scenes(scene, count, least, data):
    from benchmarks import scenes, supervised

    pair, truth = scenes.scene(scene)
    labels, rest = supervised.draw(truth, count)
    result = detect(labels, pair)
    assert result.cd.score(rest).kappa > least
    assert supervised.calibration_error(result, rest) < 0.03
