"""What is checked about a pair before a method is trusted with it."""

import os
from dataclasses import replace

import numpy as np

from xcd.engine.evaluator import Evaluator
from xcd.errors import InputError, note, warn
from xcd.io.fill import without_undeclared_fill
from xcd.io.naming import band_key, band_token
from xcd.methods import SCENE_BOUND
from xcd.methods.model import Model, Origin
from xcd.raster.cube import Cube


def _ranges(pair: Cube) -> np.ndarray:
    return np.quantile(pair.sample.pixels[..., ::7], [0.01, 0.99], axis=(0, 2)).T


def _scene(pair: Cube) -> str:
    names = (os.path.basename(str(pair.attrs.get(date, date)).rstrip("/")) for date in ("before", "after"))
    return f"{' and '.join(names)}, {pair.grid.describe()}"


def origin_of(pair: Cube) -> Origin:
    return Origin(tuple(pair.names), _scene(pair), _ranges(pair))


def warn_if_identical(pair: Cube) -> None:
    if np.array_equal(*pair.sample.pixels):
        warn("The two dates are identical wherever they were sampled: check that they are different acquisitions.")


def suited_to(model: Model, pair: Cube) -> Cube:
    """The pair with its bands in the model's order. What can be read without dask is compared with the model's."""
    origin = model._origin
    ours, theirs = ([band_key(name) for name in names] for names in (origin.bands, pair.names))
    named = not any(name.startswith("band") for name in (*origin.bands, *pair.names))
    if ours != theirs and set(ours) <= set(theirs) and (named or len(ours) == len(theirs)):
        order = [theirs.index(key) for key in ours]
        pair = replace(pair, field=pair.field[:, order], bands=tuple(pair.bands[index] for index in order))
        note(f"Bands were matched to the model's by name: {', '.join(pair.names)}.")
    elif len(ours) != len(theirs):
        raise InputError(
            f"The model was fitted to {len(ours)} bands ({', '.join(origin.bands[:12])}) and the image has "
            f"{len(theirs)}: choose the same bands with bands= (--bands)."
        )
    elif ours != theirs and named and all(map(band_token, (*origin.bands, *pair.names))):
        warn(f"The model was fitted to bands {', '.join(origin.bands)} and is given {', '.join(pair.names)}.")
    if model.method in SCENE_BOUND and origin.scene != _scene(pair):
        warn(
            f"This {model.method} model holds the noise and the light of another pair ({origin.scene}). "
            "Unless these are the same two acquisitions, call detect instead."
        )
    if not Evaluator(pair.field).reads_directly:
        return pair
    pair = without_undeclared_fill(pair)
    try:
        (low, high), (was_low, was_high) = _ranges(pair).T, origin.ranges.T
    except InputError:  # a tile of a mosaic may hold no data at all
        return pair
    spread, was = high - low, was_high - was_low
    if np.mean((low > was_high) | (high < was_low) | (spread > 8 * was) | (was > 20 * spread)) > 0.5:
        warn(
            f"The image's values ({low.min():.4g} to {high.max():.4g}) are unlike those that the model was fitted "
            f"to ({was_low.min():.4g} to {was_high.max():.4g}): check units and scale, or fit again."
        )
    return pair
