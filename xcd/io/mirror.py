"""Keep what has been fetched of a file on a web server in a scratch file, so that no byte is fetched twice.

The copy is sparse: each byte lies where it does on the server, and the rest takes no room. GDAL opens it as a local
file. After its end comes one byte for each block, which says whether that block is there. So the processes of one
machine can fill one copy together.
"""

import contextlib
import math
import os
import platform
import shutil
import threading
import time
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

from xcd.engine.scratch import ScratchFile, scratch_error, scratch_root
from xcd.io.tiff_layout import Span
from xcd.io.web import HEAD_BYTES, Client, WebVersion

CAPACITY = 4 * 2**30
"""What one process keeps, or a quarter of the free disk if that is less. Then the longest unused copy is dropped."""

WEIGHINGS = 256
"""How often the copies are weighed while that much is asked for."""

BLOCK_BYTES = HEAD_BYTES
BLOCKS_PER_REQUEST = 256
PARALLEL_REQUESTS = 16

PATIENCE_SECONDS = 10
"""How long to wait for blocks that another process is fetching. It may have died."""

POLL_SECONDS = 0.005

ABSENT, COMING, PRESENT = 0, 1, 2


class _Process:
    """What the threads of one process share."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.slots: weakref.WeakValueDictionary[str, _Slot] = weakref.WeakValueDictionary()
        self.unweighed = 0
        """The bytes that were asked for since the copies were last weighed."""
        self._queue: deque[Callable[[], None]] = deque()
        self._threads = 0

    def submit(self, job: Callable[[], None]) -> None:
        """Run a job in the background. Unlike an executor's, the threads do not hold up an interrupted program."""
        with self.lock:
            self._queue.append(job)
            if self._threads < PARALLEL_REQUESTS:
                threading.Thread(target=self._work, daemon=True).start()
                self._threads += 1

    def _work(self) -> None:
        while True:
            with self.lock:
                if not self._queue:
                    self._threads -= 1
                    return
                job = self._queue.popleft()
            job()


_PROCESSES: dict[int, _Process] = {}


def _this_process() -> _Process:
    """A forked child starts anew, since it has none of its parent's threads."""
    return _PROCESSES.get(os.getpid()) or _PROCESSES.setdefault(os.getpid(), _Process())


class Copy:
    """A sparse copy of a file, which lasts as long as this object. It joins the one at ``shared_path``, if it can."""

    def __init__(self, size: int, shared_path: str | None = None) -> None:
        self.size = size
        self._file = ScratchFile()
        self.path = self._file.path
        self._lock = threading.Lock()
        self._requests: dict[int, Future] = {}
        """This process's unfinished requests, by block."""
        if shared_path is not None:
            with contextlib.suppress(OSError):
                if _bytes_on_disk(shared_path) < _capacity():
                    os.link(shared_path, f"{self.path}.link")  # a name of our own outlasts the other process's
                    os.replace(f"{self.path}.link", self.path)
        os.truncate(self.path, size + math.ceil(size / BLOCK_BYTES))

    def request(self, blocks: Sequence[int], version: WebVersion, client: Client) -> set[Future]:
        """Start to fetch the blocks that nobody has asked for. Return this process's requests for any of them."""
        with self._lock:
            for run in _runs(self._in_state(blocks, ABSENT)):
                self._mark(run, COMING)
                request: Future = Future()
                self._requests.update(dict.fromkeys(run, request))
                _this_process().submit(partial(self._fetch, run, version, client, request))
            return {self._requests[block] for block in blocks if block in self._requests}

    def complete(self, blocks: Sequence[int], version: WebVersion, client: Client) -> None:
        """Return when all the blocks are there."""
        waited = 0.0
        while True:
            for request in self.request(blocks, version, client):
                request.result()
            if len(self._in_state(blocks, PRESENT)) == len(blocks):
                return
            time.sleep(POLL_SECONDS)
            waited += POLL_SECONDS
            if waited > PATIENCE_SECONDS:
                waited = 0.0
                with self._lock:
                    for run in _runs(self._in_state(blocks, COMING)):
                        self._mark(run, ABSENT)

    def read(self, span: Span) -> bytes:
        start, stop = span
        with open(self.path, "rb") as file:
            file.seek(start)
            return file.read(stop - start)

    def store(self, run: range, content: bytes) -> None:
        """Write some neighbouring blocks, and only then say that they are there."""
        self._write(run.start * BLOCK_BYTES, content)
        self._mark(run, PRESENT)

    def _fetch(self, run: range, version: WebVersion, client: Client, request: Future) -> None:
        failure = None
        try:
            stop = min(run.stop * BLOCK_BYTES, self.size)
            self.store(run, version.fetch(client, run.start * BLOCK_BYTES, stop))
        except Exception as error:  # it is raised in the threads that wait
            failure = error
        with self._lock:
            for block in run:
                self._requests.pop(block, None)
            if failure is not None:
                with contextlib.suppress(OSError):
                    self._mark(run, ABSENT)
        if failure is None:
            request.set_result(None)
        else:
            request.set_exception(failure)

    def _in_state(self, blocks: Sequence[int], state: int) -> list[int]:
        if not blocks:
            return []
        first = blocks[0]
        states = self.read((self.size + first, self.size + blocks[-1] + 1))
        return [block for block in blocks if states[block - first] == state]

    def _mark(self, run: range, state: int) -> None:
        self._write(self.size + run.start, bytes([state]) * len(run))

    def _write(self, position: int, content: bytes) -> None:
        try:
            with open(self.path, "r+b") as file:
                file.seek(position)
                file.write(content)
        except OSError as error:
            raise scratch_error(error) from None


