"""Hold BLAS and OpenMP to one thread while a task runs, since dask supplies the parallelism."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import dask
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

_SERIAL = ("sync", "synchronous", "single-threaded")
_LOCK = threading.Lock()
_holders: list[Any] = []


@lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> ThreadpoolController:
    """Finding the libraries is slow, and only an import can add one."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the native thread pools; BLAS's limit is process-wide, so the last task out restores it."""
    with _LOCK:
        controller = _controller(len(sys.modules))
        _holders.append(controller.select(user_api="blas").limit(limits=1))
    try:
        with controller.select(user_api="openmp").limit(limits=1):
            yield
    finally:
        with _LOCK:
            _holders.pop().restore_original_limits()


def in_parallel(function: Callable[..., Any], calls: Sequence[tuple]) -> list[Any]:
    """Independent pieces of a fit, on as many threads of this process as dask would use."""
    count = 1 if dask.config.get("scheduler", None) in _SERIAL else dask.config.get("num_workers", None) or CPU_COUNT
    with one_thread(), ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda args: function(*args), calls))
