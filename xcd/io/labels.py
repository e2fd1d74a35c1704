"""Training labels and references, from rasters, vectors or tables, as a class map on the image's grid."""

import os
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcd.engine.field import NODATA, Field
from xcd.engine.run import reduce_scene
from xcd.engine.window import Chunks, Window
from xcd.errors import InputError, as_list, check_float, note, warn
from xcd.io.align import overlay
from xcd.io.coding import class_codes, class_names, is_noisy_picture, plain_value, plain_values
from xcd.io.raster import FileField, read_header
from xcd.io.shapes import Shapes, count_points, read_table_shapes, read_vector_shapes, uniform_values
from xcd.io.sources import open_date
from xcd.io.stores import is_xarray_store, open_store
from xcd.io.tables import is_table
from xcd.io.vectors import Rasterized, is_vector
from xcd.raster.grid import Grid
from xcd.raster.result import BINARY
from xcd.raster.warp import rechunked

MOST_VALUES = 257
"""Counting a raster's distinct values stops here: it is more than a picture has greys."""

JPEG_TINT = 48
"""How far the three channels of a grey pixel may differ."""


@dataclass(frozen=True, eq=False)
class Labels:
    """Labels or a reference, with what is needed to read them where that is not evident.

    Parameters
    ----------
    source
        A raster, vector or CSV path, a GeoDataFrame, a DataFrame of points or a DataArray.
        Several vectors and tables may be given as a list.
    column
        The column of a vector or table that holds the classes, as numbers or words.
    unchanged
        The value or values that mean no change. Each other value is a kind of change.
        ``"none"`` says that all are change.
    unlabelled
        The value or values that mean no label, besides NaN and the declared nodata.
    layer
        The layer of a vector file that has several.

    Examples
    --------
    >>> _, truth = xcd.simulate_pair(96, change=0.3)
    >>> recoded = 7 - 4 * truth.drop_attrs(deep=False)
    >>> truth.cd.score(xcd.Labels(recoded, unchanged=7)).kappa
    1.0
    """

    source: Any
    column: str | None = None
    unchanged: Any = None
    unlabelled: Any = None
    layer: str | None = None


@dataclass(frozen=True, eq=False)
class ClassMap:
    """Classes as uint8, 255 where there is none, and each class's name."""

    field: Field
    names: tuple[str, ...]
    point_count: int = 0
    """How many pixels are labelled, if the labels are single points."""


def open_labels(labels: Any, grid: Grid, chunks: Chunks, *, as_reference: bool = False) -> ClassMap:
    """Put labels on a grid. A raster is read once, to see how it is coded.

    Points without classes are examples of change, which serve for training but not ``as_reference``.
    """
    spec = labels if isinstance(labels, Labels) else Labels(labels)
    sources = as_list("labels", spec.source) if isinstance(spec.source, list | tuple) else [spec.source]
    if all(is_vector(source) or is_table(source) for source in sources):
        class_map = _from_shapes(sources, spec, grid, as_reference)
    elif len(sources) == 1:
        class_map = _from_raster(sources[0], spec, grid)
    else:
        raise InputError("Several sources of labels must all be vectors or tables of points: give a raster alone.")
    return replace(class_map, field=rechunked(class_map.field, chunks))


def _name_of(source: Any) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "The labels"


def _read_shapes(source: Any, spec: Labels, grid: Grid) -> Shapes:
    if is_vector(source):
        return read_vector_shapes(source, grid, _name_of(source), spec.column, spec.layer)
    return read_table_shapes(source, grid, _name_of(source), spec.column)


def _from_shapes(sources: list[Any], spec: Labels, grid: Grid, as_reference: bool) -> ClassMap:
    """Rasterise points and polygons by their classes. Outside them is unlabelled."""
    import shapely

    name = " with ".join(dict.fromkeys(map(_name_of, sources)))
    parts = [_read_shapes(source, spec, grid) for source in sources]
    geometries = np.concatenate([part.geometries for part in parts])
    without_classes = [_name_of(source) for source, part in zip(sources, parts) if part.cells is None]
    if len(without_classes) == len(parts) and np.all(shapely.get_dimensions(geometries) == 2):
        warn(f"{name} has no column of classes, so its polygons are read as changed and all else as unchanged.")
        return ClassMap(Rasterized(geometries, np.ones(len(geometries), np.uint8), 0, grid.shape), BINARY)
    if without_classes and (as_reference or len(without_classes) < len(parts)):
        raise InputError(f"{without_classes[0]} has no column of classes: add one, such as 'class' with 0 and 1.")

    if without_classes:
        warn(f"{name} has no column of classes, so all that it marks is read as examples of change.")
        codes = np.ones(len(geometries), np.uint8)
        names: tuple[str, ...] = BINARY
    else:
        codes, names = _code_cells([cell for part in parts for cell in part.cells or []], spec, name)
    labelled = codes != NODATA
    all_points = np.all(shapely.get_type_id(geometries) == shapely.GeometryType.POINT)
    point_count = count_points(geometries[labelled], codes[labelled], grid, name) if all_points else 0
    largest_first = np.argsort(-shapely.area(geometries), kind="stable")  # a small shape inside a large one wins
    field = Rasterized(geometries[largest_first], codes[largest_first], NODATA, grid.shape)
    return ClassMap(field, names, point_count)


