"""Operators for which no halo is enough, as reductions over tiles.

Tiles lie on a grid anchored to the scene, and form a quadtree:

1. ``chunk``: each tile settles what it can, and hands up what touches its boundary.
2. ``combine``: four such borders are joined into one, level by level.
3. ``scatter``: the answers are handed back down.
4. ``finalize``: each tile paints its pixels.

What goes up follows a tile's perimeter and not its area, and all else waits on disk. An image for which that does
not hold is refused by :class:`JoinLimit`.
"""

import operator
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from dask.task_spec import List, TaskRef
from numpy.typing import DTypeLike

from xcd import limits
from xcd.engine.checkpoint import Painter, StoredBlock, checkpoint_of_blocks
from xcd.engine.evaluator import Evaluator, Pieces
from xcd.engine.field import Field, Piece
from xcd.engine.graph import Graph
from xcd.engine.spill import SpillBuffer
from xcd.engine.window import TILE, Shape, Window, ceil_div, regular_chunks
from xcd.errors import InputError
from xcd.stitch.limit import JoinLimit

MOST_BLOCKS = 4096
LARGEST_GROUP = 4
"""Beyond so many tiles, one task reduces a block of up to so many tiles a side, which keeps the graph small.

The quadtree is the same either way, and so is the result.
"""

FEWEST_BLOCKS = 48
"""A task takes four tiles, as much as a usual chunk, if that leaves so many tasks. A cluster pays for each."""


class TileReduction:
    """One such operator, as a frozen dataclass. Its work comes in parts, such as bands, done one at a time."""

    cure: ClassVar[str] = ""
    """What makes the borders smaller, for when they are too large to join."""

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
    shape = fields[0].shape
    if _count_squares(shape, TILE) > limits.BLOCKS:
        raise InputError(f"The image has over {limits.BLOCKS:,} tiles of {TILE} pixels: map it in parts, with bounds=.")
    block_side = _block_side(shape)
    graph = Graph(label, reduction, [field.token for field in fields], TILE, block_side)
    plan = _Plan(reduction, shape, halo, TILE, block_side, JoinLimit.configured(label, shape))
    tasks = _TaskTree(graph, plan, fields, len(leading_shape))
    root = tasks.add_upward(_Square(0, 0, TILE << (ceil_div(max(shape), TILE) - 1).bit_length()))
    blocks = dict(tasks.add_downward(root, message=None))
    chunks = regular_chunks(shape, block_side)
    return checkpoint_of_blocks(graph, blocks, chunks, leading_shape, dtype, reduction.finalize, TILE)


def _block_side(shape: Shape) -> int:
    """Choose the side of the squares of tiles that one task reduces."""
    side = 2 * TILE if _count_squares(shape, 2 * TILE) >= FEWEST_BLOCKS else TILE
    while side < LARGEST_GROUP * TILE and _count_squares(shape, side) > MOST_BLOCKS:
        side *= 2
    return side


def _count_squares(shape: Shape, side: int) -> int:
    return ceil_div(shape[0], side) * ceil_div(shape[1], side)


class _Square(NamedTuple):
    """A square of the quadtree, in pixels. It may reach beyond the scene."""

    top: int
    left: int
    side: int

    def window(self, shape: Shape) -> Window:
        return Window(self.top, self.top + self.side, self.left, self.left + self.side) & Window.of(shape)

    def quarters(self, shape: Shape) -> list["_Square"]:
        """List the quarters that lie in the scene."""
        half = self.side // 2
        tops = (self.top, self.top + half)
        lefts = (self.left, self.left + half)
        return [_Square(top, left, half) for top in tops for left in lefts if top < shape[0] and left < shape[1]]


@dataclass(frozen=True)
class _Plan:
    """What all the tasks of a reduction share."""

    reduction: TileReduction
    shape: Shape
    halo: int
    tile: int
    block_side: int
    """The side of the squares that one task reduces, tile by tile."""
    limit: JoinLimit


@dataclass(frozen=True)
class _Node:
    """A square of the quadtree that was reduced."""

    square: _Square
    stored: Any
    """What it stores until its answer comes: a spill buffer, or in a graph the task that gives it."""
    children: list["_Node"]

    def __sizeof__(self) -> int:
        return sum(map(sys.getsizeof, [self.stored, *self.children]))


