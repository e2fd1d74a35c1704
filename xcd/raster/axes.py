"""Find the spatial axes of an xarray object, and the regular steps that their coordinates take."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr

from xcd.errors import InputError
from xcd.raster.georeferencing import Image, mapping_attrs, stated_crs
from xcd.raster.grid import ROUNDING

SPATIAL_NAMES = (
    ("y", "x"),
    ("lat", "lon"),
    ("latitude", "longitude"),
    ("row", "col"),
    ("line", "sample"),
    ("northing", "easting"),
    ("ycoordinates", "xcoordinates"),
    ("y_coordinates", "x_coordinates"),
)
"""The usual names of the two axes, in lower case."""

_STANDARD_NAMES = {
    "y": ("projection_y_coordinate", "projection_y_angular_coordinate", "latitude", "grid_latitude"),
    "x": ("projection_x_coordinate", "projection_x_angular_coordinate", "longitude", "grid_longitude"),
}
_DEGREES = {
    "y": ("degrees_north", "degree_north", "degrees_n", "degree_n"),
    "x": ("degrees_east", "degree_east", "degrees_e", "degree_e"),
}
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")
_RADIANS = ("rad", "radian", "radians")

EARTH_KILOMETRES = 40_000
"""A false easting beyond this cannot be in kilometres."""

UNEVEN = 0.25
"""Coordinates that stray from equal steps by this many pixels are not a regular grid."""


def _attribute(image: Image, dim: Hashable, name: str) -> str:
    """Return an attribute of an axis in lower case, or nothing."""
    return str(image[dim].attrs.get(name, "")).strip().lower() if dim in image.coords else ""


def _is_cf_axis(image: Image, dim: Hashable, axis: str) -> bool:
    return (
        _attribute(image, dim, "axis") == axis
        or _attribute(image, dim, "standard_name") in _STANDARD_NAMES[axis]
        or _attribute(image, dim, "units") in _DEGREES[axis]
    )


def spatial_dims(image: Image) -> tuple[Hashable, Hashable] | None:
    """Find the (y, x) dimensions by their names, or else by their CF attributes."""
    dims = {str(dim).lower(): dim for dim in image.dims}
    for y, x in SPATIAL_NAMES:
        if y in dims and x in dims:
            return dims[y], dims[x]
    y_dims = [dim for dim in image.dims if _is_cf_axis(image, dim, "y")]
    x_dims = [dim for dim in image.dims if _is_cf_axis(image, dim, "x")]
    if len(y_dims) == len(x_dims) == 1:
        return y_dims[0], x_dims[0]
    if isinstance(image, xr.DataArray) and image.dims == ("dim_0", "dim_1"):
        return "dim_0", "dim_1"
    return None


def with_yx(image: Image) -> Any:
    """Return the object with its spatial dimensions named ``y`` and ``x``, in the units of its CRS."""
    dims = spatial_dims(image)
    if dims is None:
        raise InputError(
            f"Cannot find the spatial dimensions among {tuple(image.dims)}: name them y and x, "
            "as in .rename(down='y', across='x')."
        )
    y, x = dims
    is_latitude = (str(y).lower().startswith("lat") and y in image.coords) or (
        _attribute(image, y, "units") in _DEGREES["y"]
    )
    if dims != ("y", "x"):
        in_the_way = [name for name in ("y", "x") if name not in dims]
        image = image.drop_vars(in_the_way, errors="ignore").rename({y: "y", x: "x"})
    if is_latitude and stated_crs(image) is None:
        return image.rio.write_crs(4326)
    return _in_units_of_crs(image)


def _in_units_of_crs(image: Image) -> Image:
    """Convert coordinates in kilometres, or a geostationary satellite's scan angles, to the CRS's own unit."""
    units = _attribute(image, "x", "units")
    if units not in _KILOMETRES + _RADIANS:
        return image
    image = image.copy(deep=False)
    mapping = mapping_attrs(image)
    if units in _KILOMETRES:
        metres = 1000.0
        for name in ("false_easting", "false_northing"):  # CF states these in the coordinates' unit
            if name in mapping and abs(float(mapping[name])) < EARTH_KILOMETRES:
                mapping[name] = float(mapping[name]) * metres
    else:
        metres = float(mapping.get("perspective_point_height", 0))
    crs = stated_crs(image)
    if crs is None or not crs.is_projected or not metres:
        return image
    unit, unit_in_metres = crs.linear_units_factor
    if metres == unit_in_metres:
        return image
    for name in ("y", "x"):
        converted = image[name].values * (metres / unit_in_metres)
        image = image.assign_coords({name: (name, converted, {**image[name].attrs, "units": unit})})
    return image


class Axis(NamedTuple):
    """Equal steps along one axis."""

    step: float
    origin: float
    """The outer edge of the first pixel."""
    labels_corners: bool = False
    """The coordinates are those of the pixels' corners, as stackstac's are, and not of their centres."""


def fit_axis(name: str, coordinates: np.ndarray, stated: Axis, may_be_corners: bool) -> Axis:
    """Find the equal steps that some coordinates take.

    The stated step and origin are used where they agree with the coordinates, since they are exact.
    """
    values = coordinates.astype(np.float64)
    if not np.isfinite(values).all():
        raise InputError(f"Some {name} coordinates are missing: give the image a regular grid.")
    counts = np.arange(len(values))
    rounding = float(np.spacing(np.abs(coordinates).max())) if coordinates.dtype == np.float32 else 0.0

    for shift in (0.5, 0.0) if may_be_corners else (0.5,):
        pixels = (values - stated.origin) / stated.step - shift - counts
        start = round(np.median(pixels))
        tolerance = ROUNDING + rounding / 2 / abs(stated.step)
        if np.abs(pixels - start).max() < tolerance:
            return Axis(stated.step, stated.origin + start * stated.step, labels_corners=shift == 0)

    step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else stated.step
    if step and len(values) > 1 and rounding > ROUNDING / 10 * abs(step):
        unrounded = _axis_before_rounding(values, rounding)
        if unrounded is not None:
            return unrounded
    if not step or not np.abs((values - values[0]) / step - counts).max() < UNEVEN:
        cure = "store them as float64" if rounding > UNEVEN * abs(step) else "resample the image to a regular grid"
        precision = "float32 " if rounding else ""
        raise InputError(f"The {precision}{name} coordinates are not evenly spaced: {cure}.")
    return Axis(step, values[0] - step / 2)


def _axis_before_rounding(values: np.ndarray, rounding: float) -> Axis | None:
    """Recover a grid whose coordinates were rounded to float32: the roundest one that would round to them."""
    counts = np.arange(len(values))
    slope = float(np.polyfit(counts, values - values[0], 1)[0])
    if not slope:
        return None
    steps = []
    for digits in range(7):
        steps.append(float(f"{slope:.{digits}e}"))
        steps.append(1 / float(f"{1 / slope:.{digits}e}"))  # such as a second of arc
    for step in (*steps, slope):
        origins = values - (counts + 0.5) * step
        slack = rounding * 1.001 - np.ptp(origins)
        if slack < 0:
            continue
        origin = (origins.min() + origins.max()) / 2
        for unit in (abs(step), abs(step) / 2, 1.0, 0.1):
            round_origin = round(origin / unit) * unit
            if abs(round_origin - origin) <= slack / 2:
                return Axis(step, round_origin)
        return Axis(step, origin)
    origins = values - (counts + 0.5) * slope
    return Axis(slope, origins.mean()) if np.ptp(origins) < 2 * rounding else None
