"""Batches of randomly rotated crops (Lebedev et al. 2018, section 4.3), at the resolution of the network."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from xcd.classify.gan.state import Generator, Recipe, Triples
from xcd.engine.field import NODATA

CACHE_BYTES = 2**29
"""Reduced tiles are kept in memory up to this size."""

LIGHT = 0.05
"""How much augmentation varies each date's gain and offset, in standard deviations of the bands."""

LEAST_F1 = 0.97
"""What must remain of the labels after they are reduced and enlarged again."""


def reduction_for(maps: list[np.ndarray], crop: int) -> int:
    """Choose the most that tiles can be reduced, of 4, 2 and 1, while they hold a crop and their maps keep shape."""
    typical_side = np.median([min(labels.shape) for labels in maps])
    for factor in (4, 2):
        if typical_side >= factor * crop and _survives_reduction(maps, factor):
            return factor
    return 1


def _survives_reduction(maps: list[np.ndarray], factor: int) -> bool:
    hits = 0.0
    marked = 0.0
    for labels in maps:
        changed = torch.from_numpy(labels == 1).float()[None, None]
        reduced = functional.avg_pool2d(changed, factor, ceil_mode=True)
        enlarged = functional.interpolate(reduced, changed.shape[2:], mode="bilinear") > 0.5
        hits += float((enlarged * changed).sum())
        marked += float(enlarged.sum() + changed.sum())
    return marked > 0 and 2 * hits >= LEAST_F1 * marked


class Batch(NamedTuple):
    """Crops as (crop, channel, y, x): both dates' bands, and the shares of each pixel that changed and are labelled."""

    image: Tensor
    changed: Tensor
    labelled: Tensor


class Crops:
    """Draws batches from triples. A tile's image and its two label channels are turned and cut as one stack."""

    def __init__(self, triples: Triples, generator: Generator, recipe: Recipe) -> None:
        self.triples = triples
        self.generator = generator
        self.recipe = recipe
        self.cache: dict[int, Tensor] = {}
        self.cache_room = CACHE_BYTES

    def batch(self, step: int) -> Batch:
        """Draw the batch of a step. Each step has its own seed, so that a resumed run goes on as it would have."""
        rng = np.random.default_rng([self.recipe.seed, step])
        tiles = rng.integers(len(self.triples), size=self.recipe.batch).tolist()
        crops = torch.cat([self._random_crop(self._reduced_tile(index), rng) for index in tiles])
        image, changed, labelled = crops.split([crops.shape[1] - 2, 1, 1], dim=1)
        if self.recipe.augment:
            image = self._in_other_light(image, rng)
        return Batch(image, changed, labelled)

    def _reduced_tile(self, index: int) -> Tensor:
        if index in self.cache:
            return self.cache[index]
        image, labels = self.triples[index]
        values = self.generator.standardised(image)
        missing = np.isnan(values).any(axis=0)
        values[:, missing] = 0
        changed = (labels == 1) & ~missing
        labelled = (labels != NODATA) & ~missing
        stack = np.concatenate([values, [changed, labelled]], dtype=np.float32)
        tile = functional.avg_pool2d(torch.from_numpy(stack)[None], self.generator.reduction, ceil_mode=True)
        if self.cache_room > 0:
            self.cache[index] = tile
            self.cache_room -= tile.nbytes
        return tile

    def _random_crop(self, tile: Tensor, rng: np.random.Generator) -> Tensor:
        """Cut a crop at a random place. What it reaches beyond the tile is mirrored."""
        side = self.recipe.crop
        height, width = tile.shape[2:]
        size = np.array([width, height])  # torch's order
        corner = np.array([rng.integers(min(room, 0), max(room, 0) + 1) for room in size - side])
        rotation = _random_rotation(rng) if self.recipe.augment else np.eye(2)
        transform = np.column_stack([rotation * side, 2 * corner + side - size]) / size[:, None]
        grid = functional.affine_grid(torch.tensor(transform[None]).float(), [1, 1, side, side], align_corners=False)
        return functional.grid_sample(tile, grid, padding_mode="reflection", align_corners=False)

    def _in_other_light(self, image: Tensor, rng: np.random.Generator) -> Tensor:
        """Vary the gain and the offset of each date, and of each band a little on its own."""
        count = len(image)
        of_date = rng.normal(0, LIGHT, (2, count, 2, 1))
        of_band = rng.normal(0, LIGHT / 3, (2, count, 2, len(self.generator.mean)))
        gain, offset = torch.tensor(of_date + of_band).float().reshape(2, count, -1, 1, 1)
        return image * (1 + gain) + offset


def _random_rotation(rng: np.random.Generator) -> np.ndarray:
    """Draw a matrix that turns by any angle or, as often, by right angles, and that mirrors half of the time."""
    angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.5 else rng.integers(4) * np.pi / 2
    mirror = rng.choice([-1, 1])
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * [1, mirror]
