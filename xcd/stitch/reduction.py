"""Operators for which no halo is enough.

Tiles lie on a grid anchored to the scene. Each settles what it can and hands up what touches its
rim; four such borders are joined into one, level by level; and the answers are handed back down.
What goes up follows a tile's perimeter and not its area, and all else waits on disk.
"""

import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dask.task_spec import List, TaskRef

from xcd import limits
from xcd.engine.checkpoint import Painter, StoredBlock, checkpoint_of_blocks
from xcd.engine.field import Field
from xcd.engine.graph import Graph
from xcd.engine.spill import SpillBuffer
from xcd.engine.window import Shape, Window, chunk_windows, regular_chunks
from xcd.errors import InputError

TILE = 512


class TileReduction:
    """One such operator, as a frozen dataclass. Its work comes in parts, such as bands, done one at a time."""

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[Any, Any]]:
        """For each part of a tile: what to keep until the answer comes, and the border to hand up."""
        raise NotImplementedError

    def combine(self, part: int, window: Window, shape: Shape, borders: list[Any]) -> tuple[Any, Any]:
        """The same for neighbouring borders that together cover ``window``."""
        raise NotImplementedError

    def scatter(self, part: int, kept: Any, message: Any) -> list[Any]:
        """The answer for each border that was joined. The last join has no message."""
        raise NotImplementedError

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        """A tile's pixels. The only tile of a small scene has no message."""
        raise NotImplementedError


def _stashed(parts: Iterator[tuple[Any, Any]]) -> tuple[SpillBuffer, SpillBuffer]:
    kept, borders = SpillBuffer(), SpillBuffer()
    for own, border in parts:
        kept.append(own)
        borders.append(border)
    return kept, borders


def _leaf(window: Window, *args: Any) -> tuple[SpillBuffer, SpillBuffer]:
    *arrays, sweep, shape = args
    return _stashed(sweep.chunk(window, shape, *arrays))


def _join(
    sweep: TileReduction, window: Window, shape: Shape, below: list[SpillBuffer]
) -> tuple[SpillBuffer, SpillBuffer]:
    return _stashed(sweep.combine(part, window, shape, [own[part] for own in below]) for part in range(len(below[0])))


def _split(sweep: TileReduction, kept: SpillBuffer, message: SpillBuffer | None, count: int) -> list[SpillBuffer]:
    answers = [SpillBuffer() for _ in range(count)]
    for part in range(len(kept)):
        for stash, answer in zip(answers, sweep.scatter(part, kept[part], message and message[part])):
            stash.append(answer)
    return answers


def reduce_tiles(
    label: str, sweep: TileReduction, fields: Sequence[Field], leading_shape: tuple[int, ...], dtype: Any, halo: int = 0
) -> Field:
    """The operator's result, lazily. The inputs are read once."""
    shape = fields[0].shape
    chunks = regular_chunks(shape, TILE)
    if len(chunks[0]) * len(chunks[1]) > limits.BLOCKS:
        raise InputError(f"The image has over {limits.BLOCKS:,} tiles of {TILE} pixels: map it in parts, with bounds=.")
    graph = Graph(label, sweep, [field.token for field in fields], TILE)
    shared, add, places = (
        graph.data("rule", sweep),
        graph.per_window("", _leaf, fields, halo),
        dict(chunk_windows(chunks)),
    )
    blocks: dict[Shape, TaskRef] = {}

    def up(i: int, j: int, side: int) -> tuple[tuple, TaskRef, list]:
        half = side // 2
        corners = [(a, b) for a in (i, i + half) for b in (j, j + half) if (a, b) in places]
        if side == 1:
            return (1, i, j), add((i, j), places[i, j], shared, shape), []
        if len(corners) == 1:
            return up(i, j, half)
        below = [up(a, b, half) for a, b in corners]
        borders = List(*(graph.task("border", index, operator.getitem, both, 1) for index, both, _ in below))
        window = Window(i * TILE, (i + side) * TILE, j * TILE, (j + side) * TILE) & Window.of(shape)
        return (side, i, j), graph.task("join", (side, i, j), _join, shared, window, shape, borders), below

    def down(index: tuple, both: TaskRef, below: list, message: TaskRef | None) -> None:
        kept = graph.task("kept", index, operator.getitem, both, 0)
        if not below:
            blocks[index[1:]] = graph.task(
                "block", (*(0,) * len(leading_shape), *index[1:]), StoredBlock, kept, message
            )
            return
        answers = graph.task("split", index, _split, shared, kept, message, len(below))
        for position, (own, task, lower) in enumerate(below):
            down(own, task, lower, graph.task("answer", own, operator.getitem, answers, position))

    down(*up(0, 0, 1 << (max(map(len, chunks)) - 1).bit_length()), None)
    return checkpoint_of_blocks(graph, blocks, chunks, leading_shape, dtype, sweep.finalize, TILE)
