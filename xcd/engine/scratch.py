"""Scratch files, which go when they are no longer needed, however the process ends.

Each process keeps its files in a folder of its own, and holds a lock on a file in it. The folder goes with its last
file, at exit, or on SIGTERM. If the process is killed outright, the lock is released, and the next run removes it.
"""

import contextlib
import glob
import os
import shutil
import signal
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import dask
import locket

from xcd.engine.worker import current_worker

FOLDER_PREFIX = "xcd-scratch-"
LOCK_NAME = "in-use"

_FOLDERS_LOCK = threading.Lock()
_FOLDERS: weakref.WeakValueDictionary[tuple[int, str], "_ScratchFolder"] = weakref.WeakValueDictionary()
"""By process and parent folder."""

_REMOVE_ON_TERMINATION: dict[str, int] = {}
"""Folders, and the process that made each: a forked child must leave its parent's alone."""


def scratch_root() -> str:
    """Return a worker's own folder, which dask clears; else dask's ``temporary-directory``; else the system's."""
    if (worker := current_worker()) is not None:
        return str(worker.local_directory)
    configured = dask.config.get("temporary-directory", None)
    return os.path.abspath(os.path.expanduser(configured)) if configured else tempfile.gettempdir()


def scratch_error(error: OSError) -> OSError:
    """Say which folder failed, and which setting chooses another."""
    setting = "dask's temporary-directory" if dask.config.get("temporary-directory", None) else "TMPDIR"
    return OSError(error.errno, f"Cannot use {scratch_root()} for scratch files ({error.strerror}): set {setting}.")


class ScratchFile:
    """An empty file that lasts as long as this object."""

    def __init__(self) -> None:
        self._folder = _current_folder()
        handle, self.path = tempfile.mkstemp(".spill", dir=self._folder.path)
        os.close(handle)
        weakref.finalize(self, _remove_file, self.path, os.getpid())


class _ScratchFolder:
    """A locked folder that lasts as long as this object."""

    def __init__(self, root: str) -> None:
        os.makedirs(root, exist_ok=True)
        _remove_abandoned_folders(root)
        self.path = tempfile.mkdtemp(prefix=FOLDER_PREFIX, dir=root)
        _REMOVE_ON_TERMINATION[self.path] = os.getpid()
        lock = locket.lock_file(os.path.join(self.path, LOCK_NAME))
        with contextlib.suppress(OSError):  # some network file systems have no locks
            lock.acquire()
        weakref.finalize(self, _release_folder, self.path, lock, os.getpid())


def _current_folder() -> _ScratchFolder:
    root = scratch_root()
    with _FOLDERS_LOCK:
        folder = _FOLDERS.get((os.getpid(), root))
        if folder is None or not os.path.isdir(folder.path):
            folder = _FOLDERS[os.getpid(), root] = _ScratchFolder(root)
        return folder


def _remove_abandoned_folders(root: str) -> None:
    """Remove the folders whose lock nobody holds. One with no file yet may be just about to be locked."""
    for folder in glob.glob(os.path.join(glob.escape(root), f"{FOLDER_PREFIX}*")):
        if os.path.islink(folder) or not glob.glob(os.path.join(glob.escape(folder), "*.spill")):
            continue
        lock = locket.lock_file(os.path.join(folder, LOCK_NAME), timeout=0)
        with contextlib.suppress(locket.LockError, OSError):
            lock.acquire()
            lock.release()
            shutil.rmtree(folder, ignore_errors=True)


def _remove_file(path: str, owner: int) -> None:
    if os.getpid() == owner:
        with contextlib.suppress(OSError):
            os.unlink(path)


def _release_folder(path: str, lock: Any, owner: int) -> None:
    if os.getpid() == owner:
        with contextlib.suppress(locket.LockError, OSError):
            lock.release()
        shutil.rmtree(path, ignore_errors=True)
        _REMOVE_ON_TERMINATION.pop(path, None)


def clean_up_on_termination() -> None:
    """Have SIGTERM remove the scratch folders before it ends the process, unless the program handles it itself."""
    if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _terminate)


@contextlib.contextmanager
def removed_on_termination(folder: str) -> Iterator[None]:
    """Have SIGTERM remove another folder too, while the block runs."""
    clean_up_on_termination()
    _REMOVE_ON_TERMINATION[folder] = os.getpid()
    try:
        yield
    finally:
        _REMOVE_ON_TERMINATION.pop(folder, None)


def _terminate(number: int, frame: Any) -> None:
    _FOLDERS_LOCK.acquire(timeout=1)  # so that no task that is still running makes a new folder
    for folder, owner in list(_REMOVE_ON_TERMINATION.items()):
        if owner == os.getpid():
            shutil.rmtree(folder, ignore_errors=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
