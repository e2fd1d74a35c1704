"""MAD variates have unit variance where nothing changed, so that their squared length is chi-square."""

import numpy as np
import pytest
from scipy import stats

from tests.helpers import image, noisy


@pytest.mark.parametrize("changed_rows", [0, 30])
@pytest.mark.parametrize(("bands", "iterations"), [(1, 30), (2, 30), (4, 2), (4, 30), (6, 30)])
def test_unchanged_pixels_are_chi_square(bands, iterations, changed_rows):
    rng = np.random.default_rng(0)
    ground = noisy((bands, 150, 150))
    before = ground + rng.normal(0, 2, ground.shape)
    after = 1.3 * ground + 20 + rng.normal(0, 2, ground.shape)
    after[:, :changed_rows] += rng.normal(0, 60, after[:, :changed_rows].shape)
    variates = image(np.float32([before, after])).cd.mad(iterations=iterations).values
    unchanged = variates[:, changed_rows:].reshape(bands, -1)
    np.testing.assert_allclose(unchanged.var(axis=1), 1, atol=0.08)
    np.testing.assert_allclose(unchanged.mean(axis=1), 0, atol=0.05)
    false_alarms = np.mean(np.square(unchanged).sum(axis=0) > stats.chi2.ppf(0.95, bands))
    assert false_alarms == pytest.approx(0.05, abs=0.015)
