"""Decide what each file of a folder, an archive, a pattern or a list is: a band, a tile, or something else."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from xcd.errors import InputError, note
from xcd.io.date import Date
from xcd.io.listing import PICTURE_SUFFIXES, Listing, file_name, file_stem, file_suffix
from xcd.io.mosaic import SAME_GROUND, are_tiles
from xcd.io.naming import band_key, band_token, distinct_parts, is_ancillary, is_quality
from xcd.opening.files import assemble, dates_of_bands, natural_order, single_date, warn_of_several_days
from xcd.products import stac
from xcd.products.product import BandFile
from xcd.products.readers import describe_file

BANDS_OVERLAP = 0.5
"""Files of one band each, whose names say nothing, are bands if they share this much ground, and else tiles."""


class _File(NamedTuple):
    path: str
    part: str
    """What its name has that the others' have not."""
    name: str
    """That of its band, if it is one."""


def dates_from_listing(listing: Listing, wanted: Sequence[Any] | None = None) -> list[Date]:
    """Open the rasters of a listing. Only a known product may hold several dates."""
    for files in (listing.files, listing.nested):
        bands = _describe_files(files, listing.label)
        if bands:
            return _dates_of_product(bands, files, listing, wanted)
    return [_date_of_plain_files(listing.files or _nested_band_files(listing), listing)]


def _describe_files(files: Sequence[str], label: str) -> list[BandFile]:
    """Describe the band files of a product, by their own names or else by a STAC item beside them."""
    rasters = [file for file in files if file_suffix(file) not in PICTURE_SUFFIXES]
    return [band for file in rasters for band in describe_file(file)] or stac.describe_files(rasters, label)


def _nested_band_files(listing: Listing) -> Sequence[str]:
    """Accept the rasters below a folder if they lie together, or are all named as bands."""
    label = listing.label
    if not listing.nested:
        is_safe = ".safe" in label.lower() or "_MSIL" in label
        cure = "the bands of a SAFE lie in GRANULE/*/IMG_DATA, so download all of it" if is_safe else ""
        raise InputError(
            f"No raster files in {label}: {cure or 'give a file, or the folder that holds the band files'}."
        )
    candidates = [file for file in listing.nested if not is_ancillary(file_stem(file))]
    folders = list(dict.fromkeys(map(os.path.dirname, candidates)))
    if len(folders) > 1 and not all(band_token(file_stem(file)) for file in candidates):
        names = " and ".join(map(file_name, folders[:2]))
        raise InputError(f"No raster files in {label} itself, and several folders below it, such as {names}: give one.")
    return listing.nested


def _dates_of_product(
    bands: list[BandFile], files: Sequence[str], listing: Listing, wanted: Sequence[Any] | None
) -> list[Date]:
    claimed = {band.path for band in bands}
    parts = dict(zip(files, distinct_parts([file_stem(file) for file in files])))
    others = [file for file in files if file not in claimed]
    if listing.listed:  # the user chose each file, so none is dropped for being unknown
        extra = [file for file in others if not is_quality(parts[file])]
        bands = bands + [BandFile(file, band_token(parts[file]) or parts[file]) for file in extra]
        bands.sort(key=lambda band: list(files).index(band.path))
        layers = {parts[file]: file for file in others if file not in extra}
        return [assemble(bands, listing.label, layers, listed=True)]
    return dates_of_bands(bands, listing.label, wanted, {parts[file]: file for file in others})


def _date_of_plain_files(paths: Sequence[str], listing: Listing) -> Date:
    """Open files of no known product: each is a band, or a tile, by its name and its place."""
    files = _named(paths)
    is_extra = is_quality if listing.listed else is_ancillary
    candidates = [file for file in files if len(files) == 1 or not is_extra(file.part)]
    if not candidates:
        raise InputError(f"{listing.label} holds only quality layers: give the band files.")

    band_files = _as_tiles(candidates) or _as_bands(candidates, listing)
    if not listing.listed:
        band_files.sort(key=natural_order)
    taken = {band_file.path for band_file in band_files}
    layers = {file.part: file.path for file in files if file.path not in taken}
    date = assemble(band_files, listing.label, layers, listing.listed)
    if layers:
        note(f"Quality and other layers of {listing.label}, not taken as bands: {', '.join(layers)}.")
    return replace(date, metadata={**date.metadata, "file": file_name(band_files[0].path)})


def _named(paths: Sequence[str]) -> list[_File]:
    """Name each file by its band token, or else by what sets its name apart."""
    stems = [file_stem(path) for path in paths]
    parts = distinct_parts(stems) if len(paths) > 1 else stems
    names = [band_token(part) or band_token(stem) or part for part, stem in zip(parts, stems)]
    if len(paths) > 1 and len(set(map(band_key, names))) == 1 and not any(map(band_token, parts)):
        names = parts  # the token belongs to the scene's name
    return [_File(*fields) for fields in zip(paths, parts, names)]


def _as_bands(files: Sequence[_File], listing: Listing) -> list[BandFile]:
    """Take files as bands. Beside several that are named as bands, the rest of a folder are not."""
    with_token = [file for file in files if band_token(file.name)]
    if len(with_token) > 1 and not listing.listed:
        files = with_token
    if len({band_key(file.name) for file in files}) == len(files):
        warn_of_several_days([file.path for file in files], f"The band files of {listing.label}")
    return [BandFile(file.path, file.name, copy_rank=_metres(file.path)) for file in files]


def _metres(path: str) -> int:
    """Read the resolution at the end of a name, by which the finest copy of a band is chosen."""
    match = re.search(r"[_-](\d{1,4})m$", file_stem(path))
    return int(match[1]) if match else 0


def _as_tiles(files: Sequence[_File]) -> list[BandFile] | None:
    """Take files as tiles if their names do not make them bands, and they lie side by side."""
    names_differ = len({band_key(file.name) for file in files}) == len(files)
    if len(files) < 2 or not names_differ or all(band_token(file.name) for file in files):
        return None
    try:
        bands = {file: single_date(file.path).bands for file in files}
    except InputError:  # it is said again if that file is a band
        return None

    def tile_one_image(group: Sequence[_File]) -> bool:
        same_ground = SAME_GROUND if len(bands[group[0]]) > 1 else BANDS_OVERLAP
        return are_tiles([bands[file][0].grid for file in group], same_ground)

    if tile_one_image(files):
        tokens = {band_token(file_stem(file.path)) for file in files}
        name = tokens.pop() if len(tokens) == 1 else None
        return [BandFile(file.path, name) for file in files]

    by_layer = defaultdict(list)  # as ndvi_1, ndvi_2, evi_1, evi_2
    for file in files:
        by_layer[re.sub(r"[_\W]*\d+", "", file.name) or file.name].append(file)
    if len(by_layer) > 1 and all(map(tile_one_image, by_layer.values())):
        return [BandFile(file.path, name) for name, group in by_layer.items() for file in group]
    return None
