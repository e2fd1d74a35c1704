"""Stream a result to GeoTIFF through one writer, in the process that asked for it."""

import errno
import json
import os
import re
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.errors import RasterioError

from xcd.engine.field import Field
from xcd.engine.graph import bounded_chunks, window_values
from xcd.engine.run import stream_windows
from xcd.engine.window import Window, chunks_of_tiles
from xcd.errors import InputError, check_choice, note, warn, without_secrets
from xcd.io import date_raster, geotiff
from xcd.io.atomic import PathLike, check_output, replacing
from xcd.io.raster import gdal_environment, gdal_window, read_header
from xcd.raster.classes import class_attrs, class_field, class_names, is_class_map
from xcd.raster.coordinates import Image, geo_coords_of, with_yx
from xcd.raster.cube import decode_cube
from xcd.raster.dates import date_field, dates_of, is_date_map
from xcd.raster.decoding import raw_field
from xcd.raster.grid import Grid
from xcd.raster.record import RECORD
from xcd.raster.result import class_variables, recorded_parameters, safe_attrs

COMPANIONS_TAG = "xcd_companions"
"""Lists the variables that were written beside a change map, each to a file of its own."""

NOT_TAGS = {
    *("grid_mapping", "coordinates", "_FillValue", "scale_factor", "add_offset", "flag_values", RECORD),
    *("ns", "bidx"),  # rasterio takes these for its own arguments
}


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

    A result's other class maps and its dates are written in the same pass, each to a file beside it, such as
    ``burn.severity.tif``, where ``xcd.open_result`` finds them. Dates are numbers such as 20240315, with 0 for
    no change. The files appear only when they are whole. Workers need not see the folder.

    Parameters
    ----------
    path
        The file to write.
    variable
        Write only this variable of a Dataset. By default it is ``change``, else ``segments``, else the image.
    cog
        Write a cloud-optimised GeoTIFF with overviews.
    compress
        ``"deflate"``, which every program reads; ``"zstd"``; or ``"none"``, by far the fastest for float layers.
    overwrite
        Replace an existing file.

    Examples
    --------
    >>> _, truth = xcd.simulate_pair(64)
    >>> truth.cd.to_raster("change.tif")
    >>> xcd.open_result("change.tif").change.shape
    (64, 64)
    """
    check_geotiff_name(path)
    compress = check_choice("compress", compress, geotiff.COMPRESSIONS)
    target = check_output(path, overwrite)
    image = with_yx(image)
    grid = geo_coords_of(image).grid

    companions = _companions(image) if variable is None else []
    layers = {target.name: _layer(image, variable)}
    for name in companions:
        companion = Path(companion_path(str(target), name))
        _check_companion(companion, name, overwrite)
        layers[companion.name] = _layer(image, name)
    if companions:
        layers[target.name].tags[COMPANIONS_TAG] = json.dumps(companions)

    with replacing(path, overwrite) as scratch, gdal_environment():
        try:
            _write_files(layers, grid, scratch.parent, compress, cog)
        except (RasterioError, rasterio._err.CPLE_BaseError) as error:
            reason = without_secrets(str(error.__cause__ or error))
            raise OSError(errno.EIO, f"Cannot write {path}: is the disk full? ({reason})") from None
    for name in companions:
        note(f"Wrote {name} to {companion_path(os.fspath(path), name)}")


def check_geotiff_name(path: PathLike) -> None:
    """Refuse a name that other programs would not take for a GeoTIFF."""
    if not os.fspath(path).lower().endswith((".tif", ".tiff")):
        raise InputError(f"{path} is not the name of a GeoTIFF: end it with .tif.")


def companion_path(path: str, variable: str) -> str:
    """Name the file beside a change map that holds another variable: ``burn.tif`` has ``burn.severity.tif``."""
    location, mark, query = path.partition("?") if "://" in path else (path, "", "")
    stem, suffix = os.path.splitext(location)
    word = re.sub(r"\W", "_", variable)
    return f"{stem}.{word}{suffix}{mark}{query}"


def _companions(image: Image) -> list[str]:
    if not isinstance(image, xr.Dataset) or "change" not in image:
        return []
    return class_variables(image) + ([] if dates_of(image) is None else ["date"])


def _check_companion(path: Path, variable: str, overwrite: bool) -> None:
    """Refuse to replace a file that the user did not name, unless xcd wrote it as that variable."""
    check_output(path, overwrite)
    if not path.exists():
        return
    try:
        replaceable = read_header(str(path)).descriptions == (variable,)
    except InputError:
        replaceable = False
    if not replaceable:
        raise InputError(f"{path} would be replaced by the result's {variable}, and is something else: rename it.")


class _Layer:
    """The contents of one file: a field of (band, y, x), the bands' names, and the tags."""

    def __init__(self, field: Field, bands: list[str], attrs: dict[str, Any]) -> None:
        self.fields = [field]
        self.bands = bands
        self.tags = _tags(attrs)
        self.dtype = field.dtype
        self.nodata = field.fill
        self.class_names: tuple[str, ...] = ()

    @staticmethod
    def encode(window: Window, *arrays: np.ndarray) -> Any:
        """Prepare a window for :meth:`write`. This runs in the tasks."""
        return window_values(window, arrays[0])

    def write(self, file: Any, window: Window, encoded: Any) -> None:
        file.write(encoded, window=gdal_window(window))

    def final_tags(self) -> dict[str, str]:
        """Return the tags, once all windows are written."""
        return self.tags


