"""What one call has already computed, so that ``detect`` does not repeat what ``fit`` did."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_MEMO: ContextVar[dict[Hashable, Any] | None] = ContextVar("memo", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    """Keep what :func:`remembered` makes until the outermost such block ends."""
    token = _MEMO.set(memo())
    try:
        yield
    finally:
        _MEMO.reset(token)


def memo() -> dict[Hashable, Any]:
    found = _MEMO.get()
    return {} if found is None else found


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    known = memo()
    if key not in known:
        known[key] = make()
    return known[key]
