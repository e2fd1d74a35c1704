"""Sort the layers of an xarray object into its bands and what came with them, and read what is said of each."""

import re
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcd.engine.field import Field, concatenate
from xcd.errors import InputError, note
from xcd.raster.coordinates import Image
from xcd.raster.decoding import DIMENSIONS, QUALITY_LAYER, of_each_band, stored_codes, stored_values
from xcd.raster.record import FILL_CHECKED, RECORD, VALUE_COORDS, is_as_stored, is_outdated, record_of, was_edited

_OTHER_NAMES = {
    **dict.fromkeys(("date", "t", "valid_time", "datetime"), "time"),
    **dict.fromkeys(("bands", "variable", "channel", "wavelength", "polarization", "polarisation"), "band"),
}

_POSITIONS = ("lat", "lon", "latitude", "longitude")
"""Variables that give each pixel's place, where a file does not declare them as coordinates."""


class UnknownDimension(InputError):
    """An array has a dimension that is none of time, band, y and x."""

    variable: Hashable = None
    dim: Hashable = None

    @classmethod
    def of(cls, array: xr.DataArray, dim: Hashable) -> "UnknownDimension":
        error = cls(
            f"The image has a dimension {dim!r} besides time, band, y and x: select along it, "
            f"or say what it is, as in .rename({dim}='band')."
        )
        error.variable = array.name
        error.dim = dim
        return error


class Layer(NamedTuple):
    """One band of an array."""

    array: xr.DataArray
    position: int
    label: Any
    """Its coordinate, or else the array's name."""
    description: str | None
    """Its name in the file that rioxarray read it from."""

    @property
    def name(self) -> Any:
        return self.description or self.label

    def codes(self) -> Field:
        """Take the layer as (date, 1), in its own type and with nothing decoded."""
        codes = stored_codes(self.array)
        return codes if codes.leading_shape[1] == 1 else codes[:, self.position : self.position + 1]


@dataclass(frozen=True, eq=False)
class Layers:
    """The bands of an xarray object, and its quality and other ancillary layers by name."""

    image: Image
    bands: list[Layer]
    ancillary: dict[str, Layer]

    @property
    def first(self) -> xr.DataArray:
        return self.bands[0].array

    @property
    def dates(self) -> int:
        return max(layer.array.sizes.get("time", 1) for layer in self.bands)

    def by_array(self) -> list[tuple[xr.DataArray, list[int]]]:
        """List the arrays that hold the bands, each with the positions of its own."""
        arrays: dict[int, tuple[xr.DataArray, list[int]]] = {}
        for layer in self.bands:
            arrays.setdefault(id(layer.array), (layer.array, []))[1].append(layer.position)
        return list(arrays.values())

    def stored_values(self) -> Field:
        """Join the stored values of all bands, as (date, band)."""
        parts = []
        for array, indexes in self.by_array():
            stored = stored_values(array)
            parts.append(stored if len(indexes) == stored.leading_shape[1] else stored[:, indexes])
        return concatenate(parts, axis=1)

    @cached_property
    def coords(self) -> dict[str, xr.Variable]:
        """Collect the coordinates that are scalar or lie along time and band, for the bands that are kept."""
        arrays = self.by_array()
        array, positions = arrays[0]
        along = {"time", "band"} if len(arrays) == 1 else {"time"}
        coords = {}
        for name, coord in array.coords.variables.items():
            is_label = coord.dtype.kind not in "iufc" or name in VALUE_COORDS
            if name not in DIMENSIONS and set(coord.dims) <= along and (coord.chunks is None or is_label):
                coords[str(name)] = coord.to_base_variable().isel(band=positions, missing_dims="ignore")
        return {name: _loaded(coord) for name, coord in coords.items()}

    def statements(self) -> tuple[dict[str, Any], dict[str, xr.Variable], dict[str, Any]]:
        """Return the attributes and the coordinates that hold, and those that the user's arithmetic put in doubt."""
        array = self.first
        record = record_of(array)
        attrs = {name: value for name, value in self.image.attrs.items() if name != RECORD}
        coords = dict(self.coords)
        doubted: dict[str, Any] = {}
        for name in ("units", FILL_CHECKED):
            # xcd writes these on the Dataset and on its variable. Whichever the user has changed is meant.
            dataset_was_changed = name in record and name in attrs and str(attrs[name]) != record[name]
            if name not in array.attrs or (dataset_was_changed and str(array.attrs[name]) == record[name]):
                continue
            attrs[name] = array.attrs[name]
            if is_outdated(array, name) and name == "units":
                doubted[name] = attrs.pop(name)
            elif is_outdated(array, name) and attrs[name] == 1:  # as fillna(0) makes new fill
                del attrs[name]
        is_replaced = "before" in attrs and FILL_CHECKED in attrs and not record and not is_as_stored(array)
        if is_replaced and "units" in attrs and "units" not in array.attrs:  # as by pair["image"] = dims, values
            doubted["units"] = attrs.pop("units")
        if was_edited(array) or is_replaced:
            doubted.update({name: coords.pop(name) for name in VALUE_COORDS if name in coords})
        if array.dtype.kind == "c":
            attrs["units"] = "amplitude"
        return attrs, coords, doubted

    def metadata(self) -> list[dict[str, Any]]:
        """Gather the attributes and the coordinates of each date, as plain values and lists."""
        attrs, coords, doubted = self.statements()
        of_bands = {name: value for name, value in self.first.attrs.items() if name not in (RECORD, FILL_CHECKED)}
        shared = {name: value for name, value in {**of_bands, **attrs}.items() if name not in doubted}
        if any(layer.description for layer in self.bands):
            shared["long_name"] = [layer.description for layer in self.bands]
        if "time" in self.first.coords:
            coords["time"] = self.first["time"].variable.to_base_variable()
        dates = []
        for date in range(self.dates):
            at_date = {name: coord.isel(time=date, missing_dims="ignore").values for name, coord in coords.items()}
            dates.append({**shared, **{name: _plain(values) for name, values in at_date.items()}})
        return dates


