"""Calibration and spatial folds, on scores whose true probability is known."""

import numpy as np
import pytest
from scipy.special import expit

from xcd.classify.calibration import Scored, calibrate
from xcd.classify.folds import block_folds, matching_side

SHARE = 0.05


def population(size=100_000):
    """Classes that are Gaussian in the log-odds of the vote, and label-free evidence that maps thrice too much."""
    rng = np.random.default_rng(0)
    changed = rng.random(size) < SHARE
    log_odds = rng.normal(np.where(changed, 1.2, -1.2), 0.8)
    evidence = expit(rng.normal(np.where(changed, 0, -1.1), 1))
    true_probability = expit(2.4 / 0.8**2 * log_odds + np.log(SHARE / (1 - SHARE)))
    return Scored(expit(log_odds), evidence, np.ones(size)), changed, true_probability


SCENE, CHANGED, TRUE_PROBABILITY = population()


def calibrated(as_changed, as_unchanged):
    calibration = calibrate(SCENE.take(as_changed), SCENE.take(as_unchanged), SCENE)
    return calibration, calibration.probability(SCENE.votes, SCENE.evidence)


@pytest.mark.parametrize(("changed_count", "unchanged_count"), [(600, 600), (1000, 100), (100, 1000)])
def test_probabilities_are_the_scenes_whatever_the_labels_shares(changed_count, unchanged_count):
    _, probability = calibrated(np.flatnonzero(CHANGED)[:changed_count], np.flatnonzero(~CHANGED)[:unchanged_count])
    assert np.mean(probability > 0.5) == pytest.approx(np.mean(TRUE_PROBABILITY > 0.5), rel=0.25)
    gaps = np.bincount((probability * 10).astype(int), probability - CHANGED)
    assert np.abs(gaps).sum() / len(CHANGED) < 0.015


def test_labels_picked_where_the_map_is_in_doubt_are_not_taken_for_a_sample_of_each_class():
    doubtful = np.flatnonzero((TRUE_PROBABILITY > 0.1) & (TRUE_PROBABILITY < 0.9))[:300]
    _, probability = calibrated(doubtful[CHANGED[doubtful]], doubtful[~CHANGED[doubtful]])
    assert np.mean(probability > 0.5) == pytest.approx(np.mean(TRUE_PROBABILITY > 0.5), rel=0.15)


@pytest.mark.parametrize("wrong", [0, 75])
def test_wrong_labels_are_counted(wrong):
    changed = np.flatnonzero(CHANGED)[:500]
    unchanged = np.flatnonzero(~CHANGED)[:500]
    calibration, _ = calibrated(np.r_[unchanged[:wrong], changed[wrong:]], np.r_[changed[:wrong], unchanged[wrong:]])
    assert calibration.wrong_share == pytest.approx(wrong / 500, abs=0.04)


def test_polygons_are_held_out_in_blocks_and_random_points_one_by_one():
    rng = np.random.default_rng(0)
    scene = rng.integers(0, 1000, (2000, 2))
    points = rng.integers(0, 1000, (400, 2))
    polygons = np.repeat(rng.integers(0, 980, (20, 2)), 20, axis=0) + rng.integers(0, 20, (400, 2))
    changed = np.arange(400) < 200
    assert matching_side(points, changed, scene, seed=0) == 1
    side = matching_side(polygons, changed, scene, seed=0)
    assert side >= 32
    folds = block_folds(polygons, changed, side, seed=0)
    assert len(np.unique(np.c_[polygons // side, folds], axis=0)) == len(np.unique(polygons // side, axis=0))
    assert set(folds[changed]) == set(range(5))
