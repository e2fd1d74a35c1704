"""Files that GDAL reads, as fields. A task carries the path and opens the file itself."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from xcd import limits
from xcd.engine.field import Field
from xcd.engine.handles import borrowed
from xcd.engine.window import CHUNK_SIDE, Chunks, Shape, Window, regular_chunks
from xcd.errors import InputError, note
from xcd.raster.coordinates import needs_geocoding
from xcd.raster.decoding import to_float
from xcd.raster.grid import IDENTITY, Grid, check_size
from xcd.stats.windows import spread_windows

GDAL_OPTIONS = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,  # or a truncated JPEG reads as grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,  # that path does not notice truncation
    "GTIFF_DIRECT_IO": False,
}
CACHE_BYTES = 64 * 2**20
"""GDAL's block cache, whose default is a share of the machine's memory."""

_OPENING = threading.Lock()


def is_remote(path: str) -> bool:
    """Whether GDAL resolves the path itself: a URL, a virtual file system or a subdataset."""
    return "://" in path or path.startswith("/vsi") or (path.split(":")[0].isupper() and path.find(":") > 1)


def gdal_environment() -> rasterio.Env:
    cache = {} if "GDAL_CACHEMAX" in os.environ else {"GDAL_CACHEMAX": CACHE_BYTES}
    return rasterio.Env(**GDAL_OPTIONS, **cache)


def quiet_open(path: str, mode: str = "r", **profile: Any) -> Any:
    """``rasterio.open`` without its warning about plain pictures."""
    with _OPENING, warnings.catch_warnings():  # the filters are process-wide
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, **profile)


@contextmanager
def opened(path: str, shared_as: str | None = None, **options: Any) -> Iterator[Any]:
    """Open a raster; any failure while it is open becomes one clear line. With a key, a pass may keep it open."""
    if not is_remote(path) and not os.path.exists(path):
        raise InputError(f"No such file: {path}")
    try:
        with gdal_environment(), borrowed(shared_as, lambda: quiet_open(path, **options)) as source:
            yield source
    except (RasterioError, rasterio._err.CPLE_BaseError) as error:
        reason = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"Cannot read {path}: it is truncated, damaged or not a raster. ({reason})") from None


def gdal_window(window: Window) -> Any:
    return (window.top, window.bottom), (window.left, window.right)


@dataclass(frozen=True, eq=False)
class Header:
    """What a file says about itself."""

    path: str
    driver: str
    grid: Grid
    block: Shape
    indexes: tuple[int, ...]
    """The bands that hold data, counted from 1."""
    dtype: str
    nodata: tuple[float | None, ...]
    alpha: int | None
    masked: bool
    palette: np.ndarray | None
    """(index, channel), NaN where transparent."""
    descriptions: tuple[str | None, ...]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    units: str | None
    tags: dict[str, str] = field(default_factory=dict)


def read_header(path: str) -> Header:
    """Read and check a file's header, and enough of its pixels to know that it is whole."""
    path = path if is_remote(path) else os.path.abspath(path)
    with opened(path) as source:
        if not source.count and source.subdatasets:
            raise InputError(f"{path} holds several rasters: give one of them, such as {source.subdatasets[0]}")
        check_size(path, source.shape, source.count)
        block = source.block_shapes[0]
        if block[0] * block[1] * _item_size(source.dtypes[0]) > limits.FILE_BLOCK_BYTES:
            raise InputError(
                f"{path} claims blocks of {block[0]:,} x {block[1]:,} pixels, beyond the limit of 2 GB each: "
                "if its header is not damaged, tile it with gdal_translate -co TILED=YES."
            )
        if source.transform == IDENTITY and (source.gcps[0] or source.rpcs):
            raise InputError(needs_geocoding(path, "ground control points (GCPs)" if source.gcps[0] else "RPCs"))
        if source.transform.is_degenerate:
            raise InputError(f"{path} has pixels of size zero: correct its geotransform.")
        _check_whole(source)
        alpha = _alpha_band(source)
        indexes = tuple(index for index in source.indexes if index != alpha)
        flags = source.mask_flag_enums[0]
        units = "amplitude" if "complex" in source.dtypes[0] else source.units[0] or source.tags().get("units")

        def of_bands(values: tuple) -> tuple:
            return tuple(values[index - 1] for index in indexes)

        return Header(
            path=path,
            driver=source.driver,
            grid=Grid(source.shape, source.transform, source.crs or None),
            block=block,
            indexes=indexes,
            dtype=source.dtypes[0],
            nodata=of_bands(source.nodatavals),
            alpha=alpha,
            masked=MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags,
            palette=_palette(source),
            descriptions=of_bands(source.descriptions),
            scales=of_bands(source.scales),
            offsets=of_bands(source.offsets),
            units=units,
            tags=source.tags(),
        )


def _item_size(dtype: str) -> int:
    return 4 if dtype == "complex_int16" else np.dtype(dtype).itemsize


