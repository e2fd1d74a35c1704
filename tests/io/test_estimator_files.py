"""Models of a user's own estimator: scikit-learn's kinds load as they are, and no edit of one can crash."""

import copy
import os
from functools import cache

import numpy as np
import pytest
import skops.io
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import xcd
from tests.io.estimator_zoo import LINEAR, ZOO
from tests.io.model_edits import REMOVE, array_header, estimator_subject, is_refused, npy, random_edit, use_model

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """The model of one of the zoo's classifiers, for three classes."""
    folder = tmp_path_factory.mktemp("zoo")
    return cache(lambda name: estimator_subject(ZOO[name], folder, classes=3))


def load(data, folder, **options):
    (folder / "edited.xcd").write_bytes(data)
    return xcd.load_model(folder / "edited.xcd", **options)


def with_change(archive, change):
    """The model's bytes after ``change`` has been done to its estimator."""
    data = archive.estimator().with_members({})
    estimator = skops.io.loads(data, trusted=skops.io.get_untrusted_types(data=data))
    change(estimator)
    return archive.with_estimator(skops.io.dumps(estimator))


@pytest.mark.parametrize("name", ZOO)
def test_each_kind_loads_untrusted_and_gives_the_same_map(name, subject, tmp_path):
    archive, pair, fitted = subject(name)
    np.testing.assert_array_equal(use_model(archive.with_members({}), pair, tmp_path), pair.cd.predict(fitted).change)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["forest", "boosting", "histogram boosting", "kd tree", "svm", "weighted vote"])
def test_any_small_edit_gives_a_map_or_an_input_error(name, subject, tmp_path):
    archive, pair, _ = subject(name)
    rng = np.random.default_rng(0)
    for _ in range(15):
        edit = random_edit(rng, archive)
        print(edit.description)
        is_refused(edit.data, pair, tmp_path)


@pytest.mark.parametrize(
    ("name", "field", "value", "message"),
    [
        ("tree", "left_child", 2**40, "do not form a tree"),
        ("tree", "right_child", 0, "out of order"),  # a circle
        ("forest", "feature", 4, "feature that does not exist"),
        ("bagging", "feature", 2, "feature that does not exist"),
        ("adaboost", "feature", -5, "feature that does not exist"),
        ("boosting", "left_child", 10**6, "do not form a tree"),
        ("histogram boosting", "left", 0, "out of order"),
        ("histogram boosting", "feature_idx", 4, "feature that does not exist"),
        ("histogram boosting", "is_categorical", 1, "categories that it does not have"),
        ("categorical boosting", "bitset_idx", 10**6, "categories that it does not have"),
        ("kd tree", "idx_end", 10**9, "index"),
        ("ball tree", "idx_start", -1, "index"),
    ],
)
def test_a_wrong_node_is_refused_on_loading(name, field, value, message, subject, tmp_path):
    archive = subject(name).archive
    estimator = archive.estimator()
    changes = {}
    for member, array in estimator.arrays.items():
        if field in (array.dtype.names or ()):
            nodes = array.copy()
            nodes[field][0] = value
            changes[member] = npy(nodes)
    with pytest.raises(xcd.InputError, match=message):
        load(archive.with_estimator(estimator.with_members(changes)), tmp_path)


def set_attribute(name, new_value, part=lambda estimator: estimator):
    """A change that replaces an attribute by a function of its old value."""
    return lambda estimator: setattr(part(estimator), name, new_value(copy.copy(getattr(part(estimator), name))))


