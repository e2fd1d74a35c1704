"""The mechanisms of the five papers, which an accurate map alone does not prove.

What a method learns from is seen in the calls that it makes to scikit-learn and torch.
"""

from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import linalg, ndimage, special, stats
from sklearn.datasets import make_classification, make_moons
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

import xcd
from tests.helpers import image, noisy

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")


class Fit(NamedTuple):
    estimator: Any
    table: np.ndarray
    classes: np.ndarray


def record_fits(monkeypatch, estimator_type, **overrides):
    """A list that grows with each fit of that type of estimator, whose parameters may be overridden first."""
    fits = []
    real_fit = estimator_type.fit

    def recording_fit(estimator, table, classes):
        fits.append(Fit(estimator, np.array(table), np.array(classes)))
        return real_fit(estimator.set_params(**overrides), table, classes)

    monkeypatch.setattr(estimator_type, "fit", recording_fit)
    return fits


@pytest.fixture(scope="module")
def faint_change():
    """A pair and its truth, with so much noise that classifiers disagree."""
    rng = np.random.default_rng(0)
    truth = (ndimage.gaussian_filter(rng.normal(size=(72, 72)), 5) > 0.03).astype(np.uint8)
    before = noisy((2, 72, 72))
    after = before + 40 * truth + rng.normal(0, 10, before.shape)
    return image(np.float32([before, after])), image(truth)


@pytest.fixture(scope="module")
def ob_mmua(faint_change):
    """The model, the fit that ranks the layers, and the fit of the extra trees at each scale."""
    pair, _ = faint_change
    with pytest.MonkeyPatch.context() as monkeypatch:
        rankings = record_fits(monkeypatch, RandomForestClassifier)
        trainings = record_fits(monkeypatch, ExtraTreesClassifier)
        model = pair.cd.fit("ob-mmua", scale=60, samples=40, trees=30, windows=(3, 5), radii=(1, 2, 3), certainty=0.9)
    return model, rankings[0], trainings


def test_tri_training_adds_samples_at_each_scale(ob_mmua):
    _, _, trainings = ob_mmua
    assert [len(training.table) for training in trainings] == [80, 120, 160]
    np.testing.assert_array_equal(trainings[2].table[:120], trainings[1].table)
    np.testing.assert_array_equal(trainings[1].table[:80], trainings[0].table)


def test_tri_training_teaches_a_classifier_what_it_is_least_sure_of(ob_mmua):
    _, _, trainings = ob_mmua
    chances = trainings[0].estimator.predict_proba(trainings[1].table[80:])[:, 1]
    margins = np.abs(chances - 0.5)
    assert np.all(np.diff(margins) > -1e-6)
    assert margins.mean() < 0.3


def test_ob_mmua_keeps_the_most_important_layers(ob_mmua):
    _, ranking, trainings = ob_mmua
    importances = ranking.estimator.feature_importances_
    candidates = stats.zscore(stats.rankdata(ranking.table, axis=0))
    used = stats.zscore(stats.rankdata(trainings[0].table, axis=0))
    chosen = np.nanargmax(used.T @ candidates, axis=1)  # scaling a layer leaves the order of its samples
    assert importances.argmax() in chosen
    assert importances[chosen].mean() > 2 * np.delete(importances, chosen).mean()


def test_uncertain_objects_are_decided_at_finer_scales(ob_mmua, faint_change):
    model, _, _ = ob_mmua
    result = faint_change[0].cd.predict(model)
    assert {max(model.fitted["scales"]), min(model.fitted["scales"])} <= set(np.unique(result.decided_at))
    np.testing.assert_array_equal(np.maximum(result.probability, 1 - result.probability) > 0.9, result.decided_at > 0)


def test_eitaps_keeps_the_most_important_layers_of_each_attribute(faint_change, monkeypatch):
    pair, truth = faint_change
    rankings = record_fits(monkeypatch, RandomForestClassifier)
    trainings = record_fits(monkeypatch, ExtraTreesClassifier)
    thresholds = {"area": (20, 200), "diagonal": (5, 20), "inertia": (0.3, 0.6), "std": (5, 20)}
    model = pair.cd.fit("eitaps", labels=truth, rounds=1, keep=2, samples=100, both_dates=False, **thresholds)
    ranked = rankings[0].table.T[np.argsort(-rankings[0].estimator.feature_importances_, kind="stable")]
    expected = np.vstack([ranked[model.importances.index.str.contains(attribute)][:2] for attribute in thresholds])
    assert sorted(trainings[0].table.T.tolist()) == sorted(expected.tolist())


