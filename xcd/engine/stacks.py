"""Functions of each pixel's whole history, in memory that does not grow with the dates.

Files hold a series date by date, and such a function needs it pixel by pixel. Cutting the window
smaller as the dates grow would decode each file's blocks again for every part. So a task reads its
whole window once, a few dates at a time, and deals the values out to small tiles that wait on disk.
Then it takes up one tile at a time, with all its dates.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd.engine.checkpoint import checkpoint
from xcd.engine.evaluator import Evaluator, Pieces
from xcd.engine.field import ArraySource, Field, concatenate
from xcd.engine.graph import Graph, bounded_chunks
from xcd.engine.spill import SpillBuffer
from xcd.engine.window import Window, chunk_windows, regular_chunks

TILE_BYTES = 16 * 2**20
"""What a tile may weigh with all its dates. A function makes several arrays of that size."""

BATCH_BYTES = 64 * 2**20
"""What the dates that are read before they are dealt out may weigh."""

SMALLEST_TILE = 16


@dataclass(frozen=True)
class _HistoryFunction:
    """A function from (date, band, y, x) with a halo to float32 (*leading_shape, y, x) without it."""

    function: Callable[..., np.ndarray]
    args: tuple
    halo: int
    leading_shape: tuple[int, ...]
    tile_side: int

    def tiles(self, window: Window) -> list[Window]:
        """Cut a window into tiles of about equal size, counted from its own corner."""
        rows, cols = (math.ceil(length / math.ceil(length / self.tile_side)) for length in window.shape)
        return [tile for _, tile in chunk_windows(regular_chunks(window.shape, rows, cols))]

    def with_halo(self, tile: Window) -> tuple:
        """Return the index of a tile and its halo in an array that holds the window and its halo."""
        return tile.grown(self.halo).within(Window(-self.halo, 0, -self.halo, 0))


class _Histories(Field):
    """The function applied to dates that a task can read for itself, as from files."""

    def __init__(self, series: Field, dates: list[Field], work: _HistoryFunction) -> None:
        chunks = bounded_chunks(dates[0])
        super().__init__((series.token, work), series.shape, work.leading_shape, np.float32, chunks)
        self.dates = Evaluator(*dates)
        self.work = work

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        return _by_way_of_disk(self.dates, window, {}, self.work)

    def check(self) -> None:
        for field in self.dates.nodes.values():
            field.check()


def map_histories(
    series: Field, function: Callable[..., np.ndarray], *args: Any, halo: int = 0, leading_shape: tuple[int, ...]
) -> Field:
    """Apply ``function(values, *args)`` to a (date, band) field, as :meth:`Field.map` does, in small tiles.

    The result is float32. Each date is read once for each chunk, however many dates there are.
    """
    side = max(math.isqrt(TILE_BYTES // series.pixel_bytes), SMALLEST_TILE)
    work = _HistoryFunction(function, args, halo, leading_shape, side)
    fits_one_tile = max(series.chunks[0]) * max(series.chunks[1]) * series.pixel_bytes <= TILE_BYTES
    dates = None if fits_one_tile else series.split_dates()
    if dates is None:
        return series.map(_in_tiles, work, halo=halo, leading_shape=leading_shape, dtype=np.float32)

    if not Evaluator(series).sources:
        return _Histories(series, dates, work)

    chunks = bounded_chunks(dates[0])
    # Left in the graph, the blocks of a dask array would all wait in memory for the task that needs them.
    dates = [checkpoint(date, "reading", halo) if Evaluator(date).sources else date for date in dates]
    graph = Graph(function.__name__.strip("_"), series.token, work, chunks)
    add_task = graph.per_window("", _by_way_of_disk, dates, halo)
    shared = graph.data("function", work)
    leading_index = (0,) * len(leading_shape)
    blocks = {index: add_task((*leading_index, *index), window, shared) for index, window in chunk_windows(chunks)}
    return ArraySource(graph.array("", blocks, leading_shape, chunks, np.float32))


def take_dates(series: Field, positions: Sequence[int] | np.ndarray) -> Field:
    """Select some dates of a (date, band) field, without computing the others where they can be parted."""
    positions = [int(position) for position in positions]
    if positions == list(range(series.leading_shape[0])):
        return series
    dates = []
    for position in positions:
        alone = series.one_date(position)
        if alone is None:
            return series[positions]
        dates.append(alone)
    return concatenate(dates, axis=0)


def _in_tiles(values: np.ndarray, work: _HistoryFunction) -> np.ndarray:
    """Apply the function to values that are in memory."""
    height, width = values.shape[-2:]
    window = Window.of((height - 2 * work.halo, width - 2 * work.halo))
    out = np.empty(work.leading_shape + window.shape, np.float32)
    for tile in work.tiles(window):
        out[tile.within(window)] = work.function(values[work.with_halo(tile)], *work.args)
    return out


def _batches(dates: Sequence[Field], window: Window, pieces: Pieces) -> Iterator[list[np.ndarray]]:
    """Read a window of each date, a few dates at a time."""
    size = max(BATCH_BYTES // (window.size * dates[0].pixel_bytes), 1)
    for first in range(0, len(dates), size):
        batch = []
        for date in dates[first : first + size]:
            # Lists of its own, so that the blocks that were unpacked for this date go with them.
            evaluator = Evaluator(date)
            date_pieces = {source.token: list(pieces.get(source.token, ())) for source in evaluator.sources}
            batch += evaluator.read(window, date_pieces)
        yield batch


def _by_way_of_disk(evaluator: Evaluator, window: Window, pieces: Pieces, work: _HistoryFunction) -> np.ndarray:
    """Apply the function to a window of the evaluator's fields, which are the dates."""
    tiles = work.tiles(window)
    spilled: Any = SpillBuffer() if len(tiles) > 1 else []
    for batch in _batches(evaluator.fields, window.grown(work.halo), pieces):
        for tile in tiles:
            spilled.append(np.concatenate([date[work.with_halo(tile)] for date in batch]))
        batch.clear()

    out = np.empty(work.leading_shape + window.shape, np.float32)
    for number, tile in enumerate(tiles):
        values = np.concatenate([spilled[part] for part in range(number, len(spilled), len(tiles))])
        out[tile.within(Window.of(window.shape))] = work.function(values, *work.args)
    return out


_by_way_of_disk.reads_for_itself = True  # type: ignore[attr-defined]
