"""What a file that GDAL reads says about itself."""

import os
import re
import uuid
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, MaskFlags

from xcd import limits
from xcd.engine.window import Shape
from xcd.errors import InputError, note, without_secrets
from xcd.io.gdal import gdal_window, is_remote, opened, with_retries
from xcd.io.settings import Settings
from xcd.io.web import Client, WebVersion, uses_network, web_address, without_signature
from xcd.io.web_tiff import WebTiff, open_web_tiff
from xcd.raster.georeferencing import needs_geocoding
from xcd.raster.grid import IDENTITY, Grid, check_size
from xcd.raster.versions import FileVersion, Version, with_vrt_sources
from xcd.stats.windows import spread_windows

DERIVED_SIDECARS = (".aux.xml", ".ovr")
"""What a GIS writes beside a file when it merely shows it."""


@dataclass(frozen=True, eq=False)
class Header:
    """What a file says about itself. Each tuple has an item for each of ``indexes``."""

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
    """Whether it has a mask band."""
    palette: np.ndarray | None
    """(index, channel), NaN where transparent."""
    descriptions: tuple[str | None, ...]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    units: str | None
    version: Version
    settings: Settings
    network_paths: tuple[str, ...] = ()
    """The files of it that GDAL fetches, and keeps parts of."""
    tags: dict[str, str] = field(default_factory=dict)
    opening: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Tells this opening of the file from any other."""
    web_tiff: WebTiff | None = None
    """What fetches its tiles, if GDAL does not."""

    @property
    def identity(self) -> tuple:
        """All that decides the file's stored values."""
        path = self.path if self.version.identity is None else without_signature(self.path)
        return path, self.version.identity, self.indexes, repr(self.nodata), self.alpha, self.masked, self.palette


def read_header(path: str) -> Header:
    """Read and check a file's header, and enough of its pixels to know that it is whole."""
    path = path if is_remote(path) else os.path.abspath(path)
    settings = Settings.current()
    opening = uuid.uuid4().hex
    web_tiff = open_web_tiff(path, settings)
    if web_tiff is not None:
        with web_tiff.opened([], settings) as source:
            if source.crs and source.transform != IDENTITY:  # or else a file beside it may place it
                _check_layout(source, path)
                return _describe(source, path, opening, settings, web_tiff)
    network_paths = [path] if uses_network(path) else []
    return with_retries(lambda: _read_header(path, opening, settings), network_paths, opening, settings)


def _read_header(path: str, opening: str, settings: Settings) -> Header:
    with opened(path, settings=settings) as source:
        _check_layout(source, path)
        _check_whole(source)
        return _describe(source, path, opening, settings)


def _describe(source: Any, path: str, opening: str, settings: Settings, web_tiff: WebTiff | None = None) -> Header:
    alpha = _alpha_band(source, path, settings, web_tiff)
    indexes = tuple(index for index in source.indexes if index != alpha)
    mask_flags = source.mask_flag_enums[0]
    is_complex = "complex" in source.dtypes[0]
    files = [] if web_tiff else _files_behind(source, path)

    def of_bands(values: tuple) -> tuple:
        return tuple(values[index - 1] for index in indexes)

    return Header(
        path=path,
        driver=source.driver,
        grid=Grid(source.shape, source.transform, source.crs or crs_beside_zarr(path)),
        block=source.block_shapes[0],
        indexes=indexes,
        dtype=_common_type(of_bands(source.dtypes)),
        nodata=of_bands(source.nodatavals),
        alpha=alpha,
        masked=MaskFlags.per_dataset in mask_flags and MaskFlags.alpha not in mask_flags,
        palette=_palette(source),
        descriptions=of_bands(source.descriptions),
        scales=of_bands(source.scales),
        offsets=of_bands(source.offsets),
        units="amplitude" if is_complex else source.units[0] or source.tags().get("units"),
        version=web_tiff.version if web_tiff else _version(path, files, settings),
        settings=settings,
        network_paths=(path,) if uses_network(path) and not web_tiff else tuple(filter(uses_network, files)),
        tags=source.tags(),
        opening=opening,
        web_tiff=web_tiff,
    )


def _check_layout(source: Any, path: str) -> None:
    if not source.count and source.subdatasets:
        raise InputError(f"{path} holds several rasters: give one of them, such as {source.subdatasets[0]}")
    check_size(path, source.shape, source.count)
    rows, cols = source.block_shapes[0]
    if rows * cols * _item_size(source.dtypes[0]) > limits.FILE_BLOCK_BYTES:
        raise InputError(
            f"{path} claims blocks of {rows:,} x {cols:,} pixels, beyond the limit of 2 GB each: "
            "if its header is not damaged, tile it with gdal_translate -co TILED=YES."
        )
    if source.transform == IDENTITY and (source.gcps[0] or source.rpcs):
        raise InputError(needs_geocoding(path, "ground control points (GCPs)" if source.gcps[0] else "RPCs"))
    if source.transform.is_degenerate:
        raise InputError(f"{path} has pixels of size zero: correct its geotransform.")


