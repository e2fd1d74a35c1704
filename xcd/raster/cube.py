"""Any accepted xarray image as one float32 field of (date, band, y, x), and back."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from xcd.engine.field import Field, concatenate
from xcd.engine.graph import from_array, to_dask
from xcd.engine.window import Window, regular
from xcd.errors import InputError, note
from xcd.raster.coordinates import Frame, Image, frame_of, with_yx
from xcd.raster.grid import Grid, check_size

QUALITY_LAYER = re.compile(
    r"(?<![a-z])(b?qa|qc|quality|c?fmask|clouds?|cld\w*|scl|mask|msk\w*|\w*flags?|aot|wvp|snw|radsat|udm|"
    r"tci|pvi|visual|thumb\w*|browse|preview|quicklook|[sv][az]a|angle)(?![a-z])",
    re.IGNORECASE,
)
"""Names of layers that ship with a scene but are not spectral bands."""

FILL_CHECKED = "fill_checked"
"""The attribute of an image in which undeclared fill need not be looked for."""

_ENCODING_ATTRS = {
    *("_FillValue", "missing_value", "nodata", "nodatavals", "scale_factor", "add_offset", "scales", "offsets"),
    *("grid_mapping", "coordinates", "crs", "transform", "spec", "resolution", "long_name", "valid_range"),
}


@dataclass(frozen=True, eq=False)
class Cube:
    """An image with NaN for no data."""

    field: Field
    bands: tuple[Any, ...]
    frame: Frame
    attrs: dict[str, Any]
    times: xr.Variable | None
    """The labels of the dates; None for an image without a time dimension."""
    as_dataset: bool = True

    @property
    def grid(self) -> Grid:
        return self.frame.grid

    @property
    def dates(self) -> int:
        return self.field.lead[0]

    @property
    def names(self) -> list[str]:
        """The bands as text, for the names of features."""
        return [f"band{band}" if isinstance(band, int | np.integer) else str(band) for band in self.bands]

    def with_values(self, field: Field) -> "Cube":
        """The same bands, in the same units, with other values."""
        return replace(self, field=field)

    def derive(self, field: Field, bands: Sequence[Any] | None = None, **attrs: Any) -> "Cube":
        """Another quantity on the same grid. It has no time dimension if the dates became one."""
        kept = {key: value for key, value in self.attrs.items() if key != "units"}
        times = self.times if field.lead[0] == self.dates else None
        names = self.bands if bands is None else tuple(bands)
        check_size("The result", field.shape, len(names))
        return replace(self, field=field, bands=names, attrs={**kept, FILL_CHECKED: 1, **attrs}, times=times)

    def jointly_valid(self) -> "Cube":
        """No data wherever any date or band has none, so that windows see the same ground in each."""
        return self.with_values(self.field.map(_jointly_valid))

    def to_xarray(self, label: str) -> Any:
        """A Dataset with ``image``, or a DataArray, whichever came in."""
        dated = self.times is not None
        field = self.field if dated else self.field.reshape(len(self.bands))
        coords = {"band": list(self.bands), **({"time": self.times} if dated else {})}
        own = {key: self.attrs[key] for key in ("units",) if key in self.attrs}
        image = (("time", "band") if dated else ("band",), to_dask(field, label), own)
        result = self.frame.dataset({"image": image}, self.attrs, coords)
        return result if self.as_dataset else result["image"].assign_attrs(self.attrs)


def _jointly_valid(values: np.ndarray) -> np.ndarray:
    missing = np.isnan(values).any(axis=(0, 1))
    return np.where(missing, np.float32(np.nan), values) if missing.any() else values


class Unloaded(Field):
    """A variable that xarray opened without dask and has not read: each task reads its own window."""

    def __init__(self, array: xr.DataArray) -> None:
        self.variable, self.path = array.variable, array.encoding.get("source")
        stamp = os.stat(self.path).st_mtime_ns if self.path and os.path.exists(self.path) else None
        shape = (array.shape[-2], array.shape[-1])
        super().__init__((tokenize(self.variable._data), stamp), shape, array.shape[:-2], array.dtype, regular(shape))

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


def as_cube(image: Image | Cube) -> Cube:
    """Read the structure of any accepted image. No pixel is computed."""
    if isinstance(image, Cube):
        return image
    if not isinstance(image, xr.Dataset | xr.DataArray):
        raise InputError(f"Expected an xarray Dataset or DataArray, not {type(image).__name__}: see xcd.open_pair.")
    image = with_yx(image)
    arrays = band_arrays(image)
    if len({array.sizes.get("time") for array in arrays}) > 1:
        raise InputError("Some variables have a time dimension and some do not: select the bands, as in ds[['red']].")
    first = arrays[0]
    frame = frame_of(image, eager=all(in_memory(array) for array in arrays))
    bands = [label for array in arrays for label in band_labels(array, len(arrays) > 1)]
    check_size("The image", frame.grid.shape, len(bands) * min(first.sizes.get("time", 1), 1))
    field = concatenate([scaled(stored_values(array), *declared_scaling(array)) for array in arrays], axis=1)
    own = {"units": first.attrs["units"]} if "units" in first.attrs else {}
    attrs = {key: value for key, value in {**image.attrs, **own}.items() if key not in _ENCODING_ATTRS}
    if first.dtype.kind == "c":
        attrs["units"] = "amplitude"
    times = first["time"].variable if "time" in first.dims else None
    return Cube(field, tuple(bands), frame, attrs, times, isinstance(image, xr.Dataset))


def as_pair(image: Image | Cube) -> Cube:
    """As :func:`as_cube`, for steps that compare two dates."""
    cube = as_cube(image)
    if cube.dates == 1:
        raise InputError(
            "This needs two dates, and the image has one: open both with xcd.open_pair(before, after), "
            "and compare them only once."
        )
    if cube.dates > 2:
        raise InputError(f"The image has {cube.dates} dates: select two, as in .isel(time=[0, -1]).")
    return cube


def like(image: Image | Cube, result: Cube, label: str) -> Any:
    """A step's result in the form of its input. Methods pass cubes from step to step."""
    return result if isinstance(image, Cube) else result.to_xarray(label)
