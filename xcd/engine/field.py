"""Fields: rasters that can be computed for any window.

A chain of local steps is a small tree of fields, and one task evaluates the whole tree for
its own window, pulling from each step just the halo that the next one needs. Tasks therefore
do not wait for their neighbours, and no layer between two steps exists for the scene.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xcd.engine.window import Chunks, Shape, Window, chunk_windows, chunks_of_tiles, regular_chunks

NODATA = 255
"""No data in a class map."""

Function = TypeVar("Function", bound=Callable[..., np.ndarray])


class Piece(NamedTuple):
    """A block of an :class:`ArraySource` that a task was given, and where it lies in the scene."""

    place: Window
    block: Any


def per_date(function: Function) -> Function:
    """Declare that a function for :meth:`Field.map` treats each date on its own, however many it is given."""
    function.per_date = True  # type: ignore[attr-defined]
    return function


class Field:
    """A raster of shape ``(*leading_shape, *shape)``. Beyond the scene it holds ``fill``, as in its holes.

    Parameters
    ----------
    identity
        All that determines the values, besides the inputs. Fields with the same token are computed once.
    shape, leading_shape, dtype
        The rows and columns, the axes before them (such as date and band), and the type of the values.
    chunks
        The windows in which it is best computed.
    inputs
        The fields that it is computed from.
    tile
        The side of the tiles that it computes only whole, or 0.
    """

    per_date = False
    """Whether each date of a (date, band) field comes from the same date of its inputs alone."""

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
        self.shape = shape
        self.leading_shape = leading_shape
        self.dtype = np.dtype(dtype)
        self.inputs = tuple(inputs)
        self.tile: int = max([tile, *(source.tile for source in inputs)])
        """The side of the largest tiles that this field or any before it computes only whole."""
        self.chunks = chunks_of_tiles(chunks, self.tile) if self.tile else chunks
        input_tokens = [source.token for source in inputs]
        self.token: str = tokenize(type(self).__name__, identity, shape, leading_shape, self.dtype.str, input_tokens)

    @property
    def fill(self) -> Any:
        """No data: NaN in floats, NaT in dates, 255 in class maps, 0 in object ids."""
        if self.dtype.kind in "fc":
            return np.nan
        if self.dtype.kind == "M":
            return np.datetime64("NaT", "ns")
        return NODATA if self.dtype == np.uint8 else 0

    @property
    def pixel_bytes(self) -> int:
        """What one pixel weighs, with all its layers."""
        return math.prod(self.leading_shape) * self.dtype.itemsize

    def needs(self, window: Window) -> Window:
        """Return the window of the inputs from which ``window`` is computed; it may leave the scene."""
        return window

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        """Compute the values in ``window``. The inputs cover ``needs(window)`` and must not be changed."""
        raise NotImplementedError

    def prefetch(self, window: Window) -> None:
        """Start to fetch what ``window`` needs from a server, without waiting for it."""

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
        """Apply ``function(values, *values_of_others, *args)`` window by window, lazily.

        Parameters
        ----------
        function
            Gets arrays grown by ``halo`` on every side, and returns the window without the halo. It should be a
            plain module-level function: a numba kernel would be recompiled by each worker.
        leading_shape, dtype
            Of what the function returns, where they differ from this field's.
        tile
            A power of two. The function is then only ever given the tiles of a grid anchored to the scene. That is
            for functions that round by the shape of their input, as BLAS does.
        with_window
            Give the function the window to compute as its first argument.
        """
        if leading_shape is None:
            leading_shape = self.leading_shape
        if dtype is None:
            dtype = self.dtype
        kind = TiledField if tile else LocalField
        return kind(function, args, [self, *others], halo, leading_shape, dtype, tile, with_window)

    @property
    def is_series(self) -> bool:
        """Whether the leading axes are (date, band), with more dates than a pair has."""
        return len(self.leading_shape) == 2 and self.leading_shape[0] > 2

    def one_date(self, date: int) -> "Field | None":
        """Return a (1, band) field that computes one date and no other, or None if the dates cannot be parted."""
        if self.leading_shape[0] == 1:
            return self
        if not self.per_date:
            return None
        inputs = []
        for source in self.inputs:
            dated = source.leading_shape[:1] == self.leading_shape[:1]
            alone = source.one_date(date) if dated else source
            if alone is None:
                return None
            inputs.append(alone)
        twin = copy.copy(self)
        twin.inputs = tuple(inputs)
        twin.leading_shape = (1, *self.leading_shape[1:])
        twin.token = tokenize(self.token, "date", date)
        return twin

    def split_dates(self) -> "list[Field] | None":
        """Return :meth:`one_date` for each date, or None if the dates cannot be parted."""
        dates = []
        for date in range(self.leading_shape[0]):
            alone = self.one_date(date)
            if alone is None:
                return None
            dates.append(alone)
        return dates

    def __getitem__(self, index: Any) -> "Field":
        """Select along the leading axes. One date of a series is computed without the others, where it can be."""
        if self.is_series and isinstance(index, int | slice):
            dates = np.atleast_1d(np.arange(self.leading_shape[0])[index])
            alone = self.one_date(int(dates[0])) if len(dates) == 1 else None
            if alone is not None:
                return alone if isinstance(index, slice) else alone[0]
        return self.map(_select, index, leading_shape=np.empty(self.leading_shape, bool)[index].shape)

    def reshape(self, *leading_shape: int) -> "Field":
        """Rearrange the leading axes."""
        if leading_shape == self.leading_shape:
            return self
        return self.map(_reshape, leading_shape, leading_shape=leading_shape)


def _function_identity(function: Callable) -> Any:
    """Identify a function by its name, or by its content where that name could be another's too."""
    name = getattr(function, "__qualname__", None) or function.__name__
    is_local = "<" in name  # as in <lambda> and <locals>
    return tokenize(function) if is_local else (getattr(function, "__module__", ""), name)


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
        identity = (_function_identity(function), args, halo, side)
        super().__init__(identity, inputs[0].shape, leading_shape, dtype, inputs[0].chunks, inputs, side)
        self.function = function
        self.args = args
        self.halo = halo
        self.side = side
        self.with_window = with_window
        joins_bands = function is _concatenate and args != (0,)
        selects_bands = function is _select and isinstance(args[0], tuple) and _is_everything(args[0][0])
        self.per_date = joins_bands or selects_bands or getattr(function, "per_date", False)

    def one_date(self, date: int) -> Field | None:
        source = self.inputs[0]
        if self.leading_shape[0] == 1 or self.per_date:
            return super().one_date(date)
        if self.function is _concatenate:
            for source in self.inputs:
                if date < source.leading_shape[0]:
                    return source.one_date(date)
                date -= source.leading_shape[0]
        if self.function is _select and isinstance(self.args[0], slice | list):
            return source.one_date(int(np.arange(source.leading_shape[0])[self.args[0]][date]))
        if self.function is _reshape and source.leading_shape[:1] == self.leading_shape[:1]:
            alone = source.one_date(date)
            return None if alone is None else alone.reshape(1, *self.leading_shape[1:])
        return None

    def needs(self, window: Window) -> Window:
        return window.grown(self.halo)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        arguments = (window, *inputs) if self.with_window else inputs
        return self.function(*arguments, *self.args).astype(self.dtype, copy=False)


