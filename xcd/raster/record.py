"""Know whether the attributes that xcd wrote about an array's values are still true.

xarray keeps attributes through arithmetic, so ``10 * np.log10(pair)`` still says ``units="power"``. It drops
a variable's encoding, though, which slicing, chunking and computing keep. So xcd records in one attribute what it
wrote, and leaves a mark in the encoding. A record without the mark belongs to values that were computed since.
"""

import json
from typing import Any

import xarray as xr

RECORD = "xcd_record"
"""The attribute that holds the record, and the key of the mark in the encoding."""

FILL_CHECKED = "fill_checked"
"""The attribute of an image in which undeclared fill need not be looked for. It is 1 once the fill is hidden."""

KEEP_FILL = "keep"
"""Its value where no number is fill whatever is computed from the image, as in a difference."""

VALUE_COORDS = ("calibration_scale", "calibration_offset", "calibration_doubt", "quantity")
"""The coordinates that describe the values, as the attribute ``units`` does."""


def vouch_for(array: xr.DataArray, *names: str, **facts: Any) -> None:
    """Record, in place, that the attributes ``names`` describe the array's present values.

    ``facts`` are kept with them, for :func:`record_of`.
    """
    described = {name: str(array.attrs[name]) for name in names if name in array.attrs}
    array.attrs[RECORD] = json.dumps({**described, **facts})
    array.encoding[RECORD] = True


def withhold_mark(array: xr.DataArray) -> None:
    """Leave the array's record in doubt, in place, since that of the values it came from was."""
    array.encoding.pop(RECORD, None)


def record_of(array: xr.DataArray) -> dict[str, Any]:
    """Return what xcd recorded about an array; nothing if xcd did not make it."""
    try:
        record = json.loads(array.attrs.get(RECORD, "{}"))
    except (TypeError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def is_as_stored(array: xr.DataArray) -> bool:
    """Whether the array holds the values that were read from a file or a store, with no arithmetic since."""
    return any(key in array.encoding for key in ("dtype", "source", "rasterio_dtype"))


def was_edited(array: xr.DataArray) -> bool:
    """Whether xcd made the array and its values were computed anew since, as by arithmetic or ``where``."""
    return RECORD in array.attrs and RECORD not in array.encoding and not is_as_stored(array)


def is_outdated(array: xr.DataArray, name: str) -> bool:
    """Whether an attribute is still as xcd wrote it, for values that have been edited since.

    One that the user has set to something else is the user's own statement, and holds.
    """
    return was_edited(array) and name in array.attrs and record_of(array).get(name) == str(array.attrs[name])
