"""The screen settles most pixels, and never another way than the search."""

import numpy as np
import pytest
from sklearn.neighbors import KNeighborsClassifier

from xcd.classify.nearest import Neighbours
from xcd.classify.nearest_screen import ScreenedNeighbours


def two_clouds(count, features, gap, seed):
    rng = np.random.default_rng(seed)
    classes = rng.integers(0, 2, count)
    table = 0.3 + gap * classes[:, None] + rng.normal(0, 0.08, (count, features))
    return table.astype(np.float32), classes


@pytest.mark.parametrize("k", [1, 3, 7])
@pytest.mark.parametrize(("features", "gap"), [(1, 0.1), (2, 0.1), (3, 0.3), (36, 0.03), (36, 0.3)])
def test_the_votes_are_scikit_learns(k, features, gap):
    train, classes = two_clouds(40 if features == 1 else 300, features, gap, seed=0)
    test, _ = two_clouds(2000, features, gap, seed=1)
    votes = ScreenedNeighbours(Neighbours(train, classes, k)).is_second_class(np.ascontiguousarray(test.T))
    np.testing.assert_array_equal(votes, KNeighborsClassifier(k).fit(train, classes).predict(test))


@pytest.mark.parametrize("k", [2, 4, 6])
def test_ties_are_broken_as_by_the_search(k):
    knn = Neighbours(*two_clouds(60, 2, 0.1, seed=0), k)
    test, _ = two_clouds(3000, 2, 0.1, seed=1)
    votes = ScreenedNeighbours(knn).is_second_class(np.ascontiguousarray(test.T))
    np.testing.assert_array_equal(votes, knn.predict_proba(test)[:, 1] > 0.5)


def test_a_class_with_fewer_points_than_a_majority_never_wins():
    train = np.float32([[0.1], [0.12], [0.14], [0.16], [0.9]])
    screened = ScreenedNeighbours(Neighbours(train, np.array([0, 0, 0, 0, 1]), 5))
    assert not screened.is_second_class(np.float32([[0.1, 0.9]])).any()


def test_well_parted_classes_need_hardly_any_search(monkeypatch):
    searched = []
    search = Neighbours.predict_proba
    monkeypatch.setattr(Neighbours, "predict_proba", lambda knn, rows: searched.append(len(rows)) or search(knn, rows))
    test, _ = two_clouds(2000, 36, 0.3, seed=1)
    ScreenedNeighbours(Neighbours(*two_clouds(300, 36, 0.3, seed=0), 4)).is_second_class(np.ascontiguousarray(test.T))
    assert sum(searched) < 20
