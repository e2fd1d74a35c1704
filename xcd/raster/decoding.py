"""Decode the arrays of an xarray object: their bands, their no data and their scaling."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from xcd.engine.field import Field
from xcd.engine.graph import from_array
from xcd.engine.window import Window, regular_chunks
from xcd.errors import InputError, note
from xcd.raster.coordinates import Image

QUALITY_LAYER = re.compile(
    r"(?<![a-z])(b?qa|qc|quality|c?fmask|clouds?|cld\w*|scl|mask|msk\w*|\w*flags?|aot|wvp|snw|radsat|udm|"
    r"tci|pvi|visual|thumb\w*|browse|preview|quicklook|[sv][az]a|angle)(?![a-z])",
    re.IGNORECASE,
)
"""Names of layers that ship with a scene but are not spectral bands."""


ENCODING_ATTRS = {
    *("_FillValue", "missing_value", "nodata", "nodatavals", "scale_factor", "add_offset", "scales", "offsets"),
    *("grid_mapping", "coordinates", "crs", "transform", "spec", "resolution", "long_name", "valid_range"),
}


class Unloaded(Field):
    """A variable that xarray opened without dask and has not read: each task reads its own window."""

    def __init__(self, array: xr.DataArray) -> None:
        self.variable, self.path = array.variable, array.encoding.get("source")
        stamp = os.stat(self.path).st_mtime_ns if self.path and os.path.exists(self.path) else None
        shape = (array.shape[-2], array.shape[-1])
        super().__init__(
            (tokenize(self.variable._data), stamp), shape, array.shape[:-2], array.dtype, regular_chunks(shape)
        )

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        try:
            return self.variable[window.within(Window.of(self.shape))].values
        except (OSError, RuntimeError) as error:
            raise InputError(f"Cannot read {self.path or 'the image'}; it may be damaged: {error}") from None

    def check(self) -> None:
        if self.path and "://" not in self.path and not os.path.exists(self.path):
            raise InputError(f"cannot see {self.path}")


def in_memory(array: xr.DataArray) -> bool:
    return array.chunks is None and array.variable._in_memory


def raw_field(array: xr.DataArray) -> Field:
    """The array as a field, with nothing read or converted. ``y`` and ``x`` must come last."""
    if array.dtype.kind not in "biufc":
        raise InputError(f"The image holds {array.dtype} values, not numbers.")
    return Unloaded(array) if array.chunks is None and not in_memory(array) else from_array(array.data)


def declared_nodata(array: xr.DataArray) -> tuple[float, ...]:
    """The values that the array's attributes declare to be no data, other than NaN."""
    found = [array.attrs.get(key) for key in ("_FillValue", "missing_value", "nodata", "nodatavals")]
    values = [value for item in found if item is not None for value in np.ravel(item)]
    return tuple(sorted({float(v.real) for v in values if isinstance(v, np.number) and not np.isnan(v)}))


def to_float(raw: np.ndarray, nodata: Sequence[float] = ()) -> np.ndarray:
    """Values as float32, complex ones as amplitude, with NaN for ``nodata`` and for infinity."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = (np.abs(raw) if raw.dtype.kind == "c" else raw).astype(np.float32, copy=False)
        missing = np.isinf(values) if raw.dtype.kind in "fc" else None
        for value in nodata:
            if raw.dtype.kind == "f":  # tags often round the least float32
                hit = values <= -3.4e38 if value < -3.39e38 else values == np.float32(value)
            else:
                hit = raw == value
            missing = hit if missing is None else missing | hit
    return np.where(missing, np.float32(np.nan), values) if missing is not None and missing.any() else values


def rescale(values: np.ndarray, scales: Sequence[float], offsets: Sequence[float]) -> np.ndarray:
    """``value * scale + offset`` for each band, rounded once."""
    return values * np.reshape(scales, (-1, 1, 1)) + np.reshape(offsets, (-1, 1, 1))


def scaled(field: Field, scales: Sequence[float], offsets: Sequence[float]) -> Field:
    plain = all(scale == 1 for scale in scales) and not any(offsets)
    return field if plain else field.map(rescale, tuple(scales), tuple(offsets))


def declared_scaling(array: xr.DataArray) -> tuple[list[float], list[float]]:
    """Each band's scale and offset, where the array's attributes say that they are still to be applied."""
    count, attrs = array.sizes.get("band", 1), array.attrs
    given = (attrs.get("scales", attrs.get("scale_factor", 1.0)), attrs.get("offsets", attrs.get("add_offset", 0.0)))
    if any(np.size(values) not in (1, count) for values in given):
        raise InputError("The image's scales or offsets do not match its bands: correct or drop those attributes.")
    scales, offsets = ([float(v) for v in np.broadcast_to(values, count)] for values in given)
    return scales, offsets


def band_arrays(image: Image) -> list[xr.DataArray]:
    """The arrays that hold an object's bands, each ordered as (time, band, y, x) with what it has of those."""
    if isinstance(image, xr.DataArray):
        return [_ordered(image)]
    spatial = {str(name): array for name, array in image.data_vars.items() if {"y", "x"} <= set(array.dims)}
    wanted = ("image", "magnitude", "probability") if "change" in spatial else ("image",)
    if main := next((name for name in wanted if name in spatial), None):
        return [_ordered(spatial[main])]
    bands = {name: array for name, array in spatial.items() if not QUALITY_LAYER.search(name)} or spatial
    if not bands:
        raise InputError("The Dataset has no variable with both spatial dimensions.")
    if left_out := [name for name in spatial if name not in bands]:
        note(f"Not taken as bands, being quality layers: {', '.join(left_out)}.")
    return [_ordered(array) for array in bands.values()]


def _ordered(array: xr.DataArray) -> xr.DataArray:
    for dim in [dim for dim in array.dims if dim not in ("time", "band", "y", "x")]:
        known = {"date": "time", "t": "time", "bands": "band", "variable": "band", "channel": "band"}.get(str(dim))
        if known and known not in array.dims:
            array = array.drop_vars(known, errors="ignore").rename({dim: known})
        elif array.sizes[dim] == 1:
            array = array.squeeze(dim, drop=True)
        else:
            raise InputError(
                f"The image has a dimension {dim!r} besides time, band, y and x: select along it, "
                f"or say what it is, as in .rename({dim}='band')."
            )
    order = tuple(dim for dim in ("time", "band", "y", "x") if dim in array.dims)
    return array if array.dims == order else array.transpose(*order)


def band_labels(array: xr.DataArray, among_others: bool) -> list[Any]:
    """An array's band labels: its coordinate, else its own name."""
    if "band" not in array.dims:
        scalar = array["band"].item() if "band" in array.coords and not among_others else None
        return [scalar if scalar is not None else "band1" if array.name in (None, "image") else array.name]
    labels = array["band"].values.tolist() if "band" in array.coords else list(range(1, array.sizes["band"] + 1))
    if among_others:
        return [array.name] if len(labels) == 1 else [f"{array.name}_{label}" for label in labels]
    return labels


def stored_values(array: xr.DataArray) -> Field:
    """An ordered array as (date, band) float32, with its declared no data but before any scaling."""
    field = raw_field(array).map(to_float, declared_nodata(array), dtype=np.float32)
    return field.reshape(array.sizes.get("time", 1), array.sizes.get("band", 1))
