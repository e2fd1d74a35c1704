"""GDAL's settings: the user's are carried to every task, and xcd's own last only while it reads or writes."""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import rasterio
from rasterio._env import del_gdal_config
from rasterio.env import get_gdal_config, getenv, hasenv, set_gdal_config, setenv

REQUIRED = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,  # or a truncated JPEG reads as grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,  # that path does not notice truncation
    "GTIFF_DIRECT_IO": False,
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": False,  # or a file is left beside a .tar.gz
}

DEFAULTS = {"GDAL_HTTP_MAX_RETRY": "4", "GDAL_HTTP_RETRY_DELAY": "0.25"}
"""Where the user has set nothing. GDAL doubles the delay each time."""

CACHE_BYTES = 64 * 2**20
"""GDAL's block cache, whose default is a share of the machine's memory."""

CARRIED_VARIABLES = (
    "GDAL_HTTP_",
    "GDAL_DISABLE_READDIR_ON_OPEN",
    "CPL_VSIL_CURL_",
    "AWS_NO_SIGN_",
    "AWS_REQUEST_PAYER",
)
"""How the environment variables begin that say how a server is to be asked, and so hold on any machine."""

_AWS_KEYS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")


class Settings(NamedTuple):
    """What the user had told GDAL when a file was opened."""

    options: Mapping[str, Any]
    """Those of the surrounding ``rasterio.Env``."""
    variables: Mapping[str, str]
    """Those of the environment. A worker's own come first."""

    @classmethod
    def current(cls) -> "Settings":
        options = getenv() if hasenv() else {}
        users = {name: value for name, value in options.items() if name not in REQUIRED and name != "RASTERIO_ENV"}
        return cls(users, {name: value for name, value in os.environ.items() if name.startswith(CARRIED_VARIABLES)})

    def get(self, name: str) -> Any:
        return self.options.get(name) or get_gdal_config(name, normalize=False) or self.variables.get(name)

    def __repr__(self) -> str:
        return f"Settings({', '.join([*self.options, *self.variables])})"  # the values may be secret


class _BlockCache:
    """Limits GDAL's block cache. It is one for the whole process, so the last thread to finish restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._original = 0

    @contextmanager
    def limited(self, size: Any) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._original = get_gdal_config("GDAL_CACHEMAX")
                set_gdal_config("GDAL_CACHEMAX", self._original if size is None else size)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    set_gdal_config("GDAL_CACHEMAX", self._original)


_BLOCK_CACHE = _BlockCache()


@contextmanager
def gdal_environment(settings: Settings | None = None, **more: Any) -> Iterator[None]:
    """Apply the user's settings and xcd's own inside a block, and leave GDAL as it was found."""
    options = dict(getenv()) if hasenv() else {}
    if settings is not None:
        variables = {name: value for name, value in settings.variables.items() if name not in os.environ}
        options = {**variables, **settings.options, **options}
    defaults = {name: value for name, value in DEFAULTS.items() if get_gdal_config(name) in (None, value)}
    cache_bytes = options.pop("GDAL_CACHEMAX", None if "GDAL_CACHEMAX" in os.environ else CACHE_BYTES)
    options = {**defaults, **options, **REQUIRED, **more}
    keys = {name: options.pop(name) for name in _AWS_KEYS if name in options}  # Env takes them only from a session

    # On leaving, rasterio turns an environment variable into a lasting option, and inside another Env it forgets
    # what had been set without one.
    inherited = getenv() if hasenv() else {}
    before = {name: get_gdal_config(name, normalize=False) for name in options if name not in inherited}
    is_nested = hasenv()
    try:
        with _BLOCK_CACHE.limited(cache_bytes), rasterio.Env(**options):
            setenv(**keys)
            yield
    finally:
        for name, value in before.items():
            if value is not None and value == os.environ.get(name):
                del_gdal_config(name)
            elif value is not None and is_nested:
                set_gdal_config(name, value, normalize=False)
