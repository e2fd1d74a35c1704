"""A scene reduced to the size of a picture, in one pass."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from xcd.engine.field import NODATA, Field
from xcd.engine.run import stream_windows
from xcd.engine.window import CHUNK_SIDE, Shape, Window, regular_chunks

Reducer = Callable[[np.ndarray, int], np.ndarray]


def reduction_factor(shape: Shape, longest: int) -> int:
    return math.ceil(max(shape) / longest)


def _cells(values: np.ndarray, factor: int, fill: float) -> np.ndarray:
    """(..., row, factor, column, factor)."""
    rows, cols = (-(-length // factor) for length in values.shape[-2:])
    margins = [(0, 0)] * (values.ndim - 2) + [(0, -length % factor) for length in values.shape[-2:]]
    return np.pad(values, margins, constant_values=fill).reshape(*values.shape[:-2], rows, factor, cols, factor)


def cell_mean(values: np.ndarray, factor: int) -> np.ndarray:
    cells = _cells(values, factor, np.nan)
    count = (~np.isnan(cells)).sum(axis=(-3, -1))
    return (np.nansum(cells, axis=(-3, -1), dtype=np.float64) / np.where(count, count, np.nan)).astype(np.float32)


def any_change(classes: np.ndarray, factor: int) -> np.ndarray:
    """A cell's commonest kind of change if it has any at all, so that small changes stay in sight."""
    cells = _cells(classes, factor, NODATA)
    out, most = np.where((cells == 0).any(axis=(1, 3)), np.uint8(0), np.uint8(NODATA)), 0
    for code in np.flatnonzero(np.bincount(classes.ravel())[1:NODATA]) + 1:
        count = (cells == code).sum(axis=(1, 3))
        out[count > most], most = code, np.maximum(count, most)
    return out


def cell_corner(values: np.ndarray, factor: int) -> np.ndarray:
    return values[..., ::factor, ::factor].copy()


def _reduced(window: Window, *args: object) -> list[np.ndarray]:
    *arrays, reducers, factor = args
    return [reducer(array, factor) for array, reducer in zip(arrays, reducers)]  # type: ignore[call-overload]


def overviews(layers: Sequence[tuple[Field, Reducer]], factor: int) -> list[np.ndarray]:
    """Each field with cells of ``factor`` pixels a side made one."""
    fields, shape = [field for field, _ in layers], layers[0][0].shape
    outputs = [np.empty((*field.leading_shape, *(-(-n // factor) for n in shape)), field.dtype) for field in fields]

    def place(window: Window, parts: list[np.ndarray]) -> None:
        top, left = window.top // factor, window.left // factor
        for out, part in zip(outputs, parts):
            out[..., top : top + part.shape[-2], left : left + part.shape[-1]] = part

    chunks = regular_chunks(shape, max(CHUNK_SIDE // factor, 1) * factor)
    stream_windows("Drawing", fields, chunks, _reduced, place, [reducer for _, reducer in layers], factor)
    return outputs
