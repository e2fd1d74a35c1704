"""Random chains of steps, slices and arithmetic give the same lazily as in NumPy."""

import dask
import numpy as np
import pytest
import xarray as xr

from tests.helpers import image, noisy, ragged

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

CHAINS = 30
LINKS = 6


def edited_in_place(pair, rng):
    pair = pair.copy()
    pair[{"y": slice(2, 6), "x": slice(1, 9)}] = rng.uniform(50, 150)
    return pair


def cropped(pair, rng):
    top, left, bottom, right = rng.integers(0, 3, 4)
    return pair.isel(y=slice(top, pair.sizes["y"] - bottom), x=slice(left, pair.sizes["x"] - right))


def rechunked(pair, rng):
    seed = rng.integers(100)
    return ragged(pair, seed, parts=3) if dask.is_dask_collection(pair) else pair


def shifted_sum(values):
    return values + np.nan_to_num(np.roll(values, 2, axis=-1))


ON_IMAGES = {
    "nl_means": lambda pair, rng: pair.cd.nl_means(smoothing=rng.uniform(5, 20)),
    "glcm": lambda pair, rng: pair.cd.glcm(window=3, measures="contrast"),
    "morphology": lambda pair, rng: pair.cd.morphology(radius=1, operations="opening"),
    "profiles": lambda pair, rng: pair.cd.attribute_profiles(area=9).isel(band=[0, -1]),
    "min_max": lambda pair, rng: pair.cd.min_max(),
    "map_overlap": lambda pair, rng: pair.cd.map_overlap(shifted_sum, halo=2),
    "crop": cropped,
    "flip": lambda pair, rng: pair.isel({rng.choice(["x", "y"]): slice(None, None, -1)}),
    "swap dates": lambda pair, rng: pair.isel(time=[1, 0]),
    "reverse bands": lambda pair, rng: pair.isel(band=slice(None, None, -1)),
    "transpose": lambda pair, rng: pair.transpose(*rng.permutation(pair.dims).tolist()),
    "scale": lambda pair, rng: pair * np.float32(rng.uniform(0.5, 2)) + 3,
    "hide": lambda pair, rng: pair.where(pair.x != rng.choice(pair.x.values)),
    "edit": edited_in_place,
    "rechunk": rechunked,
}
ON_MAPS = {
    "sieve": lambda result, rng: result.cd.sieve(rng.integers(2, 9)),
    "crop": cropped,
    "flip": lambda result, rng: result.isel(x=slice(None, None, -1)),
    "transpose": lambda result, rng: result.transpose("x", "y"),
    "rechunk": rechunked,
}


def run_chain(pair, seed):
    """Every link's answer, by its name. The seed alone decides the links and their arguments."""
    rng = np.random.default_rng(seed)
    links = []
    for name in rng.choice(list(ON_IMAGES), LINKS):
        pair = ON_IMAGES[name](pair, rng)
        links.append((name, pair))
    result = pair.cd.difference().cd.magnitude().cd.threshold("otsu")
    for name in rng.choice(list(ON_MAPS), 2):
        result = ON_MAPS[name](result, rng)
        links.append((name, result))
    return links


@pytest.mark.parametrize("seed", range(CHAINS))
def test_a_lazy_chain_equals_the_numpy_one(seed, tile):
    tile(32)
    pair = image(noisy((2, 2, 41, 47), seed, holes=True))
    expected = run_chain(pair, seed)
    lazy = run_chain(ragged(pair, seed, parts=3), seed)
    print(*(name for name, _ in lazy), sep=", ")
    for position in (seed % LINKS, -1):  # an early link too, which no later one may have changed
        assert dask.is_dask_collection(lazy[position][1])
        xr.testing.assert_equal(lazy[position][1].compute(), expected[position][1])
    assert lazy[-1][1].cd.area().equals(expected[-1][1].cd.area())
