"""Decode stored values: their declared no data, their valid range, and their scale and offset."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcd.engine.field import Field, per_date
from xcd.engine.graph import from_array
from xcd.errors import InputError, warn
from xcd.raster.record import is_as_stored
from xcd.raster.unloaded import Unloaded, with_version

QUALITY_LAYER = re.compile(
    r"(?<![a-z])(b?qa|qc|quality|c?fmask|clouds?|cld\w*|scl|mask|msk\w*|\w*flags?|aot|wvp|snw|radsat|udm|"
    r"tci|pvi|visual|thumb\w*|browse|preview|quicklook|[sv][az]a|angle)(?![a-z])",
    re.IGNORECASE,
)
"""Names of layers that ship with a scene but are not spectral bands."""

ENCODING_ATTRS = {
    *("_FillValue", "missing_value", "nodata", "nodatavals", "valid_range", "valid_min", "valid_max"),
    *("scale_factor", "add_offset", "scales", "offsets", "_Unsigned"),
    *("grid_mapping", "coordinates", "crs", "_CRS", "transform", "spec", "resolution", "long_name"),
}
"""Attributes that say how an array is stored, and so are not true of what is computed from it."""

DIMENSIONS = ("time", "band", "y", "x")

WHOLE = 0.02
"""A value that xarray unpacked comes back to within this of the whole number that was stored."""


class Scaling(NamedTuple):
    """``value = stored * scale + offset``."""

    scale: float = 1.0
    offset: float = 0.0


def in_memory(array: xr.DataArray) -> bool:
    """Whether the array's values are at hand, and neither in dask nor still in a file."""
    return array.chunks is None and array.variable._in_memory


def raw_field(array: xr.DataArray, order: Sequence[Hashable] | None = None) -> Field:
    """Take an array as a field, with nothing read or converted. Its dimensions, or ``order``, must end in y and x."""
    if array.dtype.kind not in "biufc":
        raise InputError(f"The image holds {array.dtype} values, not numbers.")
    order = array.dims if order is None else tuple(order)
    if array.chunks is None and not in_memory(array):
        return Unloaded(array.variable, order)
    return from_array(array.data if order == array.dims else array.transpose(*order).data)


def stored_codes(array: xr.DataArray) -> Field:
    """Take an array as (date, band), in its own type and with nothing decoded."""
    field = with_version(raw_field(array, [dim for dim in DIMENSIONS if dim in array.dims]))
    if (
        array.dtype.kind == "i" and str(array.attrs.get("_Unsigned")).lower() == "true"
    ):  # classic NetCDF has no such type
        field = field.map(_as_unsigned, dtype=f"u{array.dtype.itemsize}")
    return field.reshape(array.sizes.get("time", 1), array.sizes.get("band", 1))


def stored_values(array: xr.DataArray) -> Field:
    """Take an array as (date, band) float32, with NaN for its declared no data, but before any scaling.

    What xarray has unpacked is packed again, so that a file and the Dataset opened from it are decoded alike.
    """
    field = stored_codes(array)
    nodata = declared_nodata(array)
    if field.dtype != array.dtype:
        nodata = tuple(_in_type(value, field.dtype) for value in nodata)
    packing = _packing_undone_by_xarray(array)
    if packing is not None:
        field = field.map(_pack, packing, dtype=np.float32)
    field = field.map(to_float, nodata, dtype=np.float32)
    valid_range = _valid_range(array)
    return field if valid_range is None else field.map(_within, *valid_range)


@per_date
def _as_unsigned(raw: np.ndarray) -> np.ndarray:
    return raw.astype(f"u{raw.dtype.itemsize}")


def _in_type(value: float, dtype: np.dtype) -> float:
    """Read a negative number as the unsigned one with the same bits, if the values are unsigned and it fits."""
    codes = 2 ** (8 * dtype.itemsize)
    return value + codes if dtype.kind == "u" and -codes / 2 <= value < 0 else value


@per_date
def _pack(values: np.ndarray, packing: Scaling) -> np.ndarray:
    stored = (values.astype(np.float64) - packing.offset) / packing.scale
    whole = np.rint(stored)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(stored - whole) < WHOLE, whole, stored)


