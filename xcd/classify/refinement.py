"""Refine a probability of change by the gradients of the difference image (Ma et al. 2019, section 3.3)."""

import numpy as np

from xcd.engine.field import Field
from xcd.kernels.jit import contiguous
from xcd.kernels.refine import refine

HALO = 2
"""One pixel for the 3 x 3 block, and one for the gradients in it."""


def refine_by_gradients(probability: Field, difference_image: Field) -> Field:
    """Equations 10 to 14: average the probability in each gradient direction, and weigh those by their amplitude."""
    return probability.map(_refine, others=[difference_image], halo=HALO)


def _refine(probability: np.ndarray, difference_image: np.ndarray) -> np.ndarray:
    return refine(contiguous(probability, np.float32), contiguous(difference_image[0, 0], np.float32))
