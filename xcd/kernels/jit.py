"""How kernels are compiled, and the few machine operations that numba does not expose."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic


def kernel(function: Callable) -> Any:
    """Compile a serial kernel that releases the GIL, cached on disk where any folder is writable.

    There is no fast-math: a vectorised loop and its scalar tail must round alike, or the
    result would depend on where a chunk starts.
    """
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(nogil=True, error_model="numpy")(function)


def inline(function: Callable) -> Any:
    """Compile a helper into the kernels that call it."""
    return numba.njit(nogil=True, error_model="numpy", inline="always")(function)


@intrinsic
def float_from_bits(context: Any, bits: Any) -> Any:
    """The float32 with the given int32 bit pattern."""

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], target.get_value_type(types.float32))

    return types.float32(types.int32), emit


@inline
def decay(x: np.float32) -> np.float32:
    """``exp(-x)`` for ``x >= 0`` to float32 precision, in operations that vectorise. It stops at 2 ** -60."""
    t = min(x * np.float32(1.4426950408889634), np.float32(60))
    whole = np.floor(t + np.float32(0.5))
    f = whole - t
    series = np.float32(1.5403530e-4)
    series = (series * f + np.float32(1.3333558e-3)) * f + np.float32(9.6181291e-3)
    series = (series * f + np.float32(5.5504109e-2)) * f + np.float32(0.24022651)
    series = (series * f + np.float32(0.69314718)) * f + np.float32(1)
    return series * float_from_bits(np.int32((np.int32(127) - np.int32(whole)) << np.int32(23)))


def plain(values: Any, dtype: Any) -> np.ndarray:
    """The array in the one layout for which kernels are compiled."""
    return np.require(values, dtype, ("C", "A", "W"))


@intrinsic
def highest_bit(context: Any, bits: Any) -> Any:
    """The position of the highest set bit of a uint64 that is not 0."""

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        zeros = builder.ctlz(args[0], target.get_constant(types.boolean, True))
        return builder.sub(target.get_constant(types.int64, 63), zeros)

    return types.int64(types.uint64), emit
