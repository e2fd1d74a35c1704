"""Texture and morphology, against scikit-image, SciPy and Higra."""

import higra as hg
import numpy as np
import pytest
from scipy import ndimage
from skimage import morphology
from skimage.feature import graycomatrix, graycoprops

import xcd
from tests.helpers import image, noisy, ragged, read, river
from xcd.kernels.glcm import MEASURES


def properties(matrix):
    return [graycoprops(matrix, "ASM" if name == "second_moment" else name)[0, 0] for name in MEASURES]


def check_glcm(grey, levels, window, degrees, distance):
    settings = {"window": window, "levels": levels, "directions": degrees, "distance": distance}
    textures = ragged(image(grey)).cd.glcm(**settings, value_range=(0, levels)).values
    coded = np.pad(np.nan_to_num(grey, nan=levels), window // 2, constant_values=levels).astype(np.uint16)
    for i, j in np.argwhere(~np.isnan(grey)):
        counts = graycomatrix(
            coded[i : i + window, j : j + window], [distance], [np.radians(degrees)], levels + 1, True
        )
        if counts[:-1, :-1].any():
            np.testing.assert_allclose(textures[:, i, j], properties(counts[:-1, :-1]), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("levels", "window", "degrees", "distance"),
    [(8, 3, 0, 1), (32, 7, 45, 1), (16, 5, 90, 2), (4, 9, 135, 3), (2, 5, 180, 1)],
)
def test_glcm(levels, window, degrees, distance):
    grey = np.minimum(noisy((17, 22), window, holes=True, levels=levels), levels - 1)
    check_glcm(grey, levels, window, degrees, distance)


def test_flat_and_lone_windows_have_correlation_one():
    lone = np.full((5, 5), np.nan)
    lone[2, 2] = 3
    for values in (np.full((5, 5), 3.0), lone):
        assert image(values).cd.glcm(levels=8, value_range=(0, 8))[:, 2, 2].values.tolist() == [3, 0, 1, 0, 0, 0, 1, 1]


def test_one_quantisation_for_both_dates():
    plane = noisy((1, 20, 20))
    means = image(np.stack([plane, plane + 300])).cd.glcm(measures="mean", directions=[0, 90], average=True)
    assert means[0].max() < 16 < means[1].min()


def test_gabor():
    plane = noisy((30, 34))
    y, x = np.mgrid[-4:5, -4:5]
    envelope = np.exp(-(x**2 + y**2) / (2 * 1.8**2))
    for response, angle in zip(image(plane).cd.gabor(window=9).values, np.radians([0, 45, 90, 135])):
        wave = np.exp(2j * np.pi / 4.5 * (x * np.cos(angle) + y * np.sin(angle)))
        kernel = envelope / envelope.sum() * (wave - np.average(wave, weights=envelope))
        expected = np.abs(ndimage.correlate(plane + 0j, kernel, mode="nearest"))
        np.testing.assert_allclose(response, expected, atol=1e-4)


def opened(plane, radius, connectivity):
    missing = np.isnan(plane)
    footprint = ndimage.generate_binary_structure(2, connectivity // 4)
    seed = morphology.erosion(np.where(missing, 1e9, plane), morphology.disk(radius), mode="ignore")
    result = morphology.reconstruction(
        np.where(missing, -1e9, seed), np.where(missing, -1e9, plane), footprint=footprint
    )
    return np.where(missing, np.nan, result)


def check_morphology(plane, radius, connectivity):
    layers = ragged(image(plane)).cd.morphology(radius=radius, connectivity=connectivity)
    opening = opened(plane, radius, connectivity)
    expected = [opening, -opened(-plane, radius, connectivity), -opened(-opening, radius, connectivity)]
    np.testing.assert_array_equal(layers, np.float32(expected))


@pytest.mark.parametrize("seed", range(8))
def test_reconstruction(seed, tile):
    tile((4, 8, 16, 512)[seed % 4])
    check_morphology(noisy((41, 53), seed, seed % 2, (None, 12, 200)[seed % 3]), 1 + seed % 4, (4, 8)[seed // 4])


def higra_thinning(plane, name, threshold, rule, connectivity):
    graph = (hg.get_4_adjacency_graph if connectivity == 4 else hg.get_8_adjacency_graph)(plane.shape)
    tree, level = hg.component_tree_max_tree(graph, plane.astype(float))
    places = np.indices(plane.shape).reshape(2, -1).T.copy()
    low, high = (hg.accumulate_sequential(tree, places, end) for end in (hg.Accumulators.min, hg.Accumulators.max))
    attribute = {
        "area": hg.attribute_area(tree),
        "diagonal": np.hypot(*(high - low + 1).T),
        "inertia": hg.attribute_moment_of_inertia(tree),
        "std": np.sqrt(np.maximum(hg.attribute_gaussian_region_weights_model(tree, plane.astype(float))[1], 0)),
    }[name]
    removed = attribute < threshold
    removed[tree.root()] = False
    if rule == "subtractive":
        level = level - hg.propagate_sequential_and_accumulate(
            tree, (level - level[tree.parents()]) * removed, hg.Accumulators.sum
        )
    return hg.reconstruct_leaf_data(tree, level, removed)


def check_profiles(plane, rule, connectivity, **thresholds):
    profiles = ragged(image(plane)).cd.attribute_profiles(rule=rule, connectivity=connectivity, **thresholds).compute()
    for name, threshold in thresholds.items():
        for operation, sign in (("thinning", 1), ("thickening", -1)):
            expected = sign * higra_thinning(sign * plane.astype(float), name, threshold, rule, connectivity)
            layer = profiles.sel(band=f"band1_{name}_{operation}_{threshold:.7g}")
            np.testing.assert_allclose(layer, expected, rtol=1e-4 if rule == "subtractive" else 0)
            assert (layer != plane).any()


@pytest.mark.parametrize("seed", range(12))
def test_attribute_profiles(seed, tile):
    tile((4, 8, 16, 512)[seed % 4])
    plane = noisy((43, 50), seed)
    plane = (plane, (plane / 8).astype(np.uint8), (plane * 250).astype(np.uint16))[seed % 3]
    rule = ("direct", "subtractive")[seed % 2]
    connectivity = (4, 8)[seed // 6]
    check_profiles(
        plane, rule, connectivity, area=40, diagonal=12.5, inertia=0.3137, std=round(0.3 * plane.std(), 2) + 0.001
    )
    check_profiles(plane, rule, connectivity, area=9, diagonal=30)  # these alone are pruned on the way up


def test_no_data_parts_components(tile):
    tile(4)
    plane = np.ones((9, 13), np.float32)
    plane[4, 1:12] = 5
    plane[4, 5] = np.nan
    thinned = image(plane).cd.attribute_profiles(area=5).sel(band="band1_area_thinning_5")
    np.testing.assert_array_equal(thinned[4], [1, 1, 1, 1, 1, np.nan, 5, 5, 5, 5, 5, 5, 1])


def test_a_river_through_every_tile(tile):
    tile(8)
    line = river(47)
    plane = np.float32(9 * line)
    length = int(line.sum())
    thinned = ragged(image(plane)).cd.attribute_profiles(area=[length, length + 1])[2:].values
    assert np.array_equal(thinned[0], plane)
    assert not thinned[1].any()
    assert np.unique(ragged(image(np.uint8(line))).cd.regions()).tolist() == [0, 49]
    plane[:5, :5] = 7  # the one place where the disc fits
    assert np.array_equal(ragged(image(plane)).cd.morphology(radius=2, operations="opening")[0], np.minimum(plane, 7))


@pytest.mark.parametrize("seed", range(6))
def test_labelling_and_sieving(seed, tile):
    tile((4, 16, 512)[seed % 3])
    connectivity = (4, 8)[seed % 2]
    density = {4: 0.58, 8: 0.42}[connectivity]  # about where regions begin to span the image
    changed = np.random.default_rng(seed).random((45, 38)) < density
    labels, _ = ndimage.label(changed, ndimage.generate_binary_structure(2, connectivity // 4))
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    classes = ragged(image(np.uint8(changed)))
    np.testing.assert_array_equal(classes.cd.regions(connectivity=connectivity), (first + 1)[labels] * changed)
    np.testing.assert_array_equal(classes.cd.sieve(7, connectivity=connectivity), (sizes >= 7)[labels] * changed)


def test_on_a_real_image(data, tile):
    tile(64)
    plane = read(data / "optical/taizhou/before.img")
    check_glcm(np.float32(plane[100:118, 100:120] // 8), 32, 7, 0, 1)
    check_morphology(np.float32(plane), 3, 8)
    check_profiles(plane, "subtractive", 4, area=500, diagonal=40.5, inertia=0.4137, std=4.003)


def test_stacking_scaling_and_selection():
    values = noisy((2, 40, 40))
    stack = image(values).assign_coords(band=["red", "nir"]).cd.features("spectral", glcm={"measures": "entropy"})
    assert stack.band.values.tolist() == ["red", "nir", "red_entropy_7", "nir_entropy_7"]
    scaled = stack.cd.min_max()
    np.testing.assert_allclose([scaled.min(["y", "x"]), scaled.max(["y", "x"])], [[0] * 4, [1] * 4], atol=1e-6)
    best = stack.cd.select_features(1, labels=image(np.uint8(values[1] > 100)))
    assert best.band.item() == "nir"
    assert best.importance.item() > 0.5


@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        ("glcm", {"window": 4}, "odd"),
        ("glcm", {"window": 10_001}, "255"),
        ("glcm", {"directions": np.pi / 4}, "radians"),
        ("glcm", {"measures": "entrpy"}, "Did you mean 'entropy'"),
        ("morphology", {"connectivity": 6}, "4 or 8"),
        ("attribute_profiles", {"area": np.arange(3000)}, "limits"),
        ("features", {"glcm": {"size": 3}}, "option of glcm"),
        ("difference", {}, "two dates"),
    ],
)
def test_bad_options(step, options, message):
    with pytest.raises(xcd.InputError, match=message):
        getattr(image(noisy((9, 9))).cd, step)(**options)
