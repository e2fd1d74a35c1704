"""Batches of rotated crops, from tiles that are reduced to the resolution at which the network works."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from xcd.classify.gan.state import Generator, Recipe, Triples
from xcd.engine.field import NODATA

CACHE_BYTES = 2**29
LIGHT = 0.05
"""How much augmentation varies each date's gain and offset, in standard deviations of the bands."""


def reduction_for(maps: list[np.ndarray], crop: int) -> int:
    """The most that tiles can be reduced, of 4, 2 and 1, while their maps lose under 3% of their F1."""
    for factor in (4, 2):
        hits = marked = 0.0
        for labels in maps:
            changed = torch.from_numpy(labels == 1).float()[None, None]
            small = functional.avg_pool2d(changed, factor, ceil_mode=True)
            back = functional.interpolate(small, changed.shape[2:], mode="bilinear") > 0.5
            hits, marked = hits + float((back * changed).sum()), marked + float(back.sum() + changed.sum())
        if 2 * hits >= 0.97 * marked > 0 and np.median([min(labels.shape) for labels in maps]) >= factor * crop:
            return factor
    return 1


class Crops:
    """Each crop is (channel, y, x): the bands, the share that changed, and the share that is labelled."""

    def __init__(self, triples: Triples, start: Generator, recipe: Recipe) -> None:
        self.triples, self.start, self.recipe = triples, start, recipe
        self.kept: dict[int, Tensor] = {}
        self.room = CACHE_BYTES

    def _stack(self, index: int) -> Tensor:
        if index in self.kept:
            return self.kept[index]
        image, labels = self.triples[index]
        values = self.start.standardised(image)
        missing = np.isnan(values).any(axis=0)
        values[:, missing] = 0
        layers = np.concatenate([values, [(labels == 1) & ~missing, (labels != NODATA) & ~missing]], dtype=np.float32)
        stack = functional.avg_pool2d(torch.from_numpy(layers)[None], self.start.reduction, ceil_mode=True)
        if self.room > 0:
            self.kept[index], self.room = stack, self.room - stack.nbytes
        return stack

    def _crop(self, stack: Tensor, rng: np.random.Generator) -> Tensor:
        size, side, turn = np.array(stack.shape[:1:-1]), self.recipe.crop, np.eye(2)
        corner = [rng.integers(min(n - side, 0), max(n - side, 0) + 1) for n in size]
        if self.recipe.augment:
            angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.5 else rng.integers(4) * np.pi / 2
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * [
                1,
                rng.choice([-1, 1]),
            ]
        theta = np.column_stack([turn * side, 2 * np.array(corner) + side - size]) / size[:, None]
        grid = functional.affine_grid(torch.tensor(theta[None]).float(), [1, 1, side, side], align_corners=False)
        return functional.grid_sample(stack, grid, padding_mode="reflection", align_corners=False)

    def batch(self, step: int) -> Tensor:
        """Each step has its own seed, so that a resumed run goes on as it would have."""
        rng, count = np.random.default_rng([self.recipe.seed, step]), self.recipe.batch
        crops = torch.cat(
            [self._crop(self._stack(at), rng) for at in rng.integers(len(self.triples), size=count).tolist()]
        )
        if self.recipe.augment:  # the light differs from day to day, and each band a little on its own
            light = rng.normal(0, LIGHT, (2, count, 2, 1)) + rng.normal(
                0, LIGHT / 3, (2, count, 2, len(self.start.mean))
            )
            gain, offset = torch.tensor(light).float().reshape(2, count, -1, 1, 1)
            crops[:, :-2] = crops[:, :-2] * (1 + gain) + offset
        return crops
