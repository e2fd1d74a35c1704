"""Operators for which no halo is enough, as reductions over tiles.

Tiles lie on a grid anchored to the scene, and form a quadtree:

1. ``chunk``: each tile settles what it can, and hands up what touches its boundary.
2. ``combine``: four such borders are joined into one, level by level.
3. ``scatter``: the answers are handed back down.
4. ``finalize``: each tile paints its pixels.

What goes up follows a tile's perimeter and not its area, and all else waits on disk.
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import List, TaskRef
from numpy.typing import DTypeLike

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
        """Yield, for each part of a tile, what to store until the answer comes and the border to hand up."""
        raise NotImplementedError

    def combine(self, part: int, window: Window, shape: Shape, borders: list[Any]) -> tuple[Any, Any]:
        """Join neighbouring borders that together cover ``window``. Returns what to store, and their border."""
        raise NotImplementedError

    def scatter(self, part: int, stored: Any, message: Any) -> list[Any]:
        """Give the answer for each border that was combined. The last combination has no message from above."""
        raise NotImplementedError

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        """Return the painter of a tile's pixels. The only tile of a small scene has no message."""
        raise NotImplementedError


def reduce_tiles(
    label: str,
    reduction: TileReduction,
    fields: Sequence[Field],
    leading_shape: tuple[int, ...],
    dtype: DTypeLike,
    halo: int = 0,
) -> Field:
    """Apply an operator to some fields, lazily. The inputs are read once, and the result is a checkpoint."""
    chunks = regular_chunks(fields[0].shape, TILE)
    if len(chunks[0]) * len(chunks[1]) > limits.BLOCKS:
        raise InputError(f"The image has over {limits.BLOCKS:,} tiles of {TILE} pixels: map it in parts, with bounds=.")
    graph = Graph(label, reduction, [field.token for field in fields], TILE)
    quadtree = _Quadtree(graph, reduction, fields, halo, len(leading_shape))
    root_side = 1 << (max(map(len, chunks)) - 1).bit_length()
    root = quadtree.add_upward_tasks(0, 0, root_side)
    blocks = dict(quadtree.add_downward_tasks(root, message=None))
    return checkpoint_of_blocks(graph, blocks, chunks, leading_shape, dtype, reduction.finalize, TILE)


@dataclass(frozen=True)
class _Node:
    """A square of ``side`` by ``side`` tiles from the tile at ``row`` and ``col``."""

    side: int
    row: int
    col: int
    task: TaskRef
    """Gives what the square stores, and its border."""
    children: list["_Node"]

    @property
    def index(self) -> tuple[int, int, int]:
        return self.side, self.row, self.col


class _Quadtree:
    """Adds the tasks of one reduction to a graph."""

    def __init__(
        self, graph: Graph, reduction: TileReduction, fields: Sequence[Field], halo: int, leading_axes: int
    ) -> None:
        self.graph = graph
        self.reduction = graph.data("rule", reduction)
        self.shape = fields[0].shape
        self.tiles = dict(chunk_windows(regular_chunks(self.shape, TILE)))
        self.add_chunk_task = graph.per_window("", _chunk, fields, halo)
        self.leading_index = (0,) * leading_axes

    def add_upward_tasks(self, row: int, col: int, side: int) -> _Node:
        """Add the tasks that reduce a square of tiles to one border."""
        if side == 1:
            task = self.add_chunk_task((row, col), self.tiles[row, col], self.reduction, self.shape)
            return _Node(side, row, col, task, [])
        half = side // 2
        corners = [(row, col), (row, col + half), (row + half, col), (row + half, col + half)]
        children = [self.add_upward_tasks(*corner, half) for corner in corners if corner in self.tiles]
        if len(children) == 1:
            return children[0]
        borders = List(*(self._item("border", child, child.task, 1) for child in children))
        window = Window(row * TILE, (row + side) * TILE, col * TILE, (col + side) * TILE) & Window.of(self.shape)
        task = self.graph.task("combine", (side, row, col), _combine, self.reduction, window, self.shape, borders)
        return _Node(side, row, col, task, children)

    def add_downward_tasks(self, node: _Node, message: TaskRef | None) -> Iterator[tuple[Shape, TaskRef]]:
        """Add the tasks that hand a square's answer to its tiles, and yield each tile's position and block."""
        stored = self._item("stored", node, node.task, 0)
        if not node.children:
            position = (node.row, node.col)
            yield position, self.graph.task("block", self.leading_index + position, StoredBlock, stored, message)
            return
        answers = self.graph.task("scatter", node.index, _scatter, self.reduction, stored, message, len(node.children))
        for number, child in enumerate(node.children):
            yield from self.add_downward_tasks(child, self._item("answer", child, answers, number))

    def _item(self, stage: str, node: _Node, values: TaskRef, position: int) -> TaskRef:
        """Give one item of a task's result a task of its own, so that it travels and is freed alone."""
        return self.graph.task(stage, node.index, operator.getitem, values, position)


def _spill(parts: Iterator[tuple[Any, Any]]) -> tuple[SpillBuffer, SpillBuffer]:
    """Put away what each part stores, and its border, before the next part is computed."""
    stored_parts = SpillBuffer()
    borders = SpillBuffer()
    for stored, border in parts:
        stored_parts.append(stored)
        borders.append(border)
    return stored_parts, borders


def _chunk(window: Window, *arguments: Any) -> tuple[SpillBuffer, SpillBuffer]:
    *arrays, reduction, shape = arguments
    return _spill(reduction.chunk(window, shape, *arrays))


def _combine(
    reduction: TileReduction, window: Window, shape: Shape, children: list[SpillBuffer]
) -> tuple[SpillBuffer, SpillBuffer]:
    def combined(part: int) -> tuple[Any, Any]:
        return reduction.combine(part, window, shape, [borders[part] for borders in children])

    return _spill(map(combined, range(len(children[0]))))


def _scatter(
    reduction: TileReduction, stored: SpillBuffer, message: SpillBuffer | None, child_count: int
) -> list[SpillBuffer]:
    messages = [SpillBuffer() for _ in range(child_count)]
    for part in range(len(stored)):
        answers = reduction.scatter(part, stored[part], None if message is None else message[part])
        for child_message, answer in zip(messages, answers):
            child_message.append(answer)
    return messages
