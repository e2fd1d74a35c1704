"""Checks of a stored scikit-learn estimator, before it is given any pixel.

Trees, neighbours and support vector machines predict in compiled code that checks no bounds, so one wrong index in a
file could crash the process. What NumPy computes needs no check here: a mismatch there is an exception.
"""

import math
import os
import types
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from sklearn.base import BaseEstimator, is_classifier
from sklearn.cluster._kmeans import _BaseKMeans
from sklearn.ensemble._forest import BaseForest
from sklearn.ensemble._gb import BaseGradientBoosting
from sklearn.ensemble._hist_gradient_boosting.gradient_boosting import BaseHistGradientBoosting
from sklearn.ensemble._hist_gradient_boosting.predictor import TreePredictor
from sklearn.neighbors import BallTree, KDTree
from sklearn.neighbors._base import KNeighborsMixin, NeighborsBase
from sklearn.svm._base import BaseLibSVM
from sklearn.tree import BaseDecisionTree
from sklearn.tree._tree import TREE_LEAF, Tree

from xcd import limits
from xcd.kernels.checks import check_array, require
from xcd.kernels.trees import Trees

MOST_FEATURES = 2**20
"""At any step of a pipeline."""

MOST_CLASSES = limits.CLASSES + 1

SIZE_LIMITS = {
    "n_features_in_": MOST_FEATURES,
    "n_features_out_": MOST_FEATURES,
    "n_output_features_": MOST_FEATURES,
    "_n_out_full": MOST_FEATURES,
    "n_components": MOST_FEATURES,
    "n_components_": MOST_FEATURES,
    "_n_components": MOST_FEATURES,
    "n_estimators": MOST_FEATURES,
    "n_classes_": MOST_CLASSES,
    "n_outputs_": MOST_CLASSES,
    "n_trees_per_iteration_": MOST_CLASSES,
    "degree": 100,
    "_max_degree": 100,
    "sample_steps": 100,
}
"""The attributes by which some estimator allocates or loops when it predicts."""

THREAD_COUNTS = ("n_jobs", "_n_threads")

NUMBERS = (int, float, np.integer, np.floating)

BITSET_WORDS = 8
"""Of 32 bits each, for the 256 categories of a feature in histogram boosting."""


def check_estimator(estimator: Any) -> None:
    """Check every part of an estimator, the innermost first. Raises whatever a malformed part makes it raise."""
    for part in parts_of(estimator):
        if isinstance(part, BaseEstimator):
            _check_sizes(part)
        for kind, fitted_attribute, check in _CHECKS:
            if isinstance(part, kind) and (fitted_attribute is None or hasattr(part, fitted_attribute)):
                check(part)
        if sparse.issparse(part):
            _check_sparse(part)
        if isinstance(part, BaseEstimator) and hasattr(part, "_check_stored") and hasattr(part, "classes_"):
            part._check_stored()  # xcd's own estimators


def parts_of(value: Any, seen: dict[int, Any] | None = None) -> Iterator[Any]:
    """Yield all that a value holds, each thing once and after what it holds itself, and last the value."""
    seen = {} if seen is None else seen
    if id(value) in seen:
        return
    seen[id(value)] = value
    for child in _children(value):
        yield from parts_of(child, seen)
    yield value


def _children(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple | set):
        return list(value)
    if isinstance(value, np.ndarray):
        return list(value.flat) if value.dtype == object else []
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__self__]
    if isinstance(value, type | types.FunctionType | types.ModuleType):
        return []
    return list(getattr(value, "__dict__", {}).values())


def _check_sizes(estimator: BaseEstimator) -> None:
    attributes = vars(estimator)
    for name, most in SIZE_LIMITS.items():
        size = attributes.get(name)
        require(not isinstance(size, NUMBERS) or 0 <= size <= most, f"{name} is {size!r:.40}")
    cores = os.cpu_count() or 1
    for name in THREAD_COUNTS:
        count = attributes.get(name)
        if isinstance(count, NUMBERS) and count > cores:  # no fault: it may come from a larger machine
            attributes[name] = cores


def _feature_count(estimator: Any) -> int:
    """Return the width of the tables that an estimator accepts. Without the attribute, it would accept any."""
    count = estimator.n_features_in_
    require(isinstance(count, int | np.integer), "n_features_in_ is not a whole number")
    return int(count)


