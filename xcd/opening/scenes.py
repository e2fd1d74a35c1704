"""Sort what the user gives as a series into scenes, each opened and dated.

A scene is what one pass of a satellite left: a product, a STAC item, one step of a cube, or the files of one day.
"""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xcd.errors import InputError, note, warn
from xcd.io.calendar import (
    GIVE_DATES,
    AmbiguousDate,
    NamedDate,
    date_by_format,
    date_of_name,
    day_comes_first,
    may_hold_a_date,
)
from xcd.io.date import Date
from xcd.io.listing import (
    DEEPEST_FOLDER,
    MOST_ENTRIES,
    PICTURE_SUFFIXES,
    Found,
    file_name,
    file_stem,
    file_suffix,
    is_archive,
    is_raster,
    matching_paths,
)
from xcd.io.naming import band_token, is_ancillary, is_zarr, natural_key
from xcd.io.raster import is_remote
from xcd.opening.days import as_datetime, as_datetimes
from xcd.opening.sources import open_source
from xcd.products import stac
from xcd.products.bands import common_name_of
from xcd.products.readers import describe_file

ONE_PASS = np.timedelta64(20, "m")
"""Files of one day that are further apart than this are from different passes."""

NAMING_FOLDERS = 3
"""How many of the folders above a file may hold its date, as in 2024/01/31/B04.tif."""

_INDEX = re.compile(r"(?<![a-z])(ndvi|nbr2?|m?ndwi|ndmi|ndsi|evi2?|savi)(?![a-z])", re.IGNORECASE)


@dataclass
class _Entry:
    """One file, product or object of the series."""

    source: Any
    role: str
    was_named: bool = False
    """Whether the user named it, so that it may not be left out."""
    given_time: np.datetime64 | None = None
    named_date: NamedDate | None = None
    dated_folder: str = ""
    """Its folder, if that is what holds the date."""
    problem: InputError | None = None
    """Why its name gives no date."""

    @property
    def time(self) -> np.datetime64 | None:
        if self.given_time is not None:
            return self.given_time
        return None if self.named_date is None else self.named_date.time

    @property
    def is_path(self) -> bool:
        return isinstance(self.source, str)

    @property
    def is_band_file(self) -> bool:
        """Whether it may be one of several files that make a scene together."""
        if not self.is_path or os.path.isdir(self.source) or is_archive(self.source):
            return False
        return not stac.is_item(self.source) and "@" not in file_suffix(self.source)


def open_scenes(source: Any, dates: Any, wanted: Sequence[Any] | None) -> list[Date]:
    """Open each scene of a series, with its time as ``acquired``.

    Those of a list keep its order. Those of a folder or a pattern are in order of time.
    """
    items = _items(source)
    entries_by_item = [
        _entries(item, f"item {number}" if len(items) > 1 else "the series") for number, item in enumerate(items, 1)
    ]
    entries = [entry for of_item in entries_by_item for entry in of_item]
    is_list = dates is not None and not isinstance(dates, str | Mapping)
    if is_list and len(entries) == 1:
        return _with_times(open_source(entries[0].source, entries[0].role, wanted), _as_times(dates))

    if is_list:
        _assign_listed_dates(entries_by_item, _as_times(dates))
    elif isinstance(dates, Mapping):
        _assign_dates_by_name(entries, dates)
    _read_names([entry for entry in entries if entry.is_path and entry.given_time is None], dates)

    scenes = []
    undated = []
    for group in _groups(entries):
        opened = _open_group(group, wanted)
        scenes += opened
        undated += [] if opened else group
    if not scenes:
        raise undated[0].problem or InputError(f"The series has no dates: {GIVE_DATES}.")
    if undated:
        names = [file_name(entry.source) for entry in undated]
        report = note if all(is_ancillary(name) for name in names) else warn
        report(f"Left out of the series, having no date: {', '.join(names[:5])}{', ...' if names[5:] else ''}.")
    return sorted(scenes, key=lambda scene: scene.acquired) if len(items) == 1 and len(entries) > 1 else scenes  # type: ignore[arg-type, return-value]


