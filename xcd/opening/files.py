"""Assemble dates from band files: one for each pass, with each band at its best and its tiles joined."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from xcd.errors import InputError, note, warn
from xcd.io.date import Band, Date
from xcd.io.images import dates_from_file
from xcd.io.listing import file_name, file_suffix
from xcd.io.mosaic import are_tiles, mosaic_band
from xcd.io.naming import band_key, date_in_name, natural_key
from xcd.products.bands import STAND_INS, common_name_of
from xcd.products.calibration import DARK_BANDS
from xcd.products.product import BandFile
from xcd.raster.cube import FILL_CHECKED
from xcd.raster.grid import check_size

ONE_PASS = np.timedelta64(3, "h")
"""Scenes taken closer together than this are tiles of one date."""


def dates_of_bands(
    bands: Sequence[BandFile], label: str, wanted: Sequence[Any] | None, layers: dict[str, str] | None = None
) -> list[Date]:
    """Open a product's bands as one date for each pass of the satellite, the earliest first."""
    passes = _by_pass(bands)
    dates = []
    for of_pass in passes:
        best_level = min(band.level_rank for band in of_pass)
        at_level = [band for band in of_pass if band.level_rank == best_level]
        needed = sorted(_needed(at_level, wanted), key=natural_order)
        if len(passes) == 1:
            dates.append(assemble(needed, label, layers or {}))
        else:
            dates.append(assemble(needed, f"{label}@{_day(of_pass[0].acquired)}", {}))
    if len(passes) == 1 and layers and not any(band.untouched for band in bands):
        note(f"Quality and other layers of {label}, not taken as bands: {', '.join(layers)}.")
    return dates


def _day(time: np.datetime64 | None) -> str:
    return str(time)[:10]


def natural_order(band: BandFile) -> tuple:
    """Make a sort key that orders band files by their numbers, and the bands of one file as they lie in it."""
    return (1, band.index) if band.index is not None else (0, natural_key(band_key(band.name)))


def _by_pass(bands: Sequence[BandFile]) -> list[list[BandFile]]:
    times = np.array([band.acquired for band in bands], "datetime64[ns]")
    if np.isnat(times).any():
        return [list(bands)]
    order = np.argsort(times, kind="stable")
    starts = np.flatnonzero(np.diff(times[order]) > ONE_PASS) + 1
    return [[bands[index] for index in of_pass] for of_pass in np.split(order, starts)]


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


def assemble(band_files: Sequence[BandFile], label: str, layers: dict[str, str], listed: bool = False) -> Date:
    """Open band files as one date, in their order. Several files of one band are its copies, or its tiles."""
    open_file = cache(single_date)
    tiles_by_band = _best_copies(band_files)
    is_one_image = len(tiles_by_band) == 1
    bands = []
    for tiles in tiles_by_band:
        bands_by_tile = [_bands_in(tile, open_file(tile.path), is_one_image) for tile in tiles]
        _check_tiles(tiles, bands_by_tile)
        bands += [mosaic_band(of_band) for of_band in zip(*bands_by_tile)]
    check_size(label, bands[0].grid.shape, len(bands))
    _report_tiles([tile.path for tile in tiles_by_band[0]], label)

    taken = [tile for tiles in tiles_by_band for tile in tiles]
    quality, kinds = _quality_layers(taken)
    known_paths = [path for paths in quality.values() for path in paths]
    quality.update({name: [path] for name, path in layers.items() if path not in known_paths and name not in quality})
    if is_one_image:  # a stack may hold quality layers among its bands
        for tile in taken:
            for name, layer in open_file(tile.path).quality.items():
                quality.setdefault(name, []).append(layer)

    first = next((band_file for band_file in taken if band_file.product), taken[0])
    first_file = open_file(first.path)
    return Date(
        label,
        bands,
        units=first_file.units or first.units,
        quality=quality,
        metadata={**first_file.metadata, FILL_CHECKED: all(band_file.untouched for band_file in taken)},
        product=first.product,
        sensor=first.sensor,
        acquired=first.acquired,
        quality_kinds=kinds,
        listed=listed,
    )


def _best_copies(band_files: Sequence[BandFile]) -> list[list[BandFile]]:
    """Group the files by band, and keep each band's best copy. If that is still several files, they are tiles."""
    copies_by_band = defaultdict(list)
    for band_file in band_files:
        copies_by_band[band_key(band_file.name) if band_file.name else band_file.index].append(band_file)
    best = []
    for copies in copies_by_band.values():
        best_rank = min(copy.copy_rank for copy in copies)
        best.append([copy for copy in copies if copy.copy_rank == best_rank])
    return best


def single_date(path: str) -> Date:
    """Open one of a date's files."""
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
        warn_of_several_days(paths, f"The tiles of {label}")


def warn_of_several_days(paths: Sequence[str], subject: str) -> None:
    """Warn if files that are taken as one date have names that say otherwise."""
    times = [date_in_name(file_name(path)) for path in paths]
    known = sorted(time for time in times if time is not None)
    if known and known[-1] - known[0] > ONE_PASS:
        warn(
            f"{subject} are named for several days, from {_day(known[0])} to {_day(known[-1])}, "
            "and are taken as one date. If they are not, pick one with a pattern, such as 'folder/*20240115*.tif'."
        )


def _quality_layers(band_files: Sequence[BandFile]) -> tuple[dict[str, list[Any]], dict[str, str]]:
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
