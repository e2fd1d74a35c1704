"""Points that are suggested for labelling."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import xcd
from tests.helpers import change_map, image, ragged, run

DOUBTFUL = [(20, 20), (20, 140), (140, 80)]


@pytest.fixture
def result():
    """A map that is sure of all but three patches, and has a hole."""
    probability = np.full((180, 180), 0.001, np.float32)
    probability[70:100, 70:100] = 0.99
    for (top, left), value in zip(DOUBTFUL, (0.4, 0.6, 0.45)):
        probability[top : top + 20, left : left + 20] = value
    probability[150:, :40] = np.nan
    classes = np.where(np.isnan(probability), 255, probability > 0.5)
    return change_map(classes).assign(probability=image(probability))


def patches_hit(points):
    inside = [points["row"].between(top, top + 19) & points["col"].between(left, left + 19) for top, left in DOUBTFUL]
    return np.sum(inside, axis=1)


def test_points_are_uncertain_spread_and_the_same_for_any_chunks(result):
    points = result.cd.suggest_points(8)
    assert len(points) == 8
    assert patches_hit(points).min() >= 1
    assert np.median(pdist(points[["row", "col"]])) > 60
    np.testing.assert_array_equal(points["map_class"], result.change.values[points["row"], points["col"]])
    pd.testing.assert_frame_equal(ragged(result).cd.suggest_points(8), points)


def test_points_keep_away_from_labels(result):
    labelled = np.full((180, 180), np.nan)
    labelled[:60] = result.change.values[:60]
    points = result.cd.suggest_points(8, labels=image(labelled))
    assert points["row"].min() >= 60


def test_the_images_tell_apart_what_the_map_does_not():
    flat = change_map(np.ones((60, 60))).assign(probability=image(np.full((60, 60), 0.6, np.float32)))
    dates = np.zeros((2, 1, 60, 60), np.float32) + 5
    dates[1, :, 5:17, 24:36] = 50

    def in_patch(points):
        return (points["row"].between(5, 16) & points["col"].between(24, 35)).any()

    assert in_patch(flat.cd.suggest_points(4, pair=image(dates)))
    assert not in_patch(flat.cd.suggest_points(4))


@pytest.mark.parametrize("value", [0, 1])
def test_a_map_of_one_class_and_few_pixels(value):
    assert len(change_map(np.full((3, 3), value)).cd.suggest_points(20)) == 9
    with pytest.raises(xcd.InputError, match="no pixel"):
        change_map(np.full((3, 3), 255)).cd.suggest_points(2)


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
def test_from_no_labels_to_a_supervised_map_by_the_command(optical, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pair, truth = optical
    for index, name in enumerate(("a.tif", "b.tif")):
        pair.isel(time=index).cd.to_raster(name)
    assert run(capsys, "detect", "a.tif", "b.tif", "-o", "first.tif")[0] == 0
    assert run(capsys, "suggest", "first.tif", "-o", "points.csv", "-n", 30, "--images", "a.tif", "b.tif")[0] == 0
    points = pd.read_csv("points.csv")
    points.assign(reference=truth.values[points["row"], points["col"]]).to_csv("points.csv", index=False)

    assert run(capsys, "detect", "a.tif", "b.tif", "-o", "second.tif", "--labels", "points.csv")[0] == 0
    second = xcd.open_result("second.tif")
    assert second.attrs["method"] == "supervised"
    assert second.cd.score(truth).kappa > 0.95
    status, _, said = run(capsys, "estimate", "first.tif", "points.csv")
    assert status == 2
    assert "not a random sample" in said