def _code_cells(cells: list[Any], spec: Labels, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the class of each cell of a column, and the names of the classes."""
    unlabelled = plain_values("unlabelled", spec.unlabelled)
    is_labelled = np.array([plain_value(cell) not in unlabelled for cell in cells])
    cells = list(compress(cells, is_labelled))
    values = uniform_values(cells, name)
    code_of_value = class_codes(sorted(set(values)), spec.unchanged, name)
    codes = np.full(len(is_labelled), NODATA, np.uint8)
    codes[is_labelled] = [code_of_value[value] for value in values]
    spellings = {value: str(cell).strip() for value, cell in zip(values, cells)}
    return codes, class_names(code_of_value, spellings)


class ClassRaster(NamedTuple):
    """The values of a class raster as they are stored."""

    field: Field
    grid: Grid
    attrs: dict[str, Any]


def open_classes(source: Any, name: str) -> ClassRaster:
    """Open a class raster from a file, a store or an xarray object."""
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(os.fspath(source))
        if not is_xarray_store(path):
            header = read_header(path)
            stored = FileField(header, colours=header.driver != "GTiff")  # a GeoTIFF's colours only display classes
            return ClassRaster(stored.map(_one_channel, name, leading_shape=()), header.grid, header.tags)
        source = open_store(path)
    attrs = dict(getattr(source, "attrs", {}))
    if isinstance(source, xr.Dataset) and "change" in source:
        attrs.update(source["change"].attrs)
        scalars = {key: variable for key, variable in source.data_vars.items() if not variable.dims}
        source = source["change"].assign_coords(scalars)
    bands = open_date(source, name).bands
    if len({band.source.token for band in bands}) > 1:
        raise InputError(f"{name} has several variables: select the one that holds the classes.")
    return ClassRaster(bands[0].source.map(_one_channel, name, leading_shape=()), bands[0].grid, attrs)


def _one_channel(values: np.ndarray, name: str) -> np.ndarray:
    is_grey = len(values) == 3 and not np.any(np.ptp(values, axis=0) > JPEG_TINT)
    if len(values) > 1 and not is_grey:
        raise InputError(f"{name} has several bands or colours: give a raster with one band of class numbers.")
    return values[0]


def _from_raster(source: Any, spec: Labels, grid: Grid) -> ClassMap:
    """Count a raster's values in one pass, decide what each means, and recode it lazily on the grid."""
    name = _name_of(source)
    raster = open_classes(source, name)
    on_grid = overlay(raster.field, raster.grid, grid, name)
    pixels_by_value = reduce_scene("Reading labels", [raster.field], _count_values, _merge_counts)
    for value in plain_values("unlabelled", spec.unlabelled):
        pixels_by_value.pop(check_float("unlabelled", value), None)

    if spec.unchanged is None and "xcd_version" in raster.attrs and pixels_by_value:
        code_of_value = {value: int(value) for value in pixels_by_value}
    elif spec.unchanged is None and is_noisy_picture(pixels_by_value):
        note(f"{name} is black and white with stray greys: above 127 is read as changed.")
        code_of_value = {value: int(value > 127) for value in pixels_by_value}
    else:
        code_of_value = class_codes(list(pixels_by_value), spec.unchanged, name)
    values = np.array(list(code_of_value), np.float32)
    codes = np.array(list(code_of_value.values()), np.uint8)

    names = tuple(str(raster.attrs.get("flag_meanings", "")).split())
    names_hold = spec.unchanged is None and len(names) > codes.max() and np.array_equal(values, codes)
    if not names_hold:
        names = class_names(code_of_value, {})
    return ClassMap(on_grid.map(_recode, values, codes, dtype=np.uint8), names)


def _count_values(window: Window, values: np.ndarray) -> dict[float, int]:
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return dict(zip(distinct[:MOST_VALUES].tolist(), counts.tolist()))


def _merge_counts(parts: list[dict[float, int]]) -> dict[float, int]:
    distinct = sorted(set().union(*parts))[:MOST_VALUES]
    return {value: sum(part.get(value, 0) for part in parts) for value in distinct}


def _recode(stored: np.ndarray, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Replace each of the sorted ``values`` by its code, and all else by no data."""
    index = np.minimum(np.searchsorted(values, stored), len(values) - 1)
    return np.where(values[index] == stored, codes[index], np.uint8(NODATA))
