"""The ``distributed`` worker in which a task runs, if it runs in one."""

import contextlib
import ctypes
import os
import sys
from functools import cache
from typing import Any

DASKS_TRIM_THRESHOLD = "65536"
"""With it, glibc asks the system anew for every array, which can double a task's time."""

# Two of glibc's numbers for ``mallopt``, and their values for arrays of a chunk's size.
M_TRIM_THRESHOLD = -1
M_MMAP_THRESHOLD = -3
ALLOCATOR = {M_MMAP_THRESHOLD: 2**25, M_TRIM_THRESHOLD: 2**27}


def current_worker() -> Any:
    """Return the worker of this thread, or None."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_worker()
    except ValueError:
        return None


def worker_memory_limit() -> int | None:
    """Return the bytes that this thread's worker may use, if there is one and it has a limit."""
    worker = current_worker()
    return None if worker is None else worker.memory_manager.memory_limit


@cache
def keep_freed_pages() -> None:
    """Let a worker reuse up to 128 MB of freed memory, unless the user gave it other settings than dask's own."""
    has_dasks_settings = os.environ.get("MALLOC_TRIM_THRESHOLD_") == DASKS_TRIM_THRESHOLD
    if has_dasks_settings and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
            for parameter, value in ALLOCATOR.items():
                ctypes.CDLL(None).mallopt(parameter, value)
