"""A change map as fields, as the Dataset that users get, and back."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.checkpoint import checkpoint
from xcd.engine.field import NODATA, Field, LocalField
from xcd.engine.graph import to_dask, to_dask_together
from xcd.engine.persist import persist
from xcd.errors import InputError
from xcd.raster.coordinates import GeoCoords, Image, geo_coords_of, with_yx
from xcd.raster.decoding import raw_field
from xcd.version import __version__

BINARY = ("unchanged", "changed")
View = Callable[[Field], Field]


def class_attrs(names: tuple[str, ...]) -> dict[str, Any]:
    """The CF attributes of a class map."""
    meanings = " ".join(re.sub(r"\s+", "_", name) for name in names)
    return {"_FillValue": NODATA, "flag_values": list(range(len(names))), "flag_meanings": meanings}


@dataclass(frozen=True)
class Result:
    """One costly field, and the cheap views of it that are the result's variables."""

    shared: Field
    views: Mapping[str, View]
    classes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The names of the classes of each variable that is a class map; ``change`` is binary by default."""
    attrs: Mapping[str, Any] = field(default_factory=dict)

    def to_dataset(
        self, frame: GeoCoords, attrs: Mapping[str, Any], method: str, parameters: Mapping[str, Any]
    ) -> xr.Dataset:
        classes = {"change": BINARY, **self.classes}
        variables = {
            name: ((), array, class_attrs(classes[name]) if name in classes else {})
            for name, array in to_dask_together(self.shared, self.views).items()
        }
        inherited = {key: attrs[key] for key in ("before", "after", "notes", "warnings") if key in attrs}
        record = {"method": method, "parameters": json.dumps(parameters, default=str), "xcd_version": __version__}
        return frame.dataset(variables, {**inherited, **record, "seed": parameters.get("seed", 0), **self.attrs})


def _above(values: np.ndarray, cut: float) -> np.ndarray:
    classes = (values > np.float32(cut)).view(np.uint8)
    classes[np.isnan(values)] = NODATA
    return classes


def above(values: Field, cut: float) -> Field:
    """1 where the values exceed the cut."""
    return values.map(_above, cut, dtype=np.uint8)


def thresholded_result(values: Field, cut: float, name: str) -> Result:
    """Changed is where a magnitude or probability exceeds a threshold."""
    return Result(values, {"change": lambda own: above(own, cut), name: lambda own: own}, attrs={"threshold": cut})


def _direction(layers: np.ndarray, cut: float) -> np.ndarray:
    return np.where(
        np.isnan(layers[0]), layers[0], np.where(layers[0] > np.float32(cut), np.where(layers[1] < 0, -1, 1), 0)
    )


def directed_result(layers: Field, cut: float, name: str) -> Result:
    """As :func:`thresholded_result` for the first of two layers; the second's sign is the change's direction."""
    views: dict[str, View] = {
        "change": lambda own: above(own[0], cut),
        name: lambda own: own[0],
        "direction": lambda own: own.map(_direction, cut, leading_shape=()),
    }
    return Result(layers, views, attrs={"threshold": cut})


def _to_classes(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), NODATA, values)


def as_classes(values: Field) -> Field:
    """Class numbers held as floats, with NaN for no data, as a class map."""
    return values if values.dtype == np.uint8 else values.map(_to_classes, dtype=np.uint8)


def voted_result(layers: Field, names: tuple[str, ...]) -> Result:
    """A result from two layers: the class, and the probability of any change."""
    views = {"change": lambda own: as_classes(own[0]), "probability": lambda own: own[1]}
    return Result(layers, views, {"change": names})


def class_field(array: xr.DataArray) -> Field:
    """A class map as uint8, also after xarray has decoded its no data to NaN."""
    return as_classes(raw_field(array.transpose(..., "y", "x")))


@dataclass(frozen=True)
class ChangeMap:
    """A result as a user hands it back."""

    field: Field
    names: tuple[str, ...]
    geo: GeoCoords


def _checked(values: np.ndarray, count: int, nodata: Any) -> np.ndarray:
    missing = np.isnan(values) | (values == nodata)
    if np.any(~missing & ((values < 0) | (values >= count) | (values % 1 != 0))):
        raise InputError(
            f"The map holds other values than its classes, 0 to {count - 1}, and 255 for no data: "
            "give a result of detect, threshold or classify, or open it with xcd.open_result."
        )
    return np.where(missing, NODATA, values)


def as_change_map(result: Image) -> ChangeMap:
    """The ``change`` of a result, or a DataArray of classes."""
    result = with_yx(result)
    if isinstance(result, xr.Dataset) and "change" not in result:
        raise InputError("This needs a change map: call detect, predict, threshold or classify first.")
    array = result["change"] if isinstance(result, xr.Dataset) else result
    array = array.squeeze([dim for dim in array.dims if dim not in ("y", "x") and array.sizes[dim] == 1])
    if array.ndim != 2:
        raise InputError(f"A change map has the dimensions y and x, not {array.dims}: select one map.")
    names = tuple(str(array.attrs.get("flag_meanings", "")).split()) or BINARY
    classes = raw_field(array.transpose("y", "x"))
    if classes.dtype != np.uint8 or "flag_meanings" not in array.attrs:
        classes = classes.map(_checked, len(names), array.attrs.get("_FillValue", NODATA), dtype=np.uint8)
    return ChangeMap(classes, names, geo_coords_of(result, eager=array.chunks is None and array.variable._in_memory))


def layer_fields(result: xr.Dataset) -> dict[str, Field]:
    """A result's variables that are maps."""
    maps = {str(name): array for name, array in result.data_vars.items() if set(array.dims) == {"y", "x"}}
    return {
        n: class_field(a) if "flag_values" in a.attrs else raw_field(a.transpose("y", "x")) for n, a in maps.items()
    }


def _stacked(*layers: np.ndarray) -> np.ndarray:
    return np.stack(layers, dtype=np.float32)


def _unstacked(values: np.ndarray, index: int) -> np.ndarray:
    """Not ``field[index]``: :func:`checkpoint_together` knows its own layers by this function."""
    return values[index]


def checkpoint_together(layers: list[Field]) -> list[Field]:
    """Maps and float layers whose common work is done once, however many later steps need each."""
    if all(isinstance(own, LocalField) and own.function is _unstacked for own in layers):
        return layers
    kept = checkpoint(
        layers[0].map(_stacked, others=layers[1:], leading_shape=(len(layers),), dtype=np.float32), "mapping"
    )
    return [kept.map(_unstacked, n, leading_shape=(), dtype=own.dtype) for n, own in enumerate(layers)]


def persist_result(result: xr.Dataset) -> xr.Dataset:
    """The same result, computed now into scratch files, so that several outputs do not each compute it."""
    layers = layer_fields(result)
    fields = dict(zip(layers, persist(*checkpoint_together(list(layers.values())))))
    return result.assign({name: result[name].copy(data=to_dask(own, name)) for name, own in fields.items()})
