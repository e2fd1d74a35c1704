"""A few windows of a scene, for statistics that need neighbouring pixels but not a whole pass."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field, substitute
from xcd.engine.graph import window_values
from xcd.engine.handles import sharing_handles
from xcd.engine.run import compute_fields, in_this_process, stream_windows
from xcd.engine.window import Shape, Window, chunk_windows
from xcd.errors import InputError
from xcd.stats.sample import NO_VALID_PIXELS, sample_pixels, valid_pixels

SAMPLE_BYTES = 2**26
"""What the sample windows may weigh together. A field with very many layers gets fewer windows."""

FEWEST_WINDOWS = 4


def read_windows(field: Field, places: list[Window], label: str = "Looking at the scene") -> list[np.ndarray]:
    """Read a few small windows, in this process unless a dask array is in the way."""
    evaluator = Evaluator(field)
    if evaluator.reads_directly:
        for place in places:
            evaluator.prefetch(place)
        with sharing_handles():
            return [evaluator.read(place)[0] for place in places]
    values_by_place: dict[Window, np.ndarray] = {}
    stream_windows(label, [field], places, window_values, values_by_place.__setitem__)
    return [values_by_place[place] for place in places]


def read_whole(field: Field) -> np.ndarray:
    """Read all of a field that is known to be small, in this process unless a dask array is in the way."""
    with in_this_process() if Evaluator(field).reads_directly else nullcontext():
        return compute_fields([field])[0]


def spread_windows(shape: Shape, side: int, count: int) -> list[Window]:
    """Place at most about ``count`` windows so that they cover a small scene, or are spread evenly over a large one."""
    height, width = shape
    fit_down = math.ceil(height / side)
    fit_across = math.ceil(width / side)
    if fit_down * fit_across <= count:
        chunks = (_equal_runs(height, fit_down), _equal_runs(width, fit_across))
        return [window for _, window in chunk_windows(chunks)]
    down = min(fit_down, max(1, round(math.sqrt(count * fit_down / fit_across))), count)
    across = min(fit_across, count // down)
    tops = _spread_starts(height, side, down)
    lefts = _spread_starts(width, side, across)
    return [_square(top, left, side, shape) for top in tops for left in lefts]


def _equal_runs(length: int, count: int) -> tuple[int, ...]:
    """Split a length into ``count`` runs that differ by one at most."""
    size, longer = divmod(length, count)
    return (size + 1,) * longer + (size,) * (count - longer)


def _spread_starts(length: int, side: int, count: int) -> list[int]:
    """Find where ``count`` evenly spread windows start along an axis, on multiples of their side."""
    last = max(length // side - 1, 0)
    centres = (int((number + 0.5) * length / count) for number in range(count))
    return sorted({min(centre // side, last) * side for centre in centres})


def _square(top: int, left: int, side: int, shape: Shape) -> Window:
    return Window(top, top + side, left, left + side) & Window.of(shape)


@dataclass(frozen=True, eq=False)
class SampleWindows:
    """The values of a field in some windows. They are read once, and passed to each statistic that needs them."""

    field: Field
    places: list[Window]
    values: list[np.ndarray]
    """An array for each place."""
    side: int
    count: int
    """The side and the number of windows that were asked for."""

    @cached_property
    def pixels(self) -> np.ndarray:
        """The pixels that are valid in every layer, along the last axis."""
        rows = [values.reshape(*self.field.leading_shape, 1, -1) for values in self.values]
        joined = np.concatenate(rows, axis=-1)
        return joined[..., 0, :].compress(valid_pixels(joined)[0], axis=-1)

    def of(self, derived: Field) -> "SampleWindows":
        """Sample a field that derives from this one. If it needs no halo, nothing is read again."""
        same_count = _affordable(derived, self.side, self.count) == _affordable(self.field, self.side, self.count)
        if not same_count or derived.shape != self.field.shape:
            return sample_windows(derived, self.side, self.count)
        in_memory = _KnownWindows(self)
        evaluator = Evaluator(*substitute([derived], {self.field.token: in_memory}))
        sources = [field for field in evaluator.nodes.values() if not field.inputs]
        needs_halo = any(evaluator.extents(place).get(in_memory.token) != place for place in self.places)
        if sources != [in_memory] or needs_halo:
            return sample_windows(derived, self.side, self.count)
        return replace(self, field=derived, values=[evaluator.read(place)[0] for place in self.places])


class _KnownWindows(Field):
    """Stands in for a field inside the windows that were read of it."""

    def __init__(self, sample: SampleWindows) -> None:
        field = sample.field
        super().__init__(field.token, field.shape, field.leading_shape, field.dtype, field.chunks)
        self.sample = sample

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        for place, values in zip(self.sample.places, self.sample.values):
            if place.contains(window):
                return values[window.within(place)]
        raise ValueError(f"{window} lies in none of the sample windows.")


def _affordable(field: Field, side: int, count: int) -> int:
    """Limit a number of windows to what fits in ``SAMPLE_BYTES``."""
    return max(FEWEST_WINDOWS, min(count, SAMPLE_BYTES // (side * side * field.pixel_bytes)))


def sample_windows(field: Field, side: int = 128, count: int = 36) -> SampleWindows:
    """Read windows spread over the scene. If they hold next to no data, one pass finds where the data are."""
    affordable = _affordable(field, side, count)
    places = spread_windows(field.shape, side, affordable)
    values = read_windows(field, places)
    valid_count = sum(np.count_nonzero(valid_pixels(window)) for window in values)
    covers_scene = sum(place.size for place in places) >= math.prod(field.shape)
    if valid_count < 2 * side * side and not covers_scene:
        places = _windows_with_data(field, side, affordable)
        values = read_windows(field, places)
    elif not valid_count:
        raise InputError(NO_VALID_PIXELS)
    return SampleWindows(field, places, values, side, count)


def _windows_with_data(field: Field, side: int, count: int) -> list[Window]:
    """Find the windows that hold a random sample of the valid pixels, in one pass."""
    pixels = sample_pixels(field, count, seed=0)
    tops = (pixels.rows // side * side).tolist()
    lefts = (pixels.cols // side * side).tolist()
    return [_square(top, left, side, field.shape) for top, left in sorted(set(zip(tops, lefts)))]


def sample_mosaic(field: Field, side: int = 256, count: int = 16, gap: int = 16) -> np.ndarray:
    """Read a small scene whole; of a large one, lay sample windows side by side with no data between them."""
    if math.prod(field.shape) <= side * side * count:
        (values,) = read_windows(field, [Window.of(field.shape)])
        if not valid_pixels(values).any():
            raise InputError(NO_VALID_PIXELS)
        return values
    windows = sample_windows(field, side, count).values
    across = math.ceil(math.sqrt(len(windows)))
    down = math.ceil(len(windows) / across)
    step = side + gap
    mosaic = np.full((*field.leading_shape, down * step - gap, across * step - gap), np.nan, np.float32)
    for position, values in enumerate(windows):
        top = position // across * step
        left = position % across * step
        mosaic[..., top : top + values.shape[-2], left : left + values.shape[-1]] = values
    return mosaic
