"""Hold BLAS and OpenMP to one thread while a task runs, since dask supplies the parallelism."""

import contextvars
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import dask
from dask.local import get_async
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

QUEUED = 2
"""Tasks that wait behind those that run."""

_SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")


@lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> ThreadpoolController:
    """Find the native libraries. That is slow, and only an import can add one."""
    return ThreadpoolController()


def _in_passing_thread(action: Callable[..., None], *args: Any) -> None:
    """Run an action in a thread that then ends.

    In threadpoolctl 3.8, a thread that has set OpenBLAS's limit keeps others from it for as long as it lives.
    """
    thread = threading.Thread(target=action, args=args)
    thread.start()
    thread.join()


def _has_blas_threads(controller: ThreadpoolController) -> bool:
    """Tell whether there is anything to limit. On dask's workers there mostly is not."""
    return any(library.num_threads != 1 for library in controller.select(user_api="blas").lib_controllers)


class _BlasLimit:
    """BLAS's limit is process-wide, so the first task in sets it and the last task out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiters: dict[ThreadpoolController, Any] = {}

    def acquire(self) -> ThreadpoolController:
        with self._lock:
            controller = _controller(len(sys.modules))
            if controller not in self._limiters and _has_blas_threads(controller):
                _in_passing_thread(self._limit, controller)
            self._holders += 1
        return controller

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders and self._limiters:
                _in_passing_thread(self._restore)

    def _limit(self, controller: ThreadpoolController) -> None:
        self._limiters[controller] = controller.select(user_api="blas").limit(limits=1)

    def _restore(self) -> None:
        while self._limiters:
            _, limiter = self._limiters.popitem()
            limiter.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the native thread pools to one thread inside the block."""
    controller = _BLAS_LIMIT.acquire()
    try:
        with controller.select(user_api="openmp").limit(limits=1):
            yield
    finally:
        _BLAS_LIMIT.release()


def in_parallel(function: Callable[..., Any], calls: Sequence[tuple]) -> list[Any]:
    """Run independent pieces of a fit on as many threads of this process as dask would use."""
    with one_thread(), ThreadPoolExecutor(_thread_count()) as pool:
        return list(pool.map(lambda args: function(*args), calls))


def _thread_count() -> int:
    if dask.config.get("scheduler", None) in _SERIAL_SCHEDULERS:
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def threaded_get(tasks: dict, keys: list, **options: Any) -> Any:
    """Run a graph as dask's threads do, but with tasks queued, so that no thread idles while a result is written."""
    count = _thread_count()
    pool = ThreadPoolExecutor(count)

    def submit(*call: Any) -> Future:
        return pool.submit(partial(contextvars.copy_context().run, *call))

    try:
        return get_async(submit, count + QUEUED, tasks, keys, get_id=threading.get_ident, **options)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
