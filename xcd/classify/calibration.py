"""Turn a classifier's votes into probabilities that hold for the scene, whatever share of the labels is change.

The score of a pixel is a blend of the votes and of label-free evidence, and its probability of change is a
logistic curve of that score. A curve implies a share of change: its mean over a random sample of the scene. If
labels were picked class by class, their odds are the scene's, shifted from that share to the labels' own (the
fixed point of Saerens et al. 2002, Neural Computation 14, 21-41).

With few labels the likeliest curve may map nothing, or everything. So all blends, curves and rates of wrong labels
on a grid are weighed by how well they explain the held-out labels, under a prior that favours the label-free map,
and the weighted mean is taken.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, logsumexp

from xcd.kernels.checks import check_array, require

BINS = 64
SCORES = (np.arange(BINS) + 0.5) / BINS

EVIDENCE_WEIGHTS = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8])
MIDPOINTS = np.linspace(0.05, 0.95, 46)
SLOPES = np.geomspace(1, 24, 10)
USUAL_SLOPE = 4
"""In log-odds of change for each log-odds of the score."""

WRONG_LABELS = {0.002: 0.7, 0.03: 0.1, 0.06: 0.05, 0.1: 0.05, 0.15: 0.05, 0.25: 0.05}
"""Shares of the labels that may be wrong, and how likely each is beforehand."""

EVIDENCE_WORTH = 20
"""The label-free evidence is expected to weigh as much as this many labels of each class."""

EVIDENCE_WEIGHT_ELSEWHERE = 0.35
"""On another scene it weighs at least this much, which is too little to overrule a forest that is sure."""

LEAST_SHARE = 0.002
"""The share of change that is expected even where the label-free map has none: the labels show some."""

SET_AGAINST_SCENE = 0.1
MOST_SET_AGAINST_SCENE = 100
"""Changed labels also tell where change lies among the scene's scores, if they are typical of it. They may not be,
so only this share of them counts in that way, with those for which there is no unchanged label, and at most so many."""

TOP_SHARE = 0.2
TOP_SHARE_IF_TARGETED = 0.55
"""Of unchanged labels picked at random, at most a fifth score among the scene's top fifth. Of targeted ones, most."""


class Scored(NamedTuple):
    """Some pixels' votes for change and their label-free evidence, both from 0 to 1, and how much each pixel counts."""

    votes: np.ndarray
    evidence: np.ndarray
    weights: np.ndarray

    def take(self, index: np.ndarray) -> "Scored":
        return Scored(self.votes[index], self.evidence[index], self.weights[index])

    def histogram(self, evidence_weight: float) -> np.ndarray:
        """Sum the pixels' weights in each bin of the score."""
        scores = blend(self.votes, self.evidence, evidence_weight)
        return np.bincount(np.minimum((scores * BINS).astype(int), BINS - 1), self.weights, BINS)


@dataclass(frozen=True)
class Calibration:
    """What turns votes and evidence into a probability."""

    evidence_weight: float
    probabilities: np.ndarray
    """Of change, at each of ``SCORES``."""
    wrong_share: float
    """The estimated share of wrong labels."""

    def probability(self, votes: np.ndarray, evidence: np.ndarray) -> np.ndarray:
        """Blend, and interpolate the curve. NaN stays NaN."""
        scores = blend(votes, evidence, self.evidence_weight)
        position = np.clip(scores * np.float32(BINS) - np.float32(0.5), 0, BINS - 1)
        lower = np.minimum(np.nan_to_num(position).astype(np.intp), BINS - 2)
        curve = self.probabilities.astype(np.float32)
        return curve[lower] + (position - lower.astype(np.float32)) * np.diff(curve)[lower]

    def elsewhere(self) -> "Calibration":
        """Return the curve for another scene. A forest is less sure there, so the fitted one would miss much."""
        probabilities = expit(USUAL_SLOPE * _log_odds(SCORES))
        return Calibration(max(self.evidence_weight, EVIDENCE_WEIGHT_ELSEWHERE), probabilities, self.wrong_share)

    def check(self) -> None:
        check_array("the probabilities", self.probabilities, (BINS,), low=0, high=1)
        require(0 <= self.evidence_weight <= 1, "the weight of the evidence is not a share")


def blend(votes: np.ndarray, evidence: np.ndarray, evidence_weight: float) -> np.ndarray:
    """Compute the score: a weighted mean of votes and evidence."""
    return np.float32(1 - evidence_weight) * votes + np.float32(evidence_weight) * evidence


class _Curves(NamedTuple):
    probabilities: np.ndarray
    """(curve, bin)."""
    log_prior: np.ndarray


@cache
def _curves() -> _Curves:
    """List the candidate curves. Those that cross a half near the middle, moderately steeply, are favoured."""
    slopes, midpoints = (axis.reshape(-1, 1) for axis in np.meshgrid(SLOPES, MIDPOINTS))
    probabilities = expit(slopes * (_log_odds(SCORES) - _log_odds(midpoints))).clip(1e-9, 1 - 1e-9)
    log_prior = _log_normal(midpoints, 0.5, 0.12) + _log_normal(np.log(slopes), np.log(USUAL_SLOPE), 0.5)
    return _Curves(probabilities, log_prior.ravel())


def _log_odds(scores: np.ndarray) -> np.ndarray:
    """Take log-odds that stay finite for a unanimous vote."""
    return logit(0.03 + 0.94 * scores)


