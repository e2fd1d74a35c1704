"""Measure the shift between two dates, and remove it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from affine import Affine

from xcd.engine.field import concatenate
from xcd.engine.threads import one_thread
from xcd.engine.window import Shape
from xcd.errors import InputError, check_choice, check_int, note, recording, warn
from xcd.kernels.shift import window_shift
from xcd.opening.image import as_pair
from xcd.raster.cube import Cube, wrap_like
from xcd.raster.grid import Grid
from xcd.raster.warp import RESAMPLINGS, Warped
from xcd.stats.windows import SampleWindows, sample_windows

WINDOWS = 64
WINDOWS_FOR_A_WARNING = 12
MOST_BANDS = 3
TRIALS = 200


class Warp(NamedTuple):
    """A model of how the second date lies."""

    terms: int
    """Of a constant, the row and the column, how many the shift depends on."""
    fewest_windows: int
    slope: float
    """By how much two windows' shifts may differ for each pixel between them."""


WARPS = {"translation": Warp(1, 1, 0.002), "affine": Warp(3, 4, 0.02)}


class TiePoints(NamedTuple):
    """The centres of the windows that match and their shifts, each as (window, row and column)."""

    centres: np.ndarray
    shifts: np.ndarray


def _match_windows(sample: SampleWindows, most: int, slope: float) -> TiePoints:
    """Measure the shift in at most ``most`` windows, and keep those that are clear and that another confirms."""
    every_nth_window = math.ceil(len(sample.places) / most)
    every_nth_band = math.ceil(sample.field.leading_shape[1] / MOST_BANDS)
    rows = []
    with one_thread():
        for place, values in zip(sample.places[::every_nth_window], sample.values[::every_nth_window]):
            shift = window_shift(*values[:, ::every_nth_band])
            if shift is not None:
                rows.append(((place.top + place.bottom) / 2, (place.left + place.right) / 2, *shift))
    table = np.reshape(rows, (-1, 4))
    if len(sample.places) > 2:  # changed ground can match by chance, but not twice in the same way
        distance = np.linalg.norm(table[:, None] - table, axis=2)
        disagreement = np.linalg.norm(table[:, None, 2:] - table[:, 2:], axis=2)
        agreeing = (disagreement <= 0.5 + slope * distance).sum(axis=1)
        table = table[agreeing > 1]
    return TiePoints(centres=table[:, :2], shifts=table[:, 2:])


def warn_of_shift(pair: Cube) -> None:
    """Warn if most of a few windows find the dates over a pixel apart."""
    shifts = _match_windows(pair.sample, WINDOWS_FOR_A_WARNING, WARPS["translation"].slope).shifts
    if not len(shifts):
        return
    apart = np.median(np.hypot(*shifts.T))
    if apart > 1:
        warn(f"The dates are about {apart:.1f} pixels apart, so edges may map as change: coregister (--coregister).")


def _robust_fit(design: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit by least median of squares, then by least squares on the windows that agree.

    Returns the coefficients, as (term, row and column), and those windows' errors in pixels.
    """

    def errors_of(coefficients: np.ndarray) -> np.ndarray:
        return np.hypot(*(design @ coefficients - shifts).T)

    count, terms = design.shape
    subsets = np.random.default_rng(0).random((TRIALS, count)).argsort()[:, :terms]
    trials = [np.linalg.lstsq(design[subset], shifts[subset])[0] for subset in subsets]
    coefficients = min(trials, key=lambda trial: np.quantile(errors_of(trial), 0.6))
    for _ in range(3):
        errors = errors_of(coefficients)
        agreeing = errors <= max(2.5 * float(np.median(errors)), 0.1)
        coefficients = np.linalg.lstsq(design[agreeing], shifts[agreeing])[0]
    return coefficients, errors_of(coefficients)[agreeing]


def _as_transform(coefficients: np.ndarray, shape: Shape) -> Affine:
    """Turn the coefficients of a shift about the scene's centre into a transform of (column, row)."""
    all_terms = np.pad(coefficients, ((0, 3 - len(coefficients)), (0, 0)))
    down, down_per_row, down_per_column = all_terms[:, 0].tolist()
    right, right_per_row, right_per_column = all_terms[:, 1].tolist()
    about_centre = Affine(1 + right_per_column, right_per_row, right, down_per_column, 1 + down_per_row, down)
    centre = Affine.translation(shape[1] / 2, shape[0] / 2)
    return centre @ about_centre @ ~centre


def coregister(image: Any, model: str = "translation", *, window: int = 128, resampling: str = "cubic") -> Any:
    """Move the second date onto the first.

    Up to 64 windows across the scene are read and matched by phase correlation when this is called.

    Parameters
    ----------
    model
        ``"translation"``, or ``"affine"`` for a rotation or a scale as well.
    window
        The side of the windows. Shifts of up to about a quarter of it are found.
    resampling
        ``"nearest"``, ``"bilinear"`` or ``"cubic"``.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A lazy pair like the input. The attribute ``shift`` is how far, in (rows, columns), the second
        date's ground lay further on at the scene's centre, and ``shift_error`` is the windows'
        scatter around the fit.

    Examples
    --------
    >>> pair = xcd.simulate_pair(128, "optical")[0].compute()
    >>> pair.image[1] = pair.image[1].roll(x=3).values
    >>> round(pair.cd.coregister().attrs["shift"][1])
    3
    """
    pair = as_pair(image)
    shape = pair.grid.shape
    warp = WARPS[check_choice("model", model, WARPS)]
    check_choice("resampling", resampling, RESAMPLINGS)
    window = check_int("window", window, 32, 1024)

    centres, shifts = _match_windows(sample_windows(pair.field, window, WINDOWS), WINDOWS, warp.slope)
    design = np.column_stack([np.ones(len(centres)), centres - np.divide(shape, 2)])[:, : warp.terms]
    if len(shifts) < warp.fewest_windows or np.linalg.matrix_rank(design) < warp.terms:
        raise InputError(
            f"Only {len(shifts)} windows match between the dates, too few for the {model} model: they share too "
            "little detail, or lie too far apart. Try another window=, or register them with ground control."
        )
    coefficients, errors = _robust_fit(design, shifts)
    down, right = coefficients[0].tolist()
    error = float(np.sqrt(np.mean(errors**2)))
    with recording() as messages:
        note(
            f"The second date lay {down:+.2f} rows and {right:+.2f} columns off, and was moved back ({model}); "
            f"{len(errors)} windows agree to {error:.2f} pixels."
        )
        if error > 1:
            warn(f"The windows disagree by {error:.1f} pixels: try model='affine', or orthorectify the images.")

    moved = Warped(pair.field[1:], Grid(shape), Grid(shape, _as_transform(coefficients, shape)), resampling)
    attrs = messages.added_to({**pair.attrs, "shift": [down, right], "shift_error": error})
    registered = replace(pair, field=concatenate([pair.field[:1], moved], axis=0), attrs=attrs)
    return wrap_like(image, registered, "coregister")
