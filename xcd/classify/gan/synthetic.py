"""Lebedev's synthetic triples: shapes that come and go on a plain background."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from xcd.classify.gan.state import Triple

MOST_SHAPES = 10


def _shape(rng: np.random.Generator, side: int) -> np.ndarray:
    """A square, disc, rectangle or triangle, as a mask of its bounding box."""
    kind = rng.integers(4)
    height, width = rng.integers(max(side // 16, 3), max(side // 3, 5), 2)
    width = height if kind < 2 else width
    y, x = (np.arange(height)[:, None] + 0.5) / height, (np.arange(width) + 0.5) / width
    if kind == 1:
        return np.hypot(y - 0.5, x - 0.5) <= 0.5
    if kind == 3:
        apex = rng.random()
        return np.rot90((x >= apex * (1 - y)) & (x <= apex + (1 - apex) * y), int(rng.integers(4)))
    return np.ones((height, width), bool)


def _degrade(rng: np.random.Generator, image: np.ndarray, blur: tuple[float, float]) -> np.ndarray:
    """One image in ten is blurred, one noisy, and one both."""
    draw = rng.integers(10)
    if draw in (0, 2):
        sigma = rng.uniform(*blur)
        image = ndimage.gaussian_filter(image, (0, sigma, sigma), mode="nearest")
    if draw in (1, 2):
        image = image + rng.uniform(10, 35) * rng.standard_normal(image.shape, np.float32)
    return np.clip(image, 0, 255).round()


class SyntheticTriples(Sequence):
    """``count`` RGB pairs with their change maps, each drawn when it is asked for.

    Shapes that are in both dates move by up to ``shift`` pixels, which is not change.
    ``blur`` is the range of the Gaussian blur's standard deviation, in pixels.
    """

    def __init__(
        self, count: int, *, side: int = 256, shift: int = 0, blur: tuple[float, float] = (1.0, 2.5), seed: int = 0
    ) -> None:
        self.size, self.side, self.shift, self.blur, self.seed = count, side, shift, blur, seed

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Triple:  # type: ignore[override]
        rng, side, shift = np.random.default_rng([self.seed, range(self.size)[index]]), self.side, self.shift
        image = np.empty((2, 3, side, side), np.float32)
        image[:] = rng.integers(0, 256, (3, 1, 1))
        change, taken = np.zeros((side, side), np.uint8), np.zeros((side, side), bool)
        wanted = rng.integers(1, MOST_SHAPES + 1)
        for _ in range(5 * MOST_SHAPES):
            mask = _shape(rng, side)
            height, width = mask.shape
            top, left = (rng.integers(shift, side - shift - length + 1) for length in mask.shape)
            room = taken[top - shift : top + height + shift, left - shift : left + width + shift]
            if room.any():
                continue
            room[:] = True
            dates, colour = ((0,), (1,), (0, 1), (0, 1))[rng.integers(4)], rng.integers(0, 256, (3, 1))
            for order, date in enumerate(dates):
                row, col = np.array([top, left]) + order * rng.integers(-shift, shift + 1, 2)
                image[date, :, row : row + height, col : col + width][:, mask] = colour
            change[top : top + height, left : left + width][mask] = len(dates) == 1
            if not (wanted := wanted - 1):
                break
        return np.stack([_degrade(rng, date, self.blur) for date in image]), change
