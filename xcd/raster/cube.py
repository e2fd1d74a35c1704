"""An image as one float32 field of (date, band, y, x), and its way back to xarray."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.field import Field
from xcd.engine.graph import to_dask
from xcd.engine.persist import CheckpointCache
from xcd.errors import InputError
from xcd.raster.coordinates import GeoCoords, Image, geo_coords_of, with_yx
from xcd.raster.decoding import ENCODING_ATTRS, declared_scaling, in_memory, scaled, warn_if_scaled_already
from xcd.raster.grid import Grid, check_size
from xcd.raster.layers import Layers, sort_layers
from xcd.raster.record import FILL_CHECKED, KEEP_FILL, VALUE_COORDS, record_of, vouch_for, withhold_mark
from xcd.stats.windows import SampleWindows, sample_windows

__all__ = ["FILL_CHECKED", "KEEP_FILL", "Cube", "cube_of", "decode_cube", "wrap_like"]

CARRIED_COORDS = ("common_name", "acquired", *VALUE_COORDS)
"""The coordinates that travel with a cube from step to step."""

ROLES = ("before", "after")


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
    doubted: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The units and value coordinates that held before the user's own arithmetic, and may or may not hold now."""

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
        """The number of dates."""
        return self.field.leading_shape[0]

    @property
    def names(self) -> list[str]:
        """The bands as text, for the names of features."""
        return [f"band{band}" if isinstance(band, int | np.integer) else str(band) for band in self.bands]

    def with_values(self, field: Field) -> "Cube":
        """Return the same bands, in the same units, with other values."""
        return replace(self, field=field)

    def select_bands(self, positions: Sequence[int]) -> "Cube":
        """Keep the bands at some positions, in that order, with their coordinates."""
        positions = list(positions)

        def selected(described: dict[str, Any]) -> dict[str, Any]:
            return {
                name: value.isel(band=positions) if "band" in getattr(value, "dims", ()) else value
                for name, value in described.items()
            }

        bands = tuple(self.bands[position] for position in positions)
        field = self.field[:, positions]
        return replace(self, field=field, bands=bands, coords=selected(self.coords), doubted=selected(self.doubted))

    def derive(self, field: Field, bands: Sequence[Any] | None = None, **attrs: Any) -> "Cube":
        """Return another quantity on the same grid. It has no time dimension if the dates became one."""
        names = self.bands if bands is None else tuple(bands)
        check_size("The result", field.shape, len(names))
        same_dates = field.leading_shape[0] == self.dates
        remaining_dims = {dim for dim, same in (("time", same_dates), ("band", names == self.bands)) if same}
        coords = {
            name: coord
            for name, coord in self.coords.items()
            if name not in VALUE_COORDS and set(coord.dims) <= remaining_dims and (coord.dims or names == self.bands)
        }
        inherited = {name: value for name, value in self.attrs.items() if name != "units"}
        return replace(
            self,
            field=field,
            bands=names,
            attrs={**inherited, FILL_CHECKED: KEEP_FILL, **attrs},
            times=self.times if same_dates else None,
            coords=coords,
            doubted={},
        )

    def jointly_valid(self) -> "Cube":
        """Put no data wherever any date or band has none, so that windows see the same ground in each."""
        return self.with_values(self.field.map(_jointly_valid))

    def to_xarray(self, label: str) -> Any:
        """Return a Dataset with ``image``, or a DataArray, whichever came in."""
        doubted_units = {name: value for name, value in self.doubted.items() if name == "units"}
        attrs = {**doubted_units, **self.attrs}
        if self.times is None:
            dims: tuple[str, ...] = ("band",)
            field = self.field.reshape(len(self.bands))
            labels: dict[str, Any] = {"band": list(self.bands)}
        else:
            dims = ("time", "band")
            field = self.field
            labels = {"band": list(self.bands), "time": self.times}

        of_values = {name: attrs[name] for name in ("units", FILL_CHECKED) if name in attrs}
        image = (dims, to_dask(field, label), of_values)
        result = self.geo.dataset({"image": image}, attrs, {**self._coords_along(dims), **labels})
        array = result["image"] if self.as_dataset else result["image"].assign_attrs(attrs)
        dates = [str(time) for time in self.times.values] if self.times is not None and self.dates == 2 else None
        vouch_for(array, *of_values, dates=dates)
        if self.doubted:
            withhold_mark(array)
        return result if self.as_dataset else array

    def _coords_along(self, dims: tuple[str, ...]) -> dict[str, xr.Variable]:
        """Select the coordinates that fit the image, also those in doubt."""
        sizes = {"time": self.dates, "band": len(self.bands)}
        coords = {}
        for name, coord in {**self.doubted, **self.coords}.items():
            if isinstance(coord, xr.Variable) and all(sizes[str(dim)] == size for dim, size in coord.sizes.items()):
                coords[name] = coord.isel(time=0) if "time" in coord.dims and "time" not in dims else coord
        return coords


