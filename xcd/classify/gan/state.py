"""What training takes and gives, in plain values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Triple = tuple[np.ndarray, np.ndarray]
"""An image (date, band, y, x) with NaN for no data, and its map: 0, 1, or 255 for unlabelled."""

Triples = Sequence[Triple]


@dataclass(frozen=True)
class Generator:
    """A trained U-Net, with the frozen standardisation of its input."""

    width: int
    depth: int
    twin: bool
    reduction: int
    """The network sees means of squares of this side, and its answer is enlarged again."""
    mean: np.ndarray
    spread: np.ndarray
    weights: np.ndarray
    """The bytes of a safetensors file."""

    def __post_init__(self) -> None:
        if not (2 <= self.width <= 128 and 2 <= self.depth <= 8 and self.reduction in (1, 2, 4)):
            raise ValueError("the network's size is out of range")

    def standardised(self, image: np.ndarray) -> np.ndarray:
        """(date, band, y, x) as the network's (channel, y, x)."""
        values = np.subtract(image, self.mean[:, None, None], dtype=np.float32, order="C")
        values /= self.spread[:, None, None]
        return np.clip(values, -10, 10, out=values).reshape(-1, *image.shape[2:])


@dataclass(frozen=True)
class Recipe:
    """How to train. It ends after ``steps`` or ``minutes``, whichever comes first."""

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


@dataclass(frozen=True)
class Checkpoint:
    """The best generator so far, and all that is needed to go on training."""

    best: Generator
    best_score: float
    steps: int
    seconds: float
    history: np.ndarray
    """Rows of step, seconds, training loss and validation F1."""
    state: np.ndarray
    """Both networks and their optimisers, as the bytes of a safetensors file."""
