"""One date, however it was given, as bands that each know their own grid."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.field import Field
from xcd.errors import InputError, listed, note, warn
from xcd.io.naming import band_key, band_token, is_zarr, list_files, name_files
from xcd.io.raster import FileField, is_remote, read_header
from xcd.raster.coordinates import frame_of, with_yx
from xcd.raster.cube import QUALITY_LAYER, band_arrays, band_labels, declared_scaling, stored_values
from xcd.raster.grid import Grid, check_size


@dataclass(frozen=True, eq=False)
class Band:
    """One band of a source, whose stored values are ``source[index]``."""

    name: str | None
    source: Field
    index: int
    grid: Grid
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class Date:
    """The bands of one date."""

    label: str
    """What to call it in messages."""
    bands: list[Band]
    units: str | None = None
    time: Any = None
    quality: dict[str, Any] = field(default_factory=dict)
    """Quality layers that came with it, by name."""

    @property
    def names(self) -> list[str]:
        return [band.name or f"band{position}" for position, band in enumerate(self.bands, 1)]

    def take(self, positions: Sequence[int]) -> "Date":
        return replace(self, bands=[self.bands[position] for position in positions])


def is_xarray_store(path: str) -> bool:
    return is_zarr(path) or (path.lower().endswith((".nc", ".nc4", ".cdf")) and not is_remote(path))


def open_store(path: str) -> xr.Dataset:
    """Open NetCDF or Zarr without reading pixels."""
    if not is_remote(path) and not os.path.exists(path):
        raise InputError(f"No such file: {path}")
    path = path if is_remote(path) else os.path.abspath(path)
    options: dict[str, Any] = {"engine": "zarr", "consolidated": False} if is_zarr(path) else {}
    try:
        if not options:
            _check_classic_netcdf(path)
        store = xr.open_dataset(path, decode_coords="all", cache=False, **options)
    except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"Cannot read {path}: it is truncated, damaged or not an image. ({reason})") from None
    for array in store.data_vars.values():
        array.encoding["source"] = path
    return store


def _check_classic_netcdf(path: str) -> None:
    """The C library reads the missing end of a classic file as zeros; SciPy's reader notices."""
    with open(path, "rb") as file:
        if file.read(4) in (b"CDF\x01", b"CDF\x02"):
            xr.open_dataset(path, engine="scipy", decode_cf=False).close()


