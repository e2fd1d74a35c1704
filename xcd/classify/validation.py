"""How well the labels are predicted from other ground, and whether they are fit to learn from."""

from dataclasses import dataclass

import numpy as np

from xcd.classify.folds import distance_to_labels, usable_sides
from xcd.classify.learning import Examples, Learner, SceneSample, held_out_votes
from xcd.errors import note, warn

BLOCKS_ACROSS = 8
"""Accuracy is measured with blocks of which about this many fit across the scene."""

FEW_LABELS = 10
"""A class with fewer labels gets a warning."""

CLUSTERED = 0.25
"""Labels are clustered if half of the scene lies further from them than this share of its side, and than..."""

CLUSTERED_OVER_RANDOM = 2.0
"""...this many times as far as from the same number of random points."""

CONTRADICTORY = 0.08
"""The estimated share of wrong labels that gets a warning."""

POOR_ACCURACY = 0.65


@dataclass(frozen=True)
class Validation:
    """The shares of the changed and the unchanged labels that are mapped rightly when their block is held out."""

    block_side: int
    changed_right: float | None
    unchanged_right: float | None
    """Each is None if the class has too few labels to hold any out."""

    @property
    def accuracy(self) -> float | None:
        """The mean of the two, which does not depend on how many labels each class has."""
        shares = [share for share in (self.changed_right, self.unchanged_right) if share is not None]
        return float(np.mean(shares)) if shares else None


def cross_validate(learner: Learner, scene: SceneSample, threshold: float, seed: int) -> Validation:
    """Predict each block's labels from the other blocks, and report how often that is right."""
    examples = learner.examples
    wanted = max(_side_of(scene) / BLOCKS_ACROSS, learner.block_side)
    side = max(side for side in usable_sides(examples.places, examples.changed) if side <= wanted)
    votes = held_out_votes(examples, learner.background, side, seed)
    right = (learner.calibration.probability(votes, examples.evidence) > threshold) == examples.changed

    shares: dict[str, float] = {}
    for name, members in (("changed", examples.changed), ("unchanged", ~examples.changed)):
        tested = members & ~np.isnan(votes)
        if tested.any():
            shares[name] = float(right[tested].mean())
    validation = Validation(side, shares.get("changed"), shares.get("unchanged"))
    if shares:
        parts = " and ".join(f"{share:.0%} of the {name}" for name, share in shares.items())
        note(
            f"Cross-validated accuracy by spatial blocks of {side} pixels: {validation.accuracy:.2f} "
            f"({parts} labels are right)."
        )
    return validation


def _side_of(scene: SceneSample) -> float:
    """Measure the side of a square with as many pixels as have data."""
    return float(np.sqrt(scene.weights.sum()))


def warn_of_poor_labels(
    examples: Examples, names: tuple[str, ...], scene: SceneSample, wrong_share: float, validation: Validation
) -> None:
    """Warn if the labels are too few, clustered or contradictory."""
    more = "suggest_points (xcd suggest) tells where more would help most"
    counts = np.bincount(examples.classes, minlength=len(names))
    scarce = [f"{name} ({count})" for name, count in zip(names, counts) if 0 < count < FEW_LABELS]
    if scarce:
        warn(f"There are few labels of {', '.join(scarce)}, so the map leans on the label-free one: {more}.")
    elif _are_clustered(examples, scene):
        warn(f"The labels are clustered, so the map may be worse elsewhere than they show: {more}.")

    if examples.changed.all():
        if np.mean(examples.evidence > 0.5) < 0.5:
            warn(
                "The label-free map takes most of the examples of change for unchanged, so it is a poor guide to "
                "unchanged ground: label some of that too."
            )
        return
    can_judge = validation.unchanged_right is not None and not scarce
    if can_judge and (validation.accuracy or 0) < POOR_ACCURACY:
        warn(
            "The labels are contradictory, or the images do not show what tells them apart: ground that looks alike "
            "is labelled both ways. Check their classes and their coordinates."
        )
    elif wrong_share > CONTRADICTORY:
        warn(f"The labels seem contradictory: about {wrong_share:.0%} disagree with others like them. Check them.")


def _are_clustered(examples: Examples, scene: SceneSample) -> bool:
    """Tell whether much of the scene is far from the unchanged labels, which could have been put anywhere."""
    side = _side_of(scene)
    rng = np.random.default_rng(0)
    everywhere = rng.choice(scene.places, 1000, p=scene.weights / scene.weights.sum())
    judged = examples.places[~examples.changed]
    if not len(judged):  # change itself may well lie in one place
        return False
    if_random = 0.47 * side / np.sqrt(len(judged))
    return distance_to_labels(judged, everywhere) > max(CLUSTERED * side, CLUSTERED_OVER_RANDOM * if_random)
