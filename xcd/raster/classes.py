"""Class maps: uint8 layers whose classes are named by CF attributes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.field import NODATA, Field, LocalField
from xcd.engine.run import reduce_scene
from xcd.engine.window import Window
from xcd.errors import InputError, note, warn
from xcd.raster.decoding import raw_field
from xcd.raster.record import RECORD, is_outdated, vouch_for

BINARY = ("unchanged", "changed")


def class_attrs(names: Sequence[str]) -> dict[str, Any]:
    """Return the CF attributes of a class map."""
    meanings = " ".join(re.sub(r"\s+", "_", name) for name in names)
    return {"_FillValue": NODATA, "flag_values": list(range(len(names))), "flag_meanings": meanings}


def stated_names(array: xr.DataArray) -> tuple[str, ...]:
    """Return the class names in an array's attributes, whether or not they still hold."""
    return tuple(str(array.attrs.get("flag_meanings", "")).split())


def is_class_map(array: xr.DataArray) -> bool:
    """Tell whether an array's attributes name classes that are numbered from 0."""
    count = len(stated_names(array))
    numbers = np.ravel(array.attrs.get("flag_values", [])).tolist()
    return 0 < count <= NODATA and numbers == list(range(count))


def _nan_to_nodata(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.uint8(NODATA), values)


def as_classes(values: Field) -> Field:
    """Convert class numbers that are held as floats, with NaN for no data, to a class map."""
    if values.dtype == np.uint8:
        return values
    return values.map(_nan_to_nodata, dtype=np.uint8)


def class_field(array: xr.DataArray) -> Field:
    """Return a class map as uint8, also after xarray has decoded its no data to NaN."""
    return as_classes(raw_field(array.transpose(..., "y", "x")))


def _check_classes(values: np.ndarray, count: int, nodata: Any) -> np.ndarray:
    missing = values == nodata
    invalid = values >= count
    if values.dtype != np.uint8:
        missing |= np.isnan(values)
        invalid |= (values < 0) | (values % 1 != 0)
    if np.any(invalid & ~missing):
        raise InputError(
            f"The map holds other values than its classes, 0 to {count - 1}, and 255 for no data: give a result "
            "of detect, threshold or classify, or open it with xcd.open_result. After arithmetic on a map, name "
            "all its classes in the attribute flag_meanings."
        )
    return np.where(missing, np.uint8(NODATA), values)


def checked_classes(values: Field, count: int, nodata: Any = NODATA) -> Field:
    """Return the values as a class map that refuses, as it is computed, any class beyond ``count``."""
    return values.map(_check_classes, count, nodata, dtype=np.uint8)


def trusted_class_field(array: xr.DataArray, count: int) -> Field:
    """Return a map of y and x as uint8. Its values are checked unless they come straight from a step of xcd."""
    values = raw_field(array.transpose("y", "x"))
    from_a_step = isinstance(values, LocalField) and values.dtype == np.uint8
    if from_a_step and len(stated_names(array)) == count:
        return values
    return checked_classes(values, count, array.attrs.get("_FillValue", NODATA))


def vouch_for_names(result: xr.Dataset) -> xr.Dataset:
    """Mark a new result's class maps, in place, so that :func:`class_names` notices later arithmetic on them."""
    for name, array in result.data_vars.items():
        if is_class_map(array) and stated_names(array) != BINARY:
            vouch_for(result[name], "flag_meanings")
    return result


def class_names(array: xr.DataArray) -> tuple[str, ...]:
    """Return the names of a map's classes, or neutral ones where arithmetic has made the stated names false.

    A map that xcd named, and that was computed on since, is read once to see which classes it still holds.
    """
    names = stated_names(array)
    if not names or array.dtype == bool:
        return BINARY
    if not is_outdated(array, "flag_meanings"):
        return names

    counts = reduce_scene("Checking classes", [class_field(array)], _count_classes, _add_counts)
    highest = int(np.flatnonzero(counts).max(initial=0))
    if _looks_only_masked(counts, highest, len(names), array.dtype):
        note(f"The classes keep their names ({', '.join(names)}), since the map seems only to have been masked.")
        return names
    warn(
        f"The map was computed on after its classes were named ({', '.join(names)}), so they are only numbered. "
        f"Name the new classes in its attribute flag_meanings, or if the old names hold, delete {RECORD}."
    )
    if highest <= 1:
        return BINARY
    return (BINARY[0], *(f"change_{code}" for code in range(1, len(names))))


def _count_classes(window: Window, classes: np.ndarray) -> np.ndarray:
    return np.bincount(classes.ravel(), minlength=NODATA + 1)[:NODATA]


def _add_counts(parts: list[np.ndarray]) -> np.ndarray:
    return np.sum(parts, axis=0)


def _looks_only_masked(counts: np.ndarray, highest: int, count: int, dtype: np.dtype) -> bool:
    """Tell masking, after which the names hold, from arithmetic. xarray leaves no sign but the values."""
    last = count - 1
    if dtype.kind == "f":
        # ``where`` gives floats. So does a comparison that is masked afterwards, but it leaves only 0 and 1.
        return min(2, last) <= highest <= last
    # Comparing, clipping, adding and scaling move the last class. Reversing swaps it with the background.
    return highest == last and counts[0] >= counts[last]
