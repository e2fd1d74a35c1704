"""The features of method "supervised"."""

import numpy as np
import pytest
from scipy import ndimage

from tests.helpers import noisy
from xcd.engine.field import ArraySource
from xcd.features import context
from xcd.kernels.pyramid import LEVELS, REACH, fill_pyramids
from xcd.stats.windows import read_whole


def spline_levels(plane):
    for level in range(LEVELS):
        taps = np.zeros(4 * 2**level + 1)
        taps[:: 2**level] = np.array([1, 4, 6, 4, 1]) / 16
        plane = ndimage.correlate1d(ndimage.correlate1d(plane, taps, 0), taps, 1)
        yield plane[REACH:-REACH, REACH:-REACH].ravel()


@pytest.mark.parametrize("holes", [False, True])
def test_the_pyramid_is_scipys_weighted_mean_of_the_valid_pixels(holes):
    planes = noisy((2, 2 * REACH + 9, 2 * REACH + 13), holes=holes)
    valid = ~np.isnan(planes[0])
    planes = np.nan_to_num(planes)
    levels = np.empty((2 * LEVELS, 9 * 13), np.float32)
    fill_pyramids(planes, valid, levels)
    weights = list(spline_levels(valid.astype(float)))
    expected = [np.divide(list(spline_levels(plane.astype(float))), weights) for plane in planes]
    np.testing.assert_allclose(levels, np.concatenate(expected), rtol=1e-5)


def test_training_sees_exactly_the_features_that_mapping_does(monkeypatch):
    monkeypatch.setattr(context, "TILE", 16)
    image = noisy((2, 3, 70, 90), holes=True)
    valid = ~np.isnan(image[0, 0])
    scaling = context.Scaling.of(image[..., valid], each_date=True)
    components = context.principal_components(image[..., valid], scaling)
    planes = context.base_planes(ArraySource(image), ArraySource(image[0, 0] / 200), scaling, components)

    whole = np.pad(read_whole(planes), ((0, 0), (REACH, REACH), (REACH, REACH)), constant_values=np.nan)
    pixels = np.random.default_rng(0).choice(np.flatnonzero(valid), 40)
    table = context.features_at(planes, *np.divmod(pixels, 90))
    np.testing.assert_array_equal(table, context.tile_features(whole)[:, pixels].T)

    named = dict(zip(context.feature_names(3), table.T, strict=True))
    assert list(named)[context.NEARBY_EVIDENCE] == "label-free evidence at 9 px"
    assert abs(named["label-free evidence at 18 px"].mean() - 0.5) < 0.05
    difference = named["roughness after at 5 px"] - named["roughness before at 5 px"]
    np.testing.assert_array_equal(named["roughness difference at 5 px"], difference)
    np.testing.assert_array_equal(named["label-free evidence"], image[0, 0].ravel()[pixels] / 200)
