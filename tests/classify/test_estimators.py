"""The classifiers, alone and on images."""

import numpy as np
import pytest
from sklearn.datasets import make_classification, make_moons
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import check_estimator

import xcd
from tests.helpers import image, noisy, ragged
from xcd.classify.nearest import Neighbours
from xcd.kernels.trees import Trees

ESTIMATORS = [
    xcd.CascadeForest(n_forests=2, n_estimators=4, max_layers=2),
    xcd.ExtremeLearningMachine(50),
    xcd.TunedSVM(C=4.0, gamma=0.5),
    xcd.WeightedVote([DecisionTreeClassifier(), KNeighborsClassifier(1), DummyClassifier()]),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: type(estimator).__name__)
def test_scikit_learn_accepts_them(estimator):
    check_estimator(estimator)


@pytest.mark.parametrize("estimator", [*ESTIMATORS, xcd.TunedSVM("swarm"), xcd.TunedSVM("grid")], ids=repr)
def test_they_learn_a_curved_boundary(estimator):
    X, y = make_moons(800, noise=0.12, random_state=0)
    assert estimator.set_params(random_state=0).fit(X[:300], y[:300]).score(X[300:], y[300:]) > 0.96


@pytest.mark.parametrize("classes", [2, 4])
def test_fast_prediction_equals_scikit_learn(classes):
    X, y = make_classification(1500, 9, n_informative=6, n_classes=classes, random_state=0)
    train = X[:500], y[:500]
    test = X[500:].astype(np.float32)
    ours = xcd.TunedSVM(C=3.0, gamma=0.1).fit(*train)
    theirs = SVC(C=3.0, gamma=0.1).fit(*train)
    for table in (test, test.astype(float)):
        np.testing.assert_array_equal(ours.predict(table), theirs.predict(table))
    for forest in (kind(7, random_state=0).fit(*train) for kind in (RandomForestClassifier, ExtraTreesClassifier)):
        np.testing.assert_allclose(Trees.of(forest).predict_proba(test), forest.predict_proba(test), atol=1e-12)
    expected = KNeighborsClassifier(4).fit(*train).predict_proba(test)
    np.testing.assert_allclose(Neighbours(*train, 4).predict_proba(test), expected, atol=1e-5)


def test_the_cascade_stops_when_validation_does():
    cascade = xcd.CascadeForest(max_layers=20, random_state=0).fit(
        *make_classification(300, flip_y=0.2, random_state=0)
    )
    assert len(cascade.layers_) == len(cascade.scores_) - 1 < 19
    assert cascade.scores_[-1] <= cascade.scores_[-2] + cascade.tol


def test_votes_are_weighed_on_held_back_samples():
    rng = np.random.default_rng(0)
    vote = xcd.WeightedVote([DecisionTreeClassifier()], random_state=0).fit(
        rng.random((400, 3)).repeat(5, axis=0), np.arange(2000) // 5 % 2
    )
    assert vote.weights_[0] < 0.65  # on its own training samples, or on copies of them, it would be 1


@pytest.fixture
def three_kinds():
    values = noisy((2, 60, 70))
    return ragged(image(values)), image(np.digitize(values[0], [90, 115]).astype(np.uint8))


@pytest.mark.parametrize(
    "estimator", [RandomForestClassifier(10), make_pipeline(StandardScaler(), SVC()), *ESTIMATORS[:2]]
)
def test_classify_several_kinds_and_save(estimator, three_kinds, tmp_path):
    stack, labels = three_kinds
    result = stack.cd.classify(estimator, labels=labels, samples=300)
    assert result.cd.score(labels).kappa > 0.9
    assert np.unique(result.change).tolist() == [0, 1, 2]
    stack.cd.fit(estimator, labels=labels, samples=300).save(tmp_path / "own.xcd")
    np.testing.assert_array_equal(stack.cd.predict(tmp_path / "own.xcd").change, result.change)


def halve(values):
    return values / 2


def test_a_stored_function_is_loaded_only_if_trusted(three_kinds, tmp_path):
    pipeline = make_pipeline(FunctionTransformer(halve), LogisticRegression(max_iter=500))
    three_kinds[0].cd.fit(pipeline, labels=three_kinds[1], samples=50).save(tmp_path / "own.xcd")
    with pytest.raises(xcd.InputError, match="could run code"):
        xcd.load_model(tmp_path / "own.xcd")
    assert xcd.load_model(tmp_path / "own.xcd", trusted=[f"{__name__}.halve"]).method == "estimator"


def test_what_cannot_classify_is_refused(three_kinds):
    stack, labels = three_kinds
    for estimator, given, message in [
        (LinearRegression(), labels, "must be a classifier"),
        (SVC, labels, "Expected a scikit-learn"),
        (SVC(), None, "not fitted"),
        (SVC(), labels * 0, "only unchanged"),
    ]:
        with pytest.raises(xcd.InputError, match=message):
            stack.cd.classify(estimator, labels=given)