def _loaded(coord: xr.Variable) -> xr.Variable:
    """Read a few labels that ``chunk`` or ``open_zarr`` has made lazy along with the pixels."""
    if coord.chunks is None:
        return coord
    futures = sys.modules["distributed"].futures_of(coord.data) if "distributed" in sys.modules else []
    values = coord.data.compute(scheduler=futures[0].client if futures else "synchronous")
    return coord.copy(data=np.asarray(values, coord.dtype))  # dask gives one label as a bare str


def _plain(values: np.ndarray) -> Any:
    return values[()] if values.dtype.kind in "mM" and not values.ndim else values.tolist()


def sort_layers(image: Image, is_ancillary: Callable[[str], Any] | None = None) -> Layers:
    """Find the bands of an object whose spatial dimensions are ``y`` and ``x``.

    ``is_ancillary`` tells by its name a layer that is no band. Without it, only variables of quality are left out.
    """
    arrays, companions = _band_arrays(image, is_ancillary or QUALITY_LAYER.search)
    layers = [layer for array in arrays for layer in _layers_of(array, among_others=len(arrays) > 1)]
    ancillary = {}
    for name, array in companions.items():
        try:
            ancillary[name] = Layer(_with_known_dims(array), 0, name, None)
        except InputError:  # it has dimensions of its own, as a table of angles has
            continue

    # A stack of xcd's own features may have any names, such as "B4_angle".
    extras = []
    if is_ancillary is not None and RECORD not in arrays[0].attrs:
        extras = [layer for layer in layers if isinstance(layer.name, str) and is_ancillary(layer.name)]
    if extras and len(extras) < len(layers):
        note(f"Not taken as bands, being quality layers: {', '.join(layer.name for layer in extras)}.")
        ancillary.update({layer.name: layer for layer in extras})
        layers = [layer for layer in layers if layer.name not in ancillary]
    if not layers:
        raise InputError("The image is empty, with no bands: check any selection.")
    return Layers(image, layers, ancillary)


def _band_arrays(
    image: Image, is_ancillary: Callable[[str], Any]
) -> tuple[list[xr.DataArray], dict[str, xr.DataArray]]:
    """Select the arrays that hold an object's bands, and those that hold its ancillary layers."""
    if isinstance(image, xr.DataArray):
        return [_with_known_dims(image)], {}
    rasters = {str(name): array for name, array in image.data_vars.items() if {"y", "x"} <= set(array.dims)}
    rasters = {name: array for name, array in rasters.items() if name.lower() not in _POSITIONS} or rasters
    if not rasters:
        raise InputError("The Dataset has no variable with both spatial dimensions.")
    if all(re.fullmatch(r"Band\d+", name) for name in rasters):  # as GDAL writes them; a store keeps no order
        rasters = {name: rasters[name] for name in sorted(rasters, key=lambda name: int(name.removeprefix("Band")))}
    ancillary = {name: array for name, array in rasters.items() if is_ancillary(name) and array.dtype.kind in "biuf"}
    for name in ("image", "magnitude", "probability") if "change" in rasters else ("image",):
        if name in rasters:
            return [_with_known_dims(rasters[name])], ancillary
    if len(ancillary) == len(rasters):
        ancillary = {}
    if ancillary:
        note(f"Not taken as bands, being quality layers: {', '.join(ancillary)}.")
    return [_with_known_dims(array) for name, array in rasters.items() if name not in ancillary], ancillary


def _with_known_dims(array: xr.DataArray) -> xr.DataArray:
    """Rename or drop every dimension but time, band, y and x."""
    for dim in [dim for dim in array.dims if dim not in DIMENSIONS]:
        name = str(dim).lower()
        known = name if name in ("time", "band") else _OTHER_NAMES.get(name)
        if known is None and dim in array.coords and array[dim].dtype.kind == "M":
            known = "time"
        if known and known not in array.dims:
            array = array.drop_vars(known, errors="ignore").rename({dim: known})
        elif array.sizes[dim] == 1:
            array = array.squeeze(dim, drop=True)
        else:
            raise UnknownDimension.of(array, dim)
    return array


def _layers_of(array: xr.DataArray, among_others: bool) -> list[Layer]:
    labels = _band_labels(array, among_others)
    descriptions = None
    long_name = array.attrs.get("long_name")
    is_numbered = all(isinstance(label, int) for label in labels)
    if is_numbered and isinstance(long_name, tuple | list) and len(long_name) > 1:
        descriptions = of_each_band(array, long_name)
    return [
        Layer(array, index, label, _text(descriptions[index]) if descriptions else None)
        for index, label in enumerate(labels)
    ]


def _text(description: Any) -> str | None:
    return description if isinstance(description, str) else None


def _band_labels(array: xr.DataArray, among_others: bool) -> Sequence[Any]:
    """Label an array's bands by its coordinate, or else by its own name."""
    if "band" not in array.dims:
        if "band" in array.coords and not among_others and array["band"].item() is not None:
            return [array["band"].item()]
        return ["band1" if array.name in (None, "image") else array.name]
    labels = array["band"].values.tolist() if "band" in array.coords else list(range(1, array.sizes["band"] + 1))
    if not among_others:
        return labels
    return [array.name] if len(labels) == 1 else [f"{array.name}_{label}" for label in labels]