def test_one_accurate_classifier_outvotes_two_poor_ones():
    classes = (np.arange(400) % 5 == 0).astype(int)
    table = np.random.default_rng(0).normal(10 * classes[:, None], 1, (400, 2))
    always_changed = DummyClassifier(strategy="constant", constant=1)
    vote = xcd.WeightedVote([KNeighborsClassifier(), always_changed, always_changed], random_state=0)
    vote.fit(table, classes)
    np.testing.assert_allclose(vote.weights_, [1, 0.2, 0.2])
    np.testing.assert_allclose(vote.predict_proba(table)[:, 1], (classes + 0.4) / 1.4)
    np.testing.assert_array_equal(vote.predict(table), classes)


def test_the_object_ensemble_votes_by_its_weights(faint_change):
    pair, truth = faint_change
    labels = image(np.roll(truth.values, 6, axis=0))  # partly wrong, so that the members differ in accuracy
    model = pair.cd.fit("object-ensemble", labels=labels, scale=20, samples=100, trees=10)
    weights = np.array(list(model.fitted["weights"].values()))
    possible_shares = np.array(list(np.ndindex(2, 2, 2, 2))) @ weights / weights.sum()
    shares = np.unique(pair.cd.predict(model).probability)
    assert np.ptp(weights) > 0.01
    assert len(shares) > 4
    assert np.abs(shares[:, None] - possible_shares).min(axis=1).max() < 1e-6


def test_the_swarm_moves_and_gathers(monkeypatch):
    trials = record_fits(monkeypatch, SVC)
    svm = xcd.TunedSVM("swarm", cv=2, random_state=0).fit(*make_moons(120, noise=0.25, random_state=0))
    positions = np.log2([trial.estimator.C for trial in trials[:-1]]).reshape(5, -1)  # by round
    best = np.log2(svm.C_)
    assert len(np.unique(positions)) > 2 * len(np.unique(positions[0]))
    assert best in positions
    assert np.abs(positions[-1] - best).mean() < 0.75 * np.abs(positions[0] - best).mean()


def test_the_cascade_learns_from_cross_validated_class_vectors(monkeypatch):
    table, classes = make_classification(200, n_features=5, flip_y=0.1, random_state=0)
    fits = record_fits(monkeypatch, ExtraTreesClassifier)
    cascade = xcd.CascadeForest(n_forests=2, max_layers=2, tol=-1, random_state=0).fit(table, classes)
    second_layer = next(fit for fit in fits if fit.estimator is cascade.layers_[1][0])
    np.testing.assert_array_equal(second_layer.table[:, :5], np.float32(table))
    accuracies = np.mean((second_layer.table[:, 5:].T > 0.5) == classes, axis=1)
    assert len(accuracies) == 2
    assert 0.7 < accuracies.min() <= accuracies.max() < 0.97  # on its own training samples a forest scores 1


def test_the_cascade_predicts_layer_by_layer():
    table, classes = make_classification(300, n_features=6, n_informative=4, n_classes=3, random_state=0)
    cascade = xcd.CascadeForest(n_forests=2, max_layers=3, tol=-1, random_state=0).fit(table[:200], classes[:200])
    features = table[200:]
    for layer in cascade.layers_:
        vectors = [forest.predict_proba(features) for forest in layer]
        features = np.hstack([table[200:], *(vector[:, 1:] for vector in vectors)])
    assert len(cascade.layers_) == 3
    np.testing.assert_allclose(cascade.predict_proba(table[200:]), np.mean(vectors, axis=0), atol=1e-6)


@pytest.fixture(scope="module")
def small_sar(sar):
    return sar[0].isel(y=slice(64), x=slice(64))


def test_gcforest_maps_its_training_pixels_as_a_deep_cascade_does(small_sar, monkeypatch):
    fits = record_fits(monkeypatch, xcd.CascadeForest, tol=-1)
    model = small_sar.cd.fit("gcforest", max_layers=2, scan_trees=4, refine=False)
    mapped = small_sar.cd.predict(model).probability.values
    expected = fits[0].estimator.predict_proba(fits[0].table)[:, 1]
    assert model.fitted["cascade layers"] == 2
    for chance in np.unique(expected):
        assert np.sum(np.abs(mapped - chance) < 1e-5) >= np.sum(np.abs(expected - chance) < 1e-5)


def test_gcforest_learns_only_from_pixels_that_their_neighbours_agree_with(small_sar, monkeypatch):
    fits = record_fits(monkeypatch, xcd.CascadeForest)
    for side in (1, 15):
        small_sar.cd.fit("gcforest", agreement=side, samples=100_000, max_layers=1, scan_trees=2, trees=2)
    assert len(fits[0].table) == pytest.approx(64 * 64 / 2, abs=1)  # the other half trains the scanning forests
    assert len(fits[1].table) < len(fits[0].table) - 10