def _check_branches(is_split: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Check that nodes form a tree: each but the first is the child of just one earlier node."""
    parents = np.flatnonzero(is_split)
    children = np.r_[left[is_split], right[is_split]].astype(np.int64)
    require(np.all(children > np.r_[parents, parents]), "a tree's nodes are out of order")
    require(np.array_equal(np.sort(children), np.arange(1, len(is_split))), "a tree's nodes do not form a tree")


def _check_split_features(features: np.ndarray, count: int) -> None:
    require(np.all((features >= 0) & (features < count)), "a tree tests a feature that does not exist")


def _check_tree(tree: Tree) -> None:
    require(tree.node_count == tree.capacity > 0, "a tree does not have the nodes that it counts")
    require(tree.n_outputs > 0 and tree.max_n_classes > 0, "a tree has no output")
    require(0 <= tree.max_depth < tree.node_count, "a tree is deeper than it has nodes")
    is_split = tree.children_left != TREE_LEAF
    _check_branches(is_split, tree.children_left, tree.children_right)
    _check_split_features(tree.feature[is_split], tree.n_features)
    check_array("a tree's values", tree.value, (None, None, None))


def _check_decision_tree(estimator: BaseDecisionTree) -> None:
    require(isinstance(estimator.tree_, Tree), "a decision tree has no nodes")
    require(estimator.tree_.n_features == _feature_count(estimator), "a tree is for other features")


def _check_members(ensemble: Any, members: list[Any]) -> None:
    """Check the trees of an ensemble, which hands them its table without their own check of it."""
    require(0 < len(members) == len(set(map(id, members))), "an ensemble has no trees, or one of them twice")
    for member in members:
        require(isinstance(member, BaseDecisionTree) and hasattr(member, "tree_"), "an ensemble holds what is no tree")
        require(_feature_count(member) == _feature_count(ensemble), "a tree of an ensemble is for other features")


def _check_forest(forest: BaseForest) -> None:
    _check_members(forest, list(forest.estimators_))
    if is_classifier(forest) and forest.n_outputs_ == 1:
        for member in forest.estimators_:
            shape = (None, 1, len(forest.classes_))
            check_array("a tree's class shares", member.tree_.value, shape, low=-1e-6, high=1 + 1e-6)


def _check_boosting(boosting: BaseGradientBoosting) -> None:
    stages = boosting.estimators_
    require(isinstance(stages, np.ndarray) and stages.ndim == 2, "the stages of boosting are not a table")
    _check_members(boosting, list(stages.flat))
    first_guess = boosting._raw_predict_init(np.zeros((1, _feature_count(boosting)), np.float32))
    require(first_guess.shape == (1, stages.shape[1]), "boosting does not have a tree for each of its outputs")


def _check_histogram_boosting(boosting: BaseHistGradientBoosting) -> None:
    features = _feature_count(boosting)
    require(not hasattr(boosting, "_in_fit"), "boosting was stored while it was being fitted")
    prepared = boosting._preprocess_X(np.zeros((1, features)), reset=False)
    is_categorical = np.asarray(boosting._bin_mapper.is_categorical_, bool)
    require(prepared.shape[1:] == is_categorical.shape == (features,), "boosting is for other features")
    for stage in boosting._predictors:
        require(len(stage) == boosting.n_trees_per_iteration_, "boosting does not have a tree for each of its outputs")
        for tree in stage:
            _check_histogram_tree(tree, is_categorical)


def _check_histogram_tree(tree: TreePredictor, is_categorical: np.ndarray) -> None:
    require(isinstance(tree, TreePredictor), "boosting holds what is no tree")
    nodes = tree.nodes
    require(nodes.ndim == 1 and len(nodes), "a tree has no nodes")
    is_split = nodes["is_leaf"] == 0
    _check_branches(is_split, nodes["left"], nodes["right"])
    _check_split_features(nodes["feature_idx"][is_split], len(is_categorical))

    by_category = nodes[is_split & (nodes["is_categorical"] != 0)]
    bitsets = tree.raw_left_cat_bitsets
    require(bitsets.shape[1:] == (BITSET_WORDS,), "a tree's sets of categories have the wrong size")
    require(np.all(by_category["bitset_idx"] < len(bitsets)), "a tree tests categories that it does not have")
    require(is_categorical[by_category["feature_idx"]].all(), "a tree takes a number for a category")


def _check_search_tree(tree: KDTree | BallTree) -> None:
    """Check the index by which neighbours are found. The children of node ``i`` are ``2i + 1`` and ``2i + 2``."""
    points, order, nodes, bounds, _, _, node_count, *_, metric, _ = tree.__getstate__()
    check_array("the neighbours", points, (None, None))
    count, features = points.shape
    check_array("the order of the neighbours", order, (count,), integer=True, low=0, high=count - 1)
    require(node_count == len(nodes) > 0, "the neighbours' index does not have the nodes that it counts")
    check_array("the neighbours' bounds", bounds, (2 if isinstance(tree, KDTree) else 1, node_count, features))
    for end in ("idx_start", "idx_end"):
        check_array("the neighbours' index", nodes[end], (node_count,), integer=True, low=0, high=count)
    require(np.all(2 * np.flatnonzero(nodes["is_leaf"] == 0) + 2 < node_count), "the neighbours' index is cut short")

    metric._validate_data(points)
    _, _, matrix, *_ = metric.__getstate__()
    if type(metric).__name__.startswith("Mahalanobis"):
        check_array("the metric's matrix", matrix, (features, features))


def _check_neighbours(estimator: NeighborsBase) -> None:
    count = estimator.n_samples_fit_
    require(estimator._fit_X.shape == (count, _feature_count(estimator)), "the neighbours are not those counted")
    if isinstance(estimator, KNeighborsMixin):
        require(1 <= estimator.n_neighbors <= count, f"it has not {estimator.n_neighbors} neighbours")
    if estimator._fit_method != "brute":
        require(estimator._tree.data.shape == estimator._fit_X.shape, "the neighbours' index is of other points")
    if is_classifier(estimator) and not estimator.outputs_2d_:
        last_class = len(estimator.classes_) - 1
        check_array("the neighbours' classes", estimator._y, (count,), integer=True, low=0, high=last_class)


def _check_svm(svm: BaseLibSVM) -> None:
    require("_impl" not in vars(svm), "an SVM is of another kind than its class")
    check_array("an SVM's samples", svm.support_, (None,), integer=True, low=0, high=svm.shape_fit_[0] - 1)
    vectors = len(svm.support_)
    classes = len(svm.classes_) if is_classifier(svm) else 2
    pairs = math.comb(classes, 2)
    require(classes >= 2, "an SVM has fewer than two classes")
    check_array("an SVM's counts of vectors", svm._n_support, (classes,), integer=True, low=0, high=vectors)
    require(
        not is_classifier(svm) or svm._n_support.sum() == vectors, "an SVM does not have the vectors that it counts"
    )
    check_array("an SVM's intercepts", svm._intercept_, (pairs,))

    require(bool(svm._sparse) == sparse.issparse(svm._dual_coef_), "an SVM is partly sparse")
    if svm._sparse:
        check_array("an SVM's coefficients", svm._dual_coef_.data, ((classes - 1) * vectors,))
    else:
        check_array("an SVM's coefficients", svm._dual_coef_, (classes - 1, vectors))
    if not callable(svm.kernel) and svm.kernel != "precomputed":
        require(svm.support_vectors_.shape == (vectors, _feature_count(svm)), "an SVM's vectors have the wrong shape")
    if svm.probability and svm.probability != "deprecated":
        check_array("an SVM's calibration", svm._probA, (pairs,))
        check_array("an SVM's calibration", svm._probB, (pairs,))


def _check_k_means(estimator: _BaseKMeans) -> None:
    check_array("the clusters' centres", estimator.cluster_centers_, (None, _feature_count(estimator)))


def _check_sparse(matrix: Any) -> None:
    require(matrix.format == "csr" and matrix.ndim == 2, "a sparse matrix is of an unknown kind")
    require(max(matrix.shape) <= limits.SAMPLES * MOST_CLASSES, "a sparse matrix is too large")
    matrix.check_format(full_check=True)
    require(np.all(np.diff(matrix.indptr) >= 0), "a sparse matrix's rows are out of order")


def _check_spline(spline: BSpline) -> None:
    BSpline(spline.t, spline.c, spline.k)  # the constructor checks them against one another


def _check_random_state(random: np.random.RandomState) -> None:
    state = random.get_state(legacy=False)["state"]
    require(0 <= state["pos"] <= len(state["key"]), "a random generator is out of its range")


_CHECKS: list[tuple[Any, str | None, Callable[[Any], None]]] = [
    # The kind of part, the attribute that it has once it is fitted, and its check.
    (Tree, None, _check_tree),
    (BaseDecisionTree, "tree_", _check_decision_tree),
    (BaseForest, "estimators_", _check_forest),
    (BaseGradientBoosting, "estimators_", _check_boosting),
    (BaseHistGradientBoosting, "_predictors", _check_histogram_boosting),
    (KDTree | BallTree, None, _check_search_tree),
    (NeighborsBase, "_fit_X", _check_neighbours),
    (BaseLibSVM, "support_", _check_svm),
    (_BaseKMeans, "cluster_centers_", _check_k_means),
    (BSpline, None, _check_spline),
    (np.random.RandomState, None, _check_random_state),
    (Trees, None, Trees.__post_init__),
]
