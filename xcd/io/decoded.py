"""Tiles that are slow to decode or that GDAL fetches from a server, kept in a scratch file so that each is read once.

JPEG 2000 is decoded a whole tile at a time, about a hundred times slower than it can be read back. A chunk with its
halo touches nine tiles, and a sample window needs a whole one. Keeping them in memory would take rows of the scene.
"""

import functools
import operator
import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from xcd.engine.scratch import scratch_root
from xcd.engine.window import Shape, Window, ceil_div

CAPACITY = 4 * 2**30
"""The most bytes that one process keeps: enough for two Sentinel-2 scenes. Then the oldest tiles are overwritten."""

SMALLEST_TILE = 128
LARGEST_TILE = 2048


class _Entry(NamedTuple):
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype


class _Ring:
    """Arrays in one nameless file, written in a circle. The system removes the file however the process ends."""

    def __init__(self) -> None:
        folder = scratch_root()
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._capacity = min(CAPACITY, shutil.disk_usage(folder).free // 4)
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._end = 0
        """Where the newest entry ends, counted along all the turns of the circle."""
        self._lock = threading.Lock()
        self._decoding = [threading.Lock() for _ in range(256)]
        self.process = os.getpid()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def decoding(self, key: Hashable) -> threading.Lock:
        """The lock that keeps two threads from decoding the same tile."""
        return self._decoding[hash(key) % len(self._decoding)]

    def rows(self, key: Hashable, top: int, bottom: int) -> np.ndarray | None:
        """Read some rows of a (band, y, x) array, if it is still there."""
        with self._lock:
            entry = self._entries.get(key)
            if entry is None:
                return None
            bands, _, width = entry.shape
            rows = np.empty((bottom - top, bands, width), entry.dtype)
            self._file.seek(entry.start % self._capacity + top * rows[0].nbytes)
            is_whole = self._file.readinto(rows.data) == rows.nbytes
        return rows.swapaxes(0, 1) if is_whole else None

    def keep(self, key: Hashable, values: np.ndarray) -> None:
        """Store a (band, y, x) array, if there is room on the disk."""
        if values.nbytes > self._capacity:
            return
        by_row = np.ascontiguousarray(values.swapaxes(0, 1))
        with self._lock:
            room = self._capacity - self._end % self._capacity
            start = self._end if values.nbytes <= room else self._end + room
            self._end = start + values.nbytes
            while self._entries and next(iter(self._entries.values())).start < self._end - self._capacity:
                self._entries.popitem(last=False)
            try:
                self._file.seek(start % self._capacity)
                is_whole = self._file.write(by_row.data) == values.nbytes
            except OSError:
                return
            if is_whole:
                self._entries[key] = _Entry(start, values.shape, values.dtype)
                self._entries.move_to_end(key)


_RINGS: weakref.WeakValueDictionary[int, _Ring] = weakref.WeakValueDictionary()
"""This process's ring, for as long as an open image uses it."""
_MAKING_RING = threading.Lock()


class DecodedTiles:
    """The decoded tiles of one opened file. A copy in another process keeps its own."""

    def __init__(self, shape: Shape, block: Shape, key: str | None = None) -> None:
        self.shape = shape
        self.block = block
        self._key = key or uuid.uuid4().hex
        self._ring: _Ring | None = None

    def __reduce__(self) -> tuple:
        return DecodedTiles, (self.shape, self.block, self._key)

    def read(self, window: Window, decode: Callable[[Window], np.ndarray], together: bool = False) -> np.ndarray:
        """Read a window as (band, y, x), calling ``decode`` for each whole tile that has not been kept.

        With ``together``, one call decodes the box around all of those, if they nearly fill it.
        """
        ring = self._own_ring()
        if ring is None or not window.size:
            return decode(window)
        if together:
            self._keep_together(ring, window, decode)
        out = None
        for tile in self._tiles_under(window):
            part = tile & window
            inside = part.moved(-tile.top, -tile.left)
            key = (self._key, tile)
            with ring.decoding(key):
                rows = ring.rows(key, inside.top, inside.bottom)
                if rows is None:
                    values = decode(tile)
                    ring.keep(key, values)
                    rows = values[:, inside.top : inside.bottom]
            if out is None:
                out = np.empty((len(rows), *window.shape), rows.dtype)
            out[part.within(window)] = rows[..., inside.left : inside.right]
        assert out is not None
        return out

    def _keep_together(self, ring: _Ring, window: Window, decode: Callable[[Window], np.ndarray]) -> None:
        missing = [tile for tile in self._tiles_under(window) if (self._key, tile) not in ring]
        if len(missing) < 2:
            return
        box = functools.reduce(operator.or_, missing)
        if box.size > 1.25 * sum(tile.size for tile in missing):
            return
        values = decode(box)
        for tile in missing:
            ring.keep((self._key, tile), values[tile.within(box)])

    def _own_ring(self) -> _Ring | None:
        with _MAKING_RING:
            if self._ring is None or self._ring.process != os.getpid():
                try:
                    self._ring = _RINGS.get(os.getpid()) or _Ring()
                except OSError:  # without a scratch folder it is only slower
                    return None
                _RINGS[os.getpid()] = self._ring
            return self._ring

    def _tiles_under(self, window: Window) -> list[Window]:
        """The file's own tiles, or several of them as one where they are tiny or are strips."""
        height, width = (min(side * ceil_div(SMALLEST_TILE, side), LARGEST_TILE) for side in self.block)
        if self.block[1] >= self.shape[1] and self.block[0] < SMALLEST_TILE:
            width = self.shape[1]
        tops = range(window.top // height * height, window.bottom, height)
        lefts = range(window.left // width * width, window.right, width)
        return [Window(top, top + height, left, left + width) & Window.of(self.shape) for top in tops for left in lefts]
