"""A GeoTIFF on a web server, such as a COG, read through a copy of just the tiles that are needed.

GDAL's own reader keeps 16 MB, so each pass and each halo would fetch the scene again. It also asks, one request after
another, for some thirty files that might lie beside the image. It still reads whatever this module declines.
"""

import os
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from xcd.engine.window import Window
from xcd.errors import InputError, without_secrets
from xcd.io.gdal import opened
from xcd.io.mirror import Mirror
from xcd.io.settings import Settings
from xcd.io.tiff_layout import SIGNATURES, Span, TiffLayout, read_layout
from xcd.io.web import HEAD_BYTES, Client, Refused, WebVersion

RETRIES = 7
"""Unless the user has set GDAL_HTTP_MAX_RETRY. A scene takes hundreds of requests, and none of them may fail."""

FOLLOWED_SETTINGS = ("HEADERS", "BEARER", "COOKIE", "USERAGENT", "USERPWD", "TIMEOUT", "MAX_RETRY", "RETRY_DELAY")
TUNING_SETTINGS = ("MULTIPLEX", "MULTIRANGE", "MERGE_CONSECUTIVE_RANGES", "VERSION", "CONNECTTIMEOUT", "TCP_KEEPALIVE")
"""With any ``GDAL_HTTP_`` setting besides these, such as a proxy, GDAL must make the requests."""

CHECK_SECONDS = 1
"""Without an ETag, it takes the file's first bytes to see that it is unchanged. They are asked for no more often."""


class WebTiff:
    """An opened TIFF on a web server."""

    def __init__(self, path: str, mirror: Mirror, layout: TiffLayout) -> None:
        self.path = path
        self.mirror = mirror
        self.layout = layout
        self.version = mirror.version
        self._last_check = time.time()

    def prefetch(self, window: Window, settings: Settings) -> None:
        """Start to fetch the tiles under a window."""
        self.mirror.prefetch(self._spans([window]), _client(settings))

    def verify(self) -> None:
        """Raise if the file has been replaced."""
        if self.version.etag or abs(time.time() - self._last_check) > CHECK_SECONDS:
            self._last_check = time.time()
            self.version.verify()

    def check(self, settings: Settings) -> None:
        """Raise if this process cannot fetch the file."""
        self.version.fetch(_client(settings), 0, 1)

    @contextmanager
    def opened(self, windows: Iterable[Window], settings: Settings, **options: Any) -> Iterator[Any]:
        """Open the file to read some windows, and no others: the rest of the copy may be empty."""
        copy = self.mirror.holding(self._spans(windows), _client(settings))
        try:
            with opened(copy.path, settings=settings, driver="GTiff", **options) as source:
                yield source
        except InputError as error:
            message = str(error).replace(copy.path, self.path)
            raise InputError(message.replace(os.path.basename(copy.path), "the file")) from None

    def _spans(self, windows: Iterable[Window]) -> list[Span]:
        return [*self.layout.description, *(span for window in windows for span in self.layout.spans(window))]


def open_web_tiff(path: str, settings: Settings) -> WebTiff | None:
    """Fetch a TIFF's description. Return None if GDAL is to read the path itself."""
    url = path.removeprefix("/vsicurl/")
    has_sparse_files = os.name == "posix"
    if not url.startswith(("http://", "https://")) or not has_sparse_files or _needs_gdal(settings):
        return None
    client = _client(settings)
    try:
        head = client.get(url, 0, HEAD_BYTES)
    except Refused as refusal:
        if refusal.may_pass:
            raise
        return None  # GDAL knows more ways to log in, and reports its own failures
    if not head.is_part or head.size is None or not head.body.startswith(SIGNATURES):
        return None
    if _has_sidecar(url, client, settings):
        return None
    try:
        mirror = Mirror(WebVersion(without_secrets(path), url, client, head), head.size, head.body)
    except OSError:  # without a scratch folder it is only slower
        return None
    layout = read_layout(lambda spans: mirror.read(spans, client))
    if layout is None or layout.end > head.size:
        return None
    return WebTiff(path, mirror, layout)


def _client(settings: Settings) -> Client:
    return Client(settings, RETRIES)


def _needs_gdal(settings: Settings) -> bool:
    known = {f"GDAL_HTTP_{name}" for name in (*FOLLOWED_SETTINGS, *TUNING_SETTINGS)}
    names = {*settings.options, *settings.variables, *os.environ}
    return any(name.startswith("GDAL_HTTP") for name in names - known)


def _has_sidecar(url: str, client: Client, settings: Settings) -> bool:
    """Ask at once for all the files from which GDAL would take a georeferenced TIFF's grid, no data or mask."""
    if "?" in url or str(settings.get("GDAL_DISABLE_READDIR_ON_OPEN")).upper() == "EMPTY_DIR":
        return False  # GDAL looks for none

    def exists(sidecar: str) -> bool:
        try:
            client.get(sidecar, 0, 1)
        except Refused as refusal:
            if refusal.may_pass:
                raise
            return False
        return True

    folder, _, name = url.rpartition("/")
    sidecars = [f"{url}.aux.xml", f"{url}.msk", f"{url}.aux", f"{folder}/{os.path.splitext(name)[0]}.aux"]
    with ThreadPoolExecutor(len(sidecars)) as pool:
        return any(pool.map(exists, sidecars))
