"""Bounded samples of a scene that do not depend on how it is chunked."""

import math
from dataclasses import dataclass

import numpy as np

from xcd.engine.evaluator import Evaluator, bounding_window
from xcd.engine.field import NODATA, Field
from xcd.engine.graph import Graph
from xcd.engine.run import reduce_scene, stream
from xcd.engine.window import Chunks, Shape, Window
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
        """Select some of the pixels."""
        return Sample(
            self.rank[index], self.rows[index], self.cols[index], self.classes[index], self.values[index], self.totals
        )

    def first(self, size: int | np.ndarray) -> "Sample":
        """Select the first ``size`` of each class; an array gives a size for each."""
        return self.take(_first_of_each(self.rank, self.classes, np.broadcast_to(size, NODATA)))


def _first_of_each(rank: np.ndarray, classes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Index the ``sizes[label]`` pixels of least rank in each class, in the order of their rank."""
    chosen = [np.zeros(0, np.intp)]
    for label in np.flatnonzero(np.bincount(classes)):
        members = np.flatnonzero(classes == label)
        size = sizes[label]
        if len(members) > size:
            members = members[np.argpartition(rank[members], size)[:size]]
        chosen.append(members)
    index = np.concatenate(chosen)
    return index[np.argsort(rank[index])]  # the hash is one to one, so there are no ties


def patches(values: np.ndarray, rows: np.ndarray, cols: np.ndarray, radius: int) -> np.ndarray:
    """Cut pixels, or square patches, from an array that has a margin of ``radius``; samples come first."""
    if radius == 0:
        return np.moveaxis(values[..., rows, cols], -1, 0)
    side = 2 * radius + 1
    all_patches = np.lib.stride_tricks.sliding_window_view(values, (side, side), axis=(-2, -1))
    return np.moveaxis(all_patches[..., rows, cols, :, :], -3, 0)


def _sample_window(
    window: Window, classes: np.ndarray, values: np.ndarray, size: int, seed: int, radius: int, share: float
) -> Sample:
    """Sample one window, among the ``share`` of its pixels that have the smallest hashes."""
    classes = np.ascontiguousarray(classes[window.within(window.grown(2 * radius))])
    rank, flat_index, totals = ranked_pixels(classes, window.top, window.left, seed, share, size)
    labels = classes.ravel()[flat_index]
    chosen = _first_of_each(rank, labels, np.full(NODATA, size))
    rows, cols = np.divmod(flat_index[chosen], classes.shape[1])
    if radius:
        values = fill_nearest(values, radius)
    picked = patches(values, rows, cols, radius)
    return Sample(rank[chosen], rows + window.top, cols + window.left, labels[chosen], picked, totals)


def _merge_samples(parts: list[Sample], size: int, *_: object) -> Sample:
    joined = Sample(
        rank=np.concatenate([part.rank for part in parts]),
        rows=np.concatenate([part.rows for part in parts]),
        cols=np.concatenate([part.cols for part in parts]),
        classes=np.concatenate([part.classes for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        totals=np.sum([part.totals for part in parts], axis=0),
    )
    return joined.first(size)


def sample_classes(classes: Field, size: int, seed: int, values: Field | None = None, radius: int = 0) -> Sample:
    """Draw ``size`` pixels of each class in one pass: those with the smallest hash of seed, row and column.

    With a ``radius``, each comes with its patch of ``values``, which repeats the nearest valid pixel in holes and
    beyond the scene.
    """
    fields = [classes, values or classes]
    return reduce_scene("Sampling", fields, _sample_window, _merge_samples, size, seed, radius, 1.0, halo=2 * radius)


def valid_pixels(values: np.ndarray) -> np.ndarray:
    """Mark where every layer has data."""
    return ~np.isnan(values).any(axis=tuple(range(values.ndim - 2)))


def _validity(values: np.ndarray) -> np.ndarray:
    return ~valid_pixels(values) * np.uint8(NODATA)


def validity(field: Field) -> Field:
    """Make a class map that is 0 where every layer has data."""
    return field.map(_validity, leading_shape=(), dtype=np.uint8)


def sample_pixels(field: Field, size: int, seed: int) -> Sample:
    """Draw ``size`` pixels that are valid in every layer, in one pass, or two if most of the scene is no data."""
    fields = [validity(field), field]
    share = min(1.0, 4 * size / math.prod(field.shape))  # larger hashes are unlikely to be drawn
    while True:
        sample = reduce_scene("Sampling", fields, _sample_window, _merge_samples, size, seed, 0, share)
        valid_count = sample.totals[0]
        if not valid_count:
            raise InputError(NO_VALID_PIXELS)
        if len(sample) == min(size, valid_count):
            return sample
        share = min(1.0, max(4 * size / valid_count, 2 * share))


def by_window(rows: np.ndarray, cols: np.ndarray, chunks: Chunks) -> dict[Shape, np.ndarray]:
    """Group some pixels by the chunk that holds them. Returns their indexes by the chunk's position."""
    chunk_row = np.searchsorted(np.cumsum(chunks[0]), rows, side="right")
    chunk_col = np.searchsorted(np.cumsum(chunks[1]), cols, side="right")
    chunk_number = chunk_row * len(chunks[1]) + chunk_col
    order = np.argsort(chunk_number, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(chunk_number[order])) + 1)
    return {(int(chunk_row[group[0]]), int(chunk_col[group[0]])): group for group in groups if len(group)}


def gather(field: Field, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Compute a field at some pixels, samples first. Only the windows that hold them are computed."""
    graph = Graph("gather", field.token, field.chunks, rows, cols)
    add_task = graph.per_window("", Evaluator.read_points, [field])
    groups = by_window(rows, cols, field.chunks)
    tasks = []
    for index, members in groups.items():
        window = bounding_window(rows[members], cols[members])
        tasks.append(add_task(index, window, rows[members], cols[members]))
    gathered = np.empty((len(rows), *field.leading_shape), field.dtype)
    members_of_task = list(groups.values())

    def copy_in(position: int, values: np.ndarray) -> None:
        gathered[members_of_task[position]] = values

    if tasks:
        stream(graph, tasks, copy_in, "Sampling")
    return gathered
