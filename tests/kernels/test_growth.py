"""Growth from seeds, against SciPy's dilation."""

import numpy as np
import pytest
from scipy import ndimage

from xcd.kernels.growth import grown


@pytest.mark.parametrize("reach", [0, 1, 4, 15])
def test_growth_is_a_dilation_within_the_candidates(reach):
    draws = np.random.default_rng(reach).random((2, 70, 83))
    candidates = draws[0] < 0.5
    seeds = draws[1] < 0.01
    expected = seeds & candidates
    if reach:
        expected = ndimage.binary_dilation(expected, np.ones((3, 3)), reach, mask=candidates)
    inside = np.s_[reach : 70 - reach, reach : 83 - reach]
    np.testing.assert_array_equal(grown(candidates, seeds, reach), expected[inside])
    np.testing.assert_array_equal(grown(candidates.T, seeds.T, reach), expected[inside].T)