def _runs(blocks: Iterable[int]) -> Iterator[range]:
    """Group rising block numbers into runs of neighbours that one request can fetch."""
    run = range(0)
    for block in blocks:
        if run and (block != run.stop or len(run) == BLOCKS_PER_REQUEST):
            yield run
            run = range(0)
        run = range(run.start if run else block, block + 1)
    if run:
        yield run


def _bytes_on_disk(path: str) -> int:
    try:
        return os.stat(path).st_blocks * 512
    except FileNotFoundError:
        return 0


def _capacity() -> int:
    return min(CAPACITY, shutil.disk_usage(scratch_root()).free // 4)


class _Slot:
    """Holds a process's copy of one opened file, until room is needed."""

    def __init__(self) -> None:
        self.copy: Copy | None = None
        self.last_used = 0.0


def _make_room(slots: Iterable[_Slot]) -> None:
    """Drop the longest unused copies while there is too much. A thread that is reading one keeps it until it ends."""
    by_age = sorted(slots, key=lambda slot: slot.last_used)
    sizes = {slot: _bytes_on_disk(slot.copy.path) for slot in by_age if slot.copy is not None}
    excess = sum(sizes.values()) - _capacity() if sizes else 0
    for slot, size in sizes.items():
        if excess > 0:
            slot.copy = None
            excess -= size


class Mirror:
    """One version of a file on a web server, fetched as it is needed. Its copy goes with the last object to use it."""

    def __init__(self, version: WebVersion, size: int, head: bytes) -> None:
        self.version = version
        self.size = size
        self._key = uuid.uuid4().hex
        self._slot: _Slot | None = None
        self._shared_path: str | None = None
        self._machine = platform.node()
        copy = self._copy([0])
        copy.store(range(1), head)
        self._shared_path = copy.path

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_slot": None}

    def prefetch(self, spans: Iterable[Span], client: Client) -> None:
        """Start to fetch some bytes, and do not wait for them."""
        blocks = self._blocks(spans)
        self._copy(blocks).request(blocks, self.version, client)

    def holding(self, spans: Iterable[Span], client: Client) -> Copy:
        """Return a copy that has some bytes."""
        blocks = self._blocks(spans)
        copy = self._copy(blocks)
        copy.complete(blocks, self.version, client)
        return copy

    def read(self, spans: Sequence[Span], client: Client) -> list[bytes]:
        """Return some bytes. Raise ValueError if the file ends before them."""
        if any(stop > self.size for _, stop in spans):
            raise ValueError("The file is too short.")
        copy = self.holding(spans, client)
        return [copy.read(span) for span in spans]

    def _blocks(self, spans: Iterable[Span]) -> list[int]:
        blocks: set[int] = set()
        for start, stop in spans:
            blocks.update(range(start // BLOCK_BYTES, math.ceil(min(stop, self.size) / BLOCK_BYTES)))
        return sorted(blocks)

    def _copy(self, blocks: Sequence[int]) -> Copy:
        """Return this process's copy, with room for some more blocks."""
        process = _this_process()
        with process.lock:
            slot = self._slot = process.slots.setdefault(self._key, _Slot())
            slot.last_used = time.monotonic()
            process.unweighed += len(blocks) * BLOCK_BYTES
            if process.unweighed > CAPACITY // WEIGHINGS:
                process.unweighed = 0
                _make_room(process.slots.values())
            if slot.copy is None:
                is_same_machine = platform.node() == self._machine  # a network disk may show writes out of order
                try:
                    slot.copy = Copy(self.size, self._shared_path if is_same_machine else None)
                except OSError as error:
                    raise scratch_error(error) from None
            return slot.copy
