"""Files that GDAL reads, as fields. A task carries the path and opens the file itself."""

import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field
from xcd.engine.window import CHUNK_SIDE, Chunks, Shape, Window, regular_chunks
from xcd.errors import InputError
from xcd.io.decoded import DecodedTiles
from xcd.io.gdal import forget_cached, gdal_window, is_remote, opened, quiet_open, with_retries
from xcd.io.header import Header, read_header
from xcd.io.settings import Settings, gdal_environment
from xcd.raster.decoding import to_float

__all__ = ["FileField", "Header", "gdal_environment", "gdal_window", "is_remote", "quiet_open", "read_header"]

STRIP_ROWS = 256
WIDEST_CHUNK = 8192
"""The chunks of a file in strips are this flat, since a narrow window would decode its rows whole."""

SMALL_BLOCK = 512**2
"""An open GeoTIFF with blocks of no more pixels holds little memory, so a pass keeps it open."""


def file_chunks(shape: Shape, block: Shape) -> Chunks:
    """Choose chunks of about a million pixels, cut along the file's own tiles or strips."""
    width = shape[1]
    if block[1] >= width > CHUNK_SIDE:
        parts = math.ceil(width / WIDEST_CHUNK)
        return regular_chunks(shape, STRIP_ROWS, math.ceil(width / parts / STRIP_ROWS) * STRIP_ROWS)
    return regular_chunks(shape, _whole_blocks(shape[0], block[0]), _whole_blocks(width, block[1]))


def _whole_blocks(length: int, block: int) -> int:
    if length <= CHUNK_SIDE or block > 2 * CHUNK_SIDE:
        return CHUNK_SIDE
    return max(CHUNK_SIDE // block, 1) * block


def _is_slow_to_decode(header: Header) -> bool:
    is_gzipped = re.match(r"/vsitar/.*\.(tar\.gz|tgz)\}?/|/vsigzip/", header.path, re.IGNORECASE)
    return header.driver.startswith("JP2") or bool(is_gzipped)


class _Stored(NamedTuple):
    """A window of a file, undecoded."""

    bands: np.ndarray
    hidden: list[np.ndarray]
    """Where its alpha band and its mask band say that there is no data."""


class FileField(Field):
    """A file's stored values as float32 (band, y, x), before any scale and offset.

    Parameters
    ----------
    colours
        Apply the file's palette, if it has one.
    masks
        Put NaN where the file declares no data.
    raw
        Give the stored codes in their own type instead, with neither.
    """

    def __init__(self, header: Header, *, colours: bool = True, masks: bool = True, raw: bool = False) -> None:
        self.header = header
        self.raw = raw
        self.masks = masks and not raw
        self.palette = header.palette if colours and not raw else None
        count = len(header.indexes) if self.palette is None else self.palette.shape[1]
        chunks = file_chunks(header.grid.shape, header.block)
        identity = (header.identity, colours, masks, raw)
        super().__init__(identity, header.grid.shape, (count,), header.dtype if raw else np.float32, chunks)
        has_masks = self.masks and (header.alpha or header.masked)
        is_slow = _is_slow_to_decode(header) or bool(header.network_paths)
        self.tiles = DecodedTiles(self.shape, header.block) if is_slow and not has_masks else None

    def __getstate__(self) -> dict[str, Any]:
        """Send the settings under which the result is computed to a worker too, beside those of the opening."""
        now = Settings.current()
        then = self.header.settings
        settings = Settings({**then.options, **now.options}, {**then.variables, **now.variables})
        return {**self.__dict__, "header": replace(self.header, settings=settings)}

    def prefetch(self, window: Window) -> None:
        if self.header.web_tiff is not None:
            self.header.web_tiff.prefetch(window, self.header.settings)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        (self.header.web_tiff or self.header.version).verify()
        if self.tiles is None:
            stored = self._fetch(window)
        else:
            together = not _is_slow_to_decode(self.header)  # GDAL then fetches the tiles at the same time
            stored = _Stored(self.tiles.read(window, lambda tile: self._fetch(tile).bands, together), [])
        return stored.bands if self.raw else self._decode(stored)

    def _fetch(self, window: Window) -> _Stored:
        header = self.header
        return with_retries(lambda: self._read(window), header.network_paths, header.opening, header.settings)

    def _read(self, window: Window) -> _Stored:
        header = self.header
        place = gdal_window(window)
        is_geotiff = header.driver == "GTiff"
        pixels_only = {"GEOREF_SOURCES": "PAM"} if is_geotiff else {}  # the CRS is slow to look up
        shared_as = self.token if is_geotiff and math.prod(header.block) <= SMALL_BLOCK else None
        if header.web_tiff is None:
            file = opened(header.path, shared_as, header.settings, **pixels_only)
        else:
            file = header.web_tiff.opened([window], header.settings, **pixels_only)
        with file as source:
            if len(set(source.dtypes)) == 1:
                bands = source.read(header.indexes, window=place)
            else:
                bands = np.stack([source.read(index, window=place) for index in header.indexes])
            hidden = []
            if self.masks and header.alpha:
                hidden.append(source.read(header.alpha, window=place) == 0)
            if self.masks and header.masked:
                hidden.append(source.read_masks(1, window=place) == 0)
        return _Stored(bands, hidden)

    def _decode(self, stored: _Stored) -> np.ndarray:
        nodata = [
            () if not self.masks or value is None or np.isnan(value) else (value,) for value in self.header.nodata
        ]
        if len(set(nodata)) == 1:
            values = to_float(stored.bands, nodata[0])
        else:
            values = np.stack([to_float(band, of_band) for band, of_band in zip(stored.bands, nodata)])
        if self.palette is not None:
            values = np.where(np.isnan(values[0]), np.float32(np.nan), self.palette.T[:, stored.bands[0]])
        for mask in stored.hidden:
            values[:, mask] = np.nan
        return values

    def check(self) -> None:
        header = self.header
        forget_cached(header.network_paths, header.opening, header.settings)
        try:
            if header.web_tiff is not None:
                header.web_tiff.check(header.settings)
                return
            with opened(header.path, settings=header.settings):
                pass
        except InputError as error:
            raise InputError(f"cannot see {header.path} ({error})") from None


def comes_from_server(field: Field) -> bool:
    """Whether a field is computed from files alone, of which some are on a server."""
    evaluator = Evaluator(field)
    headers = [node.header for node in evaluator.nodes.values() if isinstance(node, FileField)]
    return evaluator.reads_directly and any(header.web_tiff or header.network_paths for header in headers)
