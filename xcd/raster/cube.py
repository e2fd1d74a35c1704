"""Any accepted xarray image as one float32 field of (date, band, y, x), and back."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.field import Field, concatenate
from xcd.engine.graph import to_dask
from xcd.engine.persist import CheckpointCache
from xcd.errors import InputError
from xcd.raster.coordinates import GeoCoords, Image, geo_coords_of, with_yx
from xcd.raster.decoding import (
    ENCODING_ATTRS,
    band_arrays,
    band_labels,
    declared_scaling,
    in_memory,
    scaled,
    stored_values,
)
from xcd.raster.grid import Grid, check_size
from xcd.stats.windows import SampleWindows, sample_windows

FILL_CHECKED = "fill_checked"
"""The attribute of an image in which undeclared fill need not be looked for."""


@dataclass(frozen=True, eq=False)
class Cube:
    """An image with NaN for no data."""

    field: Field
    bands: tuple[Any, ...]
    geo: GeoCoords
    attrs: dict[str, Any]
    times: xr.Variable | None
    """The labels of the dates; None for an image without a time dimension."""
    as_dataset: bool = True
    coords: dict[str, xr.Variable] = dataclasses.field(default_factory=dict)
    """Coordinates along ``band`` and ``time``, besides their labels."""

    @cached_property
    def sample(self) -> SampleWindows:
        """Windows spread over the image, read when they are first needed."""
        return sample_windows(self.field)

    @cached_property
    def cache(self) -> CheckpointCache:
        """The checkpoints that were computed from this image."""
        return CheckpointCache()

    @property
    def grid(self) -> Grid:
        return self.geo.grid

    @property
    def dates(self) -> int:
        return self.field.leading_shape[0]

    @property
    def names(self) -> list[str]:
        """The bands as text, for the names of features."""
        return [f"band{band}" if isinstance(band, int | np.integer) else str(band) for band in self.bands]

    def with_values(self, field: Field) -> "Cube":
        """The same bands, in the same units, with other values."""
        return replace(self, field=field)

    def derive(self, field: Field, bands: Sequence[Any] | None = None, **attrs: Any) -> "Cube":
        """Another quantity on the same grid. It has no time dimension if the dates became one."""
        kept = {key: value for key, value in self.attrs.items() if key != "units"}
        times = self.times if field.leading_shape[0] == self.dates else None
        names = self.bands if bands is None else tuple(bands)
        check_size("The result", field.shape, len(names))
        return replace(self, field=field, bands=names, attrs={**kept, FILL_CHECKED: 1, **attrs}, times=times)

    def jointly_valid(self) -> "Cube":
        """No data wherever any date or band has none, so that windows see the same ground in each."""
        return self.with_values(self.field.map(_jointly_valid))

    def to_xarray(self, label: str) -> Any:
        """A Dataset with ``image``, or a DataArray, whichever came in."""
        dated = self.times is not None
        field = self.field if dated else self.field.reshape(len(self.bands))
        coords = {"band": list(self.bands), **({"time": self.times} if dated else {})}
        own = {key: self.attrs[key] for key in ("units",) if key in self.attrs}
        image = (("time", "band") if dated else ("band",), to_dask(field, label), own)
        result = self.geo.dataset({"image": image}, self.attrs, coords)
        return result if self.as_dataset else result["image"].assign_attrs(self.attrs)


def _jointly_valid(values: np.ndarray) -> np.ndarray:
    missing = np.isnan(values).any(axis=(0, 1))
    return np.where(missing, np.float32(np.nan), values) if missing.any() else values


def wrap_like(image: Image | Cube, result: Cube, label: str) -> Any:
    """A step's result in the form of its input. Methods pass cubes from step to step."""
    return result if isinstance(image, Cube) else result.to_xarray(label)


def decode_cube(image: Image) -> Cube:
    """Read the structure of an xarray image. No pixel is computed."""
    image = with_yx(image)
    arrays = band_arrays(image)
    if len({array.sizes.get("time") for array in arrays}) > 1:
        raise InputError("Some variables have a time dimension and some do not: select the bands, as in ds[['red']].")
    first = arrays[0]
    frame = geo_coords_of(image, eager=all(in_memory(array) for array in arrays))
    bands = [label for array in arrays for label in band_labels(array, len(arrays) > 1)]
    check_size("The image", frame.grid.shape, len(bands) * min(first.sizes.get("time", 1), 1))
    field = concatenate([scaled(stored_values(array), *declared_scaling(array)) for array in arrays], axis=1)
    own = {"units": first.attrs["units"]} if "units" in first.attrs else {}
    attrs = {key: value for key, value in {**image.attrs, **own}.items() if key not in ENCODING_ATTRS}
    if first.dtype.kind == "c":
        attrs["units"] = "amplitude"
    times = first["time"].variable if "time" in first.dims else None
    return Cube(field, tuple(bands), frame, attrs, times, isinstance(image, xr.Dataset))
