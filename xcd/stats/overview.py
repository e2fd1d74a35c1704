"""A scene reduced to the size of a picture, in one pass."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xcd.engine.field import NODATA, Field
from xcd.engine.run import stream_windows
from xcd.engine.window import CHUNK_SIDE, Shape, Window, ceil_div, regular_chunks

Reducer = Callable[[np.ndarray, int], np.ndarray]
"""Makes one pixel of each cell of some side."""


def reduction_factor(shape: Shape, longest: int) -> int:
    """Return the side of the cells that reduce a scene to at most ``longest`` pixels a side."""
    return ceil_div(max(shape), longest)


def _cells(values: np.ndarray, factor: int, fill: float) -> np.ndarray:
    """Pad to whole cells, and reshape to (..., row, factor, column, factor)."""
    *leading_shape, height, width = values.shape
    margins = [(0, 0)] * len(leading_shape) + [(0, -height % factor), (0, -width % factor)]
    padded = np.pad(values, margins, constant_values=fill)
    return padded.reshape(*leading_shape, ceil_div(height, factor), factor, ceil_div(width, factor), factor)


def cell_mean(values: np.ndarray, factor: int) -> np.ndarray:
    """Average the valid pixels of each cell."""
    cells = _cells(values, factor, np.nan)
    count = (~np.isnan(cells)).sum(axis=(-3, -1))
    total = np.nansum(cells, axis=(-3, -1), dtype=np.float64)
    return (total / np.where(count, count, np.nan)).astype(np.float32)


def any_change(classes: np.ndarray, factor: int) -> np.ndarray:
    """Give each cell its commonest kind of change if it has any at all, so that small changes stay in sight."""
    cells = _cells(classes, factor, NODATA)
    reduced = np.where((cells == 0).any(axis=(1, 3)), np.uint8(0), np.uint8(NODATA))
    highest_count = np.zeros(reduced.shape, int)
    kinds_present = np.flatnonzero(np.bincount(classes.ravel())[1:NODATA]) + 1
    for kind in kinds_present:
        count = (cells == kind).sum(axis=(1, 3))
        reduced[count > highest_count] = kind
        highest_count = np.maximum(count, highest_count)
    return reduced


def cell_corner(values: np.ndarray, factor: int) -> np.ndarray:
    """Take the first pixel of each cell."""
    return values[..., ::factor, ::factor].copy()


def _reduce_window(window: Window, *arguments: Any) -> list[np.ndarray]:
    *arrays, reducers, factor = arguments
    return [reducer(array, factor) for array, reducer in zip(arrays, reducers)]


def overviews(layers: Sequence[tuple[Field, Reducer]], factor: int) -> list[np.ndarray]:
    """Reduce each field, by its own reducer, to one pixel for each cell of ``factor`` pixels a side."""
    fields = [field for field, _ in layers]
    reducers = [reducer for _, reducer in layers]
    height, width = fields[0].shape
    reduced_shape = (ceil_div(height, factor), ceil_div(width, factor))
    outputs = [np.empty(field.leading_shape + reduced_shape, field.dtype) for field in fields]

    def copy_in(window: Window, parts: list[np.ndarray]) -> None:
        top = window.top // factor
        left = window.left // factor
        for out, part in zip(outputs, parts):
            out[..., top : top + part.shape[-2], left : left + part.shape[-1]] = part

    chunks = regular_chunks((height, width), max(CHUNK_SIDE // factor, 1) * factor)
    stream_windows("Drawing", fields, chunks, _reduce_window, copy_in, reducers, factor)
    return outputs