def _jointly_valid(values: np.ndarray) -> np.ndarray:
    missing = np.isnan(values).any(axis=(0, 1))
    return np.where(missing, np.float32(np.nan), values) if missing.any() else values


def wrap_like(image: Image | Cube, result: Cube, label: str) -> Any:
    """Return a step's result in the form of its input. Methods pass cubes from step to step."""
    return result if isinstance(image, Cube) else result.to_xarray(label)


def decode_cube(image: Image) -> Cube:
    """Decode only what an image declares, and keep all its bands, as for writing it. No pixel is read."""
    return cube_of(sort_layers(with_yx(image)))


def cube_of(layers: Layers, hide_fill: Callable[[Field], Field] | None = None) -> Cube:
    """Decode the bands of an image. ``hide_fill`` gets their stored values, unless that was done before."""
    arrays = [array for array, _ in layers.by_array()]
    if len({array.sizes.get("time") for array in arrays}) > 1:
        raise InputError("Some variables have a time dimension and some do not: select the bands, as in ds[['red']].")
    geo = geo_coords_of(layers.image, eager=all(map(in_memory, arrays)))
    check_size("The image", geo.grid.shape, len(layers.bands) if layers.dates else 0)
    attrs, coords, doubted = layers.statements()

    field = layers.stored_values()
    if hide_fill is not None and not attrs.get(FILL_CHECKED):
        field = hide_fill(field)
        attrs[FILL_CHECKED] = 1
    scalings = []
    for array, indexes in layers.by_array():
        of_array = declared_scaling(array)
        scalings += [of_array[index] for index in indexes]
    warn_if_scaled_already(layers.first)

    times = layers.first["time"].variable if "time" in layers.first.dims else None
    attrs = {name: value for name, value in attrs.items() if name not in ENCODING_ATTRS}
    return Cube(
        field=scaled(field, [band.scale for band in scalings], [band.offset for band in scalings]),
        bands=tuple(layer.label for layer in layers.bands),
        geo=geo,
        attrs=_with_dates_in_order(attrs, record_of(layers.first).get("dates"), times),
        times=times,
        as_dataset=isinstance(layers.image, xr.Dataset),
        coords={name: coord for name, coord in coords.items() if name in CARRIED_COORDS},
        doubted=doubted,
    )


def _with_dates_in_order(attrs: dict[str, Any], recorded: Any, times: xr.Variable | None) -> dict[str, Any]:
    """Let the attributes that name the two inputs follow the dates, if the user has reordered these."""
    if times is None or times.size != 2 or not all(role in attrs for role in ROLES):
        return attrs
    inputs = dict(zip(recorded or ROLES, (attrs[role] for role in ROLES)))
    labels = [str(time) for time in times.values]
    if len(inputs) < 2 or not set(labels) <= set(inputs):
        return attrs
    return {**attrs, **{role: inputs[label] for role, label in zip(ROLES, labels)}}