def files_by_day(path: str) -> dict[np.datetime64, str]:
    """Index the files of a folder or a pattern, such as cloud masks, by the day in their names."""
    entries = _entries(path, path, keep_ancillary=True)
    _read_names(entries, None)
    return {entry.time.astype("M8[D]"): entry.source for entry in entries if entry.time is not None}


# Finding the entries.


def _items(source: Any) -> list[Any]:
    is_one = isinstance(source, str | bytes | os.PathLike | xr.Dataset | xr.DataArray) or stac.is_item(source)
    if is_one:
        return [source]
    if isinstance(source, np.ndarray) and source.dtype.kind not in "OUS":
        raise InputError("An array has no dates: give an xarray object with a time coordinate.")
    items = list(source) if isinstance(source, Iterable) else []
    if not items:
        raise InputError(
            "A series is a folder, a pattern, a list of files, products or STAC items, or an xarray object "
            f"with time, not {source!r:.60}."
        )
    return items


def _entries(item: Any, role: str, keep_ancillary: bool = False) -> list[_Entry]:
    if not isinstance(item, str | bytes | os.PathLike):
        if isinstance(item, list | tuple) and item and isinstance(item[0], str | os.PathLike):
            return [replace(entry, dated_folder=role) for path in item for entry in _entries(path, role)]
        return [_Entry(item, role, was_named=True)]
    path = os.fsdecode(item)
    if "\0" in path:
        raise InputError(f"No such file: {path!r}")
    path = path if os.path.exists(path) else os.path.expanduser(path)
    if os.path.isdir(path) and not _is_one_product(path):
        files = _files_below(_children(path), keep_ancillary)
    elif not os.path.exists(path) and not is_remote(path) and glob.has_magic(path):
        files = _files_below(matching_paths(path), keep_ancillary)
    elif not os.path.exists(path) and not is_remote(path) and "@" not in path:
        raise InputError(f"No such file: {path}")
    else:
        return [_Entry(path, path, was_named=True)]
    if not files:
        raise InputError(f"No rasters, products or STAC items in {path}: give the folder that holds the series.")
    return [_Entry(file, file) for file in files]


def _is_one_product(folder: str) -> bool:
    return is_zarr(folder) or os.path.isdir(os.path.join(folder, "GRANULE")) or folder.rstrip("/").endswith(".SAFE")


def _children(folder: str) -> list[str]:
    try:
        names = os.listdir(folder)
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}.") from None
    return [os.path.join(folder, name) for name in names if not name.startswith((".", "__MACOSX"))]


def _files_below(paths: Sequence[str], keep_ancillary: bool) -> list[str]:
    """List the rasters and products among and below some paths; failing those, the pictures or the STAC items."""
    files = []
    pending = [(path, 0) for path in paths]
    while pending:
        path, depth = pending.pop()
        name = file_name(path)
        if not os.path.isdir(path) or _is_one_product(path):
            files.append(path)
        elif is_ancillary(name) and not may_hold_a_date(name) and not keep_ancillary:
            note(f"The folder {path} is not taken for images. If it holds their masks, give it as mask= (--mask).")
        elif depth < DEEPEST_FOLDER:
            pending += [(child, depth + 1) for child in _children(path)]
        if len(files) + len(pending) > MOST_ENTRIES:
            raise InputError(f"There are over {MOST_ENTRIES:,} files below {paths[0]}: choose some with a pattern.")

    images = [file for file in files if is_raster(file) or is_archive(file) or os.path.isdir(file)]
    not_pictures = [file for file in images if file_suffix(file) not in PICTURE_SUFFIXES]
    items = [file for file in files if stac.is_item(file) and file_stem(file) not in ("catalog", "collection")]
    return sorted(not_pictures or images or items, key=natural_key)


# Dating them.


