"""Training labels and references, from rasters or vectors, as a class map on the image's grid."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcd import limits
from xcd.engine.field import NODATA, Field
from xcd.engine.run import reduce_scene
from xcd.engine.window import Chunks, Window
from xcd.errors import InputError, as_list, check_float, note, warn
from xcd.io.align import overlay
from xcd.io.raster import FileField, read_header
from xcd.io.sources import open_date
from xcd.io.stores import is_xarray_store, open_store
from xcd.io.vectors import Rasterized, is_vector, read_vector
from xcd.raster.grid import Grid
from xcd.raster.result import BINARY
from xcd.raster.warp import rechunked

_UNCHANGED = {"unchanged", "nochange", "notchanged", "nonchange", "stable", "same", "no", "false", "none"}
_COLUMNS = ("class", "label", "change", "changed", "classname", "classid", "category", "type", "code", "value")
_SAY = "xcd.Labels(source, unchanged=..., unlabelled=...), or --unchanged and --unlabelled"


@dataclass(frozen=True, eq=False)
class Labels:
    """Labels or a reference, with what is needed to read them where that is not evident.

    Parameters
    ----------
    source
        A raster or vector path, a GeoDataFrame or a DataArray.
    column
        The column of a vector that holds the classes, as numbers or words.
    unchanged
        The value or values that mean no change. Each other value is a kind of change.
    unlabelled
        The value or values that mean no label, besides NaN and the declared nodata.
    layer
        The layer of a vector file that has several.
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


def open_labels(labels: Any, grid: Grid, chunks: Chunks) -> ClassMap:
    """Labels on a grid. A raster is read once, to see how it is coded."""
    spec = labels if isinstance(labels, Labels) else Labels(labels)
    name = os.fspath(spec.source) if isinstance(spec.source, str | os.PathLike) else "The labels"
    found = _from_vector(spec, grid, name) if is_vector(spec.source) else _from_raster(spec, grid, name)
    return ClassMap(rechunked(found.field, chunks), found.names)


