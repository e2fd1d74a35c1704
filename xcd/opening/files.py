"""Assemble dates from many files: a product's, or any folder's."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from xcd.errors import InputError, note, warn
from xcd.io.date import Band, Date
from xcd.io.images import dates_from_file
from xcd.io.listing import PICTURE_SUFFIXES, Listing, file_name, file_stem, file_suffix
from xcd.io.mosaic import are_tiles, mosaic_band
from xcd.io.naming import band_key, band_token, date_in_name, distinct_parts, is_ancillary, natural_key
from xcd.products import stac
from xcd.products.bands import STAND_INS, common_name_of
from xcd.products.calibration import DARK_BANDS
from xcd.products.product import BandFile
from xcd.products.readers import describe_file
from xcd.raster.cube import FILL_CHECKED
from xcd.raster.decoding import QUALITY_LAYER
from xcd.raster.grid import check_size

ONE_PASS = np.timedelta64(3, "h")
"""Scenes taken closer together than this are tiles of one date."""

BANDS_OVERLAP = 0.5
"""Files of one band each, whose names say nothing, are bands if they share this much ground, and else tiles."""


def dates_from_listing(listing: Listing, wanted: Sequence[Any] | None = None) -> list[Date]:
    """Open the rasters of a folder, an archive, a pattern or a list. Only a known product may hold several dates."""
    for files in (listing.files, listing.nested):
        bands = _describe_files(files, listing.label)
        if bands:
            return _dates_of_product(bands, files, listing, wanted)
    files = listing.files or _nested_band_files(listing)
    return [_date_of_plain_files(files, listing)]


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
        extra = [file for file in others if not QUALITY_LAYER.search(parts[file])]
        bands = bands + [BandFile(file, band_token(parts[file]) or parts[file]) for file in extra]
        bands.sort(key=lambda band: list(files).index(band.path))
        layers = {parts[file]: file for file in others if file not in extra}
        return [assemble(bands, listing.label, layers, listed=True)]
    return dates_of_bands(bands, listing.label, wanted, {parts[file]: file for file in others})


def dates_of_bands(
    bands: Sequence[BandFile], label: str, wanted: Sequence[Any] | None, layers: dict[str, str] | None = None
) -> list[Date]:
    """Open a product's bands as one date for each pass of the satellite, the earliest first."""
    passes = _by_pass(bands)
    dates = []
    for of_pass in passes:
        best_level = min(band.level_rank for band in of_pass)
        at_level = [band for band in of_pass if band.level_rank == best_level]
        needed = sorted(_needed(at_level, wanted), key=_natural_order)
        if len(passes) == 1:
            dates.append(assemble(needed, label, layers or {}))
        else:
            dates.append(assemble(needed, f"{label}@{np.datetime_as_string(of_pass[0].acquired, 'D')}", {}))  # type: ignore[arg-type]
    if len(passes) == 1 and layers and not any(band.untouched for band in bands):
        note(f"Not taken as bands: {', '.join(layers)}.")
    return dates


def _natural_order(band: BandFile) -> tuple:
    return (1, band.index) if band.index is not None else (0, natural_key(band_key(band.name)))


def _by_pass(bands: Sequence[BandFile]) -> list[list[BandFile]]:
    if any(band.acquired is None for band in bands):
        return [list(bands)]
    passes: list[list[BandFile]] = []
    for band in sorted(bands, key=lambda band: band.acquired):  # type: ignore[arg-type, return-value]
        if not passes or band.acquired - passes[-1][-1].acquired > ONE_PASS:  # type: ignore[operator]
            passes.append([])
        passes[-1].append(band)
    return passes


def _needed(bands: list[BandFile], wanted: Sequence[Any] | None) -> list[BandFile]:
    """Leave unopened the files that a choice by common names does not need. Each may be a request to a server."""
    names = [common_name_of(name) for name in wanted or ()]
    present = {band.common_name for band in bands}
    if not names or not all(name and present & {name, STAND_INS.get(name, name)} for name in names):
        return bands
    names += [STAND_INS.get(name or "") for name in names]
    if any(band.calibration and band.calibration.doubt == "offset" for band in bands):
        names += [name for name in DARK_BANDS if name in present][:2]
    return [band for band in bands if band.index is not None or (band.common_name and band.common_name in names)]


