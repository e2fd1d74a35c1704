"""Synthetic triples: shapes that come and go on a plain background (Lebedev et al. 2018, sections 4.1 and 4.2)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from xcd.classify.gan.state import Triple

MOST_SHAPES = 10
PLACING_ATTEMPTS = 5 * MOST_SHAPES

SHAPES = ("square", "disc", "rectangle", "triangle")

APPEARANCES = ((0,), (1,), (0, 1), (0, 1))
"""The dates that a shape may be in: half of the shapes stay."""

DEGRADATIONS = ("blur", "noise", "both", *["none"] * 7)

NOISE = (10, 35)
"""The range of the noise's standard deviation, in grey values."""


class SyntheticTriples(Sequence):
    """RGB pairs with their change maps, each drawn when it is asked for.

    An item is ``(image, map)``: float32 ``(2, 3, side, side)`` from 0 to 255, and uint8 ``(side, side)`` of 0 and 1.

    Parameters
    ----------
    count
        Triples.
    side
        Of each image, in pixels.
    shift
        Shapes that are in both dates move by up to this many pixels, which is not change.
    blur
        The range of the Gaussian blur's standard deviation, in pixels.
    seed
        Seeds all the triples.

    References
    ----------
    Lebedev et al. (2018), Change Detection in Remote Sensing Images Using Conditional Adversarial Networks,
    sections 4.1 and 4.2.

    Examples
    --------
    >>> image, change = xcd.SyntheticTriples(100, side=64)[0]
    >>> image.shape, change.shape
    ((2, 3, 64, 64), (64, 64))
    """

    def __init__(
        self, count: int, *, side: int = 256, shift: int = 0, blur: tuple[float, float] = (1.0, 2.5), seed: int = 0
    ) -> None:
        self.size = count
        self.side = side
        self.shift = shift
        self.blur = blur
        self.seed = seed

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Triple:  # type: ignore[override]
        rng = np.random.default_rng([self.seed, range(self.size)[index]])
        image = np.empty((2, 3, self.side, self.side), np.float32)
        image[:] = rng.integers(0, 256, (3, 1, 1))
        change = np.zeros((self.side, self.side), np.uint8)
        occupied = np.zeros((self.side, self.side), bool)

        missing_shapes = rng.integers(1, MOST_SHAPES + 1)
        for _ in range(PLACING_ATTEMPTS):
            if self._place_shape(rng, image, change, occupied):
                missing_shapes -= 1
            if not missing_shapes:
                break
        return np.stack([_degraded(rng, date, self.blur) for date in image]), change

    def _place_shape(
        self, rng: np.random.Generator, image: np.ndarray, change: np.ndarray, occupied: np.ndarray
    ) -> bool:
        """Draw a random shape at a random place, unless it could touch another. Returns whether it was drawn."""
        shift = self.shift
        mask = _random_shape(rng, self.side)
        height, width = mask.shape
        top = rng.integers(shift, self.side - shift - height + 1)
        left = rng.integers(shift, self.side - shift - width + 1)
        room = occupied[top - shift : top + height + shift, left - shift : left + width + shift]
        if room.any():
            return False
        room[:] = True

        dates = APPEARANCES[rng.integers(len(APPEARANCES))]
        colour = rng.integers(0, 256, (3, 1))
        for date in dates:
            movement = rng.integers(-shift, shift + 1, 2)
            has_moved = date != dates[0]
            row, col = np.array([top, left]) + has_moved * movement
            image[date, :, row : row + height, col : col + width][:, mask] = colour
        change[top : top + height, left : left + width][mask] = len(dates) == 1
        return True


def _random_shape(rng: np.random.Generator, side: int) -> np.ndarray:
    """Draw one of the shapes, as a mask of its bounding box."""
    shape = SHAPES[rng.integers(len(SHAPES))]
    height, width = rng.integers(max(side // 16, 3), max(side // 3, 5), 2)
    if shape in ("square", "disc"):
        width = height
    y = (np.arange(height)[:, None] + 0.5) / height
    x = (np.arange(width) + 0.5) / width
    if shape == "disc":
        return np.hypot(y - 0.5, x - 0.5) <= 0.5
    if shape == "triangle":
        apex = rng.random()
        upright = (x >= apex * (1 - y)) & (x <= apex + (1 - apex) * y)
        return np.rot90(upright, int(rng.integers(4)))
    return np.ones((height, width), bool)


def _degraded(rng: np.random.Generator, image: np.ndarray, blur: tuple[float, float]) -> np.ndarray:
    """Blur one image in ten, add noise to one, and do both to one."""
    degradation = DEGRADATIONS[rng.integers(len(DEGRADATIONS))]
    if degradation in ("blur", "both"):
        sigma = rng.uniform(*blur)
        image = ndimage.gaussian_filter(image, (0, sigma, sigma), mode="nearest")
    if degradation in ("noise", "both"):
        image = image + rng.uniform(*NOISE) * rng.standard_normal(image.shape, np.float32)
    return np.clip(image, 0, 255).round()