def _as_times(dates: Any) -> list[np.datetime64]:
    values = np.ravel(dates.values if isinstance(dates, xr.DataArray) else np.array(dates, object))
    return [as_datetime("Each of dates (--dates)", value).to_datetime64() for value in values]


def _with_times(scenes: list[Date], times: list[np.datetime64]) -> list[Date]:
    if len(scenes) != len(times):
        raise InputError(f"dates (--dates) has {len(times)} dates, and {scenes[0].label} holds {len(scenes)}.")
    return [replace(scene, acquired=time) for scene, time in zip(scenes, times)]


def _assign_listed_dates(entries_by_item: list[list[_Entry]], times: list[np.datetime64]) -> None:
    """Give a date to each item of a list, or else to each file, or to each folder, in natural order."""
    entries = [entry for of_item in entries_by_item for entry in of_item]
    by_folder = defaultdict(list)
    for entry in entries:
        by_folder[os.path.dirname(entry.source) if entry.is_path else entry.role].append(entry)
    for groups in (entries_by_item, [[entry] for entry in entries], list(by_folder.values())):
        if len(groups) == len(times):
            for group, time in zip(groups, times):
                for entry in group:
                    entry.given_time = time
            return
    raise InputError(
        f"dates (--dates) has {len(times)} dates, and the series {len(entries)} files or products: give one for "
        "each, in the order of their names, or the format in which the names hold them, such as '%d-%m-%Y'."
    )


def _assign_dates_by_name(entries: list[_Entry], dates: Mapping[Any, Any]) -> None:
    for key, value in dates.items():
        name = os.path.normpath(key) if isinstance(key, str | os.PathLike) else None
        matches = [entry for entry in entries if entry.is_path and name in _names_of(entry.source)]
        if not matches:
            raise InputError(f"dates names {key!r}, which is not a file or folder of the series.")
        for entry in matches:
            entry.given_time = as_datetime(f"The date of {key}", value).to_datetime64()


def _names_of(path: str) -> set[str]:
    folder = os.path.dirname(path)
    return {os.path.normpath(path), file_name(path), file_stem(path), os.path.normpath(folder), file_name(folder)}


def _texts_of(path: str) -> list[str]:
    """List where a file's date may be written: in its name, or in that of the folders above it."""
    parts = os.path.abspath(path).replace(os.sep, "/").split("/") if not is_remote(path) else path.split("/")
    folders = parts[-1 - NAMING_FOLDERS : -1]
    return [file_name(path), *("/".join(folders[-count:]) for count in range(1, len(folders) + 1))]


def _read_names(entries: list[_Entry], dates: Any) -> None:
    """Date each entry by its name, or by the folders above it that are not those of all entries."""
    texts = [_texts_of(entry.source) for entry in entries]
    shared_folders = set.intersection(*(set(of_entry[1:]) for of_entry in texts)) if texts else set()
    day_first = day_comes_first([text for of_entry in texts for text in of_entry[:2]])
    has_format = isinstance(dates, str)
    read = partial(date_by_format, date_format=dates) if has_format else partial(date_of_name, day_first=day_first)
    for entry, (name, *folders) in zip(entries, texts):
        _read_name(entry, [name, *(text for text in folders if text not in shared_folders)], read)
        if has_format:  # the user's word, which overrules the metadata
            entry.given_time = entry.time
    _settle_names(entries)


def _read_name(entry: _Entry, texts: list[str], read: Callable[[str], NamedDate]) -> None:
    """Take the first text that gives a day; or else a month or a year, unless a day was there and was ambiguous."""
    is_ambiguous = False
    for position, text in enumerate(texts):
        try:
            named = read(text)
        except InputError as error:
            if entry.problem is None or (isinstance(error, AmbiguousDate) and not is_ambiguous):
                entry.problem = error
            is_ambiguous |= isinstance(error, AmbiguousDate)
            continue
        is_day = named.precision == "day"
        is_finer = entry.named_date is None or (named.precision, entry.named_date.precision) == ("month", "year")
        if is_day or (is_finer and not is_ambiguous):
            entry.named_date = named
            if position and not entry.dated_folder:
                entry.dated_folder = os.path.dirname(entry.source)
        if is_day:
            return


