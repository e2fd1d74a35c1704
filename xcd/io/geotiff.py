"""Create a tiled GeoTIFF, and see that all of it was stored."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import rasterio.shutil
from rasterio.crs import CRS
from rasterio.errors import RasterioError

from xcd.engine.field import NODATA
from xcd.errors import InputError
from xcd.io.colours import class_colour, class_colours
from xcd.io.gdal import GDAL_ERRORS
from xcd.io.raster import quiet_open
from xcd.raster.grid import IDENTITY, Grid, apply_transform, transformer

TILE = 256
COMPRESSIONS: dict[str, dict[str, int]] = {"deflate": {"zlevel": 1}, "zstd": {"zstd_level": 1}, "none": {}}

CRS_TAG = "crs_wkt"
"""Repeats a CRS that GeoTIFF's own keys cannot hold, for when the sidecar file is left behind."""


def create(path: Path, grid: Grid, bands: Sequence[str], dtype: Any, nodata: float, compress: str) -> Any:
    """Open a new, tiled GeoTIFF for writing."""
    profile = {
        "driver": "GTiff",
        "height": grid.shape[0],
        "width": grid.shape[1],
        "count": len(bands),
        "dtype": dtype,
        "nodata": nodata,
        "crs": grid.crs,
        "interleave": "band",
        "tiled": True,
        "blockxsize": TILE,
        "blockysize": TILE,
        "bigtiff": "if_safer",
        "compress": compress,
        **COMPRESSIONS[compress],
    }
    if grid.transform != IDENTITY:
        profile["transform"] = grid.transform
    file = quiet_open(str(path), "w", **profile)
    file.descriptions = list(bands)
    return file


def colour_table(names: Sequence[str]) -> dict[int, tuple[int, ...]]:
    """Return the opaque colour of each class number, and a transparent one for no data."""
    colours = class_colours(names)
    colours += [class_colour(code) for code in range(len(colours), NODATA)]
    table: dict[int, tuple[int, ...]] = {code: (*colour, 255) for code, colour in enumerate(colours)}
    table[NODATA] = (0, 0, 0, 0)
    return table


def draft_compression(compress: str) -> str:
    """Choose the compression of the file that a COG is copied from. Zstd takes a fraction of deflate's time."""
    return "zstd" if compress == "deflate" and _can_write("zstd") else compress


@cache
def _can_write(compress: str) -> bool:
    """Tell whether GDAL was built with a compression, by trying it on one pixel."""
    profile = {"driver": "GTiff", "height": 1, "width": 1, "count": 1, "dtype": "uint8", "compress": compress}
    try:
        with rasterio.MemoryFile() as memory:
            quiet_open(memory.name, "w", **profile).close()
            with quiet_open(memory.name) as file:
                return file.profile.get("compress") == compress
    except GDAL_ERRORS:
        return False


def copy_as_cog(source: Path, target: Path, dtype: np.dtype, compress: str) -> None:
    """Copy a GeoTIFF to the cloud-optimised layout, with overviews."""
    is_float = dtype.kind not in "iu"
    resampling = "average" if is_float else "mode"
    options = {"compress": compress, "blocksize": TILE, "resampling": resampling, "bigtiff": "if_safer"}
    if is_float and compress != "none":
        options["level"] = 1  # as in a plain GeoTIFF: higher levels take longer, and gain little on floats
    rasterio.shutil.copy(source, target, driver="COG", **options)


def check_written(path: Path) -> None:
    """See that every tile is in the file, since GDAL may only log a write that fails while it closes one."""
    file_size = path.stat().st_size
    with quiet_open(str(path)) as file:
        for band in file.indexes:
            for (row, col), _ in file.block_windows(band):
                start = int(file.get_tag_item(f"BLOCK_OFFSET_{col}_{row}", "TIFF", band) or 0)
                length = int(file.get_tag_item(f"BLOCK_SIZE_{col}_{row}", "TIFF", band) or 0)
                if not start or not length or start + length > file_size:
                    raise RasterioError("some tiles were not stored")


def crs_from_keys(crs: CRS) -> CRS | None:
    """Return what is left of a CRS in a GeoTIFF without a sidecar file, by trying it on one pixel."""
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        quiet_open(memory.name, "w", driver="GTiff", height=1, width=1, count=1, dtype="uint8", crs=crs).close()
        with quiet_open(memory.name) as file:
            return file.crs or None


def crs_needs_sidecar(grid: Grid) -> bool:
    """Tell whether GeoTIFF's own keys would lose or alter a grid's CRS."""
    return grid.crs is not None and not _places_alike(grid, crs_from_keys(grid.crs))


def _places_alike(grid: Grid, crs: CRS | None) -> bool:
    """Tell whether another CRS puts a grid at the same place as its own."""
    if not crs or crs == grid.crs:
        return bool(crs)
    cols = np.array([0.25, 0.5, 0.75]) * grid.shape[1]
    rows = np.array([0.25, 0.5, 0.75]) * grid.shape[0]
    try:
        x, y = transformer(grid.crs, crs).transform(*apply_transform(grid.transform, cols, rows))
    except InputError:
        return False
    with np.errstate(invalid="ignore"):
        return np.allclose(apply_transform(~grid.transform, x, y), (cols, rows), rtol=0, atol=1e-3)


def write_crs_sidecar(path: Path, crs: CRS) -> None:
    """Write the ``.aux.xml`` in which GDAL, and so most programs, look for a CRS first."""
    text = f"<PAMDataset>\n  <SRS>{escape(crs.to_wkt())}</SRS>\n</PAMDataset>\n"
    Path(f"{path}.aux.xml").write_text(text, encoding="utf-8")
