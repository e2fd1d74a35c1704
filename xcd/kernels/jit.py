"""How kernels are compiled, and the few machine operations that numba does not expose."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import intrinsic, register_jitable

LOG2_E = 1.4426950408889634


class _SelfMendingCache(FunctionCache):
    """Numba's cache on disk, but a file that was cut short or damaged only means compiling again."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """Load a compiled kernel, without the tables that numba would first fill for compiling, which take longer."""
        rtsys.initialize(target_context)
        try:
            return self._load_overload(signature, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk, or an index that could not be replaced
            super().save_overload(signature, compiled)


def kernel(function: Callable) -> Any:
    """Compile a serial kernel that releases the GIL, cached on disk where any folder is writable.

    There is no fast-math: a vectorised loop and its scalar tail must round alike, or the
    result would depend on where a chunk starts.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}  # C never calls it
    compiled: Any = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written
        compiled._cache = _SelfMendingCache(function)  # as cache=True does with numba's own
    return compiled


def subroutine(function: Callable) -> Any:
    """Compile a part of a kernel. It needs no entry from Python, nor a cache of its own, and so compiles sooner."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function)


def inline(function: Callable) -> Any:
    """Compile a helper into the kernels that call it."""
    return numba.njit(nogil=True, error_model="numpy", inline="always")(function)


@intrinsic
def float_from_bits(context: Any, bits: Any) -> Any:
    """The float32 with the given int32 bit pattern."""

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], target.get_value_type(types.float32))

    return types.float32(types.int32), emit


@intrinsic
def bits_of_float(context: Any, value: Any) -> Any:
    """The int32 bit pattern of a float32."""

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], target.get_value_type(types.int32))

    return types.int32(types.float32), emit


@intrinsic
def fused_multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c`` in float32, rounded once on every machine, in vectors as in scalars."""
    return types.float32(*[types.float32] * 3), lambda target, builder, signature, args: builder.fma(*args)


@inline
def higher(first: Any, second: Any) -> Any:
    """Return the greater of two numbers that are not NaN. Unlike ``max``, this is one instruction, and vectorises."""
    return first if first > second else second


@inline
def lower(first: Any, second: Any) -> Any:
    """Return the lesser of two numbers that are not NaN, as :func:`higher` does the greater."""
    return first if first < second else second


@inline
def halved(times: np.float32) -> np.float32:
    """Compute ``2 ** -times`` to 3e-7, in operations that vectorise. ``times`` is clipped to 0 to 60."""
    zero = np.float32(0)
    most = np.float32(60)
    rounder = np.float32(1.5 * 2**23)
    times = times if times > zero else zero
    times = times if times < most else most
    rounded = times + rounder  # its lowest bits now hold the nearest integer
    fraction = (rounded - rounder) - times
    # A polynomial for 2 ** fraction, by Horner's rule.
    power: Any = fused_multiply_add(np.float32(0.00132186979), fraction, np.float32(0.00967174396))
    power = fused_multiply_add(power, fraction, np.float32(0.055508934))
    power = fused_multiply_add(power, fraction, np.float32(0.24022238))
    power = fused_multiply_add(power, fraction, np.float32(0.693146884))
    power = fused_multiply_add(power, fraction, np.float32(1))
    exponent_bits = np.int32(bits_of_float(rounded) << np.int32(23))
    return float_from_bits(np.int32(bits_of_float(power) - exponent_bits))


def contiguous(values: Any, dtype: Any) -> np.ndarray:
    """Return the array in the one layout for which kernels are compiled."""
    return np.require(values, dtype, ("C", "A", "W"))


@intrinsic
def highest_bit(context: Any, bits: Any) -> Any:
    """The position of the highest set bit of a uint64 that is not 0."""

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        zeros = builder.ctlz(args[0], target.get_constant(types.boolean, True))
        return builder.sub(target.get_constant(types.int64, 63), zeros)

    return types.int64(types.uint64), emit


@intrinsic
def prefetch(context: Any, array: Any, byte_offset: Any) -> Any:
    """Ask the processor to bring a byte of an array, and its neighbours, into the cache. No offset is an error."""

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = target.make_array(array)(target, builder, args[0]).data
        address = builder.gep(builder.bitcast(data, cgutils.voidptr_t), [args[1]])
        for_reading, keep_near, of_data = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], function_type)
        builder.call(function, [address, for_reading, keep_near, of_data])
        return target.get_dummy_value()

    return types.void(array, types.int64), emit
