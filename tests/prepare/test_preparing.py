"""Normalisation, IR-MAD and coregistration, on known distortions."""

import numpy as np
import pytest
from scipy import linalg, ndimage

import xcd
from tests.helpers import image, noisy, read


@pytest.fixture(scope="module")
def relit():
    """A pair with a gain and an offset in each band, and a fifth of it changed."""
    rng, ground = np.random.default_rng(0), noisy((3, 100, 100))
    before, same = ground + rng.normal(0, 1, (2, *ground.shape))
    after = same * np.c_[[1.3, 0.7, 2.0]][..., None] + np.c_[[20, -5, 3]][..., None]
    after[:, :20] = noisy((3, 20, 100), 1) * 2.5
    return image(np.stack([before, after])), same


def test_invariant_pixels_ignore_the_change(relit):
    pair, same = relit
    fixed = pair.cd.normalize()
    np.testing.assert_allclose(fixed.attrs["gain"], 1 / np.array([1.3, 0.7, 2.0]), rtol=0.01)
    np.testing.assert_allclose(fixed[1, :, 20:], same[:, 20:], atol=1)
    np.testing.assert_array_equal(pair.cd.normalize(reference="after")[1], np.float32(pair[1]))


def test_mean_std_and_histogram(relit):
    moments = relit[0].cd.normalize("mean_std").values.reshape(2, 3, -1).astype(float)
    np.testing.assert_allclose(*([own.mean(axis=1), own.std(axis=1)] for own in moments), rtol=1e-5)
    matched = relit[0].cd.normalize("histogram").values.reshape(2, 3, -1)
    np.testing.assert_allclose(*(np.quantile(own, [0.01, 0.3, 0.9], axis=1) for own in matched), atol=0.3)


def test_mad_solves_the_canonical_correlations(relit):
    covariance, variates = np.cov(relit[0].values.reshape(6, -1)), relit[0].cd.mad(iterations=1)
    first, cross, second = covariance[:3, :3], covariance[:3, 3:], covariance[3:, 3:]
    expected = np.sqrt(linalg.eigvalsh(cross @ np.linalg.solve(second, cross.T), first))
    np.testing.assert_allclose(variates.attrs["correlations"], expected, atol=1e-5)
    np.testing.assert_allclose(np.cov(variates.values.reshape(3, -1)), np.eye(3), atol=1e-3)


def check_shift(plane, shift):
    moved = ndimage.shift(plane, shift, order=5, mode="reflect") * 0.8 + 9
    moved[:90, :90] = plane[::-1][:90, :90]
    pair = image(np.stack([plane, moved])[:, None])
    fixed = pair.cd.coregister()
    np.testing.assert_allclose(fixed.attrs["shift"], shift, atol=0.1)
    np.testing.assert_allclose(fixed.cd.coregister().attrs["shift"], 0, atol=0.1)


@pytest.mark.parametrize("shift", [(0.3, -0.45), (-2.6, 1.5), (11.25, -17.8)])
def test_known_shifts(shift):
    check_shift(noisy((300, 330)), shift)


def test_a_known_shift_in_a_real_image(data):
    check_shift(np.float32(read(data / "optical/taizhou/before.img")), (1.37, -3.62))


def test_an_affine():
    plane, matrix = noisy((500, 500)), np.array([[1.004, 0.006], [-0.006, 0.997]])
    pair = image(np.stack([plane, ndimage.affine_transform(plane, matrix, (-2, 1), mode="reflect")])[:, None])
    left = [float(abs(own.cd.difference()).mean()) for own in (pair, pair.cd.coregister("affine"))]
    assert left[1] < 0.25 * left[0]


def test_detect_warns_of_a_shift_and_unrelated_images_are_refused():
    plane = noisy((300, 300))
    with pytest.warns(xcd.InputWarning) as caught:
        image(np.stack([plane, np.roll(plane, 2, axis=1)])[:, None]).cd.detect("cva")
    assert any("2.0 pixels apart" in str(own.message) for own in caught)
    with pytest.raises(xcd.InputError, match="windows match"):
        image(noisy((2, 1, 300, 300))).cd.coregister()
