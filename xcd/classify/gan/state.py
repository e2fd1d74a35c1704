"""What training takes and gives, in plain values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcd.kernels.checks import check_array, require

Triple = tuple[np.ndarray, np.ndarray]
"""An image (date, band, y, x) with NaN for no data, and its map: 0, 1, or 255 for unlabelled."""

Triples = Sequence[Triple]

REDUCTIONS = (1, 2, 4)

CLIP = 10
"""Standard deviations beyond which the network's input is cut off."""

# The columns of a training history, which has a row for each validation.
STEP = 0
SECONDS = 1
LOSS = 2
F1 = 3

TIE = 0.05
"""A later generator replaces the best unless it is worse by this much F1, which is within the noise."""


def is_kept(score: float, best_score: float) -> bool:
    """Say whether a generator replaces the one that was kept. It does if there was no change to score it on."""
    return bool(np.isnan(score)) or score >= best_score - TIE


def kept_score(history: np.ndarray) -> float:
    """Find the validation F1 of the generator that training kept, which need not be the highest."""
    best_score = -1.0
    score_of_kept = np.nan
    for score in history[:, F1]:
        if is_kept(score, best_score):
            score_of_kept = score
            best_score = max(best_score, score)
    return float(score_of_kept)


def check_history(history: np.ndarray) -> None:
    """Check a stored training history. Its loss and F1 may be NaN."""
    check_array("the training history", history, (None, F1 + 1), finite=False)
    check_array("the steps and times of training", history[:, [STEP, SECONDS]], (None, 2), low=0)


@dataclass(frozen=True)
class Generator:
    """A trained U-Net, with the frozen standardisation of its input.

    Attributes
    ----------
    width, depth, twin
        As for the method's options.
    reduction
        The network sees means of squares of this side, and its answer is enlarged again.
    mean, spread
        Of each band in the training tiles.
    weights
        The bytes of a safetensors file.
    """

    width: int
    depth: int
    twin: bool
    reduction: int
    mean: np.ndarray
    spread: np.ndarray
    weights: np.ndarray

    def __post_init__(self) -> None:
        in_range = 2 <= self.width <= 128 and 2 <= self.depth <= 8 and self.reduction in REDUCTIONS
        require(in_range, "the network's size is out of range")

    def check(self, bands: int) -> None:
        """Check a stored standardisation against the number of bands."""
        check_array("the bands' means", self.mean, (bands,))
        check_array("the bands' spreads", self.spread, (bands,), above=0)

    def standardised(self, image: np.ndarray) -> np.ndarray:
        """Turn a (date, band, y, x) image into the network's (channel, y, x) input."""
        values = np.subtract(image, self.mean[:, None, None], dtype=np.float32, order="C")
        values /= self.spread[:, None, None]
        np.clip(values, -CLIP, CLIP, out=values)
        return values.reshape(-1, *image.shape[2:])


@dataclass(frozen=True)
class Recipe:
    """How to train, as the method's options say. Training ends after ``steps`` or ``minutes``, whichever is first."""

    width: int
    depth: int
    twin: bool
    reduction: int | None
    crop: int
    batch: int
    steps: int | None
    minutes: float | None
    learning_rate: float
    loss: str
    map_weight: float
    adversarial_weight: float
    augment: bool
    seed: int

    def share_done(self, steps: float, seconds: float) -> float:
        """Return how far training has come, from 0 to 1 and beyond."""
        of_steps = steps / self.steps if self.steps else 0.0
        of_time = seconds / (60 * self.minutes) if self.minutes else 0.0
        return max(of_steps, of_time)


@dataclass(frozen=True)
class Checkpoint:
    """The best generator so far, and all that is needed to go on training.

    Attributes
    ----------
    history
        A row of ``STEP``, ``SECONDS``, training ``LOSS`` and validation ``F1`` for each validation.
    state
        Both networks and their optimisers, as the bytes of a safetensors file.
    """

    best: Generator
    best_score: float
    steps: int
    seconds: float
    history: np.ndarray
    state: np.ndarray

    def check(self, bands: int) -> None:
        """Check a stored checkpoint, all but its tensors, against the number of bands."""
        self.best.check(bands)
        require(0 <= self.steps < 2**40 and 0 <= self.seconds < 2**40, "the steps or the time are out of range")
        if self.history.shape != (0, F1 + 1):
            check_history(self.history)
