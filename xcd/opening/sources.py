"""Open whatever the user gives for a date: a product, a folder, a list, a file, a STAC item or an array."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xcd.errors import InputError, warn, without_secrets
from xcd.io.date import Date
from xcd.io.images import dates_from_file
from xcd.io.listing import Found, Listing, file_name, list_found, list_path
from xcd.io.naming import is_ancillary
from xcd.io.sources import dates_from_array, is_array
from xcd.io.stores import is_xarray_store
from xcd.opening.files import date_of_one_file, dates_of_bands
from xcd.opening.folders import dates_from_listing
from xcd.products import stac
from xcd.products.identity import identify
from xcd.products.quality import kind_of
from xcd.products.readers import describe_file

_WITH_DATE = re.compile(r"(?P<path>.+)@(?P<date>\d{4}-\d\d(-\d\d(T[\d:]+)?)?|\d{1,4})", re.ASCII)


def open_source(source: Any, role: str, wanted: Sequence[Any] | None = None) -> list[Date]:
    """Open the dates in a source, reading only headers and metadata. Most sources hold one.

    Parameters
    ----------
    source
        As for :func:`xcd.open_pair`, or a :class:`~xcd.io.listing.Found`.
    role
        What to call it in messages if it has no path.
    wanted
        The bands that will be selected, if that is known. Files that hold none of them may stay unopened.
    """
    dates = [recognised(date) for date in _open(source, role, wanted)]
    return [replace(date, label=without_secrets(date.label)) for date in dates]


def _open(source: Any, role: str, wanted: Sequence[Any] | None) -> list[Date]:
    if is_array(source):
        return dates_from_array(source, role)
    if isinstance(source, Found):
        return dates_from_listing(list_found(source), wanted)
    if stac.is_item(source):
        return _open_items([source], role, wanted)
    if isinstance(source, str | os.PathLike):
        return _open_path(_as_text(source), wanted)
    if isinstance(source, list | tuple) and source:
        if all(map(stac.is_item, source)):
            return _open_items(source, role, wanted)
        if all(isinstance(path, str | os.PathLike) for path in source):
            return _open_list([_as_text(path) for path in source], role, wanted)
    raise InputError(
        f"{role} must be a path, a list of band files, a STAC item or an xarray object, not {source!r:.60}."
    )


def _as_text(path: Any) -> str:
    text = os.fsdecode(path)
    if "\0" in text:
        raise InputError(f"No such file: {text!r}")
    return text if os.path.exists(text) else os.path.expanduser(text)


def _open_items(sources: Sequence[Any], role: str, wanted: Sequence[Any] | None) -> list[Date]:
    items = [item for source in sources for item in stac.load_items(source, role)]
    bands = [band for item in items for band in stac.describe_item(item)]
    return dates_of_bands(bands, items[0].label if len(items) == 1 else role, wanted)


def _open_list(paths: list[str], role: str, wanted: Sequence[Any] | None) -> list[Date]:
    listings = [None if is_xarray_store(path) else list_path(path) for path in paths]
    files: list[str] = []
    for path, listing in zip(paths, listings):
        files += [path] if listing is None else listing.files or listing.nested
    are_products = all(listing is not None and os.path.exists(path) for path, listing in zip(paths, listings))
    return dates_from_listing(Listing(role, files, listed=not are_products), wanted)


def _open_path(path: str, wanted: Sequence[Any] | None) -> list[Date]:
    with_date = _WITH_DATE.fullmatch(path)
    if with_date and not os.path.exists(path):
        dates = open_source(with_date["path"], path, wanted)
        return [replace(_date_at(dates, with_date["date"], with_date["path"]), label=path)]
    if is_xarray_store(path):
        return dates_from_file(path)
    listing = list_path(path)
    if listing is not None:
        return dates_from_listing(listing, wanted)
    band_files = describe_file(path)
    return [date_of_one_file(path, band_files, path)] if band_files else dates_from_file(path)


def _date_at(dates: Sequence[Date], choice: str, path: str) -> Date:
    """Pick the date that ``PATH@2024-01-15`` names, or that ``PATH@2`` counts from 1."""
    if choice.isdigit():
        matches = list(dates[int(choice) - 1 : int(choice)]) if int(choice) else []
    else:
        matches = [date for date in dates if str(date.acquired).startswith(choice)]
    if len(matches) != 1:
        raise InputError(f"{path} has {len(matches) or 'no'} dates that match @{choice}: {how_to_pick(dates, path)}.")
    return matches[0]


def how_to_pick(dates: Sequence[Date], path: str) -> str:
    """Say how one of several dates in a file or folder is chosen."""
    days = [np.datetime_as_string(date.acquired, "D") for date in dates if date.acquired is not None]
    if len(set(days)) < len(dates):
        return f"pick one by its position, from '{path}@1' to '{path}@{len(dates)}'"
    return f"pick one by its day, from '{path}@{min(days)}' to '{path}@{max(days)}'"


def recognised(date: Date) -> Date:
    """Add what the names of a date's layers and its metadata say, where no product's reader has said it."""
    if date.product is not None:
        return date
    name = f"{date.metadata.get('file', '')} {file_name(date.label)}"
    identity = identify([band.name for band in date.bands], list(date.quality), date.metadata, name)
    bands = []
    for band, common_name, calibration in zip(date.bands, identity.common_names, identity.calibrations):
        is_rescaled = calibration and calibration.doubt == "scale" and band.scale not in (0, 1)
        if calibration and is_rescaled:  # the file's own word is better than what is usual
            calibration = replace(calibration, scale=band.scale, offset=band.offset)
        bands.append(replace(band, common_name=band.common_name or common_name, calibration=calibration))
    kinds = {layer: kind_of(layer) for layer in date.quality}
    return replace(
        date,
        bands=bands,
        units=date.units or identity.units,
        product=identity.product if any(identity.calibrations) else None,
        sensor=date.sensor or identity.sensor,
        acquired=identity.acquired if date.acquired is None else date.acquired,
        quality_kinds={layer: kind for layer, kind in kinds.items() if kind},
    )


def warn_if_only_quality(date: Date) -> None:
    """Warn if the one band of a date is a quality layer, whose codes would be compared as if they were values."""
    name = date.bands[0].name or file_name(date.label)
    if len(date.bands) == 1 and kind_of(name) and is_ancillary(name):
        warn(f"{date.label} holds only a quality layer, whose codes are read as a band: download its bands too.")
