"""Normalisation, IR-MAD and coregistration, on known distortions."""

import numpy as np
import pytest
from scipy import linalg, ndimage

import xcd
from tests.helpers import image, noisy, read
from xcd.io.date import Calibration
from xcd.opening.image import as_pair
from xcd.prepare.radiometry import normalize
from xcd.products.calibration import SURFACE, with_calibrations


@pytest.fixture(scope="module")
def relit():
    """A pair with a gain and an offset in each band, and a fifth of it changed."""
    rng = np.random.default_rng(0)
    ground = noisy((3, 100, 100))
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
    pair, _ = relit
    before, after = pair.cd.normalize("mean_std").values.reshape(2, 3, -1).astype(float)
    np.testing.assert_allclose(before.mean(axis=1), after.mean(axis=1), rtol=1e-5)
    np.testing.assert_allclose(before.std(axis=1), after.std(axis=1), rtol=1e-5)
    before, after = pair.cd.normalize("histogram").values.reshape(2, 3, -1)
    shares = [0.01, 0.3, 0.9]
    np.testing.assert_allclose(np.quantile(before, shares, axis=1), np.quantile(after, shares, axis=1), atol=0.3)


@pytest.mark.parametrize(("reference", "offset"), [("before", 0.0), ("after", -0.1)])
def test_both_dates_take_the_calibration_of_the_reference(relit, reference, offset):
    pair, _ = relit
    dates = [[Calibration(1e-4, date_offset, SURFACE)] * 3 for date_offset in (0.0, -0.1)]
    matched = normalize(with_calibrations(as_pair(pair), dates), reference=reference)
    assert (matched.coords["calibration_offset"] == offset).all()


def test_mad_solves_the_canonical_correlations(relit):
    pair, _ = relit
    variates = pair.cd.mad(iterations=1)
    covariance = np.cov(pair.values.reshape(6, -1))
    first = covariance[:3, :3]
    cross = covariance[:3, 3:]
    second = covariance[3:, 3:]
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
    plane = noisy((500, 500))
    matrix = np.array([[1.004, 0.006], [-0.006, 0.997]])
    pair = image(np.stack([plane, ndimage.affine_transform(plane, matrix, (-2, 1), mode="reflect")])[:, None])
    registered = pair.cd.coregister("affine")
    assert abs(registered.cd.difference()).mean() < 0.25 * abs(pair.cd.difference()).mean()


def test_detect_warns_of_a_shift_and_unrelated_images_are_refused():
    plane = noisy((300, 300))
    with pytest.warns(xcd.InputWarning) as caught:
        image(np.stack([plane, np.roll(plane, 2, axis=1)])[:, None]).cd.detect("cva")
    assert any("2.0 pixels apart" in str(warning.message) for warning in caught)
    with pytest.raises(xcd.InputError, match="windows match"):
        image(noisy((2, 1, 300, 300))).cd.coregister()
