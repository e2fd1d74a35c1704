"""On a cluster, give each task several windows, since a quick window takes no longer than scheduling it.

A task still computes one window at a time, and keeps its files open from one to the next.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_
from typing import Any

from xcd.engine.checkpoint import Checkpoint
from xcd.engine.evaluator import Evaluator, Pieces
from xcd.engine.field import Field
from xcd.engine.handles import sharing_handles
from xcd.engine.spill import pack
from xcd.engine.window import Window

TASKS_PER_THREAD = 6
"""Enough that the workers finish at about the same time."""

MOST_WINDOWS = 16

MOST_BYTES = 2**25
"""Of the windows whose values a task returns together."""


def batched(windows: Sequence[Window], fields: Sequence[Field], threads: int, returned: bool) -> list[list[Window]]:
    """Group windows for a cluster of so many threads. ``returned`` says that their values leave the task.

    Windows that read other tasks' blocks stay alone, so that no task holds more of those. Persisted blocks wait on
    disk anyway, so neighbours in a row may read them together.
    """
    size = min(len(windows) // (TASKS_PER_THREAD * threads), MOST_WINDOWS) if threads else 1
    if returned:
        window_bytes = sum(field.pixel_bytes for field in fields) * max(window.size for window in windows)
        size = min(size, MOST_BYTES // max(window_bytes, 1))
    sources = Evaluator(*fields).sources
    if not all(isinstance(source, Checkpoint) and source.persisted for source in sources):
        size = 1
    batches: list[list[Window]] = []
    for window in windows:
        has_room = batches and len(batches[-1]) < size
        if has_room and (not sources or _is_next_in_row(batches[-1][-1], window)):
            batches[-1].append(window)
        else:
            batches.append([window])
    return batches


def _is_next_in_row(last: Window, window: Window) -> bool:
    return (window.top, window.bottom, window.left) == (last.top, last.bottom, last.right)


def cover(batch: list[Window]) -> Window:
    """Return the smallest window that holds a batch. Its task is given the blocks under that."""
    return reduce(or_, batch)


def reduce_batch(
    evaluator: Evaluator,
    covered: Window,
    pieces: Pieces,
    windows: list[Window],
    halo: int,
    part: Callable,
    combine: Callable,
    *args: Any,
) -> Any:
    """Compute ``part`` of each window, and combine them."""
    with sharing_handles():
        parts = [part(window, *evaluator.read(window.grown(halo), pieces), *args) for window in windows]
    return parts[0] if len(parts) == 1 else combine(parts, *args)


def pack_batch(
    evaluator: Evaluator, covered: Window, pieces: Pieces, windows: list[Window], function: Callable, *args: Any
) -> list[bytes]:
    """Compute ``function`` of each window, and compress each value for its way through the scheduler."""
    with sharing_handles():
        return [pack(function(window, *evaluator.read(window, pieces), *args)) for window in windows]


reduce_batch.reads_for_itself = True  # type: ignore[attr-defined]
pack_batch.reads_for_itself = True  # type: ignore[attr-defined]
