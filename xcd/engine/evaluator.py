"""Evaluate a tree of fields for one window."""

from collections.abc import Iterator

import numpy as np

from xcd.engine.field import ArraySource, Field, Piece, TiledField, unreshaped
from xcd.engine.window import Window, crop_or_pad

WORKING_BYTES = 64 * 2**20
"""The largest layer that a task computes at once; larger windows are done in parts."""


class Evaluator:
    """Evaluates some fields of one scene together, computing what they share once."""

    def __init__(self, *fields: Field) -> None:
        self.fields = fields
        self.nodes: dict[str, Field] = {}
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
        return all(leaf.memory is not None for leaf in self.sources)

    def extents(self, window: Window) -> dict[str, Window]:
        """The part of each node that ``window`` depends on; nodes that it does not need are absent."""
        extents: dict[str, Window] = {}

        def ask(field: Field, wanted: Window) -> None:
            if (inside := wanted & Window.of(field.shape)).size:
                extents[field.token] = extents.get(field.token, inside) | inside

        for field in self.fields:
            ask(field, window)
        for node in reversed(self.nodes.values()):
            if node.inputs and node.token in extents:
                wanted = node.needs(extents[node.token])
                for source in node.inputs:
                    ask(source, wanted)
        return extents

    def read(self, window: Window, pieces: dict[str, list[Piece]] | None = None) -> list[np.ndarray]:
        """Each field in ``window``, given the pieces of the sources unless they are in memory."""
        if pieces is None:
            pieces = {
                leaf.token: [Piece(Window.of(leaf.shape), leaf.memory)]
                for leaf in self.sources
                if leaf.memory is not None
            }
        if next(self._parts(window)) == window:
            return self._evaluate(window, pieces)
        outputs = [np.empty(field.leading_shape + window.shape, field.dtype) for field in self.fields]
        self.read_into(window, pieces, outputs, window)
        return outputs

    def read_into(self, window: Window, pieces: dict[str, list[Piece]], outputs: list, cover: Window) -> None:
        """The same, written to contiguous arrays that cover a window around it."""
        leaf = unreshaped(self.fields[0])
        if len(self.fields) == 1 and isinstance(leaf, ArraySource) and window & Window.of(leaf.shape) == window:
            leaf.assemble(
                window, pieces[leaf.token], outputs[0].reshape(leaf.leading_shape + cover.shape)[window.within(cover)]
            )
            return
        for part in self._parts(window):
            for out, values in zip(outputs, self._evaluate(part, pieces)):
                out[part.within(cover)] = values

    def read_points(
        self, window: Window, pieces: dict[str, list[Piece]], rows: np.ndarray, cols: np.ndarray
    ) -> np.ndarray:
        """The one field at some pixels, samples first. A few scattered pixels are computed one by one."""
        out = np.empty((len(rows), *self.fields[0].leading_shape), self.fields[0].dtype)
        for part in self._parts(window):
            inside = np.flatnonzero(
                (rows >= part.top) & (rows < part.bottom) & (cols >= part.left) & (cols < part.right)
            )
            sparse = len(inside) * 20_000 < part.size and not any(
                isinstance(n, TiledField) for n in self.nodes.values()
            )
            for group in inside[:, None] if sparse or not len(inside) else [inside]:
                box = bounding_window(rows[group], cols[group])
                values = self._evaluate(box, pieces)[0]
                out[group] = np.moveaxis(values[..., rows[group] - box.top, cols[group] - box.left], -1, 0)
        return out

    def _load(self, window: Window) -> int:
        return max((self.nodes[t].pixel_bytes * part.size for t, part in self.extents(window).items()), default=0)

    def _parts(self, window: Window) -> Iterator[Window]:
        """Cut a window until its layers are small, along powers of two so that no tile is cut needlessly."""
        load, (rows, cols) = self._load(window), window.shape
        if load > WORKING_BYTES and max(rows, cols) > 64:
            row, col = _roundest(window.top, window.bottom), _roundest(window.left, window.right)
            tile = max(field.tile for field in self.fields)
            across = window._replace(bottom=row), window._replace(top=row)
            along = window._replace(right=col), window._replace(left=col)
            by_tile = tile and col % tile == 0 and row % tile != 0
            rows_first = not by_tile and (rows >= 256 or rows >= cols)  # many files are stored in strips
            for halves in (across, along) if rows_first else (along, across):
                if all(half.size for half in halves) and min(map(self._load, halves)) < 0.9 * load:
                    for half in halves:
                        yield from self._parts(half)
                    return
        yield window

    def _evaluate(self, window: Window, pieces: dict[str, list[Piece]]) -> list[np.ndarray]:
        extents = self.extents(window)
        last_use = {source.token: token for token, node in self.nodes.items() for source in node.inputs}
        last_use.update({field.token: "" for field in self.fields})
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
                if last_use[source.token] == token:
                    values.pop(source.token, None)
            values[token] = node.compute(extents[token], *inputs)
        return [take(field, window) for field in self.fields]


def bounding_window(rows: np.ndarray, cols: np.ndarray) -> Window:
    """The smallest window that holds some pixels."""
    return Window(int(rows.min()), int(rows.max()) + 1, int(cols.min()), int(cols.max()) + 1)


def _roundest(start: int, stop: int) -> int:
    """The position in the middle half of a run that the highest power of two divides."""
    low, high = start + (stop - start) // 4, stop - 1 - (stop - start) // 4
    step = 1 << (stop - start).bit_length()
    while step > 1 and high // step * step <= low:
        step //= 2
    return high // step * step
