"""Ratios, denoising, thresholds and scores, against literal formulas and other libraries."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.filters import threshold_otsu
from sklearn import metrics
from sklearn.mixture import GaussianMixture

import xcd
from tests.helpers import change_map, image, noisy, ragged


def test_unsigned_values_are_promoted_before_subtracting():
    pair = image(np.array([200, 100, 197, 104], np.uint8).reshape(2, 2, 1, 1))
    assert pair.cd.difference().values.ravel().tolist() == [-3, 4]
    assert pair.cd.difference().cd.magnitude().item() == 5


def test_the_magnitude_is_the_euclidean_norm():
    values = noisy((5, 61, 83), holes=True)
    np.testing.assert_allclose(image(values).cd.magnitude()[0], np.linalg.norm(values.astype(float), axis=0), rtol=1e-7)


def test_ratios():
    values = noisy((2, 1, 20, 20)).astype(float)
    np.testing.assert_allclose(image(values).cd.log_ratio(units="power"), np.log(values[1] / values[0]), atol=2e-6)
    decibels = image(10 * np.log10(values / 1000))
    np.testing.assert_allclose(decibels.cd.log_ratio(), np.log(values[1] / values[0]), atol=2e-6)
    first, second = ndimage.uniform_filter(values, (1, 1, 3, 3))[:, 0, 1:-1, 1:-1]
    actual = image(values).cd.mean_ratio()[0, 1:-1, 1:-1]
    np.testing.assert_allclose(actual, 1 - np.minimum(first / second, second / first), atol=2e-6)


def test_the_log_ratio_is_precise_at_any_size():
    rng = np.random.default_rng(0)
    after = np.exp(rng.uniform(-1, 1, (100, 100)) * rng.choice([1e-4, 1, 80], (100, 100))).astype(np.float32)
    after[0, :2] = 1, np.nan
    actual = image(np.stack([np.ones_like(after), after])[:, None]).cd.log_ratio(units="power")
    np.testing.assert_allclose(actual[0], np.log(after, dtype=float), rtol=3e-7)


@pytest.mark.parametrize(("search", "patch", "noise"), [(2, 1, 0), (3, 0, 0), (1, 2, 4)])
def test_nl_means_equals_its_formula(search, patch, noise):
    plane = noisy((17, 23), holes=True)
    margin = search + patch
    padded = np.pad(plane.astype(float), margin, constant_values=np.nan)
    expected = np.full(plane.shape, np.nan)

    def patch_at(row, col):
        return padded[row - patch : row + patch + 1, col - patch : col + patch + 1]

    for i, j in np.argwhere(~np.isnan(padded)):
        total = weights = 0
        for a, b in np.argwhere(np.ones((2 * search + 1,) * 2)) + np.array([i, j]) - search:
            if not np.isnan(padded[a, b]):
                distance = np.nanmean((patch_at(i, j) - patch_at(a, b)) ** 2)
                weight = np.exp(-max(distance - 2 * noise**2, 0) / 15**2)
                total += weight * padded[a, b]
                weights += weight
        expected[i - margin, j - margin] = total / weights
    actual = image(plane).cd.nl_means(search_radius=search, patch_radius=patch, smoothing=15, noise=noise)
    np.testing.assert_allclose(actual[0], expected, rtol=1e-5)


@pytest.fixture(scope="module")
def two_populations():
    rng = np.random.default_rng(0)
    return rng.permutation(np.r_[rng.normal(10, 2, 8500), rng.normal(24, 4, 1500)]).reshape(100, 100)


def cut(values, rule):
    return ragged(image(values)).cd.threshold(rule).attrs["threshold"]


def test_otsu(two_populations):
    assert cut(two_populations, "otsu") == pytest.approx(threshold_otsu(two_populations, 4096), abs=0.05)


def test_em_and_kittler(two_populations):
    mixture = GaussianMixture(2, tol=1e-8, random_state=0).fit(two_populations.reshape(-1, 1))
    grid = np.linspace(10, 24, 2000)[:, None]
    boundary = grid[np.abs(mixture.predict_proba(grid)[:, 0] - 0.5).argmin(), 0]
    assert cut(two_populations, "em") == pytest.approx(boundary, abs=0.05)

    def error(at):
        sides = two_populations[two_populations <= at], two_populations[two_populations > at]
        return sum(len(side) * np.log(side.std() / len(side)) for side in sides)

    assert cut(two_populations, "kittler") == pytest.approx(min(grid[:, 0], key=error), abs=0.1)


def test_fuzzy_c_means(two_populations):
    values = two_populations.ravel()
    centres = np.array([[5.0], [30.0]])
    for _ in range(200):
        member = (values - centres) ** -2.0
        member = (member / member.sum(axis=0)) ** 2
        centres = (member @ values / member.sum(axis=1))[:, None]
    assert cut(two_populations, "fcm") == pytest.approx(centres.mean(), abs=0.02)


@pytest.mark.parametrize("rule", ["otsu", "fcm", "em"])
def test_splitting_one_population_warns(rule):
    with pytest.warns(xcd.InputWarning, match="single population"):
        cut(np.abs(np.random.default_rng(0).normal(size=(100, 100))), rule)


def test_scores_equal_scikit_learn():
    mapped, truth = ((noisy((60, 70)) + noisy((60, 70), seed) > 215).astype(np.uint8) for seed in (1, 2))
    mapped[:9] = 255
    truth[:, :7] = 255
    scores = ragged(change_map(mapped)).cd.score(image(truth).rio.write_nodata(255))
    both = truth[9:, 7:].ravel(), mapped[9:, 7:].ravel()
    assert [scores.tn, scores.fp, scores.fn, scores.tp] == metrics.confusion_matrix(*both).ravel().tolist()
    theirs = {"kappa": "cohen_kappa", "overall_accuracy": "accuracy", "iou": "jaccard"}
    for name in ("kappa", "overall_accuracy", "iou", "f1", "precision", "recall"):
        assert scores.to_dict()[name] == pytest.approx(getattr(metrics, f"{theirs.get(name, name)}_score")(*both))
    assert (scores.commission, scores.omission) == (1 - scores.precision, 1 - scores.recall)
    assert "kappa" in repr(scores)


def test_kinds_of_change_are_matched_by_name():
    classes = np.arange(12).reshape(3, 4) % 3
    mapped = change_map(classes, ("unchanged", "fire", "flood"))
    assert mapped.cd.score(change_map(np.array([0, 2, 1])[classes], ("unchanged", "flood", "fire"))).kappa == 1
    assert mapped.cd.score(image((classes > 0).astype(np.uint8))).kappa == 1


def test_object_scores(tile):
    tile(8)
    truth, mapped = np.zeros((2, 40, 40), np.uint8)
    truth[2:12, 2:12] = truth[20:30, 2:12] = truth[20:30, 25:35] = truth[35:37, 35:37] = 1
    mapped[2:12, 2:10] = mapped[20:30, 8:18] = mapped[2:12, 25:35] = mapped[32:39, 2:9] = 1  # IoU 0.8, 0.25, 0, 0
    actual = ragged(change_map(mapped)).cd.score(image(truth), iou=[0.1, 0.5, 0.9], min_area=10).objects
    np.testing.assert_allclose(actual[["precision", "recall"]], [[2 / 4, 2 / 3], [1 / 4, 1 / 3], [0, 0]])
