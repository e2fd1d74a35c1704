"""Checks of stored values. Kernels check no bounds, so what a model file holds is checked when it is loaded.

Each check raises a ValueError, which the loader reports as damage to the file.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xcd import limits


def require(condition: Any, problem: str) -> None:
    """Raise a ValueError that states the ``problem``, unless the condition holds."""
    if not condition:
        raise ValueError(problem)


def check_array(
    name: str,
    array: Any,
    shape: tuple[int | None, ...],
    *,
    integer: bool = False,
    finite: bool = True,
    low: float | None = None,
    high: float | None = None,
    above: float | None = None,
) -> None:
    """Check the shape, the type and the values of an array.

    Parameters
    ----------
    name
        What the message calls the array.
    shape
        The length of each axis; None stands for any length but 0.
    integer
        Expect integers instead of float32 or float64.
    finite
        Refuse NaN and infinity.
    low, high, above
        Every value must be at least ``low``, at most ``high``, and greater than ``above``.
    """
    require(isinstance(array, np.ndarray), f"{name} is not an array")
    expected = " x ".join("n" if length is None else str(length) for length in shape)
    require(_has_shape(array, shape), f"{name} has the shape {array.shape}, not {expected}")
    if integer:
        require(array.dtype.kind in "iu", f"{name} holds {array.dtype} values, not integers")
    else:
        require(array.dtype in (np.float32, np.float64), f"{name} holds {array.dtype} values, not floats")
    if not array.size:
        return
    least = array.min()
    greatest = array.max()
    require(not finite or (np.isfinite(least) and np.isfinite(greatest)), f"{name} holds NaN or infinity")
    require(low is None or least >= low, f"{name} holds {least}, which is below {low}")
    require(above is None or least > above, f"{name} holds {least}, which is not above {above}")
    require(high is None or greatest <= high, f"{name} holds {greatest}, which is above {high}")


def _has_shape(array: np.ndarray, shape: tuple[int | None, ...]) -> bool:
    if array.ndim != len(shape):
        return False
    return all(length > 0 if wanted is None else length == wanted for length, wanted in zip(array.shape, shape))


def check_class_codes(names: Sequence[str], codes: Any) -> None:
    """Check the names of a map's classes, and the rising codes of those that a classifier learnt."""
    require(2 <= len(names) <= limits.CLASSES + 1, f"there are {len(names)} classes")
    check_array("the class codes", codes, (None,), integer=True, low=0, high=len(names) - 1)
    require(np.all(codes[1:] > codes[:-1]), "the class codes are out of order")
