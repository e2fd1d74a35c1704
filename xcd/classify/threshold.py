"""Split a magnitude into unchanged and changed."""

from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.field import Field
from xcd.errors import InputError, check_choice, check_float, recording, warn
from xcd.kernels.cuts import RULES, crowding
from xcd.opening.image import as_cube
from xcd.raster.result import thresholded_result
from xcd.stats.histogram import Histogram, histograms
from xcd.stats.sample import NO_VALID_PIXELS

CROWDED = 1 / 3
"""Above this density at the cut, relative to the peak, the two sides are one population."""


def check_rule(name: str, rule: Any) -> str | float:
    """The name of a rule, or a number."""
    aliases = {"ki": "kittler", "kittler-illingworth": "kittler"}
    return check_choice(name, aliases.get(rule, rule), RULES) if isinstance(rule, str) else check_float(name, rule)


def split_histogram(counted: Histogram, rule: str) -> tuple[float, bool]:
    """A histogram's threshold, and whether it runs through a single population."""
    if not counted.total:
        raise InputError(NO_VALID_PIXELS)
    values, counts = counted.values[counted.counts > 0], counted.counts[counted.counts > 0]
    if len(values) == 1:
        return counted.high, False
    cut = RULES[rule](values, counts)
    return cut, crowding(values, counts, cut) > CROWDED


def warn_of_one_population(rule: str) -> None:
    warn(
        f"The {rule} threshold has split a single population, so much of this map may be noise. "
        "Methods 'sar' and 'optical' do not assume that anything changed."
    )


def find_threshold(magnitude: Field, rule: str | float) -> float:
    """One pass over a field of one layer, unless the rule is a number already."""
    if not isinstance(rule, str):
        return rule
    (counted,) = histograms(magnitude)
    cut, single = split_histogram(counted, rule)
    if np.sum(counted.counts[counted.values < 0]) > 0.1 * counted.total and counted.high > 0:
        warn("The values have both signs, and only high ones count as change: call magnitude first for both ways.")
    elif single:
        warn_of_one_population(rule)
    return cut


def threshold(image: Any, method: str | float = "otsu") -> xr.Dataset:
    """Mark as changed the pixels above a threshold.

    A rule counts the scene's histogram in one pass when it is called; the map stays lazy.

    Parameters
    ----------
    method
        ``"otsu"``, ``"em"`` (two Gaussians), ``"kittler"`` (Kittler-Illingworth), ``"fcm"``
        (fuzzy c-means), or a number.

    Returns
    -------
    xarray.Dataset
        ``change`` and ``magnitude``, with the attribute ``threshold``.
    """
    cube, rule = as_cube(image), check_rule("threshold", method)
    if cube.field.leading_shape != (1, 1):
        cure = "difference or log_ratio, then magnitude," if cube.dates > 1 else "magnitude"
        raise InputError(f"threshold needs one layer, not {cube.dates * len(cube.bands)}: call {cure} first.")
    with recording() as messages:
        result = thresholded_result(cube.field.reshape(), find_threshold(cube.field, rule), "magnitude")
    return result.to_dataset(cube.geo, messages.added_to(cube.attrs), "threshold", {"rule": rule})