@per_date
def _within(values: np.ndarray, low: float, high: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.where((values < np.float32(low)) | (values > np.float32(high)), np.float32(np.nan), values)


def _numbers(attribute: Any) -> np.ndarray:
    """Read an attribute as numbers, also from text such as ``"0, 10000"``. It has none if it is anything else."""
    if isinstance(attribute, str):
        try:
            return np.array([float(word) for word in re.findall(r"[^\s,{}\[\]()]+", attribute)])
        except ValueError:
            return np.empty(0)
    items: Any = [] if attribute is None else np.ravel(attribute)
    return np.array([item.real for item in items if isinstance(item, int | float | np.number)])


def declared_nodata(array: xr.DataArray) -> tuple[float, ...]:
    """List the values that the array's attributes declare to be no data, other than NaN."""
    names = ("_FillValue", "missing_value", "nodata", "nodatavals")
    values = np.concatenate([_numbers(array.attrs.get(name)) for name in names]).astype(np.float64)
    return tuple(np.unique(values[~np.isnan(values)]).tolist())


@per_date
def to_float(raw: np.ndarray, nodata: Sequence[float] = ()) -> np.ndarray:
    """Convert values to float32, complex ones to amplitude, with NaN for ``nodata`` and for infinity."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = (np.abs(raw) if raw.dtype.kind == "c" else raw).astype(np.float32, copy=False)
        missing = np.isinf(values) if raw.dtype.kind in "fc" else None
        for value in nodata:
            if raw.dtype.kind != "f":
                declared = raw == value
            elif value < -3.39e38:  # tags often round the least float32
                declared = values <= -3.4e38
            else:
                declared = values == np.float32(value)
            missing = declared if missing is None else missing | declared
    if missing is None or not missing.any():
        return values
    return np.where(missing, np.float32(np.nan), values)


def _stored_type(array: xr.DataArray) -> np.dtype:
    dtype = array.dtype if array.dtype.kind in "iu" else np.dtype(array.encoding.get("dtype", array.dtype))
    unsigned = str({**array.encoding, **array.attrs}.get("_Unsigned")).lower() == "true"
    return np.dtype(f"u{dtype.itemsize}") if unsigned and dtype.kind == "i" else dtype


def _valid_range(array: xr.DataArray) -> tuple[float, float] | None:
    """Read CF's valid range, in stored units. It is not believed of floats that the user has computed."""
    if not {"valid_range", "valid_min", "valid_max"} & set(array.attrs):
        return None
    if array.dtype.kind not in "iu" and not is_as_stored(array):
        return None
    if "rasterio_dtype" in array.encoding:  # GDAL has applied it where it holds; elsewhere it is a tag handed down
        return None
    ends = _numbers(array.attrs.get("valid_range"))
    lows = ends[:1] if len(ends) == 2 else _numbers(array.attrs.get("valid_min"))[:1]
    highs = ends[1:] if len(ends) == 2 else _numbers(array.attrs.get("valid_max"))[:1]
    low = float(lows[0]) if len(lows) else -np.inf
    high = float(highs[0]) if len(highs) else np.inf
    dtype = _stored_type(array)
    scaling = declared_scaling(array)[0]
    if dtype.kind in "iu" and scaling != Scaling() and any(len(end) and end.dtype.kind == "f" for end in (lows, highs)):
        # CF wants the range in stored units, but many files give it unpacked, and then as floats.
        packed = np.sort((np.array([low, high]) - scaling.offset) / scaling.scale)
        limits = np.iinfo(dtype)
        finite = packed[np.isfinite(packed)]
        if np.all((finite > limits.min - 1) & (finite < limits.max + 1)):
            return float(packed[0] - 0.5), float(packed[1] + 0.5)
    if high < low:
        high = _in_type(high, dtype)
    return (low, high) if low < high else None


def _packing_undone_by_xarray(array: xr.DataArray) -> Scaling | None:
    """Find the scale and offset that xarray applied to whole numbers when it opened the array, if it did."""
    encoding = array.encoding
    if array.dtype.kind != "f" or _stored_type(array).kind not in "iu":
        return None
    if not {"source", "chunks"} & set(encoding) or {"scale_factor", "add_offset", "scales"} & set(array.attrs):
        return None
    scales = _numbers(encoding.get("scale_factor", 1.0))
    offsets = _numbers(encoding.get("add_offset", 0.0))
    if len(scales) != 1 or len(offsets) != 1 or not scales[0]:
        return None
    packing = Scaling(float(scales[0]), float(offsets[0]))
    return None if packing == Scaling() else packing


def of_each_band(array: xr.DataArray, values: Sequence[Any]) -> list[Any] | None:
    """Match the items of an attribute to the array's bands; None if they do not match.

    rioxarray lists an item for each band of the file. Selecting or reordering bands leaves that list as it was,
    so the bands' labels, which are their numbers in the file, say which item is whose.
    """
    count = array.sizes.get("band", 1)
    if len(values) == 1:
        return list(values) * count
    if "band" in array.coords and array["band"].dtype.kind in "iu":
        numbers = np.ravel(array["band"].values)
        if numbers.min() >= 1 and numbers.max() <= len(values):
            return [values[number - 1] for number in numbers]
    return list(values) if len(values) == count else None


def declared_scaling(array: xr.DataArray) -> list[Scaling]:
    """Read each band's scale and offset, which are still to be applied to its :func:`stored_values`."""
    packing = _packing_undone_by_xarray(array) or Scaling()
    attrs = array.attrs
    scales = of_each_band(array, _numbers(attrs.get("scales", attrs.get("scale_factor", packing.scale))).tolist())
    offsets = of_each_band(array, _numbers(attrs.get("offsets", attrs.get("add_offset", packing.offset))).tolist())
    if scales is None or offsets is None:
        raise InputError("The image's scales or offsets do not match its bands: correct or drop those attributes.")
    return [Scaling(float(scale), float(offset)) for scale, offset in zip(scales, offsets)]


def warn_if_scaled_already(array: xr.DataArray) -> None:
    """Warn of a scale among the attributes of floats that were computed, perhaps by applying that very scale."""
    scaling = declared_scaling(array)[0]
    if array.dtype.kind == "f" and not is_as_stored(array) and scaling != Scaling():
        warn(
            f"The image's attributes declare a scale of {scaling.scale:g} and an offset of {scaling.offset:g}, which "
            "are applied. If your own arithmetic has applied them already, drop them with .drop_attrs(deep=False)."
        )


@per_date
def rescale(values: np.ndarray, scales: Sequence[float], offsets: Sequence[float]) -> np.ndarray:
    """Compute ``value * scale + offset`` for each band, in float64 so that it is rounded once."""
    return values * np.reshape(scales, (-1, 1, 1)) + np.reshape(offsets, (-1, 1, 1))


def scaled(field: Field, scales: Sequence[float], offsets: Sequence[float]) -> Field:
    """Apply each band's scale and offset."""
    if all(scale == 1 for scale in scales) and not any(offsets):
        return field
    return field.map(rescale, tuple(scales), tuple(offsets))
