"""Outline an event from graded pixels: strict seeds, then growth (Bastarrika et al. 2011)."""

from enum import IntEnum

import numpy as np

from xcd.engine.field import NODATA, Field
from xcd.kernels.filters import correlate, maximum_filter, trim_halo
from xcd.kernels.growth import grown
from xcd.raster.result import as_classes

SOLID = 0.75
"""The share of sure pixels around a seed."""


class Grade(IntEnum):
    """How well a pixel, taken alone, fits an event."""

    UNLIKE = 0
    FAINT = 1
    """It counts only where it fills a narrow gap in the event."""
    LIKELY = 2
    """It counts where it is joined to a seed."""
    SURE = 3


def graded(missing: np.ndarray, *, sure: np.ndarray, likely: np.ndarray, faint: np.ndarray | None = None) -> np.ndarray:
    """Give each pixel the highest grade whose mask it is in, or no data."""
    grades = np.maximum(sure * np.uint8(Grade.SURE), likely * np.uint8(Grade.LIKELY))
    if faint is not None:
        np.maximum(grades, faint, out=grades)
    grades[missing] = NODATA
    return grades


def outline(grades: Field, seed_radius: int, reach: int) -> Field:
    """Map the likely ground that is joined to a seed, as 1, 0 and no data.

    Parameters
    ----------
    grades
        A :class:`Grade` for each pixel.
    seed_radius
        A seed is the middle of a square of this radius that is mostly sure. Lone pixels start nothing.
    reach
        The most steps from a seed. The bound makes the map the same for any chunking.
    """
    return grades.map(_outline, seed_radius, reach, halo=seed_radius + reach)


def _outline(grades: np.ndarray, seed_radius: int, reach: int) -> np.ndarray:
    out = _without_event(trim_halo(grades, seed_radius + reach))
    if not np.any(grades == Grade.SURE):
        return out
    valid = grades != NODATA
    likely = valid & (grades >= Grade.LIKELY)

    majority = 2 * _count(likely, 1) > _count(valid, 1)
    candidates = trim_halo(majority, seed_radius - 1) & trim_halo(valid, seed_radius)
    out[grown(candidates, find_seeds(grades, seed_radius), reach)] = 1
    return out


def find_seeds(grades: np.ndarray, radius: int) -> np.ndarray:
    """Find the middles of squares that are mostly sure, and trim ``radius``."""
    # At the edge of the data, the share is of the valid pixels, but a seed never rests on a few.
    half_square = (2 * radius + 1) ** 2 / 2
    valid_count = np.maximum(_count(grades != NODATA, radius), half_square)
    return _count(grades == Grade.SURE, radius) > SOLID * valid_count


def _without_event(grades: np.ndarray) -> np.ndarray:
    return (grades == NODATA) * np.uint8(NODATA)


def _count(mask: np.ndarray, radius: int) -> np.ndarray:
    """Count the true pixels in the square around each."""
    ones = np.ones(2 * radius + 1)
    return correlate(mask, ones, ones)


def close_gaps(event: Field, grades: Field, radius: int) -> Field:
    """Add to an event the faint pixels in its holes and gaps of up to ``2 * radius`` pixels across."""
    return event.map(_close_gaps, radius, others=[grades], halo=2 * radius)


def _close_gaps(event: np.ndarray, grades: np.ndarray, radius: int) -> np.ndarray:
    dilated = maximum_filter(event == 1, radius)
    closed = ~maximum_filter(~dilated, radius)
    out = trim_halo(event, 2 * radius).copy()
    out[closed & (out == 0) & (trim_halo(grades, 2 * radius) >= Grade.FAINT)] = 1
    return out


def with_measure(event: Field, measure: Field) -> Field:
    """Stack an event's map, as floats with NaN for no data, on the measure of change that it rests on."""
    return event.map(_with_measure, others=[measure], leading_shape=(2,), dtype=np.float32)


def _with_measure(event: np.ndarray, measure: np.ndarray) -> np.ndarray:
    return np.stack([np.where(event == NODATA, np.float32(np.nan), event), measure])


def event_layer(stack: Field) -> Field:
    """Take the class map back from :func:`with_measure`."""
    return as_classes(stack[0])


def measure_layer(stack: Field) -> Field:
    """Take the measure back from :func:`with_measure`."""
    return stack[1]