def assemble(band_files: Sequence[BandFile], label: str, layers: dict[str, Any], listed: bool = False) -> Date:
    """Open band files as one date, in their order. Several files of one band are its copies, or its tiles."""
    open_file = cache(_single_date)
    copies_by_band = defaultdict(list)
    for band_file in band_files:
        copies_by_band[band_key(band_file.name) if band_file.name else band_file.index].append(band_file)

    bands = []
    taken = []
    for copies in copies_by_band.values():
        best_rank = min(copy.copy_rank for copy in copies)
        tiles = [copy for copy in copies if copy.copy_rank == best_rank]
        is_alone = len(copies_by_band) == 1
        bands_by_tile = [_bands_in(tile, open_file(tile.path), is_alone) for tile in tiles]
        _check_tiles(tiles, bands_by_tile)
        bands += [mosaic_band(of_band) for of_band in zip(*bands_by_tile)]
        taken += tiles
    check_size(label, bands[0].grid.shape, len(bands))
    _report_tiles([tile.path for tile in copies_by_band[next(iter(copies_by_band))] if tile in taken], label)

    first = next((band_file for band_file in taken if band_file.product), taken[0])
    first_file = open_file(first.path)
    quality, kinds = _quality_layers(taken)
    if len(copies_by_band) == 1:  # one file, or its tiles, may hold quality layers among its bands
        inner = [open_file(tile.path).quality for tile in taken]
        layers = {**layers, **{name: [of[name] for of in inner if name in of] for name in first_file.quality}}
    metadata = {**first_file.metadata, FILL_CHECKED: all(band_file.untouched for band_file in taken)}
    return Date(
        label,
        bands,
        units=first_file.units or first.units,
        quality={**{name: layer for name, layer in layers.items() if layer not in _paths(quality)}, **quality},
        metadata=metadata,
        product=first.product,
        sensor=first.sensor,
        acquired=first.acquired,
        quality_kinds=kinds,
        listed=listed,
    )


def _paths(quality: dict[str, list[str]]) -> list[str]:
    return [path for paths in quality.values() for path in paths]


def _single_date(path: str) -> Date:
    if path.startswith("/vsi") and file_suffix(path) == ".nc":
        raise InputError(f"{file_name(path)} is NetCDF, which cannot be read inside an archive: unpack it first.")
    dates = dates_from_file(path)
    if len(dates) > 1:
        raise InputError(f"{path} holds {len(dates)} dates, so it is not one band of one date: give it by itself.")
    return dates[0]


def _bands_in(band_file: BandFile, file: Date, is_alone: bool) -> list[Band]:
    """Take a band file's bands, with their names and with what the product says of them."""
    if band_file.index is None and len(file.bands) > 1:  # a stack, whatever its name
        if is_alone:
            return file.bands
        return [replace(band, name=f"{band_file.name}.{number}") for number, band in enumerate(file.bands, 1)]
    if (band_file.index or 0) >= len(file.bands):
        raise InputError(f"{band_file.path} has {len(file.bands)} bands, fewer than its metadata lists: give the file.")
    band = file.bands[band_file.index or 0]
    described = replace(
        band,
        name=band_file.name or band.name,
        common_name=band_file.common_name,
        calibration=band_file.calibration,
        fill=band_file.fill,
    )
    return [described]


def _check_tiles(tiles: Sequence[BandFile], bands_by_tile: Sequence[Sequence[Band]]) -> None:
    if len(tiles) == 1:
        return
    names = [file_name(tile.path) for tile in tiles]
    if names[0] == names[1]:
        names = [tile.path for tile in tiles]
    if not are_tiles([bands[0].grid for bands in bands_by_tile]):
        band = f"band {band_key(tiles[0].name).upper()}" if tiles[0].name else "the same bands"
        raise InputError(
            f"{names[0]} and {names[1]} are both {band} of the same ground, so these files hold more than one date "
            "or version: pick one with a pattern, such as 'folder/*20240115*.tif'."
        )
    if len({len(bands) for bands in bands_by_tile}) > 1:
        raise InputError(
            f"The tiles {names[0]}, {names[1]}, ... differ in their number of bands: give tiles of one image."
        )


def _report_tiles(paths: Sequence[str], label: str) -> None:
    if len(paths) > 1:
        note(f"{label} holds {len(paths)} tiles, which are read as one mosaic.")
        _warn_of_several_days(paths, f"The tiles of {label}")


def _warn_of_several_days(paths: Sequence[str], subject: str) -> None:
    times = [date_in_name(file_name(path)) for path in paths]
    known = sorted(time for time in times if time is not None)
    if known and known[-1] - known[0] > ONE_PASS:
        warn(
            f"{subject} are named for several days, from {known[0].astype('M8[D]')} to {known[-1].astype('M8[D]')}, "
            "and are taken as one date. If they are not, pick one with a pattern, such as 'folder/*20240115*.tif'."
        )


