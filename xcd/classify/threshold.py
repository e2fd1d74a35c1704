"""Split a magnitude into unchanged and changed."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcd.engine.field import Field
from xcd.errors import InputError, check_choice, check_float, recording, warn
from xcd.kernels.cuts import RULES, crowding
from xcd.opening.image import as_measure
from xcd.raster.result import thresholded_result
from xcd.stats.histogram import Histogram, histograms
from xcd.stats.sample import NO_VALID_PIXELS

CROWDED = 1 / 3
"""Above this density at the threshold, relative to the peak, the two sides are one population."""

SIGNED = 0.1
"""With over this share of negative values, a layer is a signed difference and not a magnitude."""

_ALIASES = {"ki": "kittler", "kittler-illingworth": "kittler"}


class Split(NamedTuple):
    """A threshold, and whether it runs through a single population."""

    threshold: float
    one_population: bool


def threshold(image: xr.Dataset | xr.DataArray, method: str | float = "otsu") -> xr.Dataset:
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

    References
    ----------
    Otsu 1979, A threshold selection method from gray-level histograms. IEEE Trans. SMC 9, 62-66.

    Kittler and Illingworth 1986, Minimum error thresholding. Pattern Recognition 19, 41-47.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(96, "optical", change=0.3)
    >>> magnitude = pair.cd.difference().cd.magnitude()
    >>> magnitude.cd.threshold(1500).attrs["threshold"]
    1500.0
    """
    cube = as_measure(image)
    rule = check_rule("threshold", method)
    if cube.field.leading_shape != (1, 1):
        cure = "difference or log_ratio, then magnitude," if cube.dates > 1 else "magnitude"
        raise InputError(f"threshold needs one layer, not {cube.dates * len(cube.bands)}: call {cure} first.")
    with recording() as messages:
        result = thresholded_result(cube.field.reshape(), find_threshold(cube.field, rule), "magnitude")
    return result.to_dataset(cube.geo, messages.added_to(cube.attrs), "threshold", {"rule": rule})


def check_rule(name: str, rule: Any) -> str | float:
    """Return the name of a rule, or a number."""
    if isinstance(rule, str):
        return check_choice(name, _ALIASES.get(rule, rule), RULES)
    return check_float(name, rule)


def find_threshold(magnitude: Field, rule: str | float) -> float:
    """Apply a rule to the histogram of a field of one layer, in one pass. A number is returned as it is."""
    if not isinstance(rule, str):
        return rule
    (histogram,) = histograms(magnitude)
    split = split_histogram(histogram, rule)
    negative_count = np.sum(histogram.counts[histogram.values < 0])
    if negative_count > SIGNED * histogram.total and histogram.high > 0:
        warn("The values have both signs, and only high ones count as change: call magnitude first for both ways.")
    elif split.one_population:
        warn_of_one_population(rule)
    return split.threshold


def split_histogram(histogram: Histogram, rule: str) -> Split:
    """Apply a rule to a histogram. If all the values are equal, none lies above the threshold."""
    if not histogram.total:
        raise InputError(NO_VALID_PIXELS)
    occupied = histogram.counts > 0
    values = histogram.values[occupied]
    counts = histogram.counts[occupied]
    if len(values) == 1:
        return Split(histogram.high, False)
    level = RULES[rule](values, counts)
    return Split(level, crowding(values, counts, level) > CROWDED)


def warn_of_one_population(rule: str) -> None:
    """Warn that a rule has cut through the unchanged pixels."""
    warn(
        f"The {rule} threshold has split a single population, so much of this map may be noise. "
        "Methods 'sar' and 'optical' do not assume that anything changed."
    )
