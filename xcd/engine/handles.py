"""Open files that the windows of one pass hand on to each other, since opening holds the GIL."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any

MOST_IDLE = 32


class _HandlePool:
    """The open files that no task is using."""

    def __init__(self) -> None:
        self._idle: list[tuple[str, Any]] = []
        self._capacity = MOST_IDLE
        self._lock = threading.Lock()

    def take(self, key: str) -> Any:
        """Take an idle handle of a file out of the pool, if there is one."""
        with self._lock:
            for position, (idle_key, handle) in enumerate(self._idle):
                if idle_key == key:
                    del self._idle[position]
                    return handle
        return None

    def put(self, key: str, handle: Any) -> None:
        """Keep a handle for the next task, or close it if the pool is full."""
        with self._lock:
            if len(self._idle) < self._capacity:
                self._idle.append((key, handle))
                return
        handle.close()

    def close(self) -> None:
        """Close the idle handles, and any that come back later, as from a task that outlives a failed pass."""
        with self._lock:
            idle = self._idle
            self._idle = []
            self._capacity = 0
        for _, handle in idle:
            handle.close()


_POOL: ContextVar[_HandlePool | None] = ContextVar("handles", default=None)


@contextmanager
def sharing_handles() -> Iterator[None]:
    """Keep what is :func:`borrowed` open until the block ends, or an enclosing one does."""
    if _POOL.get() is not None:
        yield
        return
    with closing(_HandlePool()) as pool:
        token = _POOL.set(pool)
        try:
            yield
        finally:
            _POOL.reset(token)


@contextmanager
def borrowed(key: str | None, opener: Callable[[], Any]) -> Iterator[Any]:
    """Lend a handle to this thread alone. It is then closed if it has no key, failed, or none are being shared."""
    pool = _POOL.get()
    if pool is None or key is None:
        with closing(opener()) as handle:
            yield handle
        return
    handle = pool.take(key) or opener()
    try:
        yield handle
    except BaseException:
        handle.close()
        raise
    pool.put(key, handle)
