"""Turn fields into dask graphs: one task a window, and the fields, models included, as one node."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from xcd import limits
from xcd.engine.evaluator import WORKING_BYTES, Evaluator
from xcd.engine.field import ArraySource, Field, Piece
from xcd.engine.threads import one_thread
from xcd.engine.window import Chunks, Shape, Window, chunk_windows, limit_chunks
from xcd.errors import InputError

FAN_IN = 8


class Graph:
    """Tasks under construction. ``identity`` must determine all that they compute."""

    def __init__(self, label: str, *identity: Any) -> None:
        self.label, self.token = label, tokenize(label, *identity)
        self.tasks: dict[Any, Any] = {}
        self.bases: dict[str, Any] = {}

    def name(self, stage: str = "") -> str:
        return f"{self.label}{'_' if stage else ''}{stage}-{self.token}"

    def data(self, stage: str, value: Any) -> TaskRef:
        """Add a value that many tasks share, such as a model; a cluster gets it once."""
        key = self.name(stage)
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def task(self, stage: str, index: tuple, function: Callable, *args: Any) -> TaskRef:
        """Add ``function(*args)``. References among the arguments are replaced by their results."""
        key = (self.name(stage), *index)
        self.tasks[key] = Task(key, _call, function, *args)
        return TaskRef(key)

    def depend_on(self, array: da.Array) -> None:
        """Let tasks refer to the blocks of a dask array."""
        self.bases[array.name] = array

    def per_window(
        self, stage: str, function: Callable, fields: Sequence[Field], halo: int = 0
    ) -> Callable[..., TaskRef]:
        """Return ``add(index, window, *args)``, which adds ``function(window, *arrays, *args)``.

        A method of :class:`Evaluator` is called as ``function(reader, window, pieces, *args)`` instead.
        """
        reader = Evaluator(*fields)
        shared = self.data(f"{stage}plan", reader)
        edges = {}
        for leaf in reader.sources:
            assert leaf.array is not None
            self.bases[leaf.array.name] = leaf.array
            edges[leaf.token] = [list(accumulate(axis, initial=0)) for axis in leaf.array.chunks[-2:]]

        def add(index: tuple, window: Window, *args: Any) -> TaskRef:
            places, blocks = [], []
            extents = reader.extents(window.grown(halo)) if reader.sources else {}
            for leaf in reader.sources:
                if leaf.token in extents:
                    for place, block in self._pieces(leaf, edges[leaf.token], extents[leaf.token]):
                        places.append((leaf.token, place))
                        blocks.append(block)
            return self.task(stage, index, _on_window, function, shared, window, halo, places, List(*blocks), *args)

        return add

    def _pieces(self, leaf: ArraySource, edges: list[list[int]], extent: Window) -> list[tuple[Window, TaskRef]]:
        """The leaf's blocks under ``extent``. Small parts are cut out first, so that the rest can go."""
        assert leaf.array is not None
        rows, cols = edges
        pieces = []
        for i in range(bisect_right(rows, extent.top) - 1, bisect_left(rows, extent.bottom)):
            for j in range(bisect_right(cols, extent.left) - 1, bisect_left(cols, extent.right)):
                place = Window(rows[i], rows[i + 1], cols[j], cols[j + 1])
                block = TaskRef((leaf.array.name, *(0,) * len(leaf.leading_shape), i, j))
                if (part := place & extent).size * 2 < place.size and leaf.can_cut:
                    key = (f"part-{leaf.token}", *part)
                    self.tasks[key] = Task(key, type(leaf).cut, block, part, place)
                    place, block = part, TaskRef(key)
                pieces.append((place, block))
        return pieces

    def reduce(self, stage: str, parts: Sequence[TaskRef], combine: Callable, *args: Any) -> TaskRef:
        """Merge partial results up a tree, by ``combine(list_of_parts, *args)``."""
        depth = 0
        while len(parts) > 1 or depth == 0:
            depth += 1
            parts = [
                self.task(stage, (depth, start), combine, List(*parts[start : start + FAN_IN]), *args)
                for start in range(0, len(parts), FAN_IN)
            ]
        return parts[0]

    def _layers(self, name: str, extra: Mapping | None = None) -> HighLevelGraph:
        return HighLevelGraph.from_collections(name, {**self.tasks, **(extra or {})}, list(self.bases.values()))

    def delayed(self, results: Sequence[TaskRef]) -> list[Delayed]:
        """Results as dask collections that share this graph."""
        layers = self._layers(self.name())
        return [Delayed(result.key, layers, layer=self.name()) for result in results]

    def array(
        self,
        stage: str,
        blocks: Mapping[Shape, TaskRef],
        leading_shape: tuple[int, ...],
        chunks: Chunks,
        dtype: DTypeLike,
    ) -> da.Array:
        """A dask array of the given blocks, in one chunk along its leading axes."""
        name, zeros = self.name(stage), (0,) * len(leading_shape)
        keys: dict[Any, Any] = {(name, *zeros, *index): block.key for index, block in blocks.items()}
        aliases = {key: Task(key, _same, TaskRef(target)) for key, target in keys.items() if key != target}
        meta = np.empty((0,) * (len(leading_shape) + 2), dtype)
        return da.Array(self._layers(name, aliases), name, (*((n,) for n in leading_shape), *chunks), meta=meta)


