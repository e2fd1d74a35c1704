"""A classifier is handed the same profiles that the step paints, which other tests hold to Higra."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import ndimage

from xcd.engine.field import ArraySource
from xcd.engine.run import compute_fields
from xcd.features import profile_pixels
from xcd.features.profiles import RULES, apply_filters, profile_of


@dataclass(frozen=True)
class EveryFeature:
    layers: int

    def __call__(self, planes, count):
        return planes[:, :count]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("levels", "side"), [(256, 16), (256, 512), (2**16, 16)])
def test_the_features_are_the_differences_and_both_dates(tile, monkeypatch, rule, levels, side):
    tile(side)
    monkeypatch.setattr(profile_pixels, "RUN", 100)
    rng = np.random.default_rng(0)
    image = ndimage.gaussian_filter(rng.normal(size=(2, 2, 45, 38)), (0, 0, 1.2, 1.2))
    image = np.floor((image - image.min()) / np.ptp(image) * (levels - 1)).astype(np.float32)
    image[..., 14:19, 3:30] = np.nan
    thresholds = {"area": [5, 60], "diagonal": [9], "inertia": [0.17, 0.25], "std": [levels / 100, levels / 30]}
    filters = profile_of(0, thresholds) + profile_of(1, {"area": [30]})
    filters = [filters[index] for index in rng.permutation(len(filters))]

    source = ArraySource(image)
    classified = profile_pixels.classify_profiles(source, levels, filters, rule, EveryFeature(3 * len(filters)))
    features, (before, after) = compute_fields([classified, apply_filters(source, filters, rule)])
    np.testing.assert_array_equal(features, np.concatenate([after - before, before, after]))
