"""Turn fields into dask graphs: one task a window, and the fields, models included, as one node."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from xcd import limits
from xcd.engine.evaluator import WORKING_BYTES, Evaluator, Pieces
from xcd.engine.field import ArraySource, Field, Piece
from xcd.engine.threads import one_thread
from xcd.engine.window import Chunks, Shape, Window, chunk_windows, limit_chunks
from xcd.engine.worker import current_worker, keep_freed_pages
from xcd.errors import InputError

FAN_IN = 8
"""How many partial results one task merges."""

CHUNK_BYTES = 2 * WORKING_BYTES
"""What a chunk may weigh. One of whole tiles may weigh twice that."""

SMALLEST_CHUNK = 32


class Graph:
    """Tasks under construction. ``identity`` must determine all that they compute."""

    def __init__(self, label: str, *identity: Any) -> None:
        self.label = label
        self.token = tokenize(label, *identity)
        self.tasks: dict[Any, Any] = {}
        self.bases: dict[str, Any] = {}
        """The dask arrays whose blocks the tasks refer to."""

    def name(self, stage: str = "") -> str:
        """Name the tasks of one stage, as dask's dashboard shows them."""
        prefix = f"{self.label}_{stage}" if stage else self.label
        return f"{prefix}-{self.token}"

    def data(self, stage: str, value: Any) -> TaskRef:
        """Add a value that many tasks share, such as a model; a cluster gets it once."""
        key = self.name(stage)
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def task(self, stage: str, index: tuple, function: Callable, *args: Any) -> TaskRef:
        """Add ``function(*args)``. References among the arguments are replaced by their results."""
        key = (self.name(stage), *index)
        self.tasks[key] = Task(key, _call_on_one_thread, function, *args)
        return TaskRef(key)

    def depend_on(self, array: da.Array) -> None:
        """Let tasks refer to the blocks of a dask array."""
        self.bases[array.name] = array

    def per_window(
        self, stage: str, function: Callable, fields: Sequence[Field], halo: int = 0, plan: str = "plan"
    ) -> Callable[..., TaskRef]:
        """Return ``add_task(index, window, *args)``, which adds ``function(window, *arrays, *args)``.

        The arrays are the fields in the window and its halo. A method of :class:`Evaluator`, or a function whose
        ``reads_for_itself`` is true, is called as ``function(evaluator, window, pieces, *args)`` instead.
        Calls that share a ``stage`` need different names for their ``plan``.
        """
        evaluator = Evaluator(*fields)
        shared_evaluator = self.data(stage + plan, evaluator)
        block_grids = [_BlockGrid(source) for source in evaluator.sources]
        for source in evaluator.sources:
            self.depend_on(source.blocks)

        def add_task(index: tuple, window: Window, *args: Any) -> TaskRef:
            extents = evaluator.extents(window.grown(halo)) if block_grids else {}
            places = []
            blocks = []
            for grid in block_grids:
                token = grid.source.token
                for piece in self._pieces(grid, extents[token]) if token in extents else ():
                    places.append((token, piece.place))
                    blocks.append(piece.block)
            call = (function, shared_evaluator, window, halo, places, List(*blocks), *args)
            return self.task(stage, index, _call_on_window, *call)

        return add_task

    def _pieces(self, grid: "_BlockGrid", extent: Window) -> Iterator[Piece]:
        """Refer to a source's blocks under ``extent``. Small parts are cut out first, so that the rest can go."""
        for index, place in grid.blocks_under(extent):
            block = grid.source.block_task(index)
            part = place & extent
            if grid.source.can_cut and 2 * part.size < place.size:
                key = (f"part-{grid.source.token}", *part)
                self.tasks[key] = Task(key, _cut_out, block, part, place)
                yield Piece(part, TaskRef(key))
            else:
                yield Piece(place, block)

    def reduce(self, stage: str, parts: Sequence[TaskRef], combine: Callable, *args: Any) -> TaskRef:
        """Merge partial results up a tree, by ``combine(list_of_parts, *args)``. Even a single part is combined."""
        depth = 0
        while len(parts) > 1 or depth == 0:
            depth += 1
            parts = [
                self.task(stage, (depth, start), combine, List(*parts[start : start + FAN_IN]), *args)
                for start in range(0, len(parts), FAN_IN)
            ]
        return parts[0]

    def layers(self, name: str, extra: Mapping | None = None) -> HighLevelGraph:
        """Return the tasks as one layer, on top of those of the arrays that they depend on."""
        return HighLevelGraph.from_collections(name, {**self.tasks, **(extra or {})}, list(self.bases.values()))

    def array(
        self,
        stage: str,
        blocks: Mapping[Shape, TaskRef],
        leading_shape: tuple[int, ...],
        chunks: Chunks,
        dtype: DTypeLike,
    ) -> da.Array:
        """Make a dask array of the given blocks, in one chunk along its leading axes."""
        name = self.name(stage)
        aliases = {}
        for index, block in blocks.items():
            key = (name, *(0,) * len(leading_shape), *index)
            if key != block.key:
                aliases[key] = Task(key, _identity, TaskRef(block.key))
        leading_chunks = tuple((length,) for length in leading_shape)
        meta = np.empty((0,) * (len(leading_shape) + 2), dtype)
        return da.Array(self.layers(name, aliases), name, leading_chunks + chunks, meta=meta)