def _settle_names(entries: list[_Entry]) -> None:
    """Check the names' dates against each other, and say what was assumed."""
    dated = [(entry, entry.named_date) for entry in entries if entry.named_date is not None]
    precisions = {named.precision for _, named in dated}
    finest = next((precision for precision in ("day", "month", "year") if precision in precisions), "day")
    if finest != "day":
        note(f"The names give only a {finest}, and are dated to its first day.")
    for entry, named in dated:
        if named.precision != finest:
            entry.named_date = None
            entry.problem = InputError(
                f"The name of {entry.source} gives only a {named.precision}, and the others a {finest}: {GIVE_DATES}."
            )

    with_two = [(entry, named) for entry, named in dated if named.others and not describe_file(entry.source)]
    if not with_two:
        return
    example = file_name(with_two[0][0].source)
    first_days = {named.time.astype("M8[D]") for _, named in with_two}
    if len(first_days) == 1 < len({named.others for _, named in with_two}):
        raise InputError(
            f"Names such as {example} are ambiguous: their first dates are all the same. Please {GIVE_DATES}."
        )
    note(f"Names such as {example} hold several dates, and the first is taken; if that is wrong, {GIVE_DATES}.")


# Opening them.


def _groups(entries: list[_Entry]) -> list[list[_Entry]]:
    """Gather the files of each scene: those of one day and pass, from one sensor, and not in folders of their own."""
    groups: dict[Any, list[_Entry]] = defaultdict(list)
    passes: dict[Any, list[np.datetime64]] = defaultdict(list)
    for number, entry in enumerate(entries):
        time = entry.time
        if not entry.is_band_file:
            groups[number].append(entry)
        elif time is None:
            groups[entry.dated_folder or _without_band(entry.source)].append(entry)
        else:
            starts = passes[time.astype("M8[D]")]
            start = next((start for start in starts if abs(time - start) <= ONE_PASS), time)
            starts.append(start)
            groups[start, entry.dated_folder].append(entry)
    return [of_sensor for group in groups.values() for of_sensor in _by_sensor(group)]


def _without_band(path: str) -> str:
    """Strip the band from the path of a file that only its metadata can date."""
    folder, name = os.path.split(path)
    return os.path.join(folder, name.replace(band_token(file_stem(path)) or "\0", ""))


def _by_sensor(group: list[_Entry]) -> list[list[_Entry]]:
    """Part the products of different sensors that passed on one day. Their quality layers are found beside them."""
    if len(group) == 1:
        return [group]
    by_sensor = defaultdict(list)
    for entry in group:
        described = describe_file(entry.source)
        if described:
            by_sensor[described[0].sensor, described[0].product].append(entry)
    return list(by_sensor.values()) if len(by_sensor) > 1 else [group]


def _open_group(group: list[_Entry], wanted: Sequence[Any] | None) -> list[Date]:
    """Open and date a scene. Returns nothing for a stray file of a folder, which has no date."""
    first = group[0]
    is_stray = first.time is None and not first.was_named and not may_hold_a_date(file_name(first.source))
    if is_stray and is_ancillary(file_stem(first.source)):
        return []
    if len(group) == 1:
        scenes = _open_alone(first, wanted)
    else:
        apart = [] if first.time is None else _as_separate_images(group)
        if apart:
            return [
                replace(scene, acquired=_time_of(scene, entry, is_alone=True)) for scene, entry in zip(apart, group)
            ]
        scenes = _open_files([entry.source for entry in group], first.time, wanted)

    dated = []
    for scene in scenes:
        time = _time_of(scene, first, is_alone=len(scenes) == 1)
        if time is None and is_stray:
            return []
        if time is None and first.problem is not None and len(scenes) == 1:
            raise first.problem
        if time is None:
            raise InputError(f"{scene.label} has no dates along its time: give them with dates= (--dates).")
        dated.append(replace(scene, acquired=time, metadata={**_stac_properties(first), **scene.metadata}))
    return dated


