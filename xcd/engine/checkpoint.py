"""Fields whose blocks are computed once, by tasks of their own, and wait in stashes."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from xcd.engine.field import ArraySource, Field, Piece
from xcd.engine.graph import Graph, bounded_chunks
from xcd.engine.memo import memo, remembered
from xcd.engine.run import active_client, hold, stream
from xcd.engine.spill import SpillBuffer
from xcd.engine.window import Chunks, Shape, Window, chunk_windows

Painter = Callable[[Window], np.ndarray]
"""The values in a window that is counted from the corner of one block."""

_KEEPING: ContextVar[bool] = ContextVar("keeping", default=False)


@dataclass(frozen=True)
class StoredBlock:
    """What a block computed for itself, and what the rest of the scene had to tell it."""

    stored: SpillBuffer
    message: SpillBuffer | None = None

    def __sizeof__(self) -> int:
        return sys.getsizeof(self.stored) + sys.getsizeof(self.message)


@dataclass(frozen=True)
class InPlacePainter:
    """A painter of many layers that writes them, by ``paint(window, out)``, straight to where they are wanted."""

    paint: Callable[[Window, np.ndarray], None]
    leading_shape: tuple[int, ...]

    def __call__(self, window: Window) -> np.ndarray:
        self.paint(window, out := np.empty(self.leading_shape + window.shape, np.float32))
        return out


class Checkpoint(ArraySource):
    """Blocks that ``opener(place, block)`` turns into pixels, inside the task that needs them."""

    can_cut = False

    def __init__(self, array: da.Array, opener: Callable[[Window, StoredBlock], Painter], tile: int) -> None:
        super().__init__(array, tile)
        self.opener = opener

    def _opened(self, pieces: list[Piece], position: int, window: Window) -> tuple[Painter, Window]:
        place, block = pieces[position]
        if isinstance(block, StoredBlock):  # a task keeps one block open
            pieces[:] = [(at, own[0] if isinstance(own, tuple) else own) for at, own in pieces]
            pieces[position] = place, (block, self.opener(place, block))
        return pieces[position][1][1], window.moved(-place.top, -place.left)

    def part(self, pieces: list[Piece], position: int, window: Window) -> np.ndarray:
        painter, inside = self._opened(pieces, position, window)
        return painter(inside)

    def part_into(self, pieces: list[Piece], position: int, window: Window, out: np.ndarray) -> None:
        painter, inside = self._opened(pieces, position, window)
        if isinstance(painter, InPlacePainter):
            painter.paint(inside, out)
        else:
            out[...] = painter(inside)


@contextmanager
def keeping() -> Iterator[None]:
    """Inside, parked fields are computed at once, and the call that is being remembered never repeats them."""
    token = _KEEPING.set(True)
    try:
        yield
    finally:
        _KEEPING.reset(token)


def checkpoint_of_blocks(
    graph: Graph,
    blocks: Mapping[Shape, TaskRef],
    chunks: Chunks,
    leading_shape: tuple[int, ...],
    dtype: Any,
    opener: Callable[[Window, StoredBlock], Painter],
    tile: int = 0,
) -> Field:
    """The field of some tasks that each give a :class:`StoredBlock`."""

    def computed() -> Field:
        label, held = graph.label.replace("_", " ").capitalize(), Graph(f"{graph.label}_kept", graph.token)
        values: dict[int, Any] = {}
        if active_client() is None:
            stream(graph, list(blocks.values()), values.__setitem__, label)
            nodes = {index: held.data(str(position), values[position]) for position, index in enumerate(blocks)}
        else:
            nodes = dict(zip(blocks, hold(graph, list(blocks.values()), label)))
            held.tasks.update({future.key: future for future in nodes.values()})
        return Checkpoint(held.array("block", nodes, leading_shape, chunks, dtype), opener, tile)

    if _KEEPING.get() or graph.name() in memo():
        return remembered(graph.name(), computed)
    return Checkpoint(graph.array("block", blocks, leading_shape, chunks, dtype), opener, tile)


def _cuts(shape: Shape, margin: int) -> list[Window]:
    """What is stored of a block: a strip along each edge, if neighbours will want one, and then all of it."""
    whole = Window.of(shape)
    strips = {"bottom": margin, "top": shape[0] - margin, "right": margin, "left": shape[1] - margin}
    return [*(whole._replace(**{side: at}) for side, at in strips.items() if 0 < 4 * margin < min(shape)), whole]


def _park(window: Window, values: np.ndarray, margin: int) -> StoredBlock:
    whole = Window.of(window.shape)
    return StoredBlock(
        SpillBuffer(np.ascontiguousarray(values[cut.within(whole)]) for cut in _cuts(window.shape, margin))
    )


def painter_of(values: np.ndarray) -> Painter:
    return lambda window: values[window.within(Window.of(values.shape[-2:]))]


def _open(margin: int, place: Window, block: StoredBlock) -> Painter:
    cuts, stored = _cuts(place.shape, margin), cache(block.stored.__getitem__)

    def painter(window: Window) -> np.ndarray:
        index = next(index for index, cut in enumerate(cuts) if cut & window == window)
        return stored(index)[window.within(cuts[index])]

    return painter


def checkpoint(field: Field, label: str = "computing", margin: int = 0) -> Field:
    """The same values, computed once however many later steps and halos need them.

    A halo of up to ``margin`` is served without unpacking the neighbouring blocks whole.
    """
    chunks = bounded_chunks(field)
    graph = Graph(label, field.token, chunks, margin)
    add = graph.per_window("", _park, [field])
    blocks = {index: add(index, window, margin) for index, window in chunk_windows(chunks)}
    return checkpoint_of_blocks(graph, blocks, chunks, field.leading_shape, field.dtype, partial(_open, margin))