def open_date(source: Any, role: str) -> Date:
    """Open a path, a folder, a pattern, a list of band files or an xarray object."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        return _from_xarray(source, role)
    if isinstance(source, np.ndarray) and source.ndim in (2, 3):
        if source.ndim == 3 and source.shape[2] <= 4 < source.shape[0]:
            raise InputError(f"{role} has its bands last: give an array of (band, y, x), or a DataArray.")
        values = np.ma.filled(source.astype(np.float32), np.nan) if np.ma.isMaskedArray(source) else source
        return _from_xarray(xr.DataArray(values, dims=("band", "y", "x")[-source.ndim :]), role)
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(os.fspath(source))
        files = list_files(path)
        return _from_file(path) if files is None else _from_files(files, path, chosen=False)
    if isinstance(source, list | tuple) and source and all(isinstance(p, str | os.PathLike) for p in source):
        return _from_files([os.path.expanduser(os.fspath(path)) for path in source], role, chosen=True)
    raise InputError(f"{role} must be a path, a list of band files or an xarray object, not {source!r:.60}.")


def _from_files(files: list[str], label: str, chosen: bool) -> Date:
    named, quality = name_files(files, chosen)
    dates = {name: _from_file(file) for name, file in named.items()}
    bands = []
    for name, date in dates.items():
        if len(date.bands) == 1:
            bands.append(replace(date.bands[0], name=name))
        elif len(dates) == 1:
            bands += date.bands
        else:
            bands += [replace(band, name=f"{name}.{n}") for n, band in enumerate(date.bands, 1)]
    check_size(label, bands[0].grid.shape, len(bands))
    return Date(label, bands, next(iter(dates.values())).units, quality=quality)


def _from_file(path: str) -> Date:
    if is_xarray_store(path):
        return _from_xarray(open_store(path), path)
    header = read_header(path)
    source = FileField(header)
    if header.palette is not None:
        return Date(path, [Band(None, source, index, header.grid) for index in range(source.lead[0])])
    bands = [
        Band(name, source, index, header.grid, header.scales[index], header.offsets[index])
        for index, name in enumerate(_usable(header.descriptions))
    ]
    return _without_quality(Date(path, bands, header.units))


def _usable(names: Sequence[Any]) -> list[str | None]:
    """The names if they are short, distinct and more than positions; otherwise none."""
    texts = [name if isinstance(name, str) else "" for name in names]
    positional = [text.lower().replace(" ", "") for text in texts] == [f"band{n + 1}" for n in range(len(texts))]
    fine = all(0 < len(text) <= 40 for text in texts) and len(set(map(band_key, texts))) == len(texts)
    return list(texts) if fine and not positional else [None] * len(texts)


def _without_quality(date: Date) -> Date:
    quality = {band.name: band for band in date.bands if band.name and QUALITY_LAYER.search(band.name)}
    if not quality or len(quality) == len(date.bands):
        return date
    note(f"Not taken as bands, being quality layers: {', '.join(quality)}.")
    kept = [band for band in date.bands if band.name not in quality]
    return replace(date, bands=kept, quality={**date.quality, **quality})


def _from_xarray(image: xr.Dataset | xr.DataArray, label: str) -> Date:
    image = with_yx(image)
    arrays, grid = band_arrays(image), frame_of(image).grid
    first = arrays[0]
    if (dates := max(array.sizes.get("time", 1) for array in arrays)) > 1:
        raise InputError(
            f"{label} has {dates} dates: select one for each argument, "
            "as in xcd.open_pair(ds.isel(time=0), ds.isel(time=-1))."
        )
    labels = [name for array in arrays for name in band_labels(array, len(arrays) > 1)]
    check_size(label, grid.shape, len(labels))
    described = listed("long_name", first.attrs.get("long_name") or "")
    if len(described) == len(labels) > 1 and labels == list(range(1, len(labels) + 1)):
        labels = described  # where rioxarray keeps a file's band descriptions
    names, bands = iter(_usable(labels)), []
    for array in arrays:
        source = stored_values(array)[0]
        scaling = zip(*declared_scaling(array))
        bands += [Band(next(names), source, index, grid, *own) for index, own in enumerate(scaling)]
    units = "amplitude" if first.dtype.kind == "c" else first.attrs.get("units", image.attrs.get("units"))
    time = first["time"].values.ravel()[0] if "time" in first.coords else None
    others = image.data_vars.items() if isinstance(image, xr.Dataset) else ()
    quality = {str(name): array for name, array in others if QUALITY_LAYER.search(str(name))}
    return _without_quality(Date(label, bands, units, time, quality))


def select_bands(date: Date, wanted: Sequence[Any]) -> Date:
    """Choose bands by name, or by position counted from 1. Both dates then match in that order."""
    keys, positions = [band_key(name) for name in date.names], []
    for band in wanted:
        if isinstance(band, int | np.integer) and 1 <= band <= len(keys):
            positions.append(int(band) - 1)
        elif isinstance(band, str) and band_key(band) in keys:
            positions.append(keys.index(band_key(band)))
        else:
            raise InputError(
                f"{date.label} has no band {band!r}: choose from {', '.join(date.names)}, "
                f"or positions 1 to {len(keys)}."
            )
    if len(set(positions)) < len(positions):
        raise InputError(f"bands= names a band twice: {list(wanted)}.")
    named = [replace(band, name=name) for band, name in zip(date.bands, date.names)]
    return replace(date, bands=named).take(positions)


def match_bands(before: Date, after: Date) -> tuple[Date, Date]:
    """The two dates with the same bands in the same order: by name where both have names."""
    if all(band.name for date in (before, after) for band in date.bands):
        first, second = ([band_key(name) for name in date.names] for date in (before, after))
        common = [key for key in first if key in second]
        recognised = all(band_token(name) for name in before.names + after.names)
        if common and (recognised or len(common) in (len(first), len(second))):
            if unmatched := [n for n in before.names + after.names if band_key(n) not in common]:
                warn(f"Left out, being in one date only: {', '.join(unmatched)}. Choose bands with bands= (--bands).")
            return before.take([first.index(k) for k in common]), after.take([second.index(k) for k in common])
        if len(first) == len(second) and (recognised or len(first) > 1):
            pairs = ", ".join(f"{a} with {b}" for a, b in zip(before.names, after.names))
            warn(f"The dates' bands have different names, so they are compared in order: {pairs}.")
    if len(before.bands) != len(after.bands):
        raise InputError(
            f"{before.label} has {len(before.bands)} bands and {after.label} has {len(after.bands)}, "
            "and their names do not match them up: choose the same bands in both with bands= (--bands)."
        )
    return before, after
