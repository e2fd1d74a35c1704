"""A change map as fields, as the Dataset that users get, and back."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.checkpoint import checkpoint
from xcd.engine.field import NODATA, Field, LocalField
from xcd.engine.graph import to_dask, to_dask_together
from xcd.engine.persist import persist
from xcd.errors import InputError, check_choice, without_secrets
from xcd.raster.classes import (
    BINARY,
    as_classes,
    class_attrs,
    class_field,
    class_names,
    is_class_map,
    stated_names,
    trusted_class_field,
    vouch_for_names,
)
from xcd.raster.coordinates import GeoCoords, Image, geo_coords_of, with_yx
from xcd.raster.dates import NO_DATE, date_field, dates_at, is_date_map
from xcd.raster.decoding import in_memory, raw_field
from xcd.version import __version__

__all__ = ["BINARY", "as_classes", "class_attrs", "class_field", "dates_at"]  # methods take these from here

View = Callable[[Field], Field]
"""Derives one of a result's variables from the field that they all share."""

INHERITED_ATTRS = ("before", "after", "notes", "warnings")
"""What a result records of its input."""

ABOUT_THE_DECISION = ("certain",)
"""Class variables that describe the decision and not the ground. They are shown only when asked for."""


@dataclass(frozen=True)
class Result:
    """What a method predicts: one costly field, and the cheap views of it that become the variables.

    Attributes
    ----------
    shared
        The costly field. Variables that are computed together compute it once.
    views
        For each variable, the function that derives it from ``shared``.
    classes
        The class names of each variable that is a class map. ``change`` is binary by default.
        Class 0 is the background: unchanged, dry or unburnt ground.
    attrs
        What the method adds to the Dataset's attributes, such as its threshold.
    """

    shared: Field
    views: Mapping[str, View]
    classes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)

    def to_dataset(
        self, geo: GeoCoords, attrs: Mapping[str, Any], method: str, parameters: Mapping[str, Any]
    ) -> xr.Dataset:
        """Build the Dataset that users get, with a record of its input (``attrs``) and of how it was made."""
        classes = {"change": BINARY, **self.classes}
        variables = {}
        for name, array in to_dask_together(self.shared, self.views).items():
            variable_attrs = class_attrs(classes[name]) if name in classes else {}
            variables[name] = ((), array, variable_attrs)

        record = {key: attrs[key] for key in INHERITED_ATTRS if key in attrs}
        record["method"] = method
        record["parameters"] = json.dumps(parameters, default=str)
        record["xcd_version"] = __version__
        record["seed"] = parameters.get("seed", 0)
        record.update(self.attrs)
        return vouch_for_names(geo.dataset(variables, safe_attrs(record)))


def safe_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return attributes that are safe to pass on: no URL in them has its signature, token or password."""
    safe = {key: _without_secrets(value) for key, value in attrs.items()}
    parameters = recorded_parameters(attrs)
    if parameters:  # cleaned as values, so that the text stays JSON
        safe["parameters"] = json.dumps(parameters)
    return safe


def recorded_parameters(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the method's options from a result's attributes; none if another tool wrote something else there."""
    try:
        parameters = json.loads(attrs.get("parameters", "{}"))
    except (TypeError, ValueError):
        return {}
    return _without_secrets(parameters) if isinstance(parameters, dict) else {}


def _without_secrets(value: Any) -> Any:
    if isinstance(value, str):
        return without_secrets(value)
    if isinstance(value, dict):
        return {key: _without_secrets(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_without_secrets, value))
    return value


# The results that most methods give.


def _above(values: np.ndarray, threshold: float) -> np.ndarray:
    classes = (values > np.float32(threshold)).view(np.uint8)
    classes[np.isnan(values)] = NODATA
    return classes


def above(values: Field, threshold: float) -> Field:
    """Return the class map that is 1 where the values exceed the threshold."""
    return values.map(_above, threshold, dtype=np.uint8)


def thresholded_result(values: Field, threshold: float, name: str) -> Result:
    """Mark as changed where a magnitude or probability, which becomes the variable ``name``, exceeds a threshold."""
    views: dict[str, View] = {
        "change": lambda shared: above(shared, threshold),
        name: lambda shared: shared,
    }
    return Result(values, views, attrs={"threshold": threshold})


def _direction(layers: np.ndarray, threshold: float) -> np.ndarray:
    strength, difference = layers[:2]
    sign = np.where(difference < 0, -1, 1)
    direction = np.where(strength > np.float32(threshold), sign, 0)
    return np.where(np.isnan(strength), strength, direction)


def directed_result(layers: Field, threshold: float, name: str) -> Result:
    """Threshold the first of two layers, and take each change's ``direction`` from the sign of the second."""
    views: dict[str, View] = {
        "change": lambda shared: above(shared[0], threshold),
        name: lambda shared: shared[0],
        "direction": lambda shared: shared.map(_direction, threshold, leading_shape=()),
    }
    return Result(layers, views, attrs={"threshold": threshold})


def voted_result(layers: Field, names: tuple[str, ...]) -> Result:
    """Make a classifier's result from two layers: the class, and the probability of any change."""
    views: dict[str, View] = {
        "change": lambda shared: as_classes(shared[0]),
        "probability": lambda shared: shared[1],
    }
    return Result(layers, views, {"change": names})