def _log_normal(values: np.ndarray | float, mean: float, deviation: float) -> np.ndarray:
    return -0.5 * np.square((values - mean) / deviation)


def calibrate(changed: Scored, unchanged: Scored, scene: Scored) -> Calibration:
    """Fit the blend and the curve to held-out labels of each class, and to a random sample of the scene."""
    curves = _curves()
    label_counts = [labels.weights.sum() for labels in (changed, unchanged) if len(labels.weights)]
    expected_weight = EVIDENCE_WORTH / (EVIDENCE_WORTH + min(label_counts, default=0))
    label_free_share = np.average(scene.evidence > 0.5, weights=scene.weights)
    share_deviation = _doubt_of_label_free_map(changed, unchanged)
    targeted = _chance_of_targeting(unchanged, scene, expected_weight)

    log_posterior = np.empty((len(EVIDENCE_WEIGHTS), len(WRONG_LABELS), len(curves.log_prior)))
    for index, weight in enumerate(EVIDENCE_WEIGHTS):
        in_scene = scene.histogram(weight) / scene.weights.sum() + 1e-6
        in_scene /= in_scene.sum()
        mapped_shares = (curves.probabilities > 0.5) @ in_scene
        log_posterior[index] = (
            _log_likelihood(changed.histogram(weight), unchanged.histogram(weight), in_scene, targeted)
            + _log_prior_of_share(mapped_shares, label_free_share, share_deviation)
            + _log_normal(weight, expected_weight, 0.15)
            + np.log(list(WRONG_LABELS.values()))[:, None]
            + curves.log_prior
        )
    posterior = np.exp(log_posterior - logsumexp(log_posterior))
    return Calibration(
        evidence_weight=float(posterior.sum(axis=(1, 2)) @ EVIDENCE_WEIGHTS),
        probabilities=np.clip(posterior.sum(axis=(0, 1)) @ curves.probabilities, 0, 1),
        wrong_share=float(posterior.sum(axis=(0, 2)) @ list(WRONG_LABELS)),
    )


def _doubt_of_label_free_map(changed: Scored, unchanged: Scored) -> float:
    """Say how far, in log-odds, the share of change may be from that of a map that fails some labels."""
    missed = changed.weights @ (changed.evidence <= 0.5) / max(changed.weights.sum(), 1)
    false = unchanged.weights @ (unchanged.evidence > 0.5) / max(unchanged.weights.sum(), 1)
    return 0.03 + 0.7 * float(missed + false)


def _log_prior_of_share(shares: np.ndarray, label_free_share: float, deviation: float) -> np.ndarray:
    """Favour the label-free map's share of change, by Student's t of 2 degrees, so that labels can overrule it."""
    expected = np.clip(label_free_share, LEAST_SHARE, 1 - LEAST_SHARE)
    distance = (logit(np.clip(shares, 1e-5, 1 - 1e-5)) - logit(expected)) / deviation
    return -1.5 * np.log1p(distance**2 / 2)


def _chance_of_targeting(unchanged: Scored, scene: Scored, evidence_weight: float) -> float:
    """Judge whether labels were picked where a map was in doubt, as suggested points are, and not class by class."""
    in_scene = scene.histogram(evidence_weight)
    share_at_or_above = np.cumsum(in_scene[::-1])[::-1] / in_scene.sum()
    in_labels = unchanged.histogram(evidence_weight)
    in_top = in_labels[share_at_or_above <= TOP_SHARE].sum()
    below = in_labels.sum() - in_top
    log_odds = in_top * np.log(TOP_SHARE_IF_TARGETED / TOP_SHARE)
    log_odds += below * np.log((1 - TOP_SHARE_IF_TARGETED) / (1 - TOP_SHARE))
    return float(expit(log_odds)) if in_labels.any() else 0.0


def _log_likelihood(changed: np.ndarray, unchanged: np.ndarray, scene: np.ndarray, targeted: float) -> np.ndarray:
    """Score each (share of wrong labels, curve) by how well it explains the histograms of the labels.

    The classes of labels that were picked by their score follow the curve itself. Those that were picked class by
    class follow the ratio of the two classes' densities.
    """
    occupied = (changed + unchanged) > 0
    changed = changed[occupied]
    unchanged = unchanged[occupied]
    share = (_curves().probabilities @ scene)[:, None]
    probability = _curves().probabilities[:, occupied]
    wrong = np.array(list(WRONG_LABELS))[:, None, None]

    labelled_changed = (1 - wrong) * probability + wrong * (1 - probability)
    by_score = np.log(labelled_changed) @ changed + np.log1p(-labelled_changed) @ unchanged

    # The density of each class's scores, and then of each class of labels, relative to the scene's.
    if_changed = probability / share
    if_unchanged = (1 - probability) / (1 - share)
    changed_density = (1 - wrong) * if_changed + wrong * if_unchanged
    unchanged_density = (1 - wrong) * if_unchanged + wrong * if_changed
    by_class = np.zeros_like(by_score)
    if changed.any() and unchanged.any():
        odds = changed.sum() * changed_density / (unchanged.sum() * unchanged_density)
        by_class = -np.log1p(1 / odds) @ changed - np.log1p(odds) @ unchanged
    if changed.any():
        unmatched = max(changed.sum() - unchanged.sum(), 0)
        counting = min(SET_AGAINST_SCENE * changed.sum() + unmatched, changed.sum(), MOST_SET_AGAINST_SCENE)
        by_class += counting / changed.sum() * (np.log(changed_density) @ changed)
    return targeted * by_score + (1 - targeted) * by_class