class _BlockGrid:
    """Where the blocks of an array source lie."""

    def __init__(self, source: ArraySource) -> None:
        self.source = source
        self.row_edges = list(accumulate(source.blocks.chunks[-2], initial=0))
        self.col_edges = list(accumulate(source.blocks.chunks[-1], initial=0))

    def blocks_under(self, extent: Window) -> Iterator[tuple[Shape, Window]]:
        """Yield the position in the grid, and the window, of each block that ``extent`` touches."""
        rows = range(bisect_right(self.row_edges, extent.top) - 1, bisect_left(self.row_edges, extent.bottom))
        cols = range(bisect_right(self.col_edges, extent.left) - 1, bisect_left(self.col_edges, extent.right))
        for row in rows:
            for col in cols:
                yield (row, col), Window(*self.row_edges[row : row + 2], *self.col_edges[col : col + 2])


def _identity(value: Any) -> Any:
    return value


def _cut_out(block: Any, part: Window, place: Window) -> np.ndarray:
    return np.array(block[part.within(place)])


def _call_on_one_thread(function: Callable, *args: Any) -> Any:
    if current_worker() is not None:
        keep_freed_pages()
    with one_thread():
        return function(*args)


def _call_on_window(
    function: Callable, evaluator: Evaluator, window: Window, halo: int, places: list, blocks: list, *args: Any
) -> Any:
    pieces: Pieces = {}
    for (token, place), block in zip(places, blocks):
        pieces.setdefault(token, []).append(Piece(place, block))
    if function in (Evaluator.read_points, Evaluator.read_into) or getattr(function, "reads_for_itself", False):
        return function(evaluator, window, pieces, *args)
    return function(window, *evaluator.read(window.grown(halo), pieces), *args)


def window_values(window: Window, values: np.ndarray) -> np.ndarray:
    """Return the values, copied if they are a view, which would pin or expose a larger array."""
    return values if values.base is None else values.copy()


def bounded_chunks(field: Field) -> Chunks:
    """Return the field's chunks, cut smaller where it has so many layers that they would be large."""
    chunks = field.chunks
    if max(chunks[0]) * max(chunks[1]) * field.pixel_bytes > CHUNK_BYTES:
        side = 2 ** int(math.log2(math.sqrt(CHUNK_BYTES / field.pixel_bytes)))
        if side < field.tile and (2 * side) ** 2 * field.pixel_bytes <= 2 * CHUNK_BYTES:
            side *= 2
        chunks = limit_chunks(chunks, max(side, SMALLEST_CHUNK))
    if len(chunks[0]) * len(chunks[1]) > limits.BLOCKS:
        raise InputError(f"The image would have over {limits.BLOCKS:,} chunks: use larger chunks or fewer bands.")
    return chunks


def to_dask(field: Field, label: str, origin: Field | None = None, chunks: Chunks | None = None) -> da.Array:
    """Make a dask array of a field. :func:`from_array` recovers the field from it, or ``origin``, its equal."""
    if type(field) is ArraySource and field.array is not None and origin is None and chunks is None:
        return field.array.copy()
    dates = field.split_dates() if field.is_series else None
    if dates is not None:
        return _to_dask_by_date(dates, label, origin or field)
    chunks = chunks or bounded_chunks(field)
    graph = Graph(label, field.token, chunks)
    add_task = graph.per_window("", window_values, [field])
    leading_index = (0,) * len(field.leading_shape)
    blocks = {index: add_task((*leading_index, *index), window) for index, window in chunk_windows(chunks)}
    origin_key = _origin_key(graph.name())
    graph.tasks[origin_key] = DataNode(origin_key, origin or field)
    return graph.array("", blocks, field.leading_shape, chunks, field.dtype)


def _to_dask_by_date(dates: list[Field], label: str, origin: Field) -> da.Array:
    """Make an array with a chunk for each date, so that a selection of dates reads no others."""
    chunks = bounded_chunks(dates[0])
    if len(dates) * len(chunks[0]) * len(chunks[1]) > limits.BLOCKS:
        raise InputError(f"The series would have over {limits.BLOCKS:,} chunks: use larger chunks or fewer dates.")
    graph = Graph(label, origin.token, chunks, "by date")
    for number, date in enumerate(dates):
        add_task = graph.per_window("", window_values, [date], plan=f"plan{number}")
        for index, window in chunk_windows(chunks):
            add_task((number, 0, *index), window)
    origin_key = _origin_key(graph.name())
    graph.tasks[origin_key] = DataNode(origin_key, origin)
    all_chunks = ((1,) * len(dates), origin.leading_shape[1:], *chunks)
    return da.Array(graph.layers(graph.name()), graph.name(), all_chunks, meta=np.empty((0,) * 4, origin.dtype))


def to_dask_together(shared: Field, views: Mapping[str, Callable[[Field], Field]]) -> dict[str, da.Array]:
    """Make arrays of cheap views of one costly field, which share its tasks when they are computed together."""
    shared_blocks = ArraySource(to_dask(shared, "predict"))
    fields = {name: view(shared_blocks) for name, view in views.items()}
    # One chunking for all, as xarray expects: that of a view that is computed in whole tiles, if there is one.
    chunks = bounded_chunks(max(fields.values(), key=lambda field: field.tile))
    return {name: to_dask(field, name, views[name](shared), chunks) for name, field in fields.items()}


def from_array(array: Any) -> Field:
    """Recover the field behind an array that xcd made and nobody has changed since, or else wrap the array."""
    if not isinstance(array, da.Array):
        return ArraySource(np.asarray(array))
    layer = array.dask.layers.get(array.name)
    origin_key = _origin_key(array.name)
    if layer is not None and layer.is_materialized() and origin_key in layer:
        field = layer[origin_key].value
        if all(source.array is not None for source in Evaluator(field).sources):  # pickling drops them
            return field
    return ArraySource(array)


def _origin_key(name: str) -> str:
    return f"origin-{name}"