def _same(value: Any) -> Any:
    return value


def _call(function: Callable, *args: Any) -> Any:
    with one_thread():
        return function(*args)


def _on_window(
    function: Callable, reader: Evaluator, window: Window, halo: int, places: list, blocks: list, *args: Any
) -> Any:
    pieces: dict[str, list] = {}
    for (token, place), block in zip(places, blocks):
        pieces.setdefault(token, []).append(Piece(place, block))
    if function in (Evaluator.read_points, Evaluator.read_into):
        return function(reader, window, pieces, *args)
    return function(window, *reader.read(window.grown(halo), pieces), *args)


def window_values(window: Window, values: np.ndarray) -> np.ndarray:
    """The values, copied if they are a view, which would pin or expose a larger array."""
    return values if values.base is None else values.copy()


def bounded_chunks(field: Field) -> Chunks:
    """The field's chunks, cut smaller where it has so many layers that they would be large."""
    chunks = field.chunks
    if max(chunks[0]) * max(chunks[1]) * field.pixel_bytes > 2 * WORKING_BYTES:
        side = 2 ** int(math.log2(math.sqrt(2 * WORKING_BYTES / field.pixel_bytes)))
        side *= 2 if side < field.tile and 4 * side * side * field.pixel_bytes <= 4 * WORKING_BYTES else 1
        chunks = limit_chunks(chunks, max(side, 32))
    if len(chunks[0]) * len(chunks[1]) > limits.BLOCKS:
        raise InputError(f"The image would have over {limits.BLOCKS:,} chunks: use larger chunks or fewer bands.")
    return chunks


def to_dask(field: Field, label: str, origin: Field | None = None) -> da.Array:
    """The field as a dask array, from which :func:`from_array` recovers it (or ``origin``, its equal)."""
    if type(field) is ArraySource and field.array is not None and origin is None:
        return field.array
    chunks = bounded_chunks(field)
    graph = Graph(label, field.token, chunks)
    add = graph.per_window("", window_values, [field])
    zeros = (0,) * len(field.leading_shape)
    blocks = {index: add((*zeros, *index), window) for index, window in chunk_windows(chunks)}
    key = f"origin-{graph.name()}"
    graph.tasks[key] = DataNode(key, origin or field)
    return graph.array("", blocks, field.leading_shape, chunks, field.dtype)


def to_dask_together(shared: Field, views: Mapping[str, Callable[[Field], Field]]) -> dict[str, da.Array]:
    """Cheap views of one costly field, as arrays that share its tasks when computed together."""
    base = ArraySource(to_dask(shared, "predict"))
    return {name: to_dask(view(base), name, origin=view(shared)) for name, view in views.items()}


def from_array(array: Any) -> Field:
    """The field behind an array that xcd made and nobody has changed since; otherwise a leaf."""
    if not isinstance(array, da.Array):
        return ArraySource(np.asarray(array))
    node = array.dask.layers.get(array.name, {})
    key = f"origin-{array.name}"
    if getattr(node, "is_materialized", bool)() and key in node:
        field = node[key].value
        if all(leaf.array is not None for leaf in Evaluator(field).sources):  # pickling drops them
            return field
    return ArraySource(array)
