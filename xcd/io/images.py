"""Read the bands of one raster file, store or xarray object."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from xcd.errors import InputError, as_list, note
from xcd.io.date import Band, Date
from xcd.io.naming import band_key
from xcd.io.raster import FileField, read_header
from xcd.io.stores import is_xarray_store, open_store
from xcd.raster.coordinates import geo_coords_of, with_yx
from xcd.raster.decoding import QUALITY_LAYER, band_arrays, band_labels, declared_scaling, stored_values
from xcd.raster.grid import check_size


def date_from_file(path: str) -> Date:
    if is_xarray_store(path):
        return date_from_xarray(open_store(path), path)
    header = read_header(path)
    source = FileField(header)
    if header.palette is not None:
        return Date(path, [Band(None, source, index, header.grid) for index in range(source.leading_shape[0])])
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


def date_from_xarray(image: xr.Dataset | xr.DataArray, label: str) -> Date:
    image = with_yx(image)
    arrays, grid = band_arrays(image), geo_coords_of(image).grid
    first = arrays[0]
    if (dates := max(array.sizes.get("time", 1) for array in arrays)) > 1:
        raise InputError(
            f"{label} has {dates} dates: select one for each argument, "
            "as in xcd.open_pair(ds.isel(time=0), ds.isel(time=-1))."
        )
    labels = [name for array in arrays for name in band_labels(array, len(arrays) > 1)]
    check_size(label, grid.shape, len(labels))
    described = as_list("long_name", first.attrs.get("long_name") or "")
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
