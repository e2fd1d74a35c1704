"""The screen's bounds hold, and its votes are scikit-learn's."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.svm import SVC

from tests.classify.test_nearest_screen import two_clouds
from xcd.classify.svm import Machine
from xcd.classify.svm_screen import ScreenedMachine, _Pull


@pytest.mark.parametrize("gamma", [0.01, 0.5, 30])
@pytest.mark.parametrize("features", [1, 8])
def test_the_bounds_enclose_the_sum_of_kernels(gamma, features):
    rng = np.random.default_rng(0)
    support, samples = np.split(rng.random((540, features)), [40])
    coefficients = rng.random(40)
    pull = np.exp(-gamma * cdist(samples, support, "sqeuclidean")) @ coefficients
    lowest, highest = _Pull.of(support, coefficients, gamma).bounds(samples.T, (samples**2).sum(axis=1), gamma)
    assert (lowest <= pull * (1 + 1e-12)).all()
    assert (highest >= pull * (1 - 1e-12)).all()


@pytest.mark.parametrize(("gamma", "gap", "most_searched"), [(0.02, 0.3, 20), (0.02, 0.04, 1500), (5, 0.1, 3000)])
def test_the_votes_are_scikit_learns_and_a_wide_kernel_settles_most(gamma, gap, most_searched, monkeypatch):
    svc = SVC(C=1, gamma=gamma).fit(*two_clouds(400, 36, gap, seed=0))
    test, _ = two_clouds(3000, 36, gap, seed=1)
    searched = []
    decisions = Machine.decisions
    monkeypatch.setattr(Machine, "decisions", lambda svm, rows: searched.append(len(rows)) or decisions(svm, rows))
    votes = ScreenedMachine(Machine.of(svc)).is_second_class(np.ascontiguousarray(test.T))
    np.testing.assert_array_equal(votes, svc.predict(test))
    assert sum(searched) <= most_searched