def _plain(value: Any) -> Any:
    """A class value as a number if it is one, else as a word that ignores case and spacing."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return "".join(letter for letter in str(value).casefold() if letter.isalnum())


def _given(name: str, values: Any) -> set:
    return set() if values is None else {_plain(value) for value in as_list(name, values)}


def _coding(values: Sequence[Any], spec: Labels, name: str) -> dict[Any, int]:
    """The class of each distinct value, which are sorted."""
    shown = ", ".join(f"{value:g}" if isinstance(value, float) else value for value in values[:8])
    if not values:
        raise InputError(f"{name} labels no pixel: every value is no data or unlabelled.")
    if len(values) > limits.CLASSES:
        raise InputError(f"{name} has over {limits.CLASSES} different values, so it does not hold classes.")
    unchanged = _given("unchanged", spec.unchanged)
    if unchanged and not unchanged & set(values) and len(values) > 1:
        raise InputError(f"{name} never has the value given as unchanged; it has {shown}.")
    if not unchanged:
        if isinstance(values[0], str):
            unchanged = _UNCHANGED & set(values) or (
                _UNCHANGED if set(values) <= {"change", "changed", "yes"} else set()
            )
        elif set(values) <= {0, 255}:
            unchanged = {0}
        elif values == [1, 2]:
            note(f"{name} is coded 1 and 2: 1 is read as unchanged and 2 as changed.")
            unchanged = {1}
        elif values == [1] or (values[0] == 0 and values[-1] < 100 and all(v.is_integer() for v in values)):
            return {value: int(value) for value in values}
    if not unchanged:
        raise InputError(f"{name} holds {shown}, and it is not clear which means unchanged: say so with {_SAY}.")
    kinds = [value for value in values if value not in unchanged]
    return {value: 0 if value in unchanged else kinds.index(value) + 1 for value in values}


def _class_names(coding: dict[Any, int], words: dict[Any, str]) -> tuple[str, ...]:
    count = max(*coding.values(), 1) + 1
    names = list(BINARY) if count == 2 else ["unchanged", *(f"change {code}" for code in range(1, count))]
    for value, code in coding.items():
        if code and (isinstance(value, str) or count > 2):
            names[code] = words[value] if isinstance(value, str) else f"change {value:g}"
    return tuple(names)


def _class_column(table: Any, spec: Labels, name: str) -> str | None:
    columns = [column for column in table.columns if column != "geometry"]
    if spec.column is not None:
        if spec.column not in columns:
            raise InputError(f"{name} has no column {spec.column!r}: choose from {', '.join(columns)}.")
        return spec.column
    named = [column for column in columns if _plain(column) in _COLUMNS]
    varied = [column for column in columns if table[column].astype(str).nunique() > 1]
    candidates = named or [c for c in varied if _plain(c) not in ("id", "fid", "objectid")]
    if len(candidates) > 1:
        raise InputError(
            f"{name} has several columns that could hold the classes ({', '.join(candidates)}): "
            "choose with xcd.Labels(source, column=...) or --label-column."
        )
    return candidates[0] if candidates else None


def _from_vector(spec: Labels, grid: Grid, name: str) -> ClassMap:
    table = read_vector(spec.source, grid, name, spec.layer)
    column = _class_column(table, spec, name)
    if column is None:
        if not table.geom_type.str.contains("Polygon").all():
            raise InputError(f"{name} has no column of classes: add one, such as 'class' with 0 and 1.")
        warn(f"{name} has no column of classes, so its polygons are read as changed and all else as unchanged.")
        return ClassMap(Rasterized(table.geometry.values, np.ones(len(table), np.uint8), 0, grid.shape), BINARY)
    table = table[table[column].notna()]
    values = [_plain(value) for value in table[column]]
    if len({type(value) for value in values if value != ""}) > 1:
        raise InputError(f"Column {column!r} of {name} mixes numbers and words: use one or the other.")
    coding = _coding(sorted(set(values) - _given("unlabelled", spec.unlabelled) - {""}), spec, name)
    codes = np.array([coding.get(value, NODATA) for value in values], np.uint8)
    names = _class_names(coding, {value: str(word).strip() for value, word in zip(values, table[column])})
    order = np.argsort(-table.geometry.area.to_numpy(), kind="stable")  # a small shape inside a large one wins
    return ClassMap(Rasterized(table.geometry.values[order], codes[order], NODATA, grid.shape), names)


def open_classes(source: Any, name: str) -> tuple[Field, Grid, dict[str, Any]]:
    """The stored values of a class raster, its grid and its attributes."""
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(os.fspath(source))
        if not is_xarray_store(path):
            header = read_header(path)  # a GeoTIFF's colour table only displays its classes
            field = FileField(header, colours=header.driver != "GTiff")
            return field.map(_one_channel, name, leading_shape=()), header.grid, header.tags
        source = open_store(path)
    attrs = dict(getattr(source, "attrs", {}))
    if isinstance(source, xr.Dataset) and "change" in source:
        attrs.update(source["change"].attrs)
        source = source["change"].assign_coords({k: v for k, v in source.data_vars.items() if not v.dims})
    date = open_date(source, name)
    if len({band.source.token for band in date.bands}) > 1:
        raise InputError(f"{name} has several variables: select the one that holds the classes.")
    return date.bands[0].source.map(_one_channel, name, leading_shape=()), date.bands[0].grid, attrs


def _one_channel(values: np.ndarray, name: str) -> np.ndarray:
    if len(values) > 1 and (len(values) != 3 or np.any(np.ptp(values, axis=0) > 48)):  # JPEG tints greys a little
        raise InputError(f"{name} has several bands or colours: give a raster with one band of class numbers.")
    return values[0]


def _value_counts(window: Window, values: np.ndarray) -> dict[float, int]:
    found, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return dict(zip(found[:257].tolist(), counts.tolist()))


def _merge_counts(parts: list[dict[float, int]]) -> dict[float, int]:
    values = sorted({value for part in parts for value in part})[:257]
    return {value: sum(part.get(value, 0) for part in parts) for value in values}


def _is_noisy_picture(counts: dict[float, int]) -> bool:
    """Whether the values are black and white with a few stray greys, and not class numbers."""
    values, weights = np.array(list(counts)), np.array(list(counts.values()))
    if len(values) < 3 or values[0] < 0 or not 215 <= values[-1] <= 255 or np.any(values % 1):
        return False
    if values[-2] < 16:  # 0, 1, ..., 255: perhaps classes, with 255 for unlabelled
        return False
    white, grey = weights[values >= 215].sum(), weights[(values > 40) & (values < 215)]
    return bool(values[0] <= 40 and grey.max(initial=0) <= 0.05 * white and grey.sum() <= white)


def _recode(values: np.ndarray, known: np.ndarray, codes: np.ndarray) -> np.ndarray:
    at = np.minimum(np.searchsorted(known, values), len(known) - 1)
    return np.where(known[at] == values, codes[at], np.uint8(NODATA))


def _from_raster(spec: Labels, grid: Grid, name: str) -> ClassMap:
    field, own_grid, attrs = open_classes(spec.source, name)
    placed = overlay(field, own_grid, grid, name)
    counts = reduce_scene("Reading labels", [field], _value_counts, _merge_counts)
    for value in _given("unlabelled", spec.unlabelled):
        counts.pop(check_float("unlabelled", value), None)
    if spec.unchanged is None and "xcd_version" in attrs and counts:
        coding = {value: int(value) for value in counts}
    elif spec.unchanged is None and _is_noisy_picture(counts):
        note(f"{name} is black and white with stray greys: above 127 is read as changed.")
        coding = {value: int(value > 127) for value in counts}
    else:
        coding = _coding(list(counts), spec, name)
    known, codes = np.array(list(coding), np.float32), np.array(list(coding.values()), np.uint8)
    names = tuple(str(attrs.get("flag_meanings", "")).split())
    if spec.unchanged is not None or len(names) <= codes.max() or not np.array_equal(known, codes):
        names = _class_names(coding, {})
    return ClassMap(placed.map(_recode, known, codes, dtype=np.uint8), names)