def _item_size(dtype: str) -> int:
    return 4 if dtype == "complex_int16" else np.dtype(dtype).itemsize


def _common_type(dtypes: tuple[str, ...]) -> str:
    return np.result_type(*("complex64" if dtype == "complex_int16" else dtype for dtype in set(dtypes))).name


def _check_whole(source: Any) -> None:
    """Read the first pixel and the last, which a truncated file lacks."""
    height, width = source.shape
    if source.driver == "ENVI" and os.path.isfile(source.name):  # GDAL pads a short one with zeros
        envi = source.tags(ns="ENVI")
        expected = height * width * source.count * _item_size(source.dtypes[0]) + int(envi.get("header_offset", 0))
        size = os.path.getsize(source.name)
        if envi.get("file_compression", "0") == "0" and size < expected:
            raise InputError(f"{source.name} is truncated: it has {size:,} of the {expected:,} bytes in its header.")
    for row, col in ((0, 0), (height - 1, width - 1)):
        source.read(source.count, window=((row, row + 1), (col, col + 1)))


def _alpha_band(source: Any, path: str, settings: Settings, web_tiff: WebTiff | None) -> int | None:
    """Find the band that is a mask. GDAL also tags the fourth of any four 8-bit bands as alpha."""
    if source.count == 1 or ColorInterp.alpha not in source.colorinterp:
        return None
    index = source.colorinterp.index(ColorInterp.alpha) + 1
    windows = spread_windows(source.shape, 128, 16)
    with web_tiff.opened(windows, settings) if web_tiff else nullcontext(source) as file:
        values = np.concatenate([file.read(index, window=gdal_window(window)).ravel() for window in windows])
    visible = values[values > 0]
    if len(np.unique(visible)) > 8 and np.mean(visible == visible.max()) < 0.5:
        note(f"Band {index} of {path} is tagged as alpha but holds an image, so it is read as a band.")
        return None
    return int(index)


def _palette(source: Any) -> np.ndarray | None:
    """Read the colour table: one channel if it is grey, and else three."""
    if source.colorinterp[0] != ColorInterp.palette or source.dtypes[0] not in ("uint8", "uint16"):
        return None
    try:
        colours = source.colormap(1)
    except ValueError:
        return None
    table = np.full((np.iinfo(source.dtypes[0]).max + 1, 3), np.nan, np.float32)
    for index, (*rgb, opacity) in colours.items():
        table[index] = rgb if opacity else np.nan
    is_grey = np.array_equal(table, table[:, [0, 0, 0]], equal_nan=True)
    return table[:, :1] if is_grey else table


def crs_beside_zarr(path: str) -> CRS | None:
    """Read the CRS of a Zarr store of several bands that GDAL wrote. It is in a file that GDAL itself overlooks."""
    try:
        wkt = ElementTree.parse(os.path.join(path, "pam.aux.xml")).findtext(".//SRS")
        return CRS.from_user_input(wkt) if wkt else None
    except (OSError, ValueError, ElementTree.ParseError):
        return None


def _files_behind(source: Any, path: str) -> list[str]:
    """List the files that a dataset's values depend on."""
    files = with_vrt_sources([path, *source.files])
    return [file for file in files if not file.lower().endswith(DERIVED_SIDECARS)]


def _on_disk(path: str) -> str | None:
    """Find the local file or folder behind one of GDAL's paths, which may lead into an archive or a subdataset."""
    if os.path.exists(path):
        return os.path.abspath(path)
    enclosed = re.search(r'["{]([^"{}]+)["}]', path)
    if enclosed:
        return _on_disk(enclosed[1])
    inner = re.sub(r"^((/vsi(zip|tar|gzip|7z|rar)/)+|(zip|tar|gzip|file)(\+file)?://|\w\w+:(?!//))", "", path)
    if inner == path:
        return None if is_remote(path) else os.path.abspath(path)  # it is missing, and may come
    for cut in [len(inner), *(match.start() for match in re.finditer(r"[/\\!:]", inner))]:
        if os.path.isfile(inner[:cut]):
            return os.path.abspath(inner[:cut])
    return None


def _version(path: str, files: list[str], settings: Settings) -> Version:
    label = without_secrets(path)
    url = web_address(path)
    if url is not None:
        return WebVersion(label, url, Client(settings))
    on_disk = [_on_disk(file) for file in files if not uses_network(file)]
    if any(on_disk):
        return FileVersion(label, filter(None, on_disk))
    # A file in memory lasts no longer than the process, and may be written anew under its name.
    return Version(label, uuid.uuid4().hex if "/vsimem/" in path else None)