def _cleared(layer: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    nothing = NO_DATE if layer.dtype.kind == "M" else layer.dtype.type(0)
    return np.where((before != 0) & (after == 0), nothing, layer)


def cleared(layer: Field, change_before: Field, change_after: Field) -> Field:
    """Set a class map to 0, or dates to NaT, where a step has made changed pixels unchanged."""
    return layer.map(_cleared, others=[change_before, change_after])


# A result as a user hands it back.


@dataclass(frozen=True)
class ChangeMap:
    """One class variable of a result: its classes as uint8, their names, and where it lies."""

    field: Field
    names: tuple[str, ...]
    geo: GeoCoords


def class_variables(result: Image) -> list[str]:
    """List the class maps that a result has besides ``change``, such as a burn's ``severity``."""
    if not isinstance(result, xr.Dataset):
        return []
    maps = _map_variables(with_yx(result))
    left_out = ("change", *ABOUT_THE_DECISION)
    return [name for name, array in maps.items() if is_class_map(array) and name not in left_out]


def as_change_map(result: Image, variable: str | None = None) -> ChangeMap:
    """Take a class map from a result, by default its ``change``. A DataArray is the map itself."""
    result = with_yx(result)
    array = _class_array(result, variable)
    array = array.squeeze([dim for dim in array.dims if dim not in ("y", "x") and array.sizes[dim] == 1])
    if array.ndim != 2:
        raise InputError(f"A change map has the dimensions y and x, not {array.dims}: select one map.")
    names = class_names(array)
    return ChangeMap(trusted_class_field(array, len(names)), names, geo_coords_of(result, eager=in_memory(array)))


def _class_array(result: Image, variable: str | None) -> xr.DataArray:
    if isinstance(result, xr.DataArray):
        if variable is not None:
            check_choice("variable", variable, [str(result.name or "change")])
        if is_date_map(result):
            raise InputError("Dates alone are not a change map: give the whole result.")
        return result
    if variable in (None, "change"):
        if "change" not in result:
            raise InputError("This needs a change map: call detect, predict, threshold or classify first.")
        return result["change"]
    choices = [str(name) for name, array in result.data_vars.items() if name == "change" or is_class_map(array)]
    hint = " For dates, use by= (--by)." if variable == "date" else ""
    if variable not in choices:
        raise InputError(
            f"The result has no class variable {variable!r}: choose from {', '.join(choices) or 'none'}.{hint}"
        )
    return result[variable]


def strength_variable(result: Image) -> str | None:
    """Name the variable that says how strong or how likely each change is, if the result has one."""
    if isinstance(result, xr.Dataset):
        for name in ("probability", "magnitude", "dnbr"):
            if name in result.data_vars:
                return name
    return None


def _map_variables(result: xr.Dataset) -> dict[str, xr.DataArray]:
    return {str(name): array for name, array in result.data_vars.items() if set(array.dims) == {"y", "x"}}


def layer_field(array: xr.DataArray) -> Field:
    """Return one map of a result as a field: classes as uint8, dates as dates, other values as they are."""
    if is_date_map(array):
        return date_field(array)
    if "flag_values" in array.attrs:
        return class_field(array)
    return raw_field(array.transpose("y", "x"))


def layer_fields(result: xr.Dataset) -> dict[str, Field]:
    """Return each of a result's variables that is a map."""
    return {name: layer_field(array) for name, array in _map_variables(result).items()}


# Computing a result once for several outputs.


def _planes_for(dtype: np.dtype) -> int:
    """Count the float32 planes that hold a type exactly. Wider types, such as dates, take one for each 16 bits."""
    return 1 if np.can_cast(dtype, np.float32) else dtype.itemsize // 2


def _stack_layers(*layers: np.ndarray) -> np.ndarray:
    planes = []
    for layer in layers:
        if _planes_for(layer.dtype) == 1:
            planes.append(layer)
        else:
            words = np.ascontiguousarray(layer).view(np.uint16).reshape(*layer.shape, -1)
            planes.extend(np.moveaxis(words, -1, 0))
    return np.stack(planes, dtype=np.float32)


def _unstack_layer(stack: np.ndarray, first: int, dtype: np.dtype) -> np.ndarray:
    count = _planes_for(dtype)
    if count == 1:
        return stack[first]
    words = np.moveaxis(stack[first : first + count], 0, -1).astype(np.uint16, order="C")
    return words.view(dtype)[..., 0]


def checkpoint_together(layers: list[Field]) -> list[Field]:
    """Return equal layers whose common work is done once, however many later steps need each."""
    if all(isinstance(layer, LocalField) and layer.function is _unstack_layer for layer in layers):
        return layers  # they are stored together already
    planes = sum(_planes_for(layer.dtype) for layer in layers)
    stack = layers[0].map(_stack_layers, others=layers[1:], leading_shape=(planes,), dtype=np.float32)
    stored = checkpoint(stack, "mapping")
    unstacked = []
    first = 0
    for layer in layers:
        unstacked.append(stored.map(_unstack_layer, first, layer.dtype, leading_shape=(), dtype=layer.dtype))
        first += _planes_for(layer.dtype)
    return unstacked


def persist_result(result: xr.Dataset) -> xr.Dataset:
    """Compute a result now, into scratch files, so that several outputs do not each compute it."""
    result = with_yx(result)
    layers = layer_fields(result)
    for name in layers:
        if is_class_map(result[name]):
            layers[name] = trusted_class_field(result[name], len(stated_names(result[name])))
    persisted = persist(*checkpoint_together(list(layers.values())))
    variables = {}
    for name, layer in zip(layers, persisted):
        variables[name] = result[name].transpose("y", "x").copy(data=to_dask(layer, name))
    return result.assign(variables)
