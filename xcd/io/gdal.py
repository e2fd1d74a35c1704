"""Open files through GDAL, with one clear line for any failure."""

import os
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from xcd.engine.handles import borrowed
from xcd.engine.window import Window
from xcd.errors import InputError
from xcd.io.failures import unreadable
from xcd.io.settings import Settings, gdal_environment
from xcd.io.web import Client, Refused

T = TypeVar("T")

GDAL_ERRORS = (RasterioError, rasterio._err.CPLE_BaseError)

_OPENING = threading.Lock()
_FORGETTING = threading.Lock()
_refreshed: deque[tuple[str, str]] = deque(maxlen=4096)
"""The (path, opening) for which this process has dropped what GDAL remembered."""


def is_remote(path: str) -> bool:
    """Whether GDAL resolves the path itself: a URL, a virtual file system or a subdataset."""
    is_subdataset = path.split(":")[0].isupper() and path.find(":") > 1
    return "://" in path or path.startswith(("/vsi", "netcdf:")) or is_subdataset


def gdal_window(window: Window) -> Any:
    """Convert a window to rasterio's form."""
    return (window.top, window.bottom), (window.left, window.right)


def quiet_open(path: str, mode: str = "r", **profile: Any) -> Any:
    """Call ``rasterio.open`` without its warning about plain pictures."""
    with _OPENING, warnings.catch_warnings():  # the filters are process-wide
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, **profile)


@contextmanager
def opened(path: str, shared_as: str | None = None, settings: Settings | None = None, **options: Any) -> Iterator[Any]:
    """Open a raster; any failure while it is open becomes one clear line. With a key, a pass may keep it open."""
    if not is_remote(path):
        check_exists(path)
    try:
        with gdal_environment(settings), borrowed(shared_as, lambda: quiet_open(path, **options)) as source:
            yield source
    except GDAL_ERRORS as error:
        raise unreadable(path, str(error.__cause__ or error), settings) from None


def check_exists(path: str) -> None:
    """Refuse a local path that is not there, or that this user may not reach."""
    try:
        os.stat(path)
    except PermissionError:
        raise InputError(f"Cannot read {path}: permission denied. Make its folder readable for this user.") from None
    except (OSError, ValueError):
        link = " (it is a link to nothing)" if os.path.islink(path) else ""
        raise InputError(f"No such file: {path}{link}") from None


def forget_cached(paths: Iterable[str], opening: str | None, settings: Settings) -> None:
    """Drop what GDAL remembers of remote files, once for each opening of them, or at once without one.

    GDAL keeps what it has fetched for as long as the process lives, so a worker would serve a replaced file's old
    pixels. It forgets a file when it closes one that it was told not to cache.
    """
    never_cached = {"CPL_VSIL_CURL_NON_CACHED": "/vsi", "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
    with _FORGETTING:
        for path in paths:
            if (path, opening) in _refreshed:
                continue
            with suppress(*GDAL_ERRORS), gdal_environment(settings, GDAL_HTTP_MAX_RETRY="0", **never_cached):
                quiet_open(path).close()
            if opening is not None:
                _refreshed.append((path, opening))


def with_retries(read: Callable[[], T], network_paths: Sequence[str], opening: str, settings: Settings) -> T:
    """Read from a server. GDAL repeats some failed requests, but not a broken one, nor one of several ranges."""
    if not network_paths:
        return read()
    forget_cached(network_paths, opening, settings)
    for wait in Client(settings).waits:
        try:
            return read()
        except Refused as failure:
            if not failure.may_pass:
                raise
        time.sleep(wait)
        forget_cached(network_paths, None, settings)
    return read()
