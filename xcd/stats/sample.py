"""Bounded samples of a scene that do not depend on how it is chunked."""

import math
from dataclasses import dataclass

import numpy as np

from xcd.engine.evaluator import Evaluator, bounding_window
from xcd.engine.field import NODATA, Field
from xcd.engine.graph import Graph
from xcd.engine.run import reduce_scene, stream
from xcd.engine.window import Shape, Window
from xcd.errors import InputError
from xcd.kernels.counting import ranked_pixels
from xcd.kernels.filters import fill_nearest

NO_VALID_PIXELS = (
    "No pixel is valid in both dates and all bands: check the files' nodata values, any mask, "
    "and that the images cover the same ground."
)


@dataclass(frozen=True)
class Sample:
    """Pixels in the order of their hash, which is a random order."""

    rank: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    classes: np.ndarray
    values: np.ndarray
    """The pixel, or the patch around it, of the field that was sampled; samples come first."""
    totals: np.ndarray
    """How many pixels each class has in the whole scene."""

    def __len__(self) -> int:
        return len(self.rank)

    def take(self, index: np.ndarray) -> "Sample":
        columns = self.rank, self.rows, self.cols, self.classes, self.values
        return Sample(*(column[index] for column in columns), totals=self.totals)  # type: ignore[misc]

    def first(self, size: int | np.ndarray) -> "Sample":
        """The first ``size`` of each class; an array gives a size for each."""
        return self.take(_first_of_each(self.rank, self.classes, np.broadcast_to(size, NODATA)))


def _first_of_each(rank: np.ndarray, classes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    kept = [np.zeros(0, np.intp)]
    for label in np.flatnonzero(np.bincount(classes)):
        members, size = np.flatnonzero(classes == label), sizes[label]
        kept.append(members[np.argpartition(rank[members], size)[:size]] if len(members) > size else members)
    index = np.concatenate(kept)
    return index[np.argsort(rank[index])]  # the hash is one to one, so there are no ties


def patches(values: np.ndarray, rows: np.ndarray, cols: np.ndarray, radius: int) -> np.ndarray:
    """Pixels, or square patches, of an array that has a margin of ``radius``; samples come first."""
    if radius == 0:
        return np.moveaxis(values[..., rows, cols], -1, 0)
    view = np.lib.stride_tricks.sliding_window_view(values, (2 * radius + 1,) * 2, axis=(-2, -1))
    return np.moveaxis(view[..., rows, cols, :, :], -3, 0)


def _sample(
    window: Window, classes: np.ndarray, values: np.ndarray, size: int, seed: int, radius: int, share: float
) -> Sample:
    core = np.ascontiguousarray(classes[window.within(window.grown(2 * radius))])
    rank, at, totals = ranked_pixels(core, window.top, window.left, seed, share, size)
    labels = core.ravel()[at]
    kept = _first_of_each(rank, labels, np.full(NODATA, size))
    rows, cols = np.divmod(at[kept], core.shape[1])
    picked = patches(fill_nearest(values, radius) if radius else values, rows, cols, radius)
    return Sample(rank[kept], rows + window.top, cols + window.left, labels[kept], picked, totals)


def _merge(parts: list[Sample], size: int, *_: object) -> Sample:
    columns = zip(*((part.rank, part.rows, part.cols, part.classes, part.values) for part in parts))
    totals = np.sum([part.totals for part in parts], axis=0)
    return Sample(*map(np.concatenate, columns), totals=totals).first(size)  # type: ignore[misc]


def sample_classes(classes: Field, size: int, seed: int, values: Field | None = None, radius: int = 0) -> Sample:
    """One pass: of each class, the ``size`` pixels with the smallest hash of seed, row and column.

    Patches repeat the nearest valid pixel in holes and beyond the scene.
    """
    fields = [classes, values or classes]
    return reduce_scene("Sampling", fields, _sample, _merge, size, seed, radius, 1.0, halo=2 * radius)


def valid_pixels(values: np.ndarray) -> np.ndarray:
    """Where every layer has data."""
    return ~np.isnan(values).any(axis=tuple(range(values.ndim - 2)))


def _validity(values: np.ndarray) -> np.ndarray:
    return ~valid_pixels(values) * np.uint8(NODATA)


def validity(field: Field) -> Field:
    """A class map that is 0 where every layer has data."""
    return field.map(_validity, leading_shape=(), dtype=np.uint8)


def sample_pixels(field: Field, size: int, seed: int) -> Sample:
    """One pass, or two if most of the scene is no data: ``size`` pixels that are valid in every layer."""
    share = min(1.0, 4 * size / math.prod(field.shape))  # larger hashes are unlikely to be kept
    while True:
        fields = [validity(field), field]
        found = reduce_scene("Sampling", fields, _sample, _merge, size, seed, 0, share)
        if not found.totals[0]:
            raise InputError(NO_VALID_PIXELS)
        if len(found) == min(size, found.totals[0]):
            return found
        share = min(1.0, max(4 * size / found.totals[0], 2 * share))


def by_window(rows: np.ndarray, cols: np.ndarray, chunks: tuple) -> dict[Shape, np.ndarray]:
    """For each chunk that holds any of the pixels, which of them it holds."""
    i, j = (np.searchsorted(np.cumsum(axis), at, side="right") for axis, at in zip(chunks, (rows, cols)))
    block = i * len(chunks[1]) + j
    order = np.argsort(block, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(block[order])) + 1)
    return {(int(i[group[0]]), int(j[group[0]])): group for group in groups if len(group)}


def gather(field: Field, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The field at some pixels, samples first. Only the windows that hold them are computed."""
    graph = Graph("gather", field.token, field.chunks, rows, cols)
    add = graph.per_window("", Evaluator.read_points, [field])
    groups, results = by_window(rows, cols, field.chunks), []
    for index, members in groups.items():
        r, c = rows[members], cols[members]
        results.append(add(index, bounding_window(r, c), r, c))
    out, places = np.empty((len(rows), *field.leading_shape), field.dtype), list(groups.values())
    if results:
        stream(graph, results, lambda position, values: out.__setitem__(places[position], values), "Sampling")
    return out
