"""What is checked about a pair before a method is trusted with it."""

import os

import numpy as np

from xcd.engine.evaluator import Evaluator
from xcd.errors import InputError, note, warn, without_secrets
from xcd.io.fill import without_undeclared_fill
from xcd.io.naming import band_key, band_token
from xcd.methods import SCENE_BOUND
from xcd.methods.model import Model, Origin
from xcd.products.bands import common_names, position_of
from xcd.products.cubes import checked_before_mapping
from xcd.raster.cube import Cube

WIDER_THAN_FITTED = 8
NARROWER_THAN_FITTED = 20
"""By these factors a band's range of values may differ from the one that a model was fitted to."""


def origin_of(pair: Cube) -> Origin:
    """Record what a model is fitted to."""
    names = tuple(name or "" for name in common_names(pair))
    return Origin(tuple(pair.names), _describe_scene(pair), _value_ranges(pair), common_names=names)


def warn_if_identical(pair: Cube) -> None:
    """Warn if the two dates are one image."""
    before, after = pair.sample.pixels
    if np.array_equal(before, after):
        warn("The two dates are identical wherever they were sampled: check that they are different acquisitions.")


def suited_to(model: Model, pair: Cube) -> Cube:
    """Put the pair's bands in the model's order, and warn if it is unlike what the model was fitted to.

    Pixels are looked at only where that needs no dask, so that ``predict`` stays lazy.
    """
    origin = model._origin
    pair = _by_common_name(pair, origin) or _by_label(pair, origin.bands)
    if model.method in SCENE_BOUND and origin.scene != _describe_scene(pair):
        warn(
            f"This {model.method} model holds the noise and the light of another pair ({origin.scene}). "
            "Unless these are the same two acquisitions, call detect instead."
        )
    if Evaluator(pair.field).reads_directly:
        pair = checked_before_mapping(without_undeclared_fill(pair))
        _warn_of_unlike_values(pair, origin.ranges)
    return pair


def _value_ranges(pair: Cube) -> np.ndarray:
    """Find each band's 1st and 99th percentile, over the dates."""
    return np.quantile(pair.sample.pixels[..., ::7], [0.01, 0.99], axis=(0, 2)).T


def _describe_scene(pair: Cube) -> str:
    paths = (without_secrets(str(pair.attrs.get(date, date))) for date in ("before", "after"))
    names = (os.path.basename(path.rstrip("/")) for path in paths)
    return f"{' and '.join(names)}, {pair.grid.describe()}"


def _by_common_name(pair: Cube, origin: Origin) -> Cube | None:
    """Select a model's bands by their common names, since B4 is one colour on Landsat 7 and another on Landsat 8.

    Returns None where the model or the pair has none to go by.
    """
    available = common_names(pair)
    if not origin.common_names or not all(origin.common_names) or not any(available):
        return None
    order = []
    for name in origin.common_names:
        position = position_of(name, available)
        if position is None and not all(common_names(pair)):
            return None
        if position is None:
            raise InputError(
                f"The model was fitted to the bands {', '.join(origin.common_names)}, and the image has no {name}: "
                "give the same bands, or name them with band_names= (--band-names)."
            )
        order.append(position)
        available[position] = None  # Sentinel-2 has three red edges
    if order == list(range(len(pair.bands))):
        return pair
    pair = pair.select_bands(order)
    note(f"Bands were matched to the model's by common name: {', '.join(pair.names)}.")
    return pair


def _by_label(pair: Cube, fitted: tuple[str, ...]) -> Cube:
    """Select and order the pair's bands by the labels of a model's, where labels allow; else they go by position."""
    wanted = [band_key(name) for name in fitted]
    present = [band_key(name) for name in pair.names]
    if wanted == present:
        return pair
    all_names = (*fitted, *pair.names)
    all_named = not any(name.startswith("band") for name in all_names)
    if set(wanted) <= set(present) and (all_named or len(wanted) == len(present)):
        order = [present.index(key) for key in wanted]
        pair = pair.select_bands(order)
        note(f"Bands were matched to the model's by name: {', '.join(pair.names)}.")
    elif len(wanted) != len(present):
        raise InputError(
            f"The model was fitted to {len(wanted)} bands ({', '.join(fitted[:12])}) and the image has "
            f"{len(present)}: choose the same bands with bands= (--bands)."
        )
    elif all_named and all(map(band_token, all_names)):
        warn(f"The model was fitted to bands {', '.join(fitted)} and is given {', '.join(pair.names)}.")
    return pair


def _warn_of_unlike_values(pair: Cube, fitted_ranges: np.ndarray) -> None:
    """Warn if most bands lie outside the model's range, or are much wider or narrower."""
    try:
        low, high = _value_ranges(pair).T
    except InputError:  # a tile of a mosaic may hold no data at all
        return
    fitted_low, fitted_high = fitted_ranges.T
    spread = high - low
    fitted_spread = fitted_high - fitted_low
    disjoint = (low > fitted_high) | (high < fitted_low)
    rescaled = (spread > WIDER_THAN_FITTED * fitted_spread) | (fitted_spread > NARROWER_THAN_FITTED * spread)
    if np.mean(disjoint | rescaled) > 0.5:
        warn(
            f"The image's values ({low.min():.4g} to {high.max():.4g}) are unlike those that the model was fitted "
            f"to ({fitted_low.min():.4g} to {fitted_high.max():.4g}): check units and scale, or fit again."
        )
