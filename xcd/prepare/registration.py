"""Measure the shift between two dates, and remove it."""

from dataclasses import replace
from typing import Any

import numpy as np
from affine import Affine

from xcd.engine.field import concatenate
from xcd.engine.threads import one_thread
from xcd.errors import InputError, check_choice, check_int, note, recording, warn
from xcd.kernels.shift import window_shift
from xcd.opening.image import as_pair
from xcd.raster.cube import Cube, wrap_like
from xcd.raster.grid import Grid
from xcd.raster.warp import RESAMPLINGS, Warped
from xcd.stats.windows import SampleWindows, sample_windows


def _measured(sample: SampleWindows, most: int, slope: float = 0.002) -> tuple[np.ndarray, np.ndarray]:
    """The centre of each window that matches clearly and its shift, as (row, column).

    Each must agree with another, to half a pixel and ``slope`` times their distance.
    """
    seen = list(zip(sample.places, sample.values))
    bands = slice(None, None, -(-sample.field.leading_shape[1] // 3))
    with one_thread():
        found = [(place, window_shift(*values[:, bands])) for place, values in seen[:: -(-len(seen) // most)]]
    rows = [((w.top + w.bottom) / 2, (w.left + w.right) / 2, *shift) for w, shift in found if shift is not None]
    table = np.reshape(rows, (-1, 4))
    if len(seen) > 2:  # changed ground can match by chance, but not twice in the same way
        apart = (
            np.linalg.norm(table[:, None] - table, axis=2),
            np.linalg.norm(table[:, None, 2:] - table[:, 2:], axis=2),
        )
        table = table[(apart[1] <= 0.5 + slope * apart[0]).sum(axis=1) > 1]
    return table[:, :2], table[:, 2:]


def warn_of_shift(pair: Cube) -> None:
    """Warn if most of a few windows find the dates over a pixel apart."""
    _, shifts = _measured(pair.sample, 12)
    if len(shifts) and (apart := np.median(np.hypot(*shifts.T))) > 1:
        warn(f"The dates are about {apart:.1f} pixels apart, so edges may map as change: coregister (--coregister).")


def _robust_fit(design: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least median of squares, then least squares on the windows that agree. Returns it and their errors."""
    rng, (count, terms) = np.random.default_rng(0), design.shape
    trials = [np.linalg.lstsq(design[some], shifts[some])[0] for some in rng.random((200, count)).argsort()[:, :terms]]
    fitted = min(trials, key=lambda trial: np.quantile(np.hypot(*(design @ trial - shifts).T), 0.6))
    for _ in range(3):
        errors = np.hypot(*(design @ fitted - shifts).T)
        agreeing = errors <= max(2.5 * float(np.median(errors)), 0.1)
        fitted = np.linalg.lstsq(design[agreeing], shifts[agreeing])[0]
    return fitted, np.hypot(*(design @ fitted - shifts).T)[agreeing]


def coregister(image: Any, model: str = "translation", *, window: int = 128, resampling: str = "cubic") -> Any:
    """Move the second date onto the first.

    Up to 64 windows across the scene are read and matched when this is called; the resampling is
    lazy. The attribute ``shift`` is how far, in (rows, columns), the second date's ground lay
    further on at the scene's centre, and ``shift_error`` is the windows' scatter around the fit.

    Parameters
    ----------
    model
        ``"translation"``, or ``"affine"`` for a rotation or a scale as well.
    window
        The side of the windows. Shifts of up to about a quarter of it are found.
    resampling
        ``"nearest"``, ``"bilinear"`` or ``"cubic"``.
    """
    pair, affine = as_pair(image), check_choice("model", model, ("translation", "affine")) == "affine"
    check_choice("resampling", resampling, RESAMPLINGS)
    centres, shifts = _measured(
        sample_windows(pair.field, check_int("window", window, 32, 1024), 64), 64, 0.02 if affine else 0.002
    )
    design = np.column_stack([np.ones(len(centres)), centres - np.divide(pair.grid.shape, 2)])[:, : 3 if affine else 1]
    if len(shifts) < (4 if affine else 1) or np.linalg.matrix_rank(design) < design.shape[1]:
        raise InputError(
            f"Only {len(shifts)} windows match between the dates, too few for the {model} model: they share too "
            "little detail, or lie too far apart. Try another window=, or register them with ground control."
        )
    fitted, errors = _robust_fit(design, shifts)
    error = float(np.sqrt(np.mean(errors**2)))
    (down, right), (dy_y, dx_y), (dy_x, dx_x) = np.vstack([fitted, np.zeros((3 - len(fitted), 2))]).tolist()
    middle = Affine.translation(pair.grid.shape[1] / 2, pair.grid.shape[0] / 2)
    moved = middle @ Affine(1 + dx_x, dx_y, right, dy_x, 1 + dy_y, down) @ ~middle
    with recording() as messages:
        note(
            f"The second date lay {down:+.2f} rows and {right:+.2f} columns off, and was moved back ({model}); "
            f"{len(errors)} windows agree to {error:.2f} pixels."
        )
        if error > 1:
            warn(f"The windows disagree by {error:.1f} pixels: try model='affine', or orthorectify the images.")
    second = Warped(pair.field[1:], Grid(pair.grid.shape), Grid(pair.grid.shape, moved), resampling)
    attrs = messages.added_to({**pair.attrs, "shift": [down, right], "shift_error": error})
    return wrap_like(
        image, replace(pair, field=concatenate([pair.field[:1], second], axis=0), attrs=attrs), "coregister"
    )