def last_step(pipeline):
    return pipeline[-1]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("tree", lambda tree: delattr(tree, "n_features_in_"), "n_features_in_"),
        ("tree", set_attribute("n_features_in_", lambda _: 2), "other features"),
        ("tree", set_attribute("classes_", lambda classes: classes + 1), "classes have no names"),
        ("forest", set_attribute("classes_", lambda classes: classes[:2]), "class shares"),
        ("boosting", set_attribute("tree_", lambda _: None, lambda boosting: boosting.estimators_[0, 0]), "no nodes"),
        ("boosting", set_attribute("class_prior_", lambda prior: prior[:2], lambda boosting: boosting.init_), "output"),
        ("histogram boosting", set_attribute("n_trees_per_iteration_", lambda _: 10**9), "n_trees_per_iteration_"),
        ("brute neighbours", set_attribute("_y", lambda classes: classes + 10**6), "classes"),
        ("brute neighbours", set_attribute("_y", lambda classes: classes[:3]), "classes"),
        ("svm", set_attribute("_dual_coef_", lambda array: array[:1], last_step), "coefficients"),
        ("svm", set_attribute("_intercept_", lambda array: array[:1], last_step), "intercepts"),
        ("svm", set_attribute("_probA", lambda array: array[:0], last_step), "calibration"),
        ("svm", set_attribute("support_", lambda array: np.tile(array, 9), last_step), "vectors"),
        ("sparse svm", set_attribute("indices", lambda at: at + 99, lambda svm: svm[-1].support_vectors_), "indices"),
        ("perceptron", set_attribute("coefs_", lambda layers: layers[::-1]), "cannot classify"),
        ("polynomial", set_attribute("_max_degree", lambda _: 10**9, lambda pipeline: pipeline[1]), "_max_degree"),
        ("cascade", lambda cascade: cascade.trees_[0][0].left.fill(0), "out of order"),
        ("weighted vote", set_attribute("weights_", lambda weights: weights[:1]), "weights"),
    ],
)
def test_a_wrong_attribute_is_refused_on_loading(name, change, message, subject, tmp_path):
    with pytest.raises(xcd.InputError, match=message):
        load(with_change(subject(name).archive, change), tmp_path)


SEARCH_TREE_STATE = ("content", "content", "_tree", "content", "content")


@pytest.mark.parametrize("path", [(*SEARCH_TREE_STATE, 12), (*SEARCH_TREE_STATE, 11, "content", "content", 2)])
def test_a_compiled_object_is_not_rebuilt_from_too_few_values(path, subject, tmp_path):
    archive = subject("kd tree").archive
    with pytest.raises(xcd.InputError, match="incomplete"):
        load(archive.with_estimator(archive.estimator().with_value(path, REMOVE)), tmp_path)


def test_an_array_of_an_estimator_cannot_claim_more_than_it_holds(subject, tmp_path):
    archive = subject("tree").archive
    estimator = archive.estimator()
    data = estimator.with_members({next(iter(estimator.arrays)): array_header(2**29)})
    with pytest.raises(xcd.InputError, match="not what its header says"):
        load(archive.with_estimator(data), tmp_path)


def test_references_cannot_multiply_an_estimator(subject, tmp_path):
    """Each level names the one below twice, so that skops would visit 2 ** 60 nodes."""
    node = {"__class__": "list", "__module__": "builtins", "__loader__": "ListNode", "content": [], "__id__": 1}
    for level in range(2, 62):
        node = {**node, "content": [node, {**node, "content": []}], "__id__": level}
    archive = subject("tree").archive
    data = archive.estimator().with_value(("content", "content", "criterion"), node)
    with pytest.raises(xcd.InputError, match="same id"):
        load(archive.with_estimator(data), tmp_path)


def test_more_jobs_than_cores_are_lowered(subject, tmp_path):
    data = with_change(subject("kd tree").archive, set_attribute("n_jobs", lambda _: 10**9))
    assert f"n_jobs={os.cpu_count()}," in load(data, tmp_path).fitted["estimator"]


def test_a_failure_that_loading_cannot_foresee_is_an_input_error(subject, tmp_path):
    archive, pair, _ = subject("splines")
    model = load(with_change(archive, set_attribute("coef_", lambda array: array[:, 1:], last_step)), tmp_path)
    with pytest.raises(xcd.InputError, match="failed on this image"):
        pair.cd.predict(model).compute()


def test_an_image_with_fewer_dates_is_refused(subject):
    _, pair, fitted = subject("forest")
    with pytest.raises(xcd.InputError, match="takes 4 layers"):
        pair.isel(time=0).cd.predict(fitted)


@pytest.mark.parametrize("name", ["os.getcwd", "numpy.load", "sklearn.calibration.clone", "sklearn.datasets.load_iris"])
def test_other_functions_are_not_trusted(name, tmp_path):
    archive = estimator_subject(make_pipeline(FunctionTransformer(np.log1p), LINEAR), tmp_path).archive
    estimator = archive.estimator()
    path = ("content", "content", "steps", "content", 0, "content", 1, "content", "content", "func")
    module, _, function = name.rpartition(".")
    data = estimator.with_value(path, {**estimator.at(path), "__module__": module, "__class__": function})
    with pytest.raises(xcd.InputError, match=f"could run code.*--trusted {name}"):
        load(archive.with_estimator(data), tmp_path)
