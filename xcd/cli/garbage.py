"""Keep Python's garbage collector from searching the libraries, in a process that runs one command and ends.

The libraries make some hundred thousand objects that are never garbage. Searching them while they are imported, and
again at exit, takes a quarter of a small job's time. What the job itself discards is still collected.
"""

import atexit
import gc
import sys


class _FreezeAfterImports:
    """A callback of the collector. If modules were imported since the last collection, it exempts the survivors."""

    def __init__(self) -> None:
        self._modules = 0

    def __call__(self, phase: str, details: dict[str, int]) -> None:
        if phase == "stop" and len(sys.modules) > self._modules:
            self._modules = len(sys.modules)
            gc.freeze()


def exempt_libraries() -> None:
    """Exempt from collection, for the rest of this process, the objects that imports leave behind."""
    gc.callbacks.append(_FreezeAfterImports())
    atexit.register(gc.freeze)
