"""Rectangles of a scene, and the ways in which a scene is cut into them."""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

Shape = tuple[int, int]
"""Rows and columns."""

Chunks = tuple[tuple[int, ...], tuple[int, ...]]
"""The height of each row of chunks, and the width of each column of them."""

CHUNK_SIDE = 1024
"""Side of an automatic chunk."""

TILE = 512
"""Side of the tiles in which connected operators work, and in which checkpoints are stored."""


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
        height, width = self.shape
        return height * width

    def grown(self, by: int) -> "Window":
        """This window with a halo on every side."""
        return Window(self.top - by, self.bottom + by, self.left - by, self.right + by)

    def rounded_out(self, side: int) -> "Window":
        """The tiles of a grid anchored to the scene that this window touches, as one window."""
        return Window(
            top=self.top // side * side,
            bottom=ceil_div(self.bottom, side) * side,
            left=self.left // side * side,
            right=ceil_div(self.right, side) * side,
        )

    def tiles(self, side: int) -> Iterator["Window"]:
        """Yield each tile of a grid anchored to the scene that this window touches."""
        outer = self.rounded_out(side)
        for top in range(outer.top, outer.bottom, side):
            for left in range(outer.left, outer.right, side):
                yield Window(top, top + side, left, left + side)

    def moved(self, rows: int, cols: int) -> "Window":
        """This window, further down and to the right."""
        return Window(self.top + rows, self.bottom + rows, self.left + cols, self.right + cols)

    def relative_to(self, outer: "Window") -> "Window":
        """This window, counted from the corner of another."""
        return self.moved(-outer.top, -outer.left)

    def contains(self, other: "Window") -> bool:
        """Whether all of another window lies in this one."""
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
        inside = self.relative_to(outer)
        return ..., slice(inside.top, inside.bottom), slice(inside.left, inside.right)


def ceil_div(length: int, size: int) -> int:
    """Count the runs of ``size`` that it takes to cover ``length``."""
    return -(-length // size)


def split_length(length: int, size: int) -> tuple[int, ...]:
    """Split ``length`` into runs of ``size`` and a shorter last one."""
    count, rest = divmod(length, size)
    return (size,) * count + ((rest,) if rest else ())


def regular_chunks(shape: Shape, rows: int = CHUNK_SIDE, cols: int | None = None) -> Chunks:
    """Cut a scene into equal chunks from its first pixel on. They are square unless ``cols`` is given."""
    return split_length(shape[0], rows), split_length(shape[1], cols or rows)


def limit_chunks(chunks: Chunks, side: int) -> Chunks:
    """Cut further each chunk that is longer than ``side``."""

    def limited(sizes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(part for size in sizes for part in split_length(size, side))

    return limited(chunks[0]), limited(chunks[1])


def chunks_of_tiles(chunks: Chunks, tile: int) -> Chunks:
    """Make regular chunks of about the given ones' size, in whole tiles of side ``tile``."""

    def rounded(sizes: tuple[int, ...]) -> tuple[int, ...]:
        if len(sizes) == 1:
            return sizes
        tiles_per_chunk = max(round(max(sizes) / tile), 1)
        return split_length(sum(sizes), tiles_per_chunk * tile)

    return rounded(chunks[0]), rounded(chunks[1])


def chunk_windows(chunks: Chunks) -> Iterator[tuple[Shape, Window]]:
    """Yield each chunk's position in the grid and its window, row by row."""
    row_spans = list(pairwise(accumulate(chunks[0], initial=0)))
    col_spans = list(pairwise(accumulate(chunks[1], initial=0)))
    for row, (top, bottom) in enumerate(row_spans):
        for col, (left, right) in enumerate(col_spans):
            yield (row, col), Window(top, bottom, left, right)


def crop_or_pad(values: np.ndarray, have: Window, want: Window, fill: float) -> np.ndarray:
    """Return ``want`` of an array that covers ``have``, with ``fill`` where it has nothing."""
    common = have & want
    if common == want:
        return values[want.within(have)]
    padded = np.full(values.shape[:-2] + want.shape, fill, values.dtype)
    if common.size:
        padded[common.within(want)] = values[common.within(have)]
    return padded