def _quality_layers(band_files: Sequence[BandFile]) -> tuple[dict[str, list[str]], dict[str, str]]:
    """Gather the files of each quality layer, one for each tile, and the kinds of those that are known."""
    paths: dict[str, list[str]] = defaultdict(list)
    kinds = {}
    for layer in dict.fromkeys(layer for band_file in band_files for layer in band_file.quality):
        paths[layer.name].append(layer.path)
        if layer.kind:
            kinds[layer.name] = layer.kind
    return dict(paths), kinds


def date_of_one_file(path: str, band_files: Sequence[BandFile], label: str) -> Date:
    """Open a product's file that was given by itself. Its bands keep the names that the file gives them."""
    return assemble([replace(band_file, name=None) for band_file in band_files], label, {})


def _date_of_plain_files(files: Sequence[str], listing: Listing) -> Date:
    """Open files of no known product: each is a band, or a tile, by its name and its place."""
    stems = [file_stem(file) for file in files]
    parts = distinct_parts(stems) if len(files) > 1 else stems
    is_extra = QUALITY_LAYER.search if listing.listed else is_ancillary
    candidates = [number for number, part in enumerate(parts) if len(files) == 1 or not is_extra(part)]
    if not candidates:
        raise InputError(f"{listing.label} holds only quality layers: give the band files.")

    names = [band_token(part) or band_token(stem) or part for part, stem in zip(parts, stems)]
    if len(files) > 1 and len(set(map(band_key, names))) == 1 and not any(map(band_token, parts)):
        names = parts  # the token belongs to the scene's name
    with_token = [number for number in candidates if band_token(names[number])]
    chosen = with_token if len(with_token) > 1 and not listing.listed else candidates

    tile_names = _names_as_tiles([files[number] for number in chosen], [names[number] for number in chosen])
    if tile_names is not None and len(set(tile_names)) == 1:  # a tile may be named B2 too
        chosen = candidates if _names_as_tiles([files[n] for n in candidates], [""] * len(candidates)) else chosen
        tile_names = [_shared_token([stems[number] for number in chosen])] * len(chosen)
    elif tile_names is None and len({band_key(names[number]) for number in chosen}) == len(chosen):
        _warn_of_several_days([files[number] for number in chosen], f"The band files of {listing.label}")

    band_files = [
        BandFile(files[number], name, copy_rank=_metres(stems[number]))
        for number, name in zip(chosen, tile_names or [names[number] for number in chosen])
    ]
    if not listing.listed:
        band_files.sort(key=_natural_order)
    layers = {parts[number]: files[number] for number in range(len(files)) if number not in chosen}
    date = assemble(band_files, listing.label, layers, listing.listed)
    if layers:
        note(f"Not taken as bands: {', '.join(layers)}.")
    return replace(date, metadata={**date.metadata, "file": file_name(files[chosen[0]])})


def _metres(stem: str) -> int:
    """Read the resolution at the end of a name, by which the finest copy of a band is chosen."""
    match = re.search(r"[_-](\d{1,4})m$", stem)
    return int(match[1]) if match else 0


def _shared_token(stems: Sequence[str]) -> str | None:
    tokens = {band_token(stem) for stem in stems}
    return tokens.pop() if len(tokens) == 1 else None


def _names_as_tiles(files: Sequence[str], names: Sequence[str]) -> list[Any] | None:
    """If files with distinct names are tiles and not bands, name the band that each is a tile of."""
    if len(files) < 2 or (any(names) and len(set(map(band_key, names))) < len(names)):
        return None
    first_two = [_single_date(file) for file in files[:2]]
    if all(map(band_token, names)) and not are_tiles([date.bands[0].grid for date in first_two], BANDS_OVERLAP):
        return None
    dates = first_two + [_single_date(file) for file in files[2:]]

    def tile_one_image(numbers: Sequence[int]) -> bool:
        grids = [dates[number].bands[0].grid for number in numbers]
        return are_tiles(grids) if len(dates[numbers[0]].bands) > 1 else are_tiles(grids, BANDS_OVERLAP)

    is_spectral = all(common_name_of(name) or re.fullmatch(r"band.*|b0\d", name, re.IGNORECASE) for name in names)
    if not is_spectral and tile_one_image(range(len(files))):
        return [None] * len(files)
    without_numbers = [re.sub(r"[_\W]*\d+", "", name) or name for name in names]
    groups = defaultdict(list)
    for number, name in enumerate(without_numbers):
        groups[name].append(number)
    return without_numbers if len(groups) > 1 and all(map(tile_one_image, groups.values())) else None