def _open_alone(entry: _Entry, wanted: Sequence[Any] | None) -> list[Date]:
    return [_with_band_from_name(scene, entry) for scene in open_source(entry.source, entry.role, wanted)]


def _as_separate_images(group: list[_Entry]) -> list[Date]:
    """Open the files of a day one by one if each has the same bands, as from two sensors; else return nothing."""
    stems = [file_stem(entry.source) for entry in group]
    names = {_band_in_name(stem) for stem in stems}
    is_plain = not any(map(is_ancillary, stems)) and not describe_file(group[0].source)
    if len(names) > 1 or not is_plain or len(set(stems)) < len(stems):
        return []
    scenes = [scene for entry in group for scene in _open_alone(entry, None)]
    are_alike = len(scenes) == len(group) and all(scene.names == scenes[0].names for scene in scenes)
    is_whole_image = len(scenes[0].bands) > 1 or _INDEX.fullmatch(scenes[0].names[0])
    return scenes if are_alike and is_whole_image else []


def _band_in_name(stem: str) -> str | None:
    """Find the band or the index that a file is named for. A band wins, as in ndvi_project_B04."""
    index = _INDEX.search(stem)
    return band_token(stem) or (index[0].lower() if index else None)


def _open_files(files: list[str], time: np.datetime64 | None, wanted: Sequence[Any] | None) -> list[Date]:
    """Open the files of one scene. They may have one name, in a folder for each band."""
    folders = [file_name(os.path.dirname(file)) for file in files]
    label = os.path.commonpath([os.path.dirname(file) for file in files]) if not any(map(is_remote, files)) else ""
    label = f"{label}@{time.astype('M8[D]')}" if time is not None else files[0]
    is_one_name = len(set(map(file_name, files))) == 1 and len(set(folders)) == len(files)
    if not is_one_name or not all(band_token(folder) or _INDEX.fullmatch(folder) for folder in folders):
        return open_source(Found(files, label), label, wanted)
    scenes = [open_source(file, file)[0] for file in files]
    bands = [
        replace(scene.bands[0], name=folder, common_name=common_name_of(folder))
        for scene, folder in zip(scenes, folders)
    ]
    return [replace(scenes[0], label=label, bands=bands)]


def _with_band_from_name(scene: Date, entry: _Entry) -> Date:
    """Name a file's only band by the band or the index in the file's name."""
    if not entry.is_band_file or len(scene.bands) > 1 or scene.bands[0].name:
        return scene
    name = _band_in_name(file_stem(entry.source))
    if name is None:
        return scene
    band = scene.bands[0]
    return replace(scene, bands=[replace(band, name=name, common_name=band.common_name or common_name_of(name))])


def _time_of(scene: Date, entry: _Entry, is_alone: bool) -> np.datetime64 | None:
    """Take the user's word, or else the metadata's, or else the name's."""
    if entry.given_time is not None and is_alone:
        return entry.given_time
    labelled = as_datetimes([scene.time])
    if labelled is not None:
        return labelled[0]
    if scene.acquired is not None and (is_alone or not entry.is_path or entry.time != scene.acquired):
        return scene.acquired
    return entry.time if is_alone else None


def _stac_properties(entry: _Entry) -> dict[str, Any]:
    """Return the properties of an item that is at hand, which may tell a radar's orbit."""
    if not stac.is_item(entry.source) or (entry.is_path and is_remote(entry.source)):
        return {}
    items = stac.load_items(entry.source, entry.role)
    properties = items[0].content.get("properties")
    return dict(properties) if len(items) == 1 and isinstance(properties, Mapping) else {}
