"""Progress of a pass over the scene: a bar in a terminal or notebook, else log lines."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import dask

from xcd.errors import LOGGER

QUIET_SECONDS = 2.0
LOG_SECONDS = 10.0


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. Short work shows nothing.

    ``dask.config.set({"xcd.progress": False})`` turns it off.
    """
    due = time.monotonic() + QUIET_SECONDS
    bar: Any = None

    def update(share: float) -> None:
        nonlocal bar, due
        if bar is not None:
            bar.update(bar.task_ids[0], completed=share)
        elif time.monotonic() >= due and dask.config.get("xcd.progress", True):
            bar = _start_bar(label, share)
            if bar is None:
                LOGGER.info(f"{label}: {share:.0%}")
                due = time.monotonic() + LOG_SECONDS

    try:
        yield update
    finally:
        if bar is not None:
            bar.stop()


def _start_bar(label: str, share: float) -> Any:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return None
    bar = Progress(console=console, transient=True)
    bar.update(bar.add_task(label, total=1.0), completed=share)
    bar.start()
    return bar
