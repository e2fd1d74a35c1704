"""Fields: rasters that can be computed for any window.

A chain of local steps is a small tree of fields, and one task evaluates the whole tree for
its own window, pulling from each step just the halo that the next one needs. Tasks therefore
do not wait for their neighbours, and no layer between two steps exists for the scene.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xcd.engine.window import Chunks, Shape, Window, chunks_of_tiles, regular_chunks

NODATA = 255
"""No data in a class map."""


class Piece(NamedTuple):
    """A block of an :class:`ArraySource` that a task was given, and where it lies in the scene."""

    place: Window
    block: Any


class Field:
    """A raster of shape ``(*leading_shape, *shape)``. Beyond the scene it holds ``fill``, as in its holes."""

    def __init__(
        self,
        identity: Any,
        shape: Shape,
        leading_shape: tuple[int, ...],
        dtype: DTypeLike,
        chunks: Chunks,
        inputs: Sequence["Field"] = (),
        tile: int = 0,
    ) -> None:
        self.shape, self.leading_shape, self.dtype, self.inputs = shape, leading_shape, np.dtype(dtype), tuple(inputs)
        self.tile: int = max([tile, *(source.tile for source in inputs)])
        """The side of the largest tiles that this field or any before it computes only whole."""
        self.chunks = chunks_of_tiles(chunks, self.tile) if self.tile else chunks
        self.token: str = tokenize(type(self).__name__, identity, shape, leading_shape, [f.token for f in inputs])

    @property
    def fill(self) -> float:
        """No data: NaN in floats, 255 in class maps, 0 in object ids."""
        return np.nan if self.dtype.kind in "fc" else NODATA if self.dtype == np.uint8 else 0

    @property
    def pixel_bytes(self) -> int:
        return math.prod(self.leading_shape) * self.dtype.itemsize

    def needs(self, window: Window) -> Window:
        """The window of the inputs from which ``window`` is computed; it may leave the scene."""
        return window

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        """The values in ``window``. The inputs cover ``needs(window)`` and must not be changed."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise if this process could not compute the field, as when it cannot see a file."""

    def map(
        self,
        function: Callable[..., np.ndarray],
        *args: Any,
        others: Sequence["Field"] = (),
        halo: int = 0,
        leading_shape: tuple[int, ...] | None = None,
        dtype: DTypeLike | None = None,
        tile: int = 0,
        with_window: bool = False,
    ) -> "Field":
        """The field ``function(self, *others, *args)``.

        The function gets arrays grown by ``halo`` on every side and returns their core. It
        must be a plain module-level function: a numba kernel would be recompiled by each worker.

        With ``tile``, a power of two, it is only ever given the tiles of a grid anchored to the
        scene. That is for functions that round by the shape of their input, as BLAS does.
        With ``with_window``, its first argument is the window to compute.
        """
        leading_shape, dtype = (
            self.leading_shape if leading_shape is None else leading_shape,
            self.dtype if dtype is None else dtype,
        )
        return (TiledField if tile else LocalField)(
            function, args, [self, *others], halo, leading_shape, dtype, tile, with_window
        )

    def __getitem__(self, index: Any) -> "Field":
        """Select along the leading axes."""
        return self.map(_select, index, leading_shape=np.empty(self.leading_shape, bool)[index].shape)

    def reshape(self, *leading_shape: int) -> "Field":
        """Rearrange the leading axes."""
        return (
            self
            if leading_shape == self.leading_shape
            else self.map(_reshape, leading_shape, leading_shape=leading_shape)
        )


class LocalField(Field):
    """A function of its inputs within a fixed distance."""

    def __init__(
        self,
        function: Callable[..., np.ndarray],
        args: tuple,
        inputs: Sequence[Field],
        halo: int,
        leading_shape: tuple[int, ...],
        dtype: DTypeLike,
        side: int,
        with_window: bool,
    ) -> None:
        identity = getattr(function, "__module__", ""), function.__name__, args, halo, side
        super().__init__(identity, inputs[0].shape, leading_shape, dtype, inputs[0].chunks, inputs, side)
        self.function, self.args, self.halo, self.side, self.with_window = function, args, halo, side, with_window

    def needs(self, window: Window) -> Window:
        return window.grown(self.halo)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        return self.function(*[window] * self.with_window, *inputs, *self.args).astype(self.dtype, copy=False)


