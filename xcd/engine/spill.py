"""Values that wait on disk between two tasks, so that a scene-wide merge does not hold the scene in memory."""

import pickle
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numcodecs import Blosc

from xcd.engine.scratch import ScratchFile, scratch_error

IN_MEMORY_BYTES = 2**12
"""A buffer needs no file until it holds more than this."""

_CODEC = Blosc("lz4", 3, Blosc.SHUFFLE)


class _InFile(NamedTuple):
    offset: int
    size: int


def pack(value: Any) -> bytes:
    """Pickle a value, and compress each of its arrays by the width of its items."""
    buffers: list[pickle.PickleBuffer] = []
    structure = pickle.dumps(value, 5, buffer_callback=buffers.append)
    compressed = []
    for buffer in buffers:
        width = memoryview(buffer).itemsize
        items = np.frombuffer(buffer.raw(), f"u{width if width in (2, 4, 8) else 1}")
        compressed.append((items.nbytes, _CODEC.encode(items) if items.size else b""))
    return pickle.dumps((structure, compressed), 5)


def unpack(data: bytes) -> Any:
    """Restore a value that :func:`pack` was given."""
    structure, compressed = pickle.loads(data)
    buffers = []
    for size, body in compressed:
        buffer = np.empty(size, np.uint8)
        if size:
            _CODEC.decode(body, buffer)
        buffers.append(buffer)
    return pickle.loads(structure, buffers=buffers)


class SpillBuffer:
    """A list of values, compressed. Its file goes when it does, and it travels between workers by value."""

    def __init__(self, values: Iterable[Any] = ()) -> None:
        self._parts: list[bytes | _InFile] = []
        self._size = 0
        self._file: ScratchFile | None = None
        for value in values:
            self.append(value)

    def append(self, value: Any) -> None:
        self._store(pack(value))

    def _store(self, data: bytes) -> None:
        self._size += len(data)
        if self._size <= IN_MEMORY_BYTES:
            self._parts.append(data)
            return
        try:
            if self._file is None:
                self._file = ScratchFile()
            with open(self._file.path, "ab") as file:
                self._parts.append(_InFile(file.tell(), len(data)))
                file.write(data)
        except OSError as error:
            raise scratch_error(error) from None

    def _load(self, index: int) -> bytes:
        part = self._parts[index]
        if isinstance(part, bytes):
            return part
        assert self._file is not None
        with open(self._file.path, "rb") as file:
            file.seek(part.offset)
            return file.read(part.size)

    def __sizeof__(self) -> int:
        """Tell dask what it weighs when it travels. Told less, a worker would fetch a whole scene of them at once."""
        return self._size

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, index: int) -> Any:
        return unpack(self._load(index))

    def __reduce__(self) -> tuple:
        return _restored, ([self._load(index) for index in range(len(self))],)


def _restored(parts: list[bytes]) -> SpillBuffer:
    buffer = SpillBuffer()
    for data in parts:
        buffer._store(data)
    return buffer
