"""The coordinates of an xarray object, kept so that results lie exactly where their input did."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine

from xcd.engine.graph import from_array
from xcd.engine.run import compute_fields
from xcd.errors import InputError
from xcd.raster.axes import Axis, fit_axis, with_yx
from xcd.raster.georeferencing import (
    GRID_MAPPING,
    Image,
    all_attrs,
    grid_mapping,
    mapping_attrs,
    needs_geocoding,
    stated_crs,
    stated_transform,
)
from xcd.raster.grid import IDENTITY, ROUNDING, Grid, apply_transform
from xcd.raster.unloaded import shape_in_file

__all__ = ["GRID_MAPPING", "GeoCoords", "Image", "geo_coords_of", "with_yx"]


@dataclass(frozen=True, eq=False)
class GeoCoords:
    """A grid with its coordinates, and how results are to be handed back."""

    grid: Grid
    y: np.ndarray
    x: np.ndarray
    eager: bool = False
    """The input was in memory, so results are computed."""
    extra: dict[str, xr.Variable] = field(default_factory=dict)
    """The grid mapping, and other coordinates along y and x."""

    @classmethod
    def on(cls, grid: Grid) -> "GeoCoords":
        """Make the coordinates of pixel centres: in map units, or in pixels where the grid is rotated."""
        transform = IDENTITY if grid.rotated else grid.transform
        y = transform.f + transform.e * (np.arange(grid.shape[0]) + 0.5)
        x = transform.c + transform.a * (np.arange(grid.shape[1]) + 0.5)
        mapping = grid_mapping(grid.crs, grid.transform) if grid.placed or grid.crs else {}
        return cls(grid, y, x, extra=mapping)

    def dataset(
        self, variables: Mapping[str, tuple], attrs: Mapping[str, Any], coords: Mapping[str, Any] | None = None
    ) -> xr.Dataset:
        """Build a Dataset from ``name: (leading dimensions, array, attributes)``."""
        arrays = [array for _, array, _ in variables.values()]
        if self.eager:
            arrays = compute_fields([from_array(array) for array in arrays])
        georeferenced = {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in self.extra else {}
        data = {}
        for array, (name, (dims, _, variable_attrs)) in zip(arrays, variables.items()):
            data[name] = ((*dims, "y", "x"), array, {**variable_attrs, **georeferenced})
        axes = {"y": ("y", self.y, self._axis_attrs("y")), "x": ("x", self.x, self._axis_attrs("x"))}
        return xr.Dataset(data, {**self.extra, **(coords or {}), **axes}, dict(attrs))

    def _axis_attrs(self, name: str) -> dict[str, str]:
        """Make the CF attributes by which GDAL finds the axes of a NetCDF file."""
        if self.grid.crs is None or self.grid.rotated:
            return {}
        if not self.grid.crs.is_geographic:
            return {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"}
        if name == "y":
            return {"axis": "Y", "standard_name": "latitude", "units": "degrees_north"}
        return {"axis": "X", "standard_name": "longitude", "units": "degrees_east"}


def geo_coords_of(image: Image, eager: bool = False) -> GeoCoords:
    """Find the grid of an object whose spatial dimensions are ``y`` and ``x``."""
    shape = (image.sizes["y"], image.sizes["x"])
    crs = stated_crs(image)
    stated = stated_transform(image)
    if 0 in shape:
        raise InputError("The image has no pixels: check the selection (y usually runs from high to low).")
    if "gcps" in mapping_attrs(image) and (stated or IDENTITY) == IDENTITY:
        raise InputError(needs_geocoding("The image", "ground control points"))
    if not all(name in image.coords and image[name].dtype.kind in "iuf" for name in ("y", "x")):
        grid = Grid(shape, _transform_without_axes(image, stated), crs)
        return replace(GeoCoords.on(grid), eager=eager)

    # The coordinates of a rotated grid count the pixels of the stated transform.
    rotation = stated if stated is not None and Grid(shape, stated).rotated else None
    expected = stated if stated is not None and rotation is None and not stated.is_degenerate else IDENTITY
    may_be_corners = stated is not None and ("spec" in all_attrs(image) or "epsg" in image.coords)
    y = image["y"].values
    x = image["x"].values
    longitudes = x
    if crs is not None and crs.is_geographic and rotation is None and np.abs(np.diff(x)).max(initial=0) > 180:
        longitudes = np.unwrap(x, period=360).astype(x.dtype)  # they jump from 180 to -180, or from 360 to 0
    rows = fit_axis("y", y, Axis(expected.e, expected.f), may_be_corners)
    cols = fit_axis("x", longitudes, Axis(expected.a, expected.c), may_be_corners)
    transform = Affine(cols.step, 0, cols.origin, 0, rows.step, rows.origin)
    grid = Grid(shape, transform if rotation is None else rotation @ transform, crs)

    extra = {
        str(name): coord.variable
        for name, coord in image.coords.items()
        if coord.dims and set(coord.dims) <= {"y", "x"} and name not in ("y", "x")
    }
    if crs is not None or (stated is not None and grid.placed):
        extra.update(grid_mapping(crs, transform if rotation is None else rotation))
    y_centres = y + rows.step / 2 if rows.labels_corners else y
    x_centres = x + cols.step / 2 if cols.labels_corners else x
    return GeoCoords(grid, y_centres, x_centres, eager, extra)


def _transform_without_axes(image: Image, stated: Affine | None) -> Affine:
    """Place an image that has no y and x coordinates. It may be a slice, of which the stated transform is not true."""
    if stated is None:
        return IDENTITY
    if all(name in image.coords and set(image[name].dims) == {"y", "x"} for name in ("xc", "yc")):
        return _transform_of_centres(image["xc"].variable, image["yc"].variable, stated)
    shape = (image.sizes["y"], image.sizes["x"])
    if Grid(shape, stated).placed and shape_in_file(image) not in (None, shape):
        raise InputError(
            "The image is a slice of a file and has no coordinates, so its place is lost: open the file with "
            "its coordinates, slice it with .rio.isel_window, or give bounds= to xcd.open_pair."
        )
    return stated


def _transform_of_centres(x: xr.Variable, y: xr.Variable, stated: Affine) -> Affine:
    """Find the transform of a slice of a rotated raster from the map coordinates that rioxarray gives each pixel."""

    def in_stated_pixels(line: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
        return apply_transform(~stated, x.isel(line).values, y.isel(line).values)

    cols_of_first_row, rows_of_first_row = in_stated_pixels({"y": 0})
    cols_of_first_col, rows_of_first_col = in_stated_pixels({"x": 0})
    if max(np.ptp(rows_of_first_row), np.ptp(cols_of_first_col)) > ROUNDING:
        raise InputError("The coordinates xc and yc contradict the image's transform: correct one, or drop them.")
    cols = fit_axis("xc", cols_of_first_row, Axis(1, 0), may_be_corners=False)
    rows = fit_axis("yc", rows_of_first_col, Axis(1, 0), may_be_corners=False)
    return stated @ Affine(cols.step, 0, cols.origin, 0, rows.step, rows.origin)