def _check_whole(source: Any) -> None:
    height, width = source.shape
    if source.driver == "ENVI" and os.path.isfile(source.name):  # GDAL pads a short one with zeros
        envi = source.tags(ns="ENVI")
        expected = height * width * source.count * _item_size(source.dtypes[0]) + int(envi.get("header_offset", 0))
        if envi.get("file_compression", "0") == "0" and (size := os.path.getsize(source.name)) < expected:
            raise InputError(f"{source.name} is truncated: it has {size:,} of the {expected:,} bytes in its header.")
    for row, col in ((0, 0), (height - 1, width - 1)):
        source.read(source.count, window=((row, row + 1), (col, col + 1)))


def _alpha_band(source: Any) -> int | None:
    """The band that is a mask. GDAL also tags the fourth of any four 8-bit bands as alpha."""
    if source.count == 1 or ColorInterp.alpha not in source.colorinterp:
        return None
    index = source.colorinterp.index(ColorInterp.alpha) + 1
    seen = [source.read(index, window=gdal_window(w)).ravel() for w in spread_windows(source.shape, 128, 16)]
    values = np.concatenate(seen)
    visible = values[values > 0]
    if len(np.unique(visible)) > 8 and np.mean(visible == visible.max()) < 0.5:
        note(f"Band {index} of {source.name} is tagged as alpha but holds an image, so it is read as a band.")
        return None
    return int(index)


def _palette(source: Any) -> np.ndarray | None:
    if source.colorinterp[0] != ColorInterp.palette or source.dtypes[0] not in ("uint8", "uint16"):
        return None
    try:
        colours = source.colormap(1)
    except ValueError:
        return None
    table = np.full((np.iinfo(source.dtypes[0]).max + 1, 3), np.nan, np.float32)
    for index, (*rgb, opacity) in colours.items():
        table[index] = rgb if opacity else np.nan
    grey = np.array_equal(table, table[:, [0, 0, 0]], equal_nan=True)
    return table[:, :1] if grey else table


def file_chunks(shape: Shape, block: Shape) -> Chunks:
    """Chunks of about a million pixels, cut along the file's own tiles or strips."""
    if block[1] >= shape[1] > CHUNK_SIDE:  # strips: a narrow window would decode its rows whole
        parts = -(-shape[1] // 8192)
        return regular_chunks(shape, 256, -(-shape[1] // (256 * parts)) * 256)
    rows, cols = (max(CHUNK_SIDE // side, 1) * side if side <= 2 * CHUNK_SIDE else CHUNK_SIDE for side in block)
    return regular_chunks(
        shape, rows if shape[0] > CHUNK_SIDE else CHUNK_SIDE, cols if shape[1] > CHUNK_SIDE else CHUNK_SIDE
    )


class FileField(Field):
    """A file's stored values as float32 (band, y, x), before any scale and offset."""

    def __init__(self, header: Header, *, colours: bool = True, masks: bool = True) -> None:
        self.header, self.masks = header, masks
        self.palette = header.palette if colours else None
        count = len(header.indexes) if self.palette is None else self.palette.shape[1]
        stat = os.stat(header.path) if os.path.exists(header.path) else None
        identity = header.path, stat and (stat.st_mtime_ns, stat.st_size), colours, masks
        super().__init__(
            identity, header.grid.shape, (count,), np.float32, file_chunks(header.grid.shape, header.block)
        )

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        header, place = self.header, gdal_window(window)
        pixels_only = {"GEOREF_SOURCES": "PAM"} if header.driver == "GTiff" else {}  # the CRS is slow to look up
        light = header.driver == "GTiff" and header.block[0] * header.block[1] <= 512**2  # others hold large buffers
        with opened(header.path, self.token if light else None, **pixels_only) as source:
            if len(set(source.dtypes)) == 1:
                raw = source.read(header.indexes, window=place)
            else:
                raw = np.stack([source.read(index, window=place) for index in header.indexes])
            hidden = []
            if self.masks and header.alpha:
                hidden.append(source.read(header.alpha, window=place) == 0)
            if self.masks and header.masked:
                hidden.append(source.read_masks(1, window=place) == 0)
        nodata = [() if value is None or np.isnan(value) or not self.masks else (value,) for value in header.nodata]
        if len(set(nodata)) == 1:
            values = to_float(raw, nodata[0])
        else:
            values = np.stack([to_float(band, own) for band, own in zip(raw, nodata)])
        if self.palette is not None:
            values = np.where(np.isnan(values[0]), np.float32(np.nan), self.palette.T[:, raw[0]])
        for mask in hidden:
            values[:, mask] = np.nan
        return values

    def check(self) -> None:
        try:
            with opened(self.header.path) as source:
                same = source.shape == self.shape
        except InputError:
            same = False
        if not same:
            raise InputError(f"cannot see {self.header.path}")
