"""Classify pixels by the attribute profiles of two dates, which are never painted for more than a few rows.

Hundreds of float layers would go out to memory and come back. Whole grey levels fit in 16 bits, and those of a few
thousand pixels stay in the processor's cache from the tree to the classifier.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xcd.engine.checkpoint import Painter, StoredBlock
from xcd.engine.field import Field
from xcd.engine.window import Window
from xcd.features.profiles import Filter, OpenedTree, Profiles
from xcd.kernels.attributes import LevelTable, level_table
from xcd.kernels.level_trees import level_planes
from xcd.stitch.reduction import reduce_tiles

RUN = 4096
"""Pixels whose profiles are held at once."""


class PixelClassifier(Protocol):
    """Turns the first pixels of (feature, pixel) planes into (layer, pixel)."""

    layers: int

    def __call__(self, planes: np.ndarray, count: int) -> np.ndarray: ...


def classify_profiles(
    image: Field, levels: int, filters: Sequence[Filter], rule: str, classifier: PixelClassifier
) -> Field:
    """Compute the classifier's layers from a (date, band) pair of whole grey levels, of which there are ``levels``.

    Its features are the filters' differences, then their values on the first date, then those on the second.
    """
    reduction = _ClassifiedProfiles(tuple(filters), 2, rule == "subtractive", 4, levels, classifier)
    return reduce_tiles("attribute_profiles", reduction, [image], (classifier.layers,), np.float32)


@dataclass(frozen=True)
class _ClassifiedProfiles(Profiles):
    levels: int
    classifier: PixelClassifier

    @property
    def dtype(self) -> type:
        """The type that holds the difference of two levels."""
        return np.int16 if self.levels <= 2**15 else np.int32

    def _level_table(self, tree: OpenedTree) -> LevelTable:
        sign = tree.part.sign
        level: np.ndarray = (sign * tree.level).astype(self.dtype)
        return level_table(tree.parent, level, tree.measured, tree.known, sign * tree.given, tree.part.filters)

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        tables = [(tree.part.date, tree.nodes, self._level_table(tree)) for tree in self.opened_trees(place, block)]
        has_data = np.all([nodes >= 0 for _, nodes, _ in tables], axis=0)
        index_in_tile = np.arange(place.size).reshape(place.shape)

        def paint(window: Window) -> np.ndarray:
            inside = window.within(Window.of(place.shape))
            pixels = index_in_tile[inside][has_data[inside]]
            classified = np.empty((self.classifier.layers, len(pixels)), np.float32)
            planes = level_planes(3 * len(self.filters), RUN, self.dtype)
            differences, *dates = np.split(planes, 3)
            for first in range(0, len(pixels), RUN):
                run = pixels[first : first + RUN]
                for date, nodes, table in tables:
                    table.paint(nodes.take(run), dates[date])
                np.subtract(dates[1], dates[0], out=differences)
                classified[:, first : first + RUN] = self.classifier(planes, len(run))
            out = np.full((self.classifier.layers, *window.shape), np.nan, np.float32)
            out[:, has_data[inside]] = classified
            return out

        return paint