def test_gcforest_refines_each_probability_within_its_neighbourhood(small_sar):
    settings = {"samples": 500, "max_layers": 1, "scan_trees": 2}
    raw = small_sar.cd.detect("gcforest", refine=False, **settings).probability.values
    refined = small_sar.cd.detect("gcforest", **settings).probability.values
    assert np.abs(refined - raw).max() > 0.1
    assert np.all(refined >= ndimage.minimum_filter(raw, 3) - 1e-6)
    assert np.all(refined <= ndimage.maximum_filter(raw, 3) + 1e-6)


def variance_and_morans_i(plane, segments):
    """The area-weighted variance, and Moran's I of the segments' means about the image's mean."""
    ids, areas = np.unique(segments, return_counts=True)
    ranks = np.searchsorted(ids, segments)
    touching = np.zeros((len(ids), len(ids)), bool)
    touching[ranks[1:], ranks[:-1]] = True
    touching[ranks[:, 1:], ranks[:, :-1]] = True
    touching |= touching.T
    np.fill_diagonal(touching, False)
    deviations = np.array([plane[segments == segment].mean() for segment in ids]) - plane.mean()
    variance = np.average([plane[segments == segment].var() for segment in ids], weights=areas)
    return variance, len(ids) * (deviations @ touching @ deviations) / (touching.sum() * np.sum(deviations**2))


def test_the_global_score_equals_its_formula():
    values = noisy((2, 48, 48))
    scales = [8, 14, 22, 35]
    hierarchy = image(values).cd.segment(scales).segments
    levels = [hierarchy.sel(scale=scale).values for scale in scales]
    measures = np.array([[variance_and_morans_i(plane, level) for plane in np.float64(values)] for level in levels])
    expected = ((measures - measures.min(axis=0)) / np.ptp(measures, axis=0)).mean(axis=1)
    scores = image(values).cd.scale_scores(scales)
    np.testing.assert_allclose(scores[["variance", "morans_i"]], expected, atol=1e-5)
    np.testing.assert_allclose(scores["score"], expected.sum(axis=1), atol=1e-5)


def test_mad_reweights_by_the_chance_of_no_change(faint_change):
    pair, _ = faint_change
    pixels = np.float64(pair.values).reshape(4, -1)
    weights = np.ones(pixels.shape[1])
    for iterations in (1, 2, 3):
        covariance = np.cov(pixels, aweights=weights, bias=True)
        regression = np.linalg.solve(covariance[2:, 2:], covariance[2:, :2])
        squares, before_vectors = linalg.eigh(covariance[:2, 2:] @ regression, covariance[:2, :2])
        correlations = np.sqrt(squares)
        after_vectors = regression @ before_vectors / correlations
        centred = pixels - np.average(pixels, axis=1, weights=weights)[:, None]
        variates = after_vectors.T @ centred[2:] - before_vectors.T @ centred[:2]
        weights = stats.chi2.sf(np.sum(variates**2 / (2 - 2 * correlations)[:, None], axis=0), 2)
        np.testing.assert_allclose(pair.cd.mad(iterations=iterations).attrs["correlations"], correlations, atol=5e-4)


def test_the_critic_learns_to_tell_maps_apart_and_the_generator_to_pass_for_true():
    """The gradient of a mean cross-entropy at a logit is (sigmoid(logit) - target) / count, which gives the target."""
    torch = pytest.importorskip("torch")
    targets = {}

    def watch_critic(module, inputs, verdict):
        if isinstance(module, torch.nn.Conv2d) or inputs[0].shape[1] != 7:  # two RGB dates and a map
            return
        change = inputs[0][:, -1].detach()
        is_true_map = (change - change.round()).abs().mean() < 0.05
        learner = "generator" if inputs[0].requires_grad else "critic"
        chance = special.expit(verdict.detach().float().cpu().numpy()).mean()

        def note_target(gradient):
            targets[learner, "true" if is_true_map else "generated"] = chance - gradient.float().sum().item()

        verdict.register_hook(note_target)

    settings = {"width": 4, "depth": 2, "crop": 32, "batch": 2, "reduction": 1, "augment": False}
    with torch.nn.modules.module.register_module_forward_hook(watch_critic):
        xcd.fit_tiles(xcd.SyntheticTriples(4, side=32), steps=1, adversarial_weight=1, **settings)
    expected = {("critic", "true"): 1, ("critic", "generated"): 0, ("generator", "generated"): 1}
    assert targets == pytest.approx(expected, abs=0.02)
