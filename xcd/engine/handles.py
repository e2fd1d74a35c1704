"""Open files that the tasks of one local pass hand on to each other, since opening holds the GIL."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any

MOST_IDLE = 32


class _Shelf:
    """The handles that no task is using."""

    def __init__(self) -> None:
        self._idle: list[tuple[str, Any]] = []
        self._room, self._lock = MOST_IDLE, threading.Lock()

    def take(self, key: str) -> Any:
        with self._lock:
            return next((self._idle.pop(n)[1] for n, (own, _) in enumerate(self._idle) if own == key), None)

    def put(self, key: str, handle: Any) -> None:
        with self._lock:
            if len(self._idle) < self._room:
                return self._idle.append((key, handle))
        handle.close()

    def close(self) -> None:
        """Also of what comes back later, as from a task that outlives a failed pass."""
        with self._lock:
            idle, self._idle, self._room = self._idle, [], 0
        for _, handle in idle:
            handle.close()


_SHELF: ContextVar[_Shelf | None] = ContextVar("handles", default=None)


@contextmanager
def sharing_handles() -> Iterator[None]:
    """Keep what is :func:`borrowed` open until the block ends."""
    with closing(_Shelf()) as shelf:
        token = _SHELF.set(shelf)
        try:
            yield
        finally:
            _SHELF.reset(token)


@contextmanager
def borrowed(key: str | None, opener: Callable[[], Any]) -> Iterator[Any]:
    """A handle for this thread alone. It is closed afterwards if it has no key, failed, or none are being shared."""
    shelf = _SHELF.get()
    if shelf is None or key is None:
        with closing(opener()) as handle:
            yield handle
        return
    handle = shelf.take(key) or opener()
    try:
        yield handle
    except BaseException:
        handle.close()
        raise
    shelf.put(key, handle)
