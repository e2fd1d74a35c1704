"""Spectral indices, and reflectance from values of an unknown product."""

import numpy as np
import pytest

import xcd
from tests.helpers import image, nothing_computed, ragged
from xcd.features.indices import INDICES
from xcd.features.reflectance import ReflectanceScale, rescaled

LEAF = {"blue": 0.03, "green": 0.07, "red": 0.05, "rededge": 0.15, "nir": 0.45, "swir16": 0.2, "swir22": 0.1}
OF_LEAF = {
    "ndvi": 0.8,
    "evi": 0.6557,
    "savi": 0.6,
    "ndre": 0.5,
    "ndmi": 0.3846,
    "nbr": 0.6364,
    "nbr2": 0.3333,
    "ndwi": -0.7308,
    "mndwi": -0.4815,
    "ndsi": -0.4815,
    "ndbi": -0.3846,
    "bsi": -0.3151,
}


def flat(spectrum, gain=1):
    values = np.float32(list(spectrum.values()))[:, None, None] * np.full((2, 1, 6, 7), gain, np.float32)
    return image(values).assign_coords(band=list(spectrum))


@pytest.mark.parametrize("gain", [1, 10_000])
def test_each_index_of_a_leaf(gain):
    indices = ragged(flat(LEAF, gain)).cd.index(list(INDICES))
    for name, expected in OF_LEAF.items():
        np.testing.assert_allclose(indices.sel(band=name), expected, atol=1e-4)


def test_lazy_in_any_case_and_with_a_stand_in():
    pair = flat({"Red": 0.1, "nir08": 0.3}).chunk(3)
    with nothing_computed():
        ndvi = pair.cd.index("NDVI")
    assert ndvi.band.values.tolist() == ["ndvi"]
    np.testing.assert_allclose(ndvi.cd.index("ndvi"), 0.5, rtol=1e-6)


def test_dark_and_missing_pixels():
    values = np.float32([[[0.02, 0, np.nan, -0.01]], [[-0.019, 0, 0.1, 0.011]]])
    ndvi = image(np.repeat(values, 2, axis=1)).assign_coords(band=["nir", "red"]).cd.index("ndvi")
    np.testing.assert_array_equal(ndvi[0, 0], [1, np.nan, np.nan, -1])


def test_messages():
    with pytest.raises(xcd.InputError, match="nir and swir22.*red, nir.*band_names="):
        flat({"red": 0.1, "nir": 0.3}).cd.index("nbr")
    with pytest.raises(xcd.InputError, match="Did you mean 'ndvi'"):
        flat(LEAF).cd.index("ndvii")


@pytest.mark.parametrize(
    ("store_before", "store_after", "tolerance"),
    [
        (lambda r: r, None, 1e-6),
        (lambda r: r * 1e4, None, 1e-6),
        (lambda r: r * 1e4, lambda r: r * 1e4 + 1000, 1e-6),
        (lambda r: (r + 0.2) / 2.75e-5, None, 1e-6),
        (lambda r: (r * 0.8 + 0.1) / 2e-5, None, 0.03),
        (lambda r: r * 400 + 12, None, 0.03),
    ],
)
def test_reflectance_is_recovered_from_common_encodings(store_before, store_after, tolerance):
    reflectance = np.tile(np.random.default_rng(0).uniform(0.01, 0.36, (2, 5000)), (2, 1, 1))
    stored = np.stack([store_before(reflectance[0]), (store_after or store_before)(reflectance[1])])
    guess = ReflectanceScale.guess(stored, ["nir", "swir22"])
    np.testing.assert_allclose(rescaled(stored, guess.scale, guess.offset), reflectance, atol=tolerance)


def test_a_date_without_dark_ground_is_not_given_an_offset():
    stored = np.tile(np.random.default_rng(0).uniform(1200, 3600, (2, 5000)), (2, 1, 1))
    stored[1, :, :3000] = 100  # a flood
    assert not ReflectanceScale.guess(stored, ["nir", "swir22"]).offset.any()
