"""The ``distributed`` worker in which a task runs, if it runs in one."""

import sys
from typing import Any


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
