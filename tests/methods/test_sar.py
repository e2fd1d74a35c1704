"""The default for SAR where the change is large, or weak, or hard to tell from a gain."""

import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

import xcd
from tests.methods.flooding import radar, speckled, terrain


def kappa(result, truth):
    return cohen_kappa_score(result.change.values.ravel()[::3], truth.ravel()[::3])


def with_gain(pair, before_db, after_db):
    return pair + np.reshape(np.float32([before_db, after_db]), (2, 1, 1, 1))


def as_counts(pair):
    return (3000 * 10 ** (pair / 20)).round()


@pytest.mark.parametrize("share", [0.002, 0.45, 0.6, 0.8])
def test_a_calibrated_flood_of_any_size(share):
    ground = terrain(share, side=384 if share < 0.01 else 192)
    result = radar(ground).cd.detect()
    assert result.attrs["method"] == "sar"
    assert kappa(result, ground.flood) > 0.9
    assert (result.direction.values[ground.flood] == -1).mean() > 0.9


def test_a_large_flood_that_recedes():
    ground = terrain(0.75, side=192)
    assert kappa(radar(ground).isel(time=[1, 0]).cd.detect(), ground.flood) > 0.9


def test_ground_that_is_flooded_and_ground_that_is_built_on():
    pair, truth = xcd.simulate_pair(320, change=0.8, seed=2)
    assert pair.cd.detect().cd.score(truth).kappa > 0.85


def test_without_calibration_the_ground_that_kept_its_pattern_is_unchanged():
    ground = terrain(0.7, side=192)
    assert kappa(as_counts(radar(ground)).cd.detect(), ground.flood) > 0.9
    with pytest.warns(xcd.InputWarning, match="cannot be told from a change"):
        assert kappa(as_counts(with_gain(radar(ground), 0, -5)).cd.detect(), ground.flood) > 0.9


def test_a_gain_that_puts_the_flood_at_zero_does_not_invert_the_map():
    ground = terrain(0.15, side=192)
    with pytest.warns(xcd.InputWarning) as caught:
        result = with_gain(radar(ground), -7, 3).cd.detect()
    assert kappa(result, ground.flood) > 0.9
    assert any("look calibrated" in str(warning.message) for warning in caught)


def test_only_calibration_tells_a_large_even_change_from_a_gain():
    ground = terrain(0.7, side=192)
    land = np.random.default_rng(0).uniform(-12, -6, 100)[ground.fields]
    pair = speckled(np.stack([land, land - 8 * ground.flood]))
    assert kappa(pair.cd.detect(), ground.flood) > 0.9
    with pytest.warns(xcd.InputWarning, match="this map is inverted"):
        as_counts(pair).cd.detect()


@pytest.mark.parametrize(("looks", "change_db", "share"), [(4.4, 3, 0.2), (30, 2, 0.2), (30, 2.5, 0.01)])
def test_weak_change_in_a_multilooked_product(looks, change_db, share):
    ground = terrain(share)
    land = np.random.default_rng(0).uniform(-12, -6, 100)[ground.fields]
    assert kappa(speckled(np.stack([land, land - change_db * ground.flood]), looks).cd.detect(), ground.flood) > 0.8
    assert speckled(np.stack([land, land]), looks).cd.detect().change.mean() < 0.001


def test_the_bolivian_clearing_without_units(data):
    folder = data / "events/clearing_bolivia_s1"
    result = xcd.open_pair(folder / "before.tif", folder / "after.tif").cd.detect()
    assert result.attrs["method"] == "sar"
    assert result.cd.score(folder / "reference.tif").kappa > 0.85


def test_the_north_east_of_the_californian_pair_darkens(data):
    folder = data / "files/sentinel1_rtc"
    direction = xcd.open_pair(folder / "*20231227T*", folder / "*20250102T*").cd.detect().direction.values
    assert (direction[:25, 50:] == -1).mean() > 0.8
    assert not direction[60:, :50].any()


def test_uneven_ground_that_could_hide_a_change_is_reported():
    fields = terrain(0).fields
    before, weather = np.random.default_rng(0).normal(0, 1.2, (2, 100))[:, fields]
    with pytest.warns(xcd.InputWarning, match="moderate change may hide"):
        assert not speckled(np.stack([before, before + weather]) - 10).cd.detect().change.any()
