"""The parts of Ma's method, against literal versions."""

import numpy as np
import pytest

from benchmarks.patchwise import patch_by_patch
from tests.helpers import noisy
from xcd.classify.agreement import locally_consistent
from xcd.engine.field import ArraySource
from xcd.kernels.refine import refine
from xcd.methods import gcforest
from xcd.opening.image import as_cube
from xcd.raster.warp import rechunked
from xcd.stats.sample import sample_classes
from xcd.stats.windows import read_whole


@pytest.mark.parametrize("sizes", [(3, 4), (5, 6)])
def test_scanning_once_equals_scikit_learn_patch_by_patch(sizes, sar):
    pair = as_cube(sar[0].isel(y=slice(90), x=slice(90)))
    state, scanners, cascade = gcforest.fit_with_forests(pair, gcforest.Options(patch_sizes=sizes, samples=1500))
    steps = state.scale.apply(pair).field
    expected = patch_by_patch(read_whole(steps), state.forest.grains, scanners, cascade)
    np.testing.assert_allclose(read_whole(state.forest.probability(steps)), expected, atol=1e-6)
    assert 0 < expected.mean() < 1


def test_agreement():
    rough = (noisy((20, 20)) > 100).astype(np.uint8)
    agreed = read_whole(locally_consistent(ArraySource(rough)))
    for i, j in np.ndindex(rough.shape):
        alike = np.mean(rough[max(i - 3, 0) : i + 4, max(j - 3, 0) : j + 4] == rough[i, j])
        assert agreed[i, j] == (rough[i, j] if alike > 0.5 else 255)


def test_refinement():
    chance, difference = noisy((2, 12, 12)) / np.float32(200)
    down, right = np.gradient(difference.astype(float))
    amplitude = np.hypot(down, right)
    direction = np.floor(np.arctan2(down, right) / (np.pi / 4))
    for (i, j), refined in np.ndenumerate(refine(chance, difference)):
        block = np.s_[i + 1 : i + 4, j + 1 : j + 4]
        expected = 0
        for sector in np.unique(direction[block]):
            inside = direction[block] == sector
            expected += chance[block][inside].mean() * amplitude[block][inside].sum() / amplitude[block].sum()
        assert refined == pytest.approx(expected, abs=1e-6)


def test_samples_are_even_and_do_not_depend_on_chunks():
    classes = np.zeros((300, 300), np.uint8)
    classes[:, 280:] = 1
    classes[0, :7] = 2
    whole = sample_classes(ArraySource(classes), 2000, 5)
    parts = sample_classes(rechunked(ArraySource(classes), ((1, 99, 200), (150, 149, 1))), 2000, 5)
    np.testing.assert_array_equal([whole.rows, whole.cols], [parts.rows, parts.cols])
    assert np.bincount(whole.classes).tolist() == [2000, 2000, 7]
    assert np.ptp(np.bincount(whole.rows // 75)) < 150
    assert not np.array_equal(whole.rows, sample_classes(ArraySource(classes), 2000, 6).rows)


def test_training_patches_repeat_the_edge_as_prediction_does():
    values = noisy((1, 1, 6, 7))
    sample = sample_classes(ArraySource(np.zeros((6, 7), np.uint8)), 42, 0, ArraySource(values), 2)
    padded = np.pad(values[0, 0], 2, "edge")
    np.testing.assert_array_equal(
        sample.values[:, 0, 0], [padded[i : i + 5, j : j + 5] for i, j in zip(sample.rows, sample.cols)]
    )
