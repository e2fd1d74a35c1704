"""Training triples cut from one labelled pair, and subsets of triples that are read on demand."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from xcd.classify.gan.state import Triple, Triples
from xcd.engine.field import NODATA, Field
from xcd.engine.run import stream_windows
from xcd.engine.spill import SpillBuffer
from xcd.engine.window import Shape, Window
from xcd.stats.sample import Sample
from xcd.stats.windows import read_windows


def windows_around(labelled: Sample, kinds_of_change: int, count: int, radius: int, shape: Shape) -> list[Window]:
    """Place about ``count`` windows around labelled pixels: a quarter on unchanged ground, the rest on change."""
    per_class = np.full(NODATA, max(3 * count // 4 // kinds_of_change, 1))
    per_class[0] = count // 4
    centres = labelled.first(per_class)
    scene = Window.of(shape)
    windows = []
    for row, col in zip(centres.rows.tolist(), centres.cols.tolist()):
        windows.append(Window(row, row, col, col).grown(radius) & scene)
    return windows


def binary_maps(labels: Field, windows: list[Window]) -> list[np.ndarray]:
    """Read the labels in some windows, with change of any kind as 1."""
    return [np.where(classes == NODATA, classes, classes > 0) for classes in read_windows(labels, windows)]


class WindowTriples(Sequence):
    """The triples in some windows of a pair. Their images are read once, and wait on disk."""

    def __init__(self, image: Field, labels: Field, windows: list[Window]) -> None:
        self.windows = windows
        self.images: dict[Window, SpillBuffer] = {}
        stream_windows("Reading windows", [image], windows, _spill, self.images.__setitem__)
        self.maps = binary_maps(labels, windows)

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, index: Any) -> Triple:  # type: ignore[override]
        return self.images[self.windows[index]][0], self.maps[index]


def _spill(window: Window, values: np.ndarray) -> SpillBuffer:
    return SpillBuffer([np.ascontiguousarray(values)])


class Subset(Sequence):
    """Some of the triples, each read when it is asked for."""

    def __init__(self, triples: Triples, indexes: Iterable[int]) -> None:
        self.triples = triples
        self.indexes = [int(index) for index in indexes]

    def __len__(self) -> int:
        return len(self.indexes)

    def __getitem__(self, index: Any) -> Triple:  # type: ignore[override]
        return self.triples[self.indexes[index]]
