"""Rectangles of a scene, and the ways a scene is cut into them."""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

Shape = tuple[int, int]
Chunks = tuple[tuple[int, ...], tuple[int, ...]]

CHUNK_SIDE = 1024
"""Side of an automatic chunk."""


class Window(NamedTuple):
    """Rows ``top:bottom`` and columns ``left:right`` of a scene."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def of(cls, shape: Shape) -> "Window":
        """The whole of a scene."""
        return cls(0, shape[0], 0, shape[1])

    @property
    def shape(self) -> Shape:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def grown(self, by: int) -> "Window":
        return Window(self.top - by, self.bottom + by, self.left - by, self.right + by)

    def rounded_out(self, side: int) -> "Window":
        """The tiles of a grid anchored to the scene that this window touches, as one window."""
        top, left = self.top // side * side, self.left // side * side
        return Window(top, -(-self.bottom // side) * side, left, -(-self.right // side) * side)

    def tiles(self, side: int) -> Iterator["Window"]:
        """Those tiles, one by one."""
        outer = self.rounded_out(side)
        for top in range(outer.top, outer.bottom, side):
            for left in range(outer.left, outer.right, side):
                yield Window(top, top + side, left, left + side)

    def moved(self, rows: int, cols: int) -> "Window":
        return Window(self.top + rows, self.bottom + rows, self.left + cols, self.right + cols)

    def relative_to(self, outer: "Window") -> "Window":
        """This window, counted from the corner of another."""
        return self.moved(-outer.top, -outer.left)

    def contains(self, other: "Window") -> bool:
        return self & other == other

    def __and__(self, other: "Window") -> "Window":
        """The overlap, whose size may be 0."""
        return Window(
            max(self.top, other.top),
            min(self.bottom, other.bottom),
            max(self.left, other.left),
            min(self.right, other.right),
        )

    def __or__(self, other: "Window") -> "Window":
        """The smallest window around both."""
        return Window(
            min(self.top, other.top),
            max(self.bottom, other.bottom),
            min(self.left, other.left),
            max(self.right, other.right),
        )

    def within(self, outer: "Window") -> tuple:
        """The index of this window in an array whose last two axes cover ``outer``."""
        here = self.moved(-outer.top, -outer.left)
        return ..., slice(here.top, here.bottom), slice(here.left, here.right)


def split_length(length: int, size: int) -> tuple[int, ...]:
    """Cut ``length`` into runs of ``size`` and a shorter last one."""
    count, rest = divmod(length, size)
    return (size,) * count + ((rest,) if rest else ())


def regular_chunks(shape: Shape, rows: int = CHUNK_SIDE, cols: int | None = None) -> Chunks:
    """A grid of tiles anchored to the scene's first pixel."""
    return split_length(shape[0], rows), split_length(shape[1], cols or rows)


def limit_chunks(chunks: Chunks, side: int) -> Chunks:
    """Cut further each chunk that is longer than ``side``."""
    rows, cols = (tuple(part for size in axis for part in split_length(size, side)) for axis in chunks)
    return rows, cols


def chunks_of_tiles(chunks: Chunks, unit: int) -> Chunks:
    """Regular chunks of about the given ones' size, in whole tiles of side ``unit``."""
    shape = sum(chunks[0]), sum(chunks[1])
    rows, cols = (n if max(axis) == n else max(round(max(axis) / unit), 1) * unit for axis, n in zip(chunks, shape))
    return regular_chunks(shape, rows, cols)


def chunk_windows(chunks: Chunks) -> Iterator[tuple[Shape, Window]]:
    """Each chunk's position in the grid and its window, row by row."""
    rows, cols = (list(pairwise(accumulate(axis, initial=0))) for axis in chunks)
    for i, row in enumerate(rows):
        for j, col in enumerate(cols):
            yield (i, j), Window(*row, *col)


def crop_or_pad(values: np.ndarray, have: Window, want: Window, fill: float) -> np.ndarray:
    """Return ``want`` of an array that covers ``have``, with ``fill`` where it has nothing."""
    common = have & want
    if common == want:
        return values[want.within(have)]
    out = np.full(values.shape[:-2] + want.shape, fill, values.dtype)
    if common.size:
        out[common.within(want)] = values[common.within(have)]
    return out
