"""The user's own windowed function as a step."""

import hashlib
import marshal
import pickle
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import cloudpickle
import numpy as np

from xcd import limits
from xcd.errors import InputError, as_list, check_int, warn
from xcd.kernels.filters import trim_halo
from xcd.opening.image import as_cube
from xcd.raster.coordinates import Image
from xcd.raster.cube import Cube, wrap_like

SMALLEST_TILE = 256
"""The function gets tiles anchored to the scene, so that not even its rounding can depend on the chunks."""

TRIAL_SHAPE = (32, 40)
"""Rows and columns, without the halo, of the made-up values on which the function is tried."""

TRIAL_MARGIN = 8
"""How much more than its halo the function is shown, to see whether it looks further than it says."""


class _FrozenFunction:
    """A function, and all that it refers to, as they were when the step was made."""

    def __init__(self, function: Callable, options: dict[str, Any]) -> None:
        try:
            self.pickled = cloudpickle.dumps(partial(function, **options))
        except (pickle.PicklingError, TypeError, ValueError) as error:
            raise InputError(
                f"The function cannot be sent to dask's tasks ({error}): open files and locks inside it, not outside."
            ) from None
        # An importable function is pickled by its name alone, and its module may be edited and reloaded.
        code = marshal.dumps(function.__code__, 2) if hasattr(function, "__code__") else b""
        self.digest = hashlib.sha256(self.pickled + code).hexdigest()

    def __dask_tokenize__(self) -> str:
        return self.digest

    def __getstate__(self) -> dict[str, Any]:
        return {"pickled": self.pickled, "digest": self.digest}

    @cached_property
    def function(self) -> Callable:
        return pickle.loads(self.pickled)


def _call(function: Callable, values: np.ndarray) -> np.ndarray:
    """Call the function on a copy of the values, and return its answer as float32 (time, band, y, x)."""
    returned = function(values.copy())
    if not hasattr(returned, "shape") or np.asarray(returned).dtype.kind not in "biuf":
        kind = getattr(returned, "dtype", type(returned).__name__)
        raise InputError(f"The function must return an array of real numbers, not {kind}.")
    answer = np.ma.filled(np.ma.asanyarray(returned).astype(np.float32), np.nan)
    if answer.shape[-2:] != values.shape[-2:] or answer.ndim > 4 or not answer.size:
        rows, cols = values.shape[-2:]
        raise InputError(
            f"The function was given the shape {values.shape} and returned the shape {answer.shape}. It must keep "
            f"all {rows} rows and {cols} columns as its last two axes, after at most time and band: xcd trims the halo."
        )
    return answer.reshape((1,) * (4 - answer.ndim) + answer.shape)


def _apply(values: np.ndarray, frozen: _FrozenFunction, halo: int, leading_shape: tuple[int, ...]) -> np.ndarray:
    answer = _call(frozen.function, values)
    if answer.shape[:2] != leading_shape:
        raise InputError(
            f"The function returned the shape {answer.shape[:2]} of dates and bands for one window, and "
            f"{leading_shape} for another: it must not depend on the values."
        )
    return trim_halo(answer, halo)


def _try_out(function: Callable, cube: Cube, halo: int) -> tuple[int, ...]:
    """Find the dates and bands that the function returns, and warn if it looks beyond its halo."""
    shape = tuple(length + 2 * (halo + TRIAL_MARGIN) for length in TRIAL_SHAPE)
    wide = 1 + np.random.default_rng(0).random(cube.field.leading_shape + shape, np.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with_halo = trim_halo(_call(function, trim_halo(wide, TRIAL_MARGIN)), halo)
        with_more = trim_halo(_call(function, wide), halo + TRIAL_MARGIN)
    if with_halo.shape != with_more.shape or not np.allclose(with_halo, with_more, 1e-3, 1e-4, equal_nan=True):
        warn(
            f"The function's values depend on pixels more than halo={halo} away, so seams will show: raise halo, "
            "and compute any statistic of the whole scene beforehand."
        )
    return with_halo.shape[:2]


def _band_labels(cube: Cube, count: int, bands: Sequence[str] | str | None) -> list[Any] | None:
    """Label the bands that the function returns; None if they keep the image's labels."""
    if bands is None:
        return None if count == len(cube.bands) else [f"band{number}" for number in range(1, count + 1)]
    labels = as_list("bands", bands)
    if len(labels) != count or len(set(labels)) != count:
        raise InputError(f"The function returns {count} bands, so bands= needs {count} different names, not {labels}.")
    return labels


def map_overlap(
    image: Image,
    function: Callable[..., Any],
    halo: int,
    *,
    bands: Sequence[str] | str | None = None,
    **options: Any,
) -> Any:
    """Apply your own windowed function, lazily, with the same result for any chunking and on a cluster.

    The function is tried at once on a small made-up array, to learn the shape of its answer. Whatever it refers to
    is copied then, so later changes do not reach the result.

    Parameters
    ----------
    function
        Gets float32 ``(time, band, y, x)``, always with four axes, with its halo, and NaN for no data and beyond the
        scene. Returns the same rows and columns, which xcd trims: as ``(time, band, y, x)``, or for a single image as
        ``(band, y, x)`` or ``(y, x)``. Lambdas and closures work.
    halo
        How many pixels away the function looks: 1 for a window of 3 by 3.
    bands
        Names for the bands that it returns. By default they keep the image's, if there are as many.
    **options
        Passed on to the function.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A float32 image, in the form of the input.

    Examples
    --------
    >>> def slope(values):
    ...     return np.hypot(*np.gradient(values, axis=(-2, -1)))
    >>> pair, _ = xcd.simulate_pair(64, "optical")
    >>> pair.cd.map_overlap(slope, halo=1).image.shape
    (2, 4, 64, 64)
    """
    cube = as_cube(image)
    halo = check_int("halo", halo, 0, limits.HALO)
    if not callable(function):
        raise InputError(f"map_overlap takes a function of one array, not {function!r:.60}.")
    frozen = _FrozenFunction(function, options)
    leading_shape = _try_out(partial(function, **options), cube, halo)
    dates, band_count = leading_shape
    if dates not in (1, cube.dates):
        raise InputError(
            f"The function was given the shape {cube.field.leading_shape} of dates and bands, and returned the shape "
            f"{leading_shape}: it must return all the dates or one."
        )
    tile = max(SMALLEST_TILE, 1 << (2 * halo).bit_length())
    field = cube.field.map(_apply, frozen, halo, leading_shape, halo=halo, leading_shape=leading_shape, tile=tile)
    return wrap_like(image, cube.derive(field, _band_labels(cube, band_count, bands)), "map_overlap")
