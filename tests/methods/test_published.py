"""``published=True`` runs each paper's own form."""

import json

import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

import xcd
from tests.helpers import run
from tests.methods.test_mechanisms import record_fits
from tests.released import cases
from xcd.classify.gan.state import kept_score
from xcd.methods import gcforest

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

STATED = {
    "gcforest": {"offset": 1, "search_radius": 4, "smoothing": 0.5, "signed": False, "leaf": 1, "halves": False},
    "eitaps": {"forest": "random", "both_dates": False, "rounds": 10, "trees": 10, "samples": 500, "keep": 16},
    "object-ensemble": {"both_dates": False, "samples": 2500, "shape": 0.2, "weigh_on": "pixels"},
    "ob-mmua": {"vector": "features", "trees": 600, "ranking_trees": 400, "neighbours": 4, "top_quantile": 1},
    "cgan": {"loss": "l1", "twin": False, "reduction": 1},
}
QUICK = {
    "gcforest": {"samples": 500},
    "eitaps": {"area": 50, "diagonal": 20, "inertia": 0.3, "std": 40},
    "object-ensemble": {"trees": 5},
    "ob-mmua": {"samples": 30, "windows": 5, "radii": 2},
    "cgan": {"steps": 2, "width": 4, "depth": 2, "crop": 32},
}


def small_case(method):
    pair, truth = cases.stored_pair(method)
    corner = {"y": slice(48), "x": slice(48)}
    return pair.isel(corner), truth.isel(corner)


@pytest.mark.parametrize("method", STATED)
def test_the_command_runs_the_papers_form_and_records_it(method, tmp_path, capsys):
    if method == "cgan":
        pytest.importorskip("torch")
    pair, truth = cases.stored_pair(method)
    if method == "gcforest":  # the paper's offset and smoothing are for 8-bit amplitude
        amplitude = np.sqrt(pair.image)
        pair = (100 * amplitude / amplitude.mean()).assign_attrs(units="amplitude").to_dataset(name="image")
    dates = [tmp_path / "before.tif", tmp_path / "after.tif"]
    for date, path in enumerate(dates):
        pair.isel(time=date).cd.to_raster(path)
    flags = [f"--{name}={value}" for name, value in QUICK[method].items()]
    if method in cases.SUPERVISED:
        truth.rio.to_raster(tmp_path / "labels.tif")
        flags += ["--labels", tmp_path / "labels.tif"]
    status, _, said = run(capsys, "fit", *dates, "--method", method, "--published", "-o", tmp_path / "m.xcd", *flags)
    assert status == 0, said

    model = xcd.load_model(tmp_path / "m.xcd")
    result = xcd.open_pair(*dates).cd.predict(model)
    recorded = json.loads(result.attrs["parameters"])
    assert {"published": True, **STATED[method]}.items() <= recorded.items()
    for name, value in QUICK[method].items():
        assert recorded[name] in (value, [value])  # what is given wins
    assert result.cd.score(truth).kappa > (-1 if method == "cgan" else 0.6)


def test_an_explicit_default_wins_too():
    options = gcforest.Options.given("gcforest", {"published": True, "leaf": 3, "smoothing": None})
    assert (options.leaf, options.smoothing, options.offset) == (3, None, 1)


def test_published_must_be_true_or_false():
    with pytest.raises(xcd.InputError, match="True or False"):
        small_case("gcforest")[0].cd.fit("gcforest", published="no")


def test_mas_cascade_and_scanning_forests_learn_from_the_same_samples(monkeypatch):
    cascades = record_fits(monkeypatch, xcd.CascadeForest)
    scanners = record_fits(monkeypatch, RandomForestClassifier)
    pair, _ = small_case("gcforest")
    pair.cd.fit("gcforest", published=True, agreement=1)
    valid_pixels = int(pair.image.notnull().all(["time", "band"]).sum())
    assert len(cascades[0].table) == valid_pixels
    assert len(scanners[0].table) == 2 * valid_pixels  # two windows of each patch


@pytest.mark.parametrize("sizes", [(3, 4), (5, 6), (4, 5), (3, 4, 5)])
def test_each_patch_size_has_its_own_scanning_window(sizes):
    grains = gcforest.Options.given("gcforest", {"patch_sizes": sizes}).grains
    assert len({grain.window for grain in grains}) == len(sizes)


def test_wangs_classifiers_are_trained_once_and_weighed_on_other_pixels(monkeypatch):
    forests = record_fits(monkeypatch, RandomForestClassifier)
    pair, truth = small_case("object-ensemble")
    pair.cd.fit("object-ensemble", labels=truth, published=True, samples=40, trees=5)
    assert [np.bincount(fit.classes).tolist() for fit in forests] == [[40, 40]]


def test_tans_forests_have_the_stated_sizes(monkeypatch):
    rankings = record_fits(monkeypatch, RandomForestClassifier)
    trainings = record_fits(monkeypatch, ExtraTreesClassifier)
    small_case("ob-mmua")[0].cd.fit("ob-mmua", published=True, scale_factors=1, **QUICK["ob-mmua"])
    forests = [fit.estimator for fit in (*rankings, *trainings)]
    assert [(len(forest), forest.max_features) for forest in forests] == [(400, 6), (600, 6)]


def test_lebedevs_network_trains_saves_and_predicts_at_its_full_size(tmp_path):
    pytest.importorskip("torch")
    model = xcd.fit_tiles(xcd.SyntheticTriples(3), published=True, steps=2, batch=2)
    assert {"width": 64, "depth": 8, "crop": 256, "loss": "l1"}.items() <= model.parameters.items()
    model.save(tmp_path / "full.xcd")
    probability = small_case("cgan")[0].isel(band=[0, 1, 2]).cd.predict(tmp_path / "full.xcd").probability.values
    assert 0 <= np.nanmin(probability) < np.nanmax(probability) <= 1


@pytest.mark.parametrize(
    ("scores", "expected"), [([0.5, 0.8, 0.77], 0.77), ([0.5, 0.8, 0.7], 0.8), ([0.8, 0.77, 0.74], 0.77)]
)
def test_the_score_of_a_history_is_that_of_the_kept_generator(scores, expected):
    history = np.zeros((len(scores), 4))
    history[:, 3] = scores
    assert kept_score(history) == expected


def test_the_summary_reports_the_kept_generators_score(monkeypatch):
    pytest.importorskip("torch")
    from xcd.classify.gan.game import Game

    scores = iter([0.8, 0.77, *[0.1] * 10])
    monkeypatch.setattr(Game, "f1_score", lambda *_: next(scores))
    model = xcd.fit_tiles(xcd.SyntheticTriples(4, side=32), steps=6, width=4, depth=2, crop=32, batch=8)
    assert model.fitted["validation F1"] == 0.77