class _TaskTree:
    """Adds the tasks of the quadtree above the blocks to a graph."""

    def __init__(self, graph: Graph, plan: _Plan, fields: Sequence[Field], leading_axes: int) -> None:
        self.graph = graph
        self.plan = plan
        self.shared_plan = graph.data("rule", plan)
        self.add_block_task = graph.per_window("", _reduce_block, fields, plan.halo)
        self.leading_index = (0,) * leading_axes
        self.borders: dict[_Square, TaskRef] = {}

    def add_upward(self, square: _Square) -> _Node:
        """Add the tasks that reduce a square to one border."""
        window = square.window(self.plan.shape)
        children = []
        if square.side <= self.plan.block_side:
            task = self.add_block_task(self._position(square), window, self.shared_plan, square)
        else:
            children = [self.add_upward(quarter) for quarter in square.quarters(self.plan.shape)]
            if len(children) == 1:
                return children[0]
            borders = List(*(self.borders.pop(child.square) for child in children))
            task = self.graph.task("combine", square, _combine, self.shared_plan, window, borders)
        self.borders[square] = self._item("border", square, task, 1)
        return _Node(square, self._item("stored", square, task, 0), children)

    def add_downward(self, node: _Node, message: TaskRef | None) -> Iterator[tuple[Shape, TaskRef]]:
        """Add the tasks that hand a square's answer down, and yield each block's position and task."""
        if not node.children:
            position = self._position(node.square)
            index = self.leading_index + position
            yield position, self.graph.task("block", index, _finish_block, self.shared_plan, node.stored, message)
            return
        arguments = (self.shared_plan, node.stored, message, len(node.children))
        answers = self.graph.task("scatter", node.square, _scatter, *arguments)
        for number, child in enumerate(node.children):
            yield from self.add_downward(child, self._item("answer", child.square, answers, number))

    def _position(self, square: _Square) -> Shape:
        return square.top // self.plan.block_side, square.left // self.plan.block_side

    def _item(self, stage: str, square: _Square, values: TaskRef, position: int) -> TaskRef:
        """Give one item of a task's result a task of its own, so that it travels and is freed alone."""
        return self.graph.task(stage, square, operator.getitem, values, position)


def _reduce_block(
    evaluator: Evaluator, window: Window, pieces: Pieces, plan: _Plan, square: _Square
) -> tuple[_Node, SpillBuffer]:
    """Reduce the quadtree below a block in this task, one tile at a time. Returns the tree, and its border."""
    if square.side == plan.tile:
        arrays = evaluator.read(window.grown(plan.halo), pieces)
        stored, border = _spill(plan.reduction.chunk(window, plan.shape, *arrays))
        return _Node(square, stored, []), border
    quarters = square.quarters(plan.shape)
    reduced = [_reduce_block(evaluator, quarter.window(plan.shape), pieces, plan, quarter) for quarter in quarters]
    if len(reduced) == 1:
        return reduced[0]
    stored, border = _combine(plan, window, [border for _, border in reduced])
    return _Node(square, stored, [child for child, _ in reduced]), border


_reduce_block.reads_for_itself = True  # type: ignore[attr-defined]


def _finish_block(plan: _Plan, node: _Node, message: SpillBuffer | None) -> list[Piece]:
    """Hand a block's answer down to its tiles."""
    if not node.children:
        return [Piece(node.square.window(plan.shape), StoredBlock(node.stored, message))]
    answers = _scatter(plan, node.stored, message, len(node.children))
    tiles = []
    for child, answer in zip(node.children, answers):
        tiles += _finish_block(plan, child, answer)
    return tiles


def _spill(parts: Iterator[tuple[Any, Any]]) -> tuple[SpillBuffer, SpillBuffer]:
    """Put away what each part stores, and its border, before the next part is computed."""
    stored_parts = SpillBuffer()
    borders = SpillBuffer()
    for stored, border in parts:
        stored_parts.append(stored)
        borders.append(border)
    return stored_parts, borders


def _combine(plan: _Plan, window: Window, children: list[SpillBuffer]) -> tuple[SpillBuffer, SpillBuffer]:
    def combined(part: int) -> tuple[Any, Any]:
        borders = [child[part] for child in children]
        plan.limit.check(borders, window, plan.reduction.cure)
        return plan.reduction.combine(part, window, plan.shape, borders)

    return _spill(map(combined, range(len(children[0]))))


def _scatter(plan: _Plan, stored: SpillBuffer, message: SpillBuffer | None, child_count: int) -> list[SpillBuffer]:
    messages = [SpillBuffer() for _ in range(child_count)]
    for part in range(len(stored)):
        answers = plan.reduction.scatter(part, stored[part], None if message is None else message[part])
        for child_message, answer in zip(messages, answers):
            child_message.append(answer)
    return messages
