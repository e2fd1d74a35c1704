"""Multi-scale uncertainty analysis: an object that is uncertain is decided again, in smaller pieces.

Tan et al. 2019, section 2.2.2. A pixel is settled at the first scale at which its object is certain.
"""

from dataclasses import dataclass

import numpy as np

from xcd.classify.evidence import is_certain
from xcd.engine.field import NODATA, Field
from xcd.raster.result import Result, above

# The two layers of a decision.
BELIEF = 0
LEVEL = 1

UNCERTAIN = -1
"""The level of a pixel that is not settled yet."""


@dataclass(frozen=True)
class Decision:
    """What is decided about each pixel so far.

    Attributes
    ----------
    layers
        The ``BELIEF`` in change, and the ``LEVEL`` at which the pixel was settled, counted from the coarsest scale.
    """

    layers: Field

    @classmethod
    def no_change(cls, image: Field) -> "Decision":
        """Decide that nothing changed wherever a (date, band) image has data."""
        return cls(image.map(_no_change, leading_shape=(2,)))

    def unsettled(self) -> Field:
        """Mark the pixels that a finer scale must classify again."""
        return self.layers.map(_is_unsettled, leading_shape=(), dtype=bool)

    def to_result(self, scales: tuple[float, ...]) -> Result:
        """Give each pixel the likelier class. ``decided_at`` is the scale at which it was settled, or 0."""
        views = {
            "change": lambda layers: above(layers[BELIEF], 0.5),
            "probability": lambda layers: layers[BELIEF],
            "decided_at": lambda layers: layers[LEVEL].map(_scale_of_level, scales),
        }
        return Result(self.layers, views)


def settle(belief: Field, level: int, certainty: float, earlier: Decision | None) -> Decision:
    """Settle the objects of one level that are certain (equation 12). What was settled earlier stays."""
    layers = belief.map(_with_level, level, certainty, leading_shape=(2,))
    if earlier is not None:
        layers = layers.map(_unless_settled, others=[earlier.layers])
    return Decision(layers)


def certain_classes(layers: np.ndarray) -> np.ndarray:
    """Turn the computed layers of a decision into a map of the settled pixels: 0 or 1, and 255 elsewhere."""
    return np.where(_is_settled(layers), layers[BELIEF] > 0.5, NODATA).astype(np.uint8)


def _is_settled(layers: np.ndarray) -> np.ndarray:
    return layers[LEVEL] > UNCERTAIN


def _is_unsettled(layers: np.ndarray) -> np.ndarray:
    return layers[LEVEL] == UNCERTAIN


def _with_level(belief: np.ndarray, level: int, certainty: float) -> np.ndarray:
    levels = np.where(is_certain(belief, certainty) == 1, level, UNCERTAIN)
    return np.stack([belief, np.where(np.isnan(belief), belief, levels)])


def _unless_settled(layers: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    return np.where(_is_settled(earlier), earlier, layers)


def _no_change(image: np.ndarray) -> np.ndarray:
    zero = image[0, 0] * 0  # NaN stays
    return np.stack([zero, zero + UNCERTAIN])


def _scale_of_level(levels: np.ndarray, scales: tuple[float, ...]) -> np.ndarray:
    scale_or_zero = np.r_[scales, 0]  # UNCERTAIN indexes the last
    return np.where(np.isnan(levels), np.nan, scale_or_zero[np.nan_to_num(levels).astype(int)])
