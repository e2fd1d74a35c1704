"""Fields: rasters that can be computed for any window.

A chain of local steps is a small tree of fields, and one task evaluates the whole tree for
its own window, pulling from each step just the halo that the next one needs. Tasks therefore
do not wait for their neighbours, and no layer between two steps exists for the scene.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from numpy.typing import DTypeLike

from xcd.engine.window import Chunks, Shape, Window, in_units, regular

NODATA = 255
"""No data in a class map."""

Piece = tuple[Window, Any]


class Field:
    """A raster of shape ``(*lead, *shape)``. Beyond the scene it holds ``fill``, as in its holes."""

    def __init__(
        self,
        identity: Any,
        shape: Shape,
        lead: tuple[int, ...],
        dtype: DTypeLike,
        chunks: Chunks,
        inputs: Sequence["Field"] = (),
        tile: int = 0,
    ) -> None:
        self.shape, self.lead, self.dtype, self.inputs = shape, lead, np.dtype(dtype), tuple(inputs)
        self.tile: int = max([tile, *(source.tile for source in inputs)])
        """The side of the largest tiles that this field or any before it computes only whole."""
        self.chunks = in_units(chunks, self.tile) if self.tile else chunks
        self.token: str = tokenize(type(self).__name__, identity, shape, lead, [f.token for f in inputs])

    @property
    def fill(self) -> float:
        """No data: NaN in floats, 255 in class maps, 0 in object ids."""
        return np.nan if self.dtype.kind in "fc" else NODATA if self.dtype == np.uint8 else 0

    @property
    def pixel_bytes(self) -> int:
        return math.prod(self.lead) * self.dtype.itemsize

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
        lead: tuple[int, ...] | None = None,
        dtype: DTypeLike | None = None,
        tile: int = 0,
        placed: bool = False,
    ) -> "Field":
        """The field ``function(self, *others, *args)``.

        The function gets arrays grown by ``halo`` on every side and returns their core. It
        must be a plain module-level function: a numba kernel would be recompiled by each worker.

        With ``tile``, a power of two, it is only ever given the tiles of a grid anchored to the
        scene. That is for functions that round by the shape of their input, as BLAS does.
        With ``placed``, its first argument is the window to compute.
        """
        lead, dtype = self.lead if lead is None else lead, self.dtype if dtype is None else dtype
        return (Anchored if tile else Local)(function, args, [self, *others], halo, lead, dtype, tile, placed)

    def __getitem__(self, index: Any) -> "Field":
        """Select along the leading axes."""
        return self.map(_select, index, lead=np.empty(self.lead, bool)[index].shape)

    def reshape(self, *lead: int) -> "Field":
        """Rearrange the leading axes."""
        return self if lead == self.lead else self.map(_reshape, lead, lead=lead)


class Local(Field):
    """A function of its inputs within a fixed distance."""

    def __init__(
        self,
        function: Callable[..., np.ndarray],
        args: tuple,
        inputs: Sequence[Field],
        halo: int,
        lead: tuple[int, ...],
        dtype: DTypeLike,
        side: int,
        placed: bool,
    ) -> None:
        identity = getattr(function, "__module__", ""), function.__name__, args, halo, side
        super().__init__(identity, inputs[0].shape, lead, dtype, inputs[0].chunks, inputs, side)
        self.function, self.args, self.halo, self.side, self.placed = function, args, halo, side, placed

    def needs(self, window: Window) -> Window:
        return window.grown(self.halo)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        return self.function(*[window] * self.placed, *inputs, *self.args).astype(self.dtype, copy=False)


class Anchored(Local):
    """The same, computed on whole tiles of a grid anchored to the scene."""

    def needs(self, window: Window) -> Window:
        return (window.rounded_out(self.side) & Window.of(self.shape)).grown(self.halo)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        out, have = np.empty(self.lead + window.shape, self.dtype), self.needs(window)
        for square in window.tiles(self.side):
            tile = square & Window.of(self.shape)
            values = super().compute(tile, *(part[tile.grown(self.halo).within(have)] for part in inputs))
            out[(tile & window).within(window)] = values[(tile & window).within(tile)]
        return out


class Leaf(Field):
    """An array in memory or a dask array. Tasks get its pixels through the graph."""

    can_cut = True

    def __init__(self, array: Any, tile: int = 0) -> None:
        lead, shape = tuple(array.shape[:-2]), (array.shape[-2], array.shape[-1])
        self.memory = array if isinstance(array, np.ndarray) else None
        if isinstance(array, np.ndarray):
            array = da.from_array(array, chunks=(*lead, *regular(shape)))
        rows, cols = (tuple(size for size in axis if size) for axis in array.chunks[-2:])
        self.array: da.Array | None = array.rechunk((*lead, rows, cols))
        super().__init__(array.name, shape, lead, array.dtype, (rows, cols), tile=tile)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "array": None, "memory": None}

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
                out = np.empty(self.lead + window.shape, self.dtype) if out is None else out
                self.part_into(pieces, position, common, out[common.within(window)])
        assert out is not None
        return out

    def part_into(self, pieces: list[Piece], position: int, window: Window, out: np.ndarray) -> None:
        out[...] = self.part(pieces, position, window)

    def part(self, pieces: list[Piece], position: int, window: Window) -> np.ndarray:
        place, block = pieces[position]
        return np.asarray(block)[window.within(place)]


def _select(values: np.ndarray, index: Any) -> np.ndarray:
    return values[index]


def _reshape(values: np.ndarray, lead: tuple[int, ...]) -> np.ndarray:
    return values.reshape(lead + values.shape[-2:])


def unreshaped(field: Field) -> Field:
    """The field whose leading axes were rearranged to give this one, or else this one."""
    return unreshaped(field.inputs[0]) if isinstance(field, Local) and field.function is _reshape else field


def _concatenate(*args: Any) -> np.ndarray:
    return np.concatenate(args[:-1], axis=args[-1])


def concatenate(fields: Sequence[Field], axis: int) -> Field:
    """Join fields along a leading axis."""
    if len(fields) == 1:
        return fields[0]
    lead = list(fields[0].lead)
    lead[axis] = sum(field.lead[axis] for field in fields)
    return fields[0].map(_concatenate, axis, others=fields[1:], lead=tuple(lead))
