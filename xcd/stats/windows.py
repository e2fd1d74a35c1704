"""A few windows of a scene, for statistics that need neighbours but not a whole pass."""

import math

import numpy as np

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field
from xcd.engine.graph import window_values
from xcd.engine.handles import sharing_handles
from xcd.engine.memo import remembered
from xcd.engine.run import compute_fields, stream_windows
from xcd.engine.window import Shape, Window, chunk_windows
from xcd.errors import InputError
from xcd.stats.sample import NO_VALID_PIXELS, sample_pixels, valid_pixels


def read_windows(field: Field, places: list[Window], label: str = "Looking at the scene") -> list[np.ndarray]:
    """A few small windows, read in this process where no dask array is in the way."""
    reader = Evaluator(field)
    if reader.reads_directly:
        with sharing_handles():
            return [reader.read(place)[0] for place in places]
    found: dict[Window, np.ndarray] = {}
    stream_windows(label, [field], places, window_values, found.__setitem__)
    return [found[place] for place in places]


def read_whole(field: Field) -> np.ndarray:
    """All of a field that is known to be small."""
    return compute_fields([field])[0]


def spread_windows(shape: Shape, side: int, count: int) -> list[Window]:
    """At most about ``count`` windows that cover a small scene or are spread evenly over a large one."""
    fit = [math.ceil(length / side) for length in shape]
    if fit[0] * fit[1] <= count:
        sizes = [tuple(len(run) for run in np.array_split(range(length), n)) for length, n in zip(shape, fit)]
        return [window for _, window in chunk_windows((sizes[0], sizes[1]))]
    down = min(fit[0], max(1, round(math.sqrt(count * fit[0] / fit[1]))), count)
    tops, lefts = (
        [min(int((k + 0.5) * length / n) // side, max(length // side - 1, 0)) * side for k in range(n)]
        for length, n in zip(shape, (down, min(fit[1], count // down)))
    )
    corners = dict.fromkeys((top, left) for top in tops for left in lefts)
    return [Window(top, top + side, left, left + side) & Window.of(shape) for top, left in corners]


def sample_windows(field: Field, side: int = 128, count: int = 36) -> dict[Window, np.ndarray]:
    """Windows spread over the scene. If they find next to no data, one pass finds where the data are."""
    count = max(4, min(count, 2**26 // (side * side * field.pixel_bytes)))
    return remembered(("glimpse", field.token, side, count), lambda: _glimpse(field, side, count))


def _glimpse(field: Field, side: int, count: int) -> dict[Window, np.ndarray]:
    places = spread_windows(field.shape, side, count)
    found = read_windows(field, places)
    valid = sum(np.count_nonzero(valid_pixels(values)) for values in found)
    if valid < 2 * side * side and sum(place.size for place in places) < math.prod(field.shape):
        spots = sample_pixels(field, count, seed=0)
        corners = sorted({(int(r) // side * side, int(c) // side * side) for r, c in zip(spots.rows, spots.cols)})
        places = [Window(r, r + side, c, c + side) & Window.of(field.shape) for r, c in corners]
        found = read_windows(field, places)
    elif not valid:
        raise InputError(NO_VALID_PIXELS)
    return dict(zip(places, found))


def glimpsed_pixels(field: Field) -> np.ndarray:
    """The pixels of :func:`sample_windows` that are valid in every layer, along the last axis."""
    flat = (values.reshape(*field.leading_shape, 1, -1) for values in sample_windows(field).values())
    joined = np.concatenate(list(flat), axis=-1)
    return joined[..., 0, :].compress(valid_pixels(joined)[0], axis=-1)


def sample_mosaic(field: Field, side: int = 256, count: int = 16, gap: int = 16) -> np.ndarray:
    """A small scene whole; of a large one, windows side by side with no data between them."""
    if math.prod(field.shape) <= side * side * count:
        values = read_windows(field, [Window.of(field.shape)])[0]
        if not valid_pixels(values).any():
            raise InputError(NO_VALID_PIXELS)
        return values
    parts = list(sample_windows(field, side, count).values())
    across, step = math.ceil(math.sqrt(len(parts))), side + gap
    out = np.full(
        (*field.leading_shape, -(-len(parts) // across) * step - gap, across * step - gap), np.nan, np.float32
    )
    for index, part in enumerate(parts):
        top, left = (step * position for position in divmod(index, across))
        out[..., top : top + part.shape[-2], left : left + part.shape[-1]] = part
    return out