class TiledField(LocalField):
    """The same, computed on whole tiles of a grid anchored to the scene."""

    def needs(self, window: Window) -> Window:
        return (window.rounded_out(self.side) & Window.of(self.shape)).grown(self.halo)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        out, have = np.empty(self.leading_shape + window.shape, self.dtype), self.needs(window)
        for square in window.tiles(self.side):
            tile = square & Window.of(self.shape)
            values = super().compute(tile, *(part[tile.grown(self.halo).within(have)] for part in inputs))
            out[(tile & window).within(window)] = values[(tile & window).within(tile)]
        return out


class ArraySource(Field):
    """An array in memory or a dask array. Tasks get its pixels through the graph."""

    can_cut = True

    def __init__(self, array: Any, tile: int = 0) -> None:
        leading_shape, shape = tuple(array.shape[:-2]), (array.shape[-2], array.shape[-1])
        self.memory = array if isinstance(array, np.ndarray) else None
        if isinstance(array, np.ndarray):
            array = da.from_array(array, chunks=(*leading_shape, *regular_chunks(shape)))
        rows, cols = (tuple(size for size in axis if size) for axis in array.chunks[-2:])
        self.array: da.Array | None = array.rechunk((*leading_shape, rows, cols))
        super().__init__(array.name, shape, leading_shape, array.dtype, (rows, cols), tile=tile)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "array": None, "memory": None}

    @property
    def blocks(self) -> da.Array:
        """The dask array. A copy of this field that was sent to a task has none."""
        assert self.array is not None
        return self.array

    def block_task(self, index: Shape) -> TaskRef:
        """Refer to the task of the block at a position in the grid."""
        return TaskRef((self.blocks.name, *(0,) * len(self.leading_shape), *index))

    @staticmethod
    def cut(block: Any, part: Window, place: Window) -> Any:
        """A part of one block, as a block of its own."""
        return np.array(block[part.within(place)])

    def assemble(self, window: Window, pieces: list[Piece], out: np.ndarray | None = None) -> np.ndarray:
        """The values in a window, from the blocks under it. The list lasts for one task."""
        for position, (place, _) in enumerate(pieces):
            if out is None and place & window == window:
                return self.part(pieces, position, window)
            if (common := place & window).size:
                out = np.empty(self.leading_shape + window.shape, self.dtype) if out is None else out
                self.part_into(pieces, position, common, out[common.within(window)])
        assert out is not None
        return out

    def part_into(self, pieces: list[Piece], position: int, window: Window, out: np.ndarray) -> None:
        out[...] = self.part(pieces, position, window)

    def part(self, pieces: list[Piece], position: int, window: Window) -> np.ndarray:
        place, block = pieces[position]
        return np.asarray(block)[window.within(place)]


def substitute(fields: Sequence[Field], replacements: Mapping[str, Field]) -> list[Field]:
    """Rebuild trees of fields with some nodes, known by their tokens, replaced by fields of equal values."""
    rebuilt = dict(replacements)

    def rebuild(field: Field) -> Field:
        if field.token in rebuilt:
            return rebuilt[field.token]
        inputs = tuple(rebuild(source) for source in field.inputs)
        twin = field
        if inputs != field.inputs:
            twin = copy.copy(field)
            twin.inputs = inputs
            twin.token = tokenize(field.token, [source.token for source in inputs])
        rebuilt[field.token] = twin
        return twin

    return [rebuild(field) for field in fields]


def _select(values: np.ndarray, index: Any) -> np.ndarray:
    return values[index]


def _reshape(values: np.ndarray, leading_shape: tuple[int, ...]) -> np.ndarray:
    return values.reshape(leading_shape + values.shape[-2:])


def unreshaped(field: Field) -> Field:
    """The field whose leading axes were rearranged to give this one, or else this one."""
    return unreshaped(field.inputs[0]) if isinstance(field, LocalField) and field.function is _reshape else field


def _concatenate(*args: Any) -> np.ndarray:
    return np.concatenate(args[:-1], axis=args[-1])


def concatenate(fields: Sequence[Field], axis: int) -> Field:
    """Join fields along a leading axis."""
    if len(fields) == 1:
        return fields[0]
    leading_shape = list(fields[0].leading_shape)
    leading_shape[axis] = sum(field.leading_shape[axis] for field in fields)
    return fields[0].map(_concatenate, axis, others=fields[1:], leading_shape=tuple(leading_shape))