class TiledField(LocalField):
    """A local function that is computed on whole tiles of a grid anchored to the scene."""

    def needs(self, window: Window) -> Window:
        return (window.rounded_out(self.side) & Window.of(self.shape)).grown(self.halo)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        out = np.empty(self.leading_shape + window.shape, self.dtype)
        covered = self.needs(window)
        for square in window.tiles(self.side):
            tile = square & Window.of(self.shape)
            with_halo = tile.grown(self.halo).within(covered)
            values = super().compute(tile, *(array[with_halo] for array in inputs))
            wanted = tile & window
            out[wanted.within(window)] = values[wanted.within(tile)]
        return out


class ArraySource(Field):
    """An array in memory or a dask array. Tasks get its pixels through the graph."""

    can_cut = True
    """Whether part of a block can be cut out, so that a task that needs only a halo does not hold the rest."""

    def __init__(self, array: Any, tile: int = 0) -> None:
        leading_shape = tuple(array.shape[:-2])
        shape = (array.shape[-2], array.shape[-1])
        # The user may edit either kind of array in place, and must not change a lazy result by that.
        array = array.copy()
        self.memory = array if isinstance(array, np.ndarray) else None
        if isinstance(array, np.ndarray):
            array = _as_dask_views(array)
        rows = tuple(size for size in array.chunks[-2] if size)
        cols = tuple(size for size in array.chunks[-1] if size)
        self.chunked_by_date: da.Array | None = array if leading_shape and len(array.chunks[0]) > 1 else None
        """The array as it came, if its dates are in several chunks."""
        self.array: da.Array | None = array.rechunk((*leading_shape, rows, cols))
        super().__init__(array.name, shape, leading_shape, array.dtype, (rows, cols), tile=tile)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the pixels behind when the field is sent to a task."""
        return {**self.__dict__, "array": None, "memory": None, "chunked_by_date": None}

    def one_date(self, date: int) -> Field | None:
        if self.chunked_by_date is None:
            return super().one_date(date)
        return ArraySource(self.chunked_by_date[date : date + 1])

    @property
    def blocks(self) -> da.Array:
        """The dask array. A copy of this field that was sent to a task has none."""
        assert self.array is not None
        return self.array

    def block_task(self, index: Shape) -> TaskRef:
        """Refer to the task of the block at a position in the grid."""
        return TaskRef((self.blocks.name, *(0,) * len(self.leading_shape), *index))

    def assemble(self, window: Window, pieces: list[Piece], out: np.ndarray | None = None) -> np.ndarray:
        """Put a window together from the blocks under it. The list of pieces lasts for one task."""
        if out is None:
            for position, piece in enumerate(pieces):
                if piece.place.contains(window):
                    return self.part(pieces, position, window)
            out = np.empty(self.leading_shape + window.shape, self.dtype)
        for position, piece in enumerate(pieces):
            common = piece.place & window
            if common.size:
                self.part_into(pieces, position, common, out[common.within(window)])
        return out

    def part(self, pieces: list[Piece], position: int, window: Window) -> np.ndarray:
        """Return a window that lies inside one piece."""
        place, block = pieces[position]
        return np.asarray(block)[window.within(place)]

    def part_into(self, pieces: list[Piece], position: int, window: Window, out: np.ndarray) -> None:
        """Write a window that lies inside one piece to ``out``."""
        out[...] = self.part(pieces, position, window)


def _as_dask_views(values: np.ndarray) -> da.Array:
    """Wrap an array in automatic chunks, named by its content. ``da.from_array`` would copy it once more."""
    name = f"array-{tokenize(values)}"
    scene = Window.of(values.shape[-2:])
    chunks = regular_chunks(scene.shape)
    leading_index = (0,) * (values.ndim - 2)
    blocks = {(name, *leading_index, *index): values[window.within(scene)] for index, window in chunk_windows(chunks)}
    leading_chunks = tuple((length,) for length in values.shape[:-2])
    return da.Array(blocks, name, leading_chunks + chunks, dtype=values.dtype)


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


def _is_everything(index: Any) -> bool:
    return isinstance(index, slice) and index == slice(None)


def _reshape(values: np.ndarray, leading_shape: tuple[int, ...]) -> np.ndarray:
    return values.reshape(leading_shape + values.shape[-2:])


def unreshaped(field: Field) -> Field:
    """Return the field whose leading axes were rearranged to give this one, or else this one."""
    while isinstance(field, LocalField) and field.function is _reshape:
        field = field.inputs[0]
    return field


def _concatenate(*arguments: Any) -> np.ndarray:
    *arrays, axis = arguments
    return np.concatenate(arrays, axis=axis)


def concatenate(fields: Sequence[Field], axis: int) -> Field:
    """Join fields along a leading axis."""
    first, *others = fields
    if not others:
        return first
    leading_shape = list(first.leading_shape)
    leading_shape[axis] = sum(field.leading_shape[axis] for field in fields)
    return first.map(_concatenate, axis, others=others, leading_shape=tuple(leading_shape))


def single_layers(field: Field) -> list[Field]:
    """Split a (date, layer) field into views of (date, 1), which are computed together."""
    return [field[:, layer : layer + 1] for layer in range(field.leading_shape[1])]
