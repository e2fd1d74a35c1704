"""Tell which version of its files an image was read from, and notice when they are replaced."""

import hashlib
import os
import platform
import time
from collections.abc import Hashable, Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple
from xml.etree import ElementTree

from xcd.errors import InputError

HASHED_BYTES = 16 * 2**20
"""Files that are no larger together are known by their content; others by their sizes and times."""

QUICK_SECONDS = 0.002
PAUSE = 20
"""A check that is not quick, as of a large Zarr store, is followed by a pause this many times as long."""


class Version:
    """What some input was when it was opened. Tokens are made from ``identity``."""

    def __init__(self, label: str, identity: Hashable) -> None:
        self.label = label
        self.identity = identity
        self._next_check = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_next_check": 0.0}  # another process has another clock

    def is_current(self) -> bool:
        """Whether the input is still what it was."""
        return True

    def verify(self) -> None:
        """Raise if the input has been replaced, since its old header would give a wrong map."""
        start = time.monotonic()
        if start < self._next_check:
            return
        if not self.is_current():
            raise InputError(
                f"{self.label} has changed or gone since it was opened: open it again, and repeat what followed. "
                "To keep a result while its inputs change, compute or write it first."
            )
        seconds = time.monotonic() - start
        self._next_check = start + PAUSE * seconds if seconds > QUICK_SECONDS else 0.0


class _File(NamedTuple):
    path: str
    size: int
    modified: int
    changed: int
    inode: int


class _Fingerprint(NamedTuple):
    content: str
    """Holds for a copy of the files too."""
    times: str
    """Empty where the content says it all."""


class FileVersion(Version):
    """The version of some local files, and of all that lies in some folders."""

    def __init__(self, label: str, paths: Iterable[str]) -> None:
        self.paths = tuple(dict.fromkeys(paths))
        self.fingerprint = _fingerprint(self.paths)
        self.host = platform.node()
        super().__init__(label, tuple(self.fingerprint))

    def is_current(self) -> bool:
        now = _fingerprint(self.paths)
        if platform.node() != self.host:  # a worker may have its own copy, made at another time
            return now.content == self.fingerprint.content
        return now == self.fingerprint


def with_vrt_sources(paths: Iterable[str]) -> list[str]:
    """Add the files that each local VRT among some files reads, through VRTs within VRTs too."""
    files = dict.fromkeys(paths)
    unvisited = list(files)
    while unvisited:
        vrt = unvisited.pop()
        for source in _vrt_sources(vrt) if vrt.lower().endswith(".vrt") else ():
            if source not in files:
                files[source] = None
                unvisited.append(source)
    return list(files)


def _vrt_sources(vrt: str) -> Iterator[str]:
    try:
        elements = list(ElementTree.parse(vrt).iter())
    except (OSError, ElementTree.ParseError):
        return
    for element in elements:
        if element.tag in ("SourceFilename", "SourceDataset") and element.text:
            is_relative = "1" in (element.get("relativeToVRT"), element.get("relativetoVRT"))
            yield os.path.normpath(os.path.join(os.path.dirname(vrt), element.text)) if is_relative else element.text


def _files_under(path: str) -> Iterator[_File]:
    try:
        if os.path.isdir(path):
            for name in sorted(os.listdir(path)):
                yield from _files_under(os.path.join(path, name))
        else:
            status = os.stat(path)
            yield _File(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
    except OSError:
        yield _File(path, -1, 0, 0, 0)


def _fingerprint(paths: tuple[str, ...]) -> _Fingerprint:
    files = tuple(file for path in paths for file in _files_under(path))
    sizes = _digest([(file.path, file.size) for file in files])
    if sum(file.size for file in files) <= HASHED_BYTES:
        return _Fingerprint(sizes + _content_digest(files), "")
    return _Fingerprint(sizes, _digest([file.modified for file in files]))


def _digest(facts: list) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()


@lru_cache(maxsize=256)
def _content_digest(files: tuple[_File, ...]) -> str:
    """Hash small files. They are read again only when the file system says that they were touched."""
    digest = hashlib.sha256()
    for file in files:
        try:
            with open(file.path, "rb") as stream:
                digest.update(stream.read(max(file.size, 0)))
        except OSError:
            digest.update(b"unreadable")
    return digest.hexdigest()
