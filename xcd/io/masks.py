"""Masks: from the codes of a quality layer to a verdict on each pixel, and from that to no data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcd.engine.field import Field
from xcd.errors import InputError
from xcd.io.align import overlay
from xcd.io.date import Band
from xcd.io.images import dates_from_file, dates_from_xarray
from xcd.io.raster import FileField, read_header
from xcd.io.stores import is_xarray_store
from xcd.raster.coordinates import geo_coords_of, with_yx
from xcd.raster.decoding import raw_field
from xcd.raster.grid import Grid
from xcd.raster.warp import warp_onto

NOT_A_CODE = -1.0
CLEAR = 0.0
OBSCURED = 1.0
FILL = 2.0
"""The verdicts. A fraction is not a code, and where a mask does not reach the verdict is NaN. Neither hides."""

CLEARLY_FINER = 1.5


class Codes(NamedTuple):
    """Some of the codes in one band of a quality layer: the given values, and any with one of the given bits set."""

    values: tuple[float, ...] = ()
    bits: tuple[int | tuple[int, ...], ...] = ()
    """Counted from 0. Several bits in a tuple must all be set."""
    band: int = 0
    """Counted from 0."""
    nonzero: bool = False


class Rule(NamedTuple):
    """The codes of a quality layer that hide a pixel."""

    hides: str
    """What it hides, in words."""
    obscured: tuple[Codes, ...]
    fill: tuple[Codes, ...] = ()

    @property
    def band_count(self) -> int:
        return 1 + max(codes.band for codes in self.obscured + self.fill)


def _has_code(layer: np.ndarray, codes: Codes) -> np.ndarray:
    band = layer[codes.band]
    if band.dtype.kind == "f":  # a reader has put NaN where the layer held its nodata, which is 0 as a rule
        band = np.where(np.abs(band) < 2.0**63, band, 0)
    has_code = band != 0 if codes.nonzero else np.isin(band, codes.values)
    if codes.bits:
        integers = band.astype(np.int64)
        for bits in codes.bits:
            pattern = np.bitwise_or.reduce(np.left_shift(1, np.atleast_1d(bits), dtype=np.int64))
            has_code |= (integers & pattern) == pattern
    return has_code


def _judge(layer: np.ndarray, rule: Rule) -> np.ndarray:
    verdict = np.full(layer.shape[1:], CLEAR, np.float32)
    if layer.dtype.kind == "f":
        verdict[np.floor(layer[0]) < layer[0]] = NOT_A_CODE
    for codes in rule.obscured:
        verdict[_has_code(layer, codes)] = OBSCURED
    for codes in rule.fill:
        verdict[_has_code(layer, codes)] = FILL
    return verdict


def verdict_of(layer: Field, rule: Rule) -> Field:
    """Judge each pixel of a (band, y, x) layer of stored codes."""
    return layer.map(_judge, rule, leading_shape=(), dtype=np.float32)


def worst_verdict(verdicts: Sequence[Field]) -> Field:
    """Combine the verdicts of several layers on one grid."""
    return verdicts[0] if len(verdicts) == 1 else verdicts[0].map(_worst, others=verdicts[1:])


def _worst(*verdicts: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(verdicts)


def hide(values: np.ndarray, verdict: np.ndarray, *unused: Any) -> np.ndarray:
    """Put NaN wherever the verdict is not clear."""
    return np.where(verdict > CLEAR, np.float32(np.nan), values)


@dataclass(frozen=True, eq=False)
class Mask:
    """The verdicts of one layer, on its own grid."""

    name: str
    hides: str
    verdict: Field
    grid: Grid
    automatic: bool = False
    """Whether it was recognised, rather than given by the user."""

    def nearest_on(self, grid: Grid) -> Field:
        """The verdict at the centre of each pixel of another grid."""
        return overlay(self.verdict, self.grid, grid, self.name if self.automatic else "The mask")

    def covering(self, grid: Grid) -> Field:
        """The same, except that a recognised layer hides a larger pixel for cloud in any part of it."""
        nearest = self.nearest_on(grid)
        if self.automatic and self.grid.placed and grid.placed and grid.pixel_size_in(self.grid) > CLEARLY_FINER:
            return worst_verdict([nearest, warp_onto(self.verdict, self.grid, grid, "bilinear")])
        return nearest


def stored_codes(source: Any) -> tuple[Field, Grid]:
    """Open a layer as (band, y, x), in its own type and with no nodata, which is often the code for clear sky."""
    if isinstance(source, Band):
        return source.stored, source.grid
    if isinstance(source, np.ndarray) and source.ndim in (2, 3):
        source = xr.DataArray(np.ma.filled(source, 0), dims=("band", "y", "x")[-source.ndim :])
    if isinstance(source, xr.DataArray):
        array = with_yx(source).transpose(..., "y", "x")
        return raw_field(array).reshape(int(np.prod(array.shape[:-2]))), geo_coords_of(array).grid
    if isinstance(source, xr.Dataset):
        band = dates_from_xarray(source, "The mask")[0].bands[0]
        return band.source, band.grid
    if isinstance(source, np.ndarray | bool | int | float | dict):
        raise InputError(f"mask must be a raster, the name of a quality layer, or False, not {source!r:.60}.")
    if is_xarray_store(str(source)):
        band = dates_from_file(str(source))[0].bands[0]
        return band.source, band.grid
    header = read_header(str(source))
    return FileField(header, raw=True), header.grid
