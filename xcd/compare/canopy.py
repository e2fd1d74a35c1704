"""What counts as vegetation in a scene, and as its loss: the part that optical images and radar share.

"Cover" is whatever stands for the amount of vegetation: an index, or radar backscatter in dB. Its fall is the "loss".
"""

from dataclasses import dataclass, replace

import numpy as np

from xcd.compare.drift import LEAST_SHARE, Drift
from xcd.errors import check_float
from xcd.kernels.populations import populations

SURE_DEVIATIONS = 4.0
LIKELY_DEVIATIONS = 2.0
"""How far a sure and a likely loss lie above that of standing vegetation."""

SPARSE_SHARE = 0.33
BRIGHT_SHARE = 0.5
LUSH_SHARE = 0.15
"""How much of the vegetation that is sparser or brighter than trees, or lush, must be lost to show a season."""

MORE_THAN_TREES = 3.0
"""And how many times as much as of the trees."""

ALL = 0.95
MOST_LIKE_TREES = 0.25
FEWEST_PIXELS = 100

DENSEST = 0.9
"""The quantile of the first date's cover that stands for the scene's densest vegetation."""


@dataclass(frozen=True)
class LossRule:
    """What counts as vegetation in one scene, and as its loss."""

    vegetation: float
    fringe: float
    """The least cover before, for a seed and for growth."""
    standing: Drift
    """The loss of vegetation that was not cleared."""
    sure: float
    likely: float
    """The least loss beyond that, for a seed and for growth."""
    water: float | None = None
    """For radar: ground that is darker afterwards is flooded."""
    brightest: float | None = None
    """The brightest that a canopy is: its backscatter, or its reflectance in the near infrared."""

    def check(self) -> None:
        """Raise a ValueError unless this rule, read from a file, could have been learnt."""
        self.standing.check()
        check_float("the cover of vegetation", self.vegetation)
        check_float("the cover of its fringe", self.fringe)
        check_float("a sure loss", self.sure, 0, above=True)
        check_float("a likely loss", self.likely, 0, above=True)


def seasonal_limit(unlike_trees: np.ndarray, lost: np.ndarray, limits: np.ndarray, share: float) -> float | None:
    """Find where vegetation begins whose loss is the season's: grass that dried, or crops that were harvested.

    Clearing takes the ground that is most like trees, and the season spares it. So a loss is the season's if it keeps
    to other vegetation, and takes much of that.

    Parameters
    ----------
    unlike_trees
        For each pixel of vegetation, a measure that is lowest for trees.
    lost
        Which of the pixels lost their cover.
    limits
        The values of the measure to try, evenly spaced and rising.
    share
        How much must be lost beyond a limit, and also just beyond it.

    Returns
    -------
    float or None
        The lowest such limit, less a step for safety.
    """
    if len(limits) < 2 or not lost.any():
        return None
    step = limits[1] - limits[0]
    lost_of_trees = lost[unlike_trees <= np.quantile(unlike_trees, MOST_LIKE_TREES)].mean()
    telling = max(share, MORE_THAN_TREES * lost_of_trees)
    for limit in limits:
        beyond = unlike_trees > limit
        just_beyond = beyond & (unlike_trees <= limit + step)
        if just_beyond.sum() >= FEWEST_PIXELS and min(lost[beyond].mean(), lost[just_beyond].mean()) > telling:
            return float(limit - step)
    return None


def above_seasonal_cover(before: np.ndarray, loss: np.ndarray, rule: LossRule, trees: float, step: float) -> LossRule:
    """Raise the cover that counts as vegetation above what the season took, but not far above that of ``trees``."""
    is_vegetation = before >= rule.fringe
    if not is_vegetation.any():
        return rule
    cover = before[is_vegetation]
    lost = loss[is_vegetation] - rule.standing.centre > rule.likely
    highest = min(trees, float(np.median(cover)))
    limit = seasonal_limit(-cover, lost, np.arange(-highest, -rule.fringe, step), SPARSE_SHARE)
    if limit is not None:
        return replace(rule, vegetation=max(rule.vegetation, step - limit), fringe=-limit)

    # Where many trees were lost too, only a sparser population of its own that was lost whole shows the season.
    for population in reversed(populations(cover, step / 2)):
        members = population.holds(cover)
        is_sparse = population.centre < trees and population.high < np.median(cover)
        if is_sparse and members.sum() >= FEWEST_PIXELS and lost[members].mean() > ALL:
            return replace(rule, vegetation=max(rule.vegetation, population.high), fringe=population.high)
    return rule


def lost_throughout(cover: np.ndarray, rule: LossRule, large: float) -> bool:
    """Tell whether what is taken for standing vegetation, or else nearly all vegetation, had a large loss."""
    before, after = cover
    loss = (before - after)[before >= rule.vegetation]
    return rule.standing.centre > large or bool(loss.size and np.quantile(loss, LEAST_SHARE) > large)
