"""Stream a result to a GeoTIFF through one writer, in the process that asked for it."""

import errno
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.shutil
import xarray as xr
from rasterio.errors import RasterioError

from xcd.engine.field import NODATA, Field
from xcd.engine.graph import bounded_chunks, window_values
from xcd.engine.run import stream_windows
from xcd.engine.window import Window, chunks_of_tiles
from xcd.errors import InputError, check_choice
from xcd.io.atomic import PathLike, replacing
from xcd.io.raster import gdal_environment, gdal_window, quiet_open
from xcd.raster.coordinates import Image, geo_coords_of, with_yx
from xcd.raster.cube import decode_cube
from xcd.raster.decoding import raw_field
from xcd.raster.grid import IDENTITY, Grid
from xcd.raster.result import class_field

TILE = 256
COMPRESSIONS: dict[str, dict[str, int]] = {"deflate": {"zlevel": 1}, "zstd": {"zstd_level": 1}, "none": {}}
UNCHANGED_COLOUR = (235, 235, 235)
CHANGE_COLOURS = ((213, 62, 0), (0, 114, 178), (0, 158, 115), (230, 159, 0), (204, 121, 167), (86, 180, 233))
"""After Okabe and Ito's palette, which colour-blind readers can tell apart."""


def class_colour(code: int) -> tuple[int, int, int]:
    return CHANGE_COLOURS[(code - 1) % len(CHANGE_COLOURS)] if code else UNCHANGED_COLOUR


def to_raster(
    image: Image,
    path: PathLike,
    *,
    variable: str | None = None,
    cog: bool = False,
    compress: str = "deflate",
    overwrite: bool = False,
) -> None:
    """Compute a result and write it as a tiled, compressed GeoTIFF, block by block.

    The file appears only when it is whole. Workers need not see the folder.

    Parameters
    ----------
    path
        The file to write.
    variable
        Which variable of a Dataset: by default ``change``, else ``segments``, else the image.
    cog
        Write a cloud-optimised GeoTIFF with overviews.
    compress
        ``"deflate"``, which every program reads; ``"zstd"``; or ``"none"``, by far the fastest for float layers.
    overwrite
        Replace an existing file.
    """
    check_geotiff_name(path)
    compress = check_choice("compress", compress, COMPRESSIONS)
    field, grid, names, attrs = _layers(with_yx(image), variable)
    with replacing(path, overwrite) as target, gdal_environment():
        plain = target.with_name("plain-" + target.name) if cog else target
        try:
            _write(field, grid, plain, names, attrs, compress)
            if cog:
                options = {"resampling": "mode" if field.dtype.kind in "iu" else "average", "bigtiff": "if_safer"}
                rasterio.shutil.copy(plain, target, driver="COG", compress=compress, blocksize=TILE, **options)
                plain.unlink()
                _check_written(target)
        except (RasterioError, rasterio._err.CPLE_BaseError) as error:
            raise OSError(errno.EIO, f"Cannot write {path}: is the disk full? ({error.__cause__ or error})") from None
    for stale in (".aux.xml", ".ovr", ".msk"):  # what a GIS kept about the old file would be shown for the new
        Path(os.path.expanduser(os.fspath(path)) + stale).unlink(missing_ok=True)


def check_geotiff_name(path: PathLike) -> None:
    if not os.fspath(path).lower().endswith((".tif", ".tiff")):
        raise InputError(f"{path} is not the name of a GeoTIFF: end it with .tif.")


def _layers(image: Image, variable: str | None) -> tuple[Field, Grid, list[str], dict[str, Any]]:
    """What to write as (band, y, x), with the bands' names and the file's tags."""
    chosen: Image = image
    if isinstance(image, xr.Dataset):
        variable = variable or next((name for name in ("change", "segments") if name in image), None)
        if variable is not None:
            chosen = image[check_choice("variable", variable, map(str, image.data_vars))]
    attrs, grid = {**image.attrs, **chosen.attrs}, geo_coords_of(image).grid
    if isinstance(chosen, xr.DataArray) and (chosen.name == "segments" or "flag_values" in chosen.attrs):
        field = class_field(chosen) if chosen.name != "segments" else raw_field(chosen.transpose(..., "y", "x"))
        extra = [str(dim) for dim in chosen.dims if dim not in ("y", "x")]
        labels = [f" {extra[0]} {value}" for value in chosen[extra[0]].values] if extra else [""]
        return field.reshape(len(labels)), grid, [f"{chosen.name}{label}" for label in labels], attrs
    cube = decode_cube(chosen)
    dates = [""] if cube.times is None else [f"{time} " for time in cube.times.values]
    names = [date + band for date in dates for band in cube.names]
    return cube.field.reshape(len(names)), grid, names, {**cube.attrs}


def _tags(attrs: dict[str, Any]) -> dict[str, str]:
    skipped = {"grid_mapping", "coordinates", "_FillValue", "scale_factor", "add_offset", "flag_values"}
    tags = {str(key): str(value) for key, value in attrs.items() if key not in skipped}
    if "xcd_version" in attrs:
        tags.update({key: str(value) for key, value in json.loads(attrs.get("parameters", "{}")).items()})
    return {key: value for key, value in tags.items() if key not in ("ns", "bidx")}


def _write(field: Field, grid: Grid, path: Path, names: list[str], attrs: dict[str, Any], compress: str) -> None:
    profile = {
        **{"driver": "GTiff", "height": grid.shape[0], "width": grid.shape[1], "count": len(names)},
        **{"dtype": field.dtype, "nodata": field.fill, "crs": grid.crs, "interleave": "band"},
        **{"tiled": True, "blockxsize": TILE, "blockysize": TILE, "bigtiff": "if_safer"},
        **{"compress": compress, **COMPRESSIONS[compress]},
        **({} if grid.transform == IDENTITY else {"transform": grid.transform}),
    }
    with quiet_open(str(path), "w", **profile) as file:
        file.update_tags(**_tags(attrs))
        file.descriptions = names
        if field.dtype == np.uint8 and len(names) == 1:
            file.write_colormap(1, {**{c: (*class_colour(c), 255) for c in range(NODATA)}, NODATA: (0, 0, 0, 0)})

        def write(window: Window, values: np.ndarray) -> None:
            file.write(values, window=gdal_window(window))

        stream_windows(
            f"Writing {path.name}", [field], chunks_of_tiles(bounded_chunks(field), TILE), window_values, write
        )
    _check_written(path)


def _check_written(path: Path) -> None:
    """GDAL may only log a failed write while it closes a file, so see that every tile is there."""
    size = path.stat().st_size
    with quiet_open(str(path)) as file:
        for band in file.indexes:
            for (i, j), _ in file.block_windows(band):
                start, length = (file.get_tag_item(f"BLOCK_{x}_{j}_{i}", "TIFF", band) for x in ("OFFSET", "SIZE"))
                if not start or not length or not int(length) or int(start) + int(length) > size:
                    raise RasterioError("some tiles were not stored")
