"""Values that wait on disk between two tasks, so that a scene-wide merge does not hold the scene in memory."""

import contextlib
import os
import pickle
import sys
import tempfile
import weakref
from collections.abc import Iterable
from typing import Any

import dask
import numpy as np
from numcodecs import Blosc

IN_MEMORY_BYTES = 2**12
_CODEC = Blosc("lz4", 3, Blosc.SHUFFLE)


def _encode(value: Any) -> bytes:
    buffers: list[pickle.PickleBuffer] = []
    head, bodies = pickle.dumps(value, 5, buffer_callback=buffers.append), []
    for buffer in buffers:
        width = memoryview(buffer).itemsize
        items = np.frombuffer(buffer.raw(), f"u{width if width in (2, 4, 8) else 1}")
        bodies.append((items.nbytes, _CODEC.encode(items) if items.size else b""))
    return pickle.dumps((head, bodies), 5)


def _decode(data: bytes) -> Any:
    head, bodies = pickle.loads(data)
    buffers = [np.empty(size, np.uint8) for size, _ in bodies]
    for buffer, (size, body) in zip(buffers, bodies):
        if size:
            _CODEC.decode(body, buffer)
    return pickle.loads(head, buffers=buffers)


def _folder() -> str | None:
    """A worker's own folder, which dask clears if the worker dies; else dask's ``temporary-directory``."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return str(sys.modules["distributed"].get_worker().local_directory)
    return dask.config.get("temporary-directory", None)


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)


class SpillBuffer:
    """A list of values, compressed. Its file goes when it does, and it travels between workers by value."""

    def __init__(self, values: Iterable[Any] = ()) -> None:
        self._parts: list[bytes | tuple[int, int]] = []
        self._size, self._path = 0, ""
        for value in values:
            self.append(value)

    def append(self, value: Any) -> None:
        self._store(_encode(value))

    def _store(self, data: bytes) -> None:
        self._size += len(data)
        if self._size <= IN_MEMORY_BYTES:
            self._parts.append(data)
            return
        try:
            if not self._path:
                handle, self._path = tempfile.mkstemp(".stash", "xcd-", _folder())
                os.close(handle)
                weakref.finalize(self, _remove, self._path)
            with open(self._path, "ab") as file:
                self._parts.append((file.tell(), len(data)))
                file.write(data)
        except OSError as error:
            where = _folder() or tempfile.gettempdir()
            raise OSError(
                error.errno, f"Cannot use {where} for scratch files ({error.strerror}): set TMPDIR."
            ) from None

    def _load(self, index: int) -> bytes:
        part = self._parts[index]
        if isinstance(part, bytes):
            return part
        with open(self._path, "rb") as file:
            file.seek(part[0])
            return file.read(part[1])

    def __sizeof__(self) -> int:
        """What it weighs when it travels. Told less, a worker would fetch a whole scene of them at once."""
        return self._size

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, index: int) -> Any:
        return _decode(self._load(index))

    def __reduce__(self) -> tuple:
        return _restored, ([self._load(index) for index in range(len(self))],)


def _restored(parts: list[bytes]) -> SpillBuffer:
    stash = SpillBuffer()
    for data in parts:
        stash._store(data)
    return stash
