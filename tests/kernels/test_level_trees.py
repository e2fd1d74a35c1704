"""The sweep against scikit-learn's own prediction."""

import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

from xcd.kernels.level_trees import LevelTrees, add_votes, level_planes
from xcd.kernels.trees import Trees


def planes_of(table, dtype=np.int16):
    planes = level_planes(table.shape[1], len(table), dtype)
    planes[:, : len(table)] = table.T
    return planes


@pytest.mark.parametrize("kind", [ExtraTreesClassifier, RandomForestClassifier])
@pytest.mark.parametrize(
    ("samples", "spread", "dtype", "sweeps"),
    [(200, 250, np.int16, True), (300, 2, np.int16, True), (4000, 250, np.int16, False), (200, 60_000, np.int32, True)],
    ids=["pure leaves", "mixed leaves", "large trees", "wide levels"],
)
def test_level_trees_give_scikit_learns_probabilities(kind, samples, spread, dtype, sweeps):
    rng = np.random.default_rng(0)
    train, test = np.split(rng.integers(-spread, spread, (samples + 1300, 4)), [samples])
    forest = kind(7, random_state=0).fit(train, rng.integers(0, 3, samples))
    trees = LevelTrees(Trees.of(forest))
    assert (trees.sweep is not None) == sweeps
    np.testing.assert_array_equal(trees.of_planes(planes_of(test, dtype), len(test)).T, forest.predict_proba(test))


def test_a_forest_of_scaled_values_reads_their_levels():
    rng = np.random.default_rng(1)
    values = np.arange(255, dtype=np.float32) * np.float32(1 / 254)
    train, test = np.split(rng.integers(0, 255, (2000, 3)), [300])
    forest = RandomForestClassifier(9, random_state=0).fit(values[train], rng.integers(0, 2, len(train)))
    probabilities = LevelTrees(Trees.of(forest), values).of_planes(planes_of(test), len(test))
    np.testing.assert_array_equal(probabilities.T, forest.predict_proba(values[test]))


def test_a_tree_without_a_split_gives_its_shares():
    table = np.zeros((4, 2))
    forest = ExtraTreesClassifier(2, random_state=0).fit(table, [0, 1, 1, 1])
    assert LevelTrees(Trees.of(forest)).of_planes(planes_of(table), 1).tolist() == [[0.25], [0.75]]


def test_planes_that_lack_a_feature_are_refused():
    table = np.c_[np.zeros(8), np.arange(8)]
    trees = LevelTrees(Trees.of(ExtraTreesClassifier(2, random_state=0).fit(table, table[:, 1] > 3)))
    with pytest.raises(IndexError):
        trees.of_planes(planes_of(table[:, :1]), 8)


def test_a_tied_vote_goes_to_the_first_class():
    votes = np.zeros((3, 3))
    add_votes(np.array([[0.2, 0.4, 0.1], [0.4, 0.4, 0.2], [0.4, 0.2, 0.7]]), votes)
    assert votes.argmax(axis=0).tolist() == [1, 0, 2]
