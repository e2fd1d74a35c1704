"""Cloud masks and quality layers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.field import Field
from xcd.errors import InputError, as_list, check_float, check_int, note
from xcd.io.align import overlay
from xcd.io.date import Band, Date
from xcd.io.raster import FileField, read_header
from xcd.io.sources import open_date
from xcd.io.stores import is_xarray_store
from xcd.raster.grid import Grid


@dataclass(frozen=True, eq=False)
class Mask:
    """A layer, and which of its values hide a pixel: those listed, those with a listed bit, or all but 0."""

    field: Field
    grid: Grid
    values: tuple[float, ...]
    bits: int

    def hide(self, field: Field, grid: Grid) -> Field:
        layer = overlay(self.field, self.grid, grid, "The mask")
        return field.map(_hide, self.values, self.bits, others=[layer])


def _hide(image: np.ndarray, layer: np.ndarray, values: tuple[float, ...], bits: int) -> np.ndarray:
    codes = np.nan_to_num(layer)
    hidden = np.isin(layer, values) | (codes.astype(np.int64) & bits != 0) if values or bits else codes != 0
    return np.where(hidden, np.float32(np.nan), image)


def open_mask(source: Any, date: Date, values: Sequence[float] | None, bits: Sequence[int] | None) -> Mask:
    """Open a raster, or the quality layer of that name that came with the date."""
    if isinstance(source, str):
        exact = [name for name in date.quality if name.lower() == source.lower()]
        close = exact or [name for name in date.quality if source.lower() in name.lower()]
        if len(close) == 1:
            source = date.quality[close[0]]
        elif date.quality and "." not in source:
            raise InputError(f"{date.label} has no single layer {source!r}: choose from {', '.join(date.quality)}.")
    if isinstance(source, Band):
        field, grid = source.source[source.index : source.index + 1], source.grid
    elif isinstance(source, xr.DataArray | xr.Dataset | np.ndarray) or is_xarray_store(str(source)):
        if isinstance(source, xr.DataArray):  # its nodata is often the code for clear sky
            source = source.assign_attrs(dict.fromkeys(("_FillValue", "nodata", "nodatavals")))
        band = open_date(source, "The mask").bands[0]
        field, grid = band.source, band.grid
    else:
        header = read_header(str(source))
        field, grid = FileField(header, colours=False, masks=False), header.grid
    if field.leading_shape != (1,):
        raise InputError(f"The mask has {field.leading_shape[0]} bands: give a raster with one.")
    codes = () if values is None else tuple(check_float("mask_values", v) for v in as_list("mask_values", values))
    flags = set() if bits is None else {check_int("mask_bits", bit, 0, 23) for bit in as_list("mask_bits", bits)}
    if values is None and bits is None:
        note("Each value of the mask but 0 hides its pixel, also a code for water or snow; mask_values= chooses.")
    return Mask(field[0], grid, codes, sum(1 << bit for bit in flags))
