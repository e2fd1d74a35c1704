"""Segmentation against a slow, literal version of it, and what is measured on segments."""

import numpy as np
import pytest
from skimage import measure
from skimage.feature import graycomatrix

import xcd
from tests.features.test_features import properties
from tests.helpers import change_map, image, noisy, ragged


def outline_of(mask):
    padded = np.pad(mask, 1)
    return np.count_nonzero(np.diff(padded, axis=0)) + np.count_nonzero(np.diff(padded, axis=1))


def heterogeneity(values, mask, weights, shape, compactness):
    """Baatz and Schäpe's measure of one region, from its pixels."""
    area = mask.sum()
    rows, cols = np.nonzero(mask)
    box_outline = 2 * (np.ptp(rows) + np.ptp(cols) + 2)
    colour = area * np.dot(weights, values[:, mask].astype(float).std(axis=1))
    compact = outline_of(mask) * np.sqrt(area)
    smooth = area * outline_of(mask) / box_outline
    return (1 - shape) * colour + shape * (compactness * compact + (1 - compactness) * smooth)


def neighbours(ids):
    """The pairs of segments that touch."""
    pairs = np.r_[np.c_[ids[1:].ravel(), ids[:-1].ravel()], np.c_[ids[:, 1:].ravel(), ids[:, :-1].ravel()]]
    return np.unique(np.sort(pairs[(pairs[:, 0] != pairs[:, 1]) & (pairs > 0).all(axis=1)]), axis=0).tolist()


def costs(values, ids, *criterion):
    """The heterogeneity that each merge would add."""
    alone = {a: heterogeneity(values, ids == a, *criterion) for a in np.unique(ids)}
    return {
        (a, b): heterogeneity(values, (ids == a) | (ids == b), *criterion) - alone[a] - alone[b]
        for a, b in neighbours(ids)
    }


def literal(values, scales, *criterion):
    """The segments at each scale, with every cost computed anew in every round."""
    ids = np.arange(1, values[0].size + 1).reshape(values[0].shape) * ~np.isnan(values[0])
    for scale in scales:
        while True:
            cost = costs(values, ids, *criterion)
            best = {}
            for edge in sorted(cost, key=cost.get, reverse=True):
                best[edge[0]] = best[edge[1]] = edge
            mutual = [(a, b) for a, b in cost if best[a] == best[b] == (a, b) and cost[a, b] < scale**2]
            if not mutual:
                break
            for a, b in mutual:
                ids[ids == b] = a
        yield ids.copy()


@pytest.mark.parametrize(
    ("shape", "compactness", "weights"), [(0, 0.5, [1, 1]), (0.2, 0.5, [1, 1]), (0.8, 0.1, [2, 0.5])]
)
def test_one_tile_equals_the_literal_algorithm(shape, compactness, weights):
    values = noisy((2, 18, 24), holes=True)
    found = ragged(image(values)).cd.segment([7, 16], shape=shape, compactness=compactness, weights=weights)
    np.testing.assert_array_equal(found.segments, list(literal(values, [7, 16], weights, shape, compactness)))


@pytest.mark.parametrize("seed", range(4))
def test_many_tiles_leave_connected_nested_finished_segments(seed, tile):
    tile(16)
    values = noisy((2, 70, 81), seed, holes=True, levels=(None, 100)[seed % 2])
    fine, coarse = image(values).cd.segment([12, 30]).segments.values
    for ids, scale in ((fine, 12), (coarse, 30)):
        assert measure.label(ids, connectivity=1).max() == len(np.unique(ids)) - 1 > 5
        assert min(costs(values, ids, [1, 1], 0.2, 0.5).values()) >= scale**2
    assert len(np.unique(np.c_[fine.ravel(), coarse.ravel()], axis=0)) == len(np.unique(fine))


def test_boundaries_do_not_prefer_tile_edges(tile):
    values = noisy((3, 640, 640))
    whole = image(values).cd.segment(25).segments.values
    tile(32)
    ids = image(values).cd.segment(25).segments.values
    rate = (ids[1:] != ids[:-1]).mean(axis=1) + (ids[:, 1:] != ids[:, :-1]).mean(axis=0)
    assert 0.9 < rate[31::32].mean() / np.delete(rate, np.s_[31::32]).mean() < 1.1
    assert np.mean((ids[1:] != ids[:-1]) == (whole[1:] != whole[:-1])) > 0.9


def test_the_chosen_scale_finds_the_fields(optical):
    pair, truth = optical
    segmented = pair.cd.segment()
    scores = pair.cd.scale_scores()
    assert segmented.segments.attrs["scale"] == scores["score"].idxmin()
    assert scores["variance"].is_monotonic_increasing
    assert len(np.unique(segmented.segments)) < 300
    assert segmented.cd.fuse(truth).cd.score(truth).kappa > 0.98
    assert 0.5 < len(np.unique((pair / 1e4).cd.segment().segments)) / len(np.unique(segmented.segments)) < 2


def test_object_features_across_tiles(tile):
    tile(8)
    values = noisy((4, 40, 44), holes=True)
    segmented = ragged(image(values)).cd.segment(35)
    table = segmented.cd.object_table(levels=8, value_range=(0, 200))
    ids = segmented.segments.values
    painted = segmented.cd.object_features(levels=8, value_range=(0, 200)).image.values
    assert (len(painted), table.index.tolist()) == (18, np.unique(ids)[1:].tolist())
    for region in measure.regionprops(ids):
        n = region.area
        if n == 1:
            continue
        mask = ids == region.label
        means = values[:, mask].mean(axis=1)
        length, width = np.sqrt(12 * np.array(region.inertia_tensor_eigvals) + 1)
        outline = outline_of(mask)
        grey = np.where(mask, values.mean(axis=0) // 25, 8).astype(np.uint8)
        matrix = graycomatrix(grey, [1], np.radians([0, 45, 90, 135]), 9, True)[:-1, :-1].sum(axis=3, keepdims=True)
        density = np.sqrt(n) / (1 + np.sqrt(region.coords.var(axis=0).sum()))
        form = [length / width, length * width / n, density, outline / 4 / np.sqrt(n)]
        expected = [*means, means.mean(), np.ptp(means) / means.mean(), *form, *properties(matrix)]
        np.testing.assert_allclose(table.loc[region.label], [*expected, n], rtol=1e-4, atol=1e-5)
        assert (np.float32(table.loc[region.label])[:18] == painted[:, mask].T).all()


def test_dempsters_rule():
    segments = image(np.repeat([[1], [2], [3]], 10, axis=1).astype(np.uint32)).rename("segments")
    shares = [[9, 6, 10], [8, 5, 0], [3, 4, 10]]
    fused = segments.cd.fuse([change_map(np.arange(10) < np.array(tenths)[:, None]) for tenths in shares])
    np.testing.assert_allclose(fused.probability[:, 0], [0.216 / (0.216 + 0.014), 0.5, 0.5], atol=1e-3)
    assert fused.certain[:, 0].values.tolist() == [1, 0, 0]
    assert fused.change[[0, 2], 0].values.tolist() == [1, 1]  # in total conflict, the majority


def test_one_scale_must_be_chosen():
    with pytest.raises(xcd.InputError, match=r"isel\(scale=0\)"):
        image(noisy((9, 9))).cd.segment([3, 9]).cd.object_features()


def test_a_sieved_result_has_one_chunking(sar):
    pair = ragged(sar[0])
    for result in (pair.cd.detect("log-ratio", min_area=9), pair.cd.detect("log-ratio").cd.sieve(9)):
        assert result.change.chunks == result.magnitude.chunks
