"""The populations of known mixtures."""

import numpy as np
import pytest

from xcd.kernels.populations import populations


def test_two_gaussians_are_described_apart():
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(-10, 2, 80_000), rng.normal(0, 0.6, 20_000)]
    large, small = (population for population in populations(values, 0.15) if population.share > 0.01)
    assert (large.centre, large.spread, large.share) == pytest.approx((-10, 2, 0.8), abs=0.06)
    assert (small.centre, small.spread, small.share) == pytest.approx((0, 0.6, 0.2), abs=0.06)
    assert small.holds(values).mean() == pytest.approx(small.share)


def test_a_shallow_valley_parts_nothing():
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(0, 1, 50_000), rng.normal(2.8, 1, 50_000)]
    assert max(population.share for population in populations(values, 0.15)) > 0.99


def test_one_value():
    (population,) = populations(np.full(5, 3.0), 0.2)
    assert (population.centre, population.share) == pytest.approx((3, 1), abs=0.05)