class _ClassLayer(_Layer):
    """A class map. Its names are left out if arithmetic has given it classes that they do not cover."""

    def __init__(self, array: xr.DataArray, attrs: dict[str, Any]) -> None:
        names = class_names(array) if is_class_map(array) else ()
        bands = _band_names(array)
        if names:
            attrs = {**attrs, **class_attrs(names)}
        super().__init__(class_field(array).reshape(len(bands)), bands, attrs)
        self.class_names = names
        self.classes_seen = 0

    def write(self, file: Any, window: Window, encoded: np.ndarray) -> None:
        super().write(file, window, encoded)
        self.classes_seen = max(self.classes_seen, int((encoded + np.uint8(1)).max()))  # no data wraps round to 0

    def final_tags(self) -> dict[str, str]:
        if self.class_names and self.classes_seen > len(self.class_names):
            warn(f"The map holds more classes than its names ({', '.join(self.class_names)}), which are left out.")
            return {key: value for key, value in self.tags.items() if key != "flag_meanings"}
        return self.tags


class _DateLayer(_Layer):
    """A map of dates. The change map, if there is one, tells unchanged ground from no data."""

    def __init__(self, array: xr.DataArray, change: xr.DataArray | None, attrs: dict[str, Any]) -> None:
        super().__init__(date_field(array), [str(array.name or "date")], attrs)
        if change is not None:
            self.fields.append(class_field(change))
        self.dtype = np.dtype(np.int32)
        self.nodata = date_raster.NO_DATA
        self.times = date_raster.TimesOfDay()

    @staticmethod
    def encode(window: Window, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dates, *change = arrays
        return date_raster.encode_dates(dates, change[0] if change else None)

    def write(self, file: Any, window: Window, encoded: tuple[np.ndarray, np.ndarray]) -> None:
        numbers, distinct_dates = encoded
        super().write(file, window, numbers[None])
        self.times.add(distinct_dates)

    def final_tags(self) -> dict[str, str]:
        return {**self.tags, **self.times.tags()}


def _layer(image: Image, variable: str | None) -> _Layer:
    """Choose what to write from an xarray object."""
    chosen: Image = image
    if isinstance(image, xr.Dataset):
        variable = variable or next((name for name in ("change", "segments") if name in image), None)
        if variable is not None:
            chosen = image[check_choice("variable", variable, map(str, image.data_vars))]
    attrs = {**image.attrs, **chosen.attrs}

    if isinstance(chosen, xr.DataArray):
        if chosen.name == "segments":
            bands = _band_names(chosen)
            return _Layer(raw_field(chosen.transpose(..., "y", "x")).reshape(len(bands)), bands, attrs)
        if "flag_values" in chosen.attrs:
            return _ClassLayer(chosen, attrs)
        if is_date_map(chosen):
            return _DateLayer(chosen, image.get("change") if isinstance(image, xr.Dataset) else None, attrs)

    cube = decode_cube(chosen)
    dates = [""] if cube.times is None else [f"{time} " for time in cube.times.values]
    bands = [date + band for date in dates for band in cube.names]
    return _Layer(cube.field.reshape(len(bands)), bands, cube.attrs)


def _band_names(array: xr.DataArray) -> list[str]:
    """Name the maps in an array, which may be stacked along one more dimension, such as a segmentation's scale."""
    stacked = [str(dim) for dim in array.dims if dim not in ("y", "x")]
    if not stacked:
        return [str(array.name)]
    return [f"{array.name} {stacked[0]} {label}" for label in array[stacked[0]].values]


def _tags(attrs: dict[str, Any]) -> dict[str, str]:
    """Turn attributes into tags. Each of a result's parameters also gets a tag of its own."""
    if "xcd_version" in attrs:
        attrs = {**attrs, **recorded_parameters(attrs)}
    return safe_attrs({str(key): str(value) for key, value in attrs.items() if key not in NOT_TAGS})


def _write_files(layers: dict[str, _Layer], grid: Grid, folder: Path, compress: str, cog: bool) -> None:
    """Write each layer to the file of its name in a folder."""
    sidecar_crs = grid.crs if geotiff.crs_needs_sidecar(grid) else None
    if sidecar_crs is not None:
        for layer in layers.values():
            layer.tags[geotiff.CRS_TAG] = sidecar_crs.to_wkt()

    if cog:
        with tempfile.TemporaryDirectory(dir=folder) as plain:
            _stream_layers(layers, grid, Path(plain), geotiff.draft_compression(compress))
            for name, layer in layers.items():
                geotiff.copy_as_cog(Path(plain, name), folder / name, layer.dtype, compress)
                geotiff.check_written(folder / name)
    else:
        _stream_layers(layers, grid, folder, compress)

    if sidecar_crs is not None:
        for name in layers:
            geotiff.write_crs_sidecar(folder / name, sidecar_crs)
        note(f"GeoTIFF cannot hold this CRS, so other programs need {next(iter(layers))}.aux.xml: pass it on too.")


def _encode_layers(window: Window, *arguments: Any) -> list[Any]:
    """Hand each layer's arrays to its own function."""
    *arrays, encoders = arguments
    encoded = []
    for encode, count in encoders:
        encoded.append(encode(window, *arrays[:count]))
        arrays = arrays[count:]
    return encoded


def _stream_layers(layers: dict[str, _Layer], grid: Grid, folder: Path, compress: str) -> None:
    """Compute all layers in one pass, and write each window as it comes."""
    with ExitStack() as stack:
        files = []
        for name, layer in layers.items():
            file = geotiff.create(folder / name, grid, layer.bands, layer.dtype, layer.nodata, compress)
            files.append(stack.enter_context(file))
            if layer.dtype == np.uint8 and len(layer.bands) == 1:
                file.write_colormap(1, geotiff.colour_table(layer.class_names))

        def write(window: Window, encoded: list[Any]) -> None:
            for layer, file, values in zip(layers.values(), files, encoded):
                layer.write(file, window, values)

        fields = [field for layer in layers.values() for field in layer.fields]
        encoders = [(layer.encode, len(layer.fields)) for layer in layers.values()]
        chunks = chunks_of_tiles(bounded_chunks(fields[0]), geotiff.TILE)
        stream_windows(f"Writing {next(iter(layers))}", fields, chunks, _encode_layers, write, encoders)
        for layer, file in zip(layers.values(), files):
            file.update_tags(**layer.final_tags())
    for name in layers:
        geotiff.check_written(folder / name)
