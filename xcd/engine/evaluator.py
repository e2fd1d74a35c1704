"""Evaluate a tree of fields for one window."""

from collections.abc import Iterator

import numpy as np

from xcd.engine.field import ArraySource, Field, Piece, TiledField, unreshaped
from xcd.engine.window import Window, crop_or_pad

WORKING_BYTES = 64 * 2**20
"""The largest layer that a task computes at once; larger windows are done in parts."""

SMALLEST_PART = 64
"""A window of this side is not cut further."""

STRIP_ROWS = 256
"""A window of this many rows is cut between rows, even if it is wide: many files are stored in strips."""

SPARSE_PIXELS = 20_000
"""Where fewer than one pixel in this many is wanted, each is computed on its own."""

Pieces = dict[str, list[Piece]]
"""The blocks that a task was given, by the token of their source."""


class Evaluator:
    """Evaluates some fields of one scene together, computing what they share once."""

    def __init__(self, *fields: Field) -> None:
        self.fields = fields
        self.nodes: dict[str, Field] = {}
        """Every field of the trees by its token, each after its inputs."""
        for field in fields:
            self._visit(field)
        self.sources = [node for node in self.nodes.values() if isinstance(node, ArraySource)]

    def _visit(self, field: Field) -> None:
        if field.token not in self.nodes:
            for source in field.inputs:
                self._visit(source)
            self.nodes[field.token] = field

    @property
    def reads_directly(self) -> bool:
        """Whether this process can read the fields without a dask scheduler."""
        return all(source.memory is not None for source in self.sources)

    def extents(self, window: Window) -> dict[str, Window]:
        """Find the part of each node that ``window`` depends on. Nodes that it does not need are absent."""
        extents: dict[str, Window] = {}

        def require(field: Field, wanted: Window) -> None:
            inside = wanted & Window.of(field.shape)
            if inside.size:
                extents[field.token] = extents.get(field.token, inside) | inside

        for field in self.fields:
            require(field, window)
        for node in reversed(self.nodes.values()):
            if node.inputs and node.token in extents:
                wanted = node.needs(extents[node.token])
                for source in node.inputs:
                    require(source, wanted)
        return extents

    def prefetch(self, window: Window) -> None:
        """Start to fetch what ``window`` needs from servers, so that the requests do not wait for each other."""
        for token, extent in self.extents(window).items():
            self.nodes[token].prefetch(extent)

    def read(self, window: Window, pieces: Pieces | None = None) -> list[np.ndarray]:
        """Compute each field in ``window``. The sources' pieces must be given, unless they are in memory."""
        if pieces is None:
            pieces = {source.token: [Piece(Window.of(source.shape), source.memory)] for source in self.sources}
        if next(self._parts(window)) == window:
            return self._evaluate(window, pieces)
        outputs = [np.empty(field.leading_shape + window.shape, field.dtype) for field in self.fields]
        self.read_into(window, pieces, outputs, window)
        return outputs

    def read_into(self, window: Window, pieces: Pieces, outputs: list[np.ndarray], cover: Window) -> None:
        """Compute each field in ``window``, into contiguous arrays that cover a window around it."""
        source = unreshaped(self.fields[0])
        if len(self.fields) == 1 and isinstance(source, ArraySource) and Window.of(source.shape).contains(window):
            out = outputs[0].reshape(source.leading_shape + cover.shape)
            source.assemble(window, pieces[source.token], out[window.within(cover)])
            return
        for part in self._parts(window):
            for out, values in zip(outputs, self._evaluate(part, pieces)):
                out[part.within(cover)] = values

    def read_points(self, window: Window, pieces: Pieces, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Compute the one field at some pixels, samples first."""
        (field,) = self.fields
        out = np.empty((len(rows), *field.leading_shape), field.dtype)
        needs_whole_tiles = any(isinstance(node, TiledField) for node in self.nodes.values())
        for part in self._parts(window):
            in_rows = (rows >= part.top) & (rows < part.bottom)
            in_cols = (cols >= part.left) & (cols < part.right)
            inside = np.flatnonzero(in_rows & in_cols)
            if not len(inside):
                continue
            one_by_one = len(inside) * SPARSE_PIXELS < part.size and not needs_whole_tiles
            for group in inside[:, None] if one_by_one else [inside]:
                box = bounding_window(rows[group], cols[group])
                (values,) = self._evaluate(box, pieces)
                out[group] = np.moveaxis(values[..., rows[group] - box.top, cols[group] - box.left], -1, 0)
        return out

    def _largest_layer(self, window: Window) -> int:
        """Weigh the largest array that computing a window makes, in bytes."""
        extents = self.extents(window)
        return max((self.nodes[token].pixel_bytes * extent.size for token, extent in extents.items()), default=0)

    def _parts(self, window: Window) -> Iterator[Window]:
        """Halve a window until its layers are small, or until halving no longer makes them smaller."""
        largest = self._largest_layer(window)
        if largest > WORKING_BYTES and max(window.shape) > SMALLEST_PART:
            for halves in self._halvings(window):
                if all(half.size for half in halves) and min(map(self._largest_layer, halves)) < 0.9 * largest:
                    for half in halves:
                        yield from self._parts(half)
                    return
        yield window

    def _halvings(self, window: Window) -> list[tuple[Window, Window]]:
        """List the two ways to halve a window, the better first. Cuts follow powers of two, to spare tiles."""
        row = _roundest(window.top, window.bottom)
        col = _roundest(window.left, window.right)
        between_rows = (window._replace(bottom=row), window._replace(top=row))
        between_cols = (window._replace(right=col), window._replace(left=col))
        tile = max(field.tile for field in self.fields)
        only_cols_spare_tiles = tile and col % tile == 0 and row % tile != 0
        height, width = window.shape
        if not only_cols_spare_tiles and height >= min(STRIP_ROWS, width):
            return [between_rows, between_cols]
        return [between_cols, between_rows]

    def _evaluate(self, window: Window, pieces: Pieces) -> list[np.ndarray]:
        """Compute the nodes in order, and drop each one's values after their last use."""
        extents = self.extents(window)
        for token, extent in extents.items():
            self.nodes[token].prefetch(extent)
        last_user = {source.token: token for token, node in self.nodes.items() for source in node.inputs}
        for field in self.fields:
            last_user.pop(field.token, None)
        values: dict[str, np.ndarray] = {}

        def take(field: Field, wanted: Window) -> np.ndarray:
            if field.token not in values:
                return np.full(field.leading_shape + wanted.shape, field.fill, field.dtype)
            return crop_or_pad(values[field.token], extents[field.token], wanted, field.fill)

        for token, node in self.nodes.items():
            if token not in extents:
                continue
            if isinstance(node, ArraySource):
                values[token] = node.assemble(extents[token], pieces[token])
                continue
            wanted = node.needs(extents[token])
            inputs = [take(source, wanted) for source in node.inputs]
            for source in node.inputs:
                if last_user.get(source.token) == token:
                    values.pop(source.token, None)
            values[token] = node.compute(extents[token], *inputs)
        return [take(field, window) for field in self.fields]


def bounding_window(rows: np.ndarray, cols: np.ndarray) -> Window:
    """Return the smallest window that holds some pixels."""
    return Window(int(rows.min()), int(rows.max()) + 1, int(cols.min()), int(cols.max()) + 1)


def _roundest(start: int, stop: int) -> int:
    """Find the position in the middle half of a run that the highest power of two divides."""
    quarter = (stop - start) // 4
    low = start + quarter
    high = stop - 1 - quarter
    step = 1 << (stop - start).bit_length()
    while step > 1 and high // step * step <= low:
        step //= 2
    return high // step * step
