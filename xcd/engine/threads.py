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

_SERIAL = ("sync", "synchronous", "single-threaded")
_LOCK = threading.Lock()
_holders = 0
_limits: dict[ThreadpoolController, Any] = {}


@lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> ThreadpoolController:
    """Finding the libraries is slow, and only an import can add one."""
    return ThreadpoolController()


def _aside(action: Callable[[], None]) -> None:
    """In threadpoolctl 3.8, a thread that has set OpenBLAS's limit keeps others from it for as long as it lives."""
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


def _restore() -> None:
    while _limits:
        _limits.popitem()[1].restore_original_limits()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the native thread pools; BLAS's limit is process-wide, so the last task out restores it."""
    global _holders
    with _LOCK:
        controller = _controller(len(sys.modules))
        if controller not in _limits:
            _aside(lambda: _limits.update({controller: controller.select(user_api="blas").limit(limits=1)}))
        _holders += 1
    try:
        with controller.select(user_api="openmp").limit(limits=1):
            yield
    finally:
        with _LOCK:
            _holders -= 1
            if not _holders:
                _aside(_restore)


def in_parallel(function: Callable[..., Any], calls: Sequence[tuple]) -> list[Any]:
    """Independent pieces of a fit, on as many threads of this process as dask would use."""
    with one_thread(), ThreadPoolExecutor(_thread_count()) as pool:
        return list(pool.map(lambda args: function(*args), calls))


def _thread_count() -> int:
    return 1 if dask.config.get("scheduler", None) in _SERIAL else dask.config.get("num_workers", None) or CPU_COUNT


def threaded_get(tasks: dict, keys: list, **options: Any) -> Any:
    """Dask's threads, with tasks queued behind those that run, so that none idles while the caller writes a result."""
    pool = ThreadPoolExecutor(count := _thread_count())

    def submit(*call: Any) -> Future:
        return pool.submit(partial(contextvars.copy_context().run, *call))

    try:
        return get_async(submit, count + QUEUED, tasks, keys, get_id=threading.get_ident, **options)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
