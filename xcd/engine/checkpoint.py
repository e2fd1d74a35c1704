"""Checkpoints: fields whose blocks are computed once, by tasks of their own, and wait on disk.

A plain field is computed anew by every task that needs part of it. That is right for cheap steps. A costly step
whose result several later steps read, each with a halo, is put behind a checkpoint.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xcd.engine.evaluator import Evaluator, Pieces
from xcd.engine.field import ArraySource, Field, Piece
from xcd.engine.graph import Graph, bounded_chunks
from xcd.engine.scratch import clean_up_on_termination
from xcd.engine.spill import SpillBuffer
from xcd.engine.window import TILE, Chunks, Shape, Window, chunk_windows

Painter = Callable[[Window], np.ndarray]
"""Gives the values in a window that is counted from the corner of one block."""


@dataclass(frozen=True)
class StoredBlock:
    """What a block computed for itself, and what the rest of the scene had to tell it."""

    stored: SpillBuffer
    message: SpillBuffer | None = None

    def __sizeof__(self) -> int:
        return sys.getsizeof(self.stored) + sys.getsizeof(self.message)


Opener = Callable[[Window, StoredBlock], Painter]
"""Unpacks a stored block, given its place in the scene."""


@dataclass(frozen=True)
class InPlacePainter:
    """A painter of many layers that writes them, by ``paint(window, out)``, straight to where they are wanted."""

    paint: Callable[[Window, np.ndarray], None]
    leading_shape: tuple[int, ...]

    def __call__(self, window: Window) -> np.ndarray:
        out = np.empty(self.leading_shape + window.shape, np.float32)
        self.paint(window, out)
        return out


class _OpenBlock(NamedTuple):
    block: StoredBlock
    painter: Painter


class Checkpoint(ArraySource):
    """Stored blocks that ``opener`` turns into pixels, inside the task that needs them."""

    can_cut = False

    def __init__(self, blocks: da.Array, opener: Opener, tile: int, label: str) -> None:
        super().__init__(blocks, tile)
        self.opener = opener
        self.label = label
        self.persisted = False
        self.futures: Sequence[Any] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "futures": ()}

    def persisted_as(self, blocks: da.Array, futures: Sequence[Any] = ()) -> "Checkpoint":
        """Make the same field from blocks that are already computed; ``futures`` keep them on a cluster."""
        persisted = Checkpoint(blocks, self.opener, self.tile, self.label)
        persisted.persisted = True
        persisted.futures = futures
        return persisted

    def assemble(self, window: Window, pieces: list[Piece], out: np.ndarray | None = None) -> np.ndarray:
        tiles: list[Piece] = []
        for piece in pieces:
            tiles += piece.block if isinstance(piece.block, list) else [piece]
        pieces[:] = tiles
        return super().assemble(window, pieces, out)

    def _painter(self, pieces: list[Piece], position: int) -> Painter:
        """Open one block. A task keeps only that one open, since a block is much larger unpacked."""
        place, block = pieces[position]
        if isinstance(block, _OpenBlock):
            return block.painter
        for other, piece in enumerate(pieces):
            if isinstance(piece.block, _OpenBlock):
                pieces[other] = Piece(piece.place, piece.block.block)
        painter = self.opener(place, block)
        pieces[position] = Piece(place, _OpenBlock(block, painter))
        return painter

    def part(self, pieces: list[Piece], position: int, window: Window) -> np.ndarray:
        return self._painter(pieces, position)(window.relative_to(pieces[position].place))

    def part_into(self, pieces: list[Piece], position: int, window: Window, out: np.ndarray) -> None:
        painter = self._painter(pieces, position)
        inside = window.relative_to(pieces[position].place)
        if isinstance(painter, InPlacePainter):
            painter.paint(inside, out)
        else:
            out[...] = painter(inside)


def checkpoint_of_blocks(
    graph: Graph,
    blocks: Mapping[Shape, TaskRef],
    chunks: Chunks,
    leading_shape: tuple[int, ...],
    dtype: DTypeLike,
    opener: Opener,
    tile: int = 0,
) -> Field:
    """Make a field of some tasks that each give a :class:`StoredBlock`, or a list of pieces that each hold one."""
    clean_up_on_termination()  # here, since tasks run in threads that may not set a signal's handler
    return Checkpoint(graph.array("block", blocks, leading_shape, chunks, dtype), opener, tile, graph.label)


def checkpoint(field: Field, label: str = "computing", margin: int = 0) -> Field:
    """Return the same values, lazily, computed once however many later steps and halos need them.

    A halo of up to ``margin`` pixels is served without unpacking the neighbouring blocks whole.
    """
    chunks = bounded_chunks(field)
    graph = Graph(label, field.token, chunks, margin)
    add_task = graph.per_window("block", _store_block, [field])
    leading_index = (0,) * len(field.leading_shape)  # with the array's own keys, no task has to rename a block
    blocks = {index: add_task(leading_index + index, window, margin) for index, window in chunk_windows(chunks)}
    return checkpoint_of_blocks(graph, blocks, chunks, field.leading_shape, field.dtype, partial(_open_block, margin))


def painter_of(values: np.ndarray) -> Painter:
    """Paint from an array that holds the whole block."""
    return lambda window: values[window.within(Window.of(values.shape[-2:]))]


def _edge_strips(shape: Shape, margin: int) -> list[Window]:
    """List a strip along each edge of a block, if neighbours will want one."""
    block = Window.of(shape)
    if not 0 < 4 * margin < min(shape):
        return []
    return [
        block._replace(bottom=margin),
        block._replace(top=block.bottom - margin),
        block._replace(right=margin),
        block._replace(left=block.right - margin),
    ]


def _tiles(shape: Shape) -> list[Window]:
    block = Window.of(shape)
    return [tile & block for tile in block.tiles(TILE)]


def _store_block(evaluator: Evaluator, window: Window, pieces: Pieces, margin: int) -> StoredBlock:
    """Store a block's edge strips, and then all of it in tiles. What is made of such tiles is computed in them."""
    strips = _edge_strips(window.shape, margin)
    tiles = _tiles(window.shape)
    if not strips and evaluator.fields[0].tile >= TILE:
        parts = (evaluator.read(tile.moved(window.top, window.left), pieces)[0] for tile in tiles)
    else:
        (values,) = evaluator.read(window, pieces)
        parts = (values[part.within(Window.of(window.shape))] for part in strips + tiles)
    return StoredBlock(SpillBuffer(map(np.ascontiguousarray, parts)))


_store_block.reads_for_itself = True  # type: ignore[attr-defined]


def _open_block(margin: int, place: Window, block: StoredBlock) -> Painter:
    """Paint each window from the first stored part that holds it, or else from its tiles, and unpack no other."""
    strips = _edge_strips(place.shape, margin)
    parts = strips + _tiles(place.shape)
    unpack = cache(block.stored.__getitem__)

    def painter(window: Window) -> np.ndarray:
        for index, part in enumerate(parts):
            if part.contains(window):
                return unpack(index)[window.within(part)]
        touched = [index for index in range(len(strips), len(parts)) if (parts[index] & window).size]
        first = unpack(touched[0])
        out = np.empty(first.shape[:-2] + window.shape, first.dtype)
        for index in touched:
            common = parts[index] & window
            out[common.within(window)] = unpack(index)[common.within(parts[index])]
        return out

    return painter
