"""The coordinates of an xarray object, kept so that results lie exactly where their input did."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from xcd.engine.graph import from_array
from xcd.engine.run import compute_fields
from xcd.errors import InputError
from xcd.raster.grid import IDENTITY, ROUNDING, Grid

SPATIAL_NAMES = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("row", "col"), ("line", "sample"))
GRID_MAPPING = "spatial_ref"

Image = xr.Dataset | xr.DataArray


@dataclass(frozen=True, eq=False)
class GeoCoords:
    """A grid with its coordinates, and how results are to be handed back."""

    grid: Grid
    y: np.ndarray
    x: np.ndarray
    eager: bool = False
    """The input was in memory, so results are computed."""
    extra: dict[str, xr.Variable] = field(default_factory=dict)

    @classmethod
    def on(cls, grid: Grid) -> "GeoCoords":
        """Pixel centres: in map units, or in pixels where the grid is rotated."""
        t = IDENTITY if grid.rotated else grid.transform
        rows, cols = (np.arange(n) + 0.5 for n in grid.shape)
        mapping = _grid_mapping(grid.crs, grid.transform) if grid.placed or grid.crs else {}
        return cls(grid, t.f + t.e * rows, t.c + t.a * cols, extra=mapping)

    def dataset(
        self, variables: Mapping[str, tuple], attrs: Mapping[str, Any], coords: Mapping[str, Any] | None = None
    ) -> xr.Dataset:
        """A Dataset of ``name: (leading dimensions, array, attributes)``."""
        if self.eager:
            arrays = compute_fields([from_array(array) for _, array, _ in variables.values()])
            variables = {name: (dims, array, own) for (name, (dims, _, own)), array in zip(variables.items(), arrays)}
        mapped = {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in self.extra else {}
        data = {name: ((*dims, "y", "x"), array, {**own, **mapped}) for name, (dims, array, own) in variables.items()}
        axes = {"y": ("y", self.y, self._axis("y")), "x": ("x", self.x, self._axis("x"))}
        return xr.Dataset(data, {**self.extra, **(coords or {}), **axes}, dict(attrs))

    def _axis(self, name: str) -> dict[str, str]:
        """CF attributes, by which GDAL finds the axes of a NetCDF file."""
        if self.grid.crs is None or self.grid.rotated:
            return {}
        if self.grid.crs.is_geographic:
            long, units = ("latitude", "degrees_north") if name == "y" else ("longitude", "degrees_east")
            return {"axis": name.upper(), "standard_name": long, "units": units}
        return {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"}


def _grid_mapping(crs: CRS | None, transform: Affine) -> dict[str, xr.Variable]:
    attrs = {"GeoTransform": " ".join(repr(float(value)) for value in transform.to_gdal())}
    if crs is not None:
        attrs.update(crs_wkt=crs.to_wkt(), spatial_ref=crs.to_wkt())
    return {GRID_MAPPING: xr.Variable((), 0, attrs)}


def with_yx(image: Image) -> Any:
    """The object with its spatial dimensions named ``y`` and ``x``."""
    dims = {str(dim).lower(): dim for dim in image.dims}
    for y, x in SPATIAL_NAMES:
        if y in dims and x in dims:
            if (dims[y], dims[x]) == ("y", "x"):
                return image
            renamed = image.drop_vars(["y", "x"], errors="ignore").rename({dims[y]: "y", dims[x]: "x"})
            in_degrees = y.startswith("lat") and dims[y] in image.coords
            return renamed.rio.write_crs(4326) if in_degrees and _crs(renamed) is None else renamed
    if isinstance(image, xr.DataArray) and image.dims == ("dim_0", "dim_1"):
        return image.rename(dim_0="y", dim_1="x")
    raise InputError(
        f"Cannot find the spatial dimensions among {tuple(image.dims)}: name them y and x, "
        "as in .rename(northing='y', easting='x')."
    )


def _mapping_attrs(image: Image) -> dict:
    """The attributes of the CF grid mapping, whatever it is called."""
    variables = image.variables if isinstance(image, xr.Dataset) else image.coords
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
    return next((v.attrs for v in variables.values() if not {"y", "x"} & set(v.dims) and marks & set(v.attrs)), {})


def _own_attrs(image: Image) -> dict:
    arrays = image.data_vars.values() if isinstance(image, xr.Dataset) else ()
    return {key: value for item in (*arrays, image) for key, value in item.attrs.items()}


def _crs(image: Image) -> CRS | None:
    mapping = _mapping_attrs(image)
    found = mapping.get("crs_wkt") or mapping.get("spatial_ref") or _own_attrs(image).get("crs")
    try:
        if not found and "grid_mapping_name" in mapping:
            import pyproj

            found = pyproj.CRS.from_cf(mapping).to_wkt()
        if not found and "epsg" in image.coords and image["epsg"].ndim == 0:
            found = int(image["epsg"])
        return CRS.from_user_input(found if isinstance(found, int) else str(found)) if found else None
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot read the image's CRS ({error}): set it with .rio.write_crs().") from None


def _stored_transform(image: Image) -> Affine | None:
    if text := _mapping_attrs(image).get("GeoTransform"):
        return Affine.from_gdal(*map(float, text.split() if isinstance(text, str) else text))
    stored = _own_attrs(image).get("transform")
    return Affine(*list(stored)[:6]) if isinstance(stored, Affine | tuple | list | np.ndarray) else None


def _axis(name: str, values: np.ndarray, step: float, origin: float, corners: bool) -> tuple[float, float, bool]:
    """Step and origin of one axis, and whether its coordinates are corners instead of centres.

    The stored step and origin are used where they agree with the coordinates, since they are exact.
    """
    values, counts = values.astype(np.float64), np.arange(len(values))
    for shift in (0.5, 0.0) if corners else (0.5,):
        start = round((values[0] - origin) / step - shift)
        if np.abs((values - origin) / step - shift - start - counts).max() < ROUNDING:
            return step, origin + start * step, shift == 0
    if len(values) > 1:
        step = (values[-1] - values[0]) / (len(values) - 1)
    if not step or not np.abs((values - values[0]) / step - counts).max() < 0.25:
        raise InputError(f"The {name} coordinates are not evenly spaced: resample the image to a regular grid.")
    return step, values[0] - step / 2, False


def geo_coords_of(image: Image, eager: bool = False) -> GeoCoords:
    """The frame of an object whose spatial dimensions are ``y`` and ``x``."""
    shape, crs, stored = (image.sizes["y"], image.sizes["x"]), _crs(image), _stored_transform(image)
    if 0 in shape:
        raise InputError("The image has no pixels: check the selection (y usually runs from high to low).")
    if "gcps" in _mapping_attrs(image) and (stored or IDENTITY) == IDENTITY:
        raise InputError(needs_geocoding("The image", "ground control points"))
    numeric = all(name in image.coords and image[name].dtype.kind in "iuf" for name in ("y", "x"))
    if not numeric:
        return replace(GeoCoords.on(Grid(shape, stored or IDENTITY, crs)), eager=eager)
    rotated = stored is not None and Grid(shape, stored).rotated
    base = IDENTITY if stored is None or rotated else stored
    stackstac = "spec" in _own_attrs(image) or "epsg" in image.coords
    y, x = image["y"].values, image["x"].values
    e, f, y_corners = _axis("y", y, base.e, base.f, stackstac and stored is not None)
    a, c, x_corners = _axis("x", x, base.a, base.c, stackstac and stored is not None)
    transform = Affine(a, 0, c, 0, e, f)
    grid = Grid(shape, stored @ transform if stored is not None and rotated else transform, crs)
    kept = {
        str(name): coord.variable
        for name, coord in image.coords.items()
        if coord.dims and set(coord.dims) <= {"y", "x"} and name not in ("y", "x")
    }
    if crs is not None or (stored is not None and grid.placed):
        kept.update(_grid_mapping(crs, stored if stored is not None and rotated else transform))
    return GeoCoords(grid, y + e / 2 if y_corners else y, x + a / 2 if x_corners else x, eager, kept)


def needs_geocoding(name: str, located_by: str) -> str:
    return (
        f"{name} is located only by {located_by}, not by a map grid, and needs geocoding first: "
        "use gdalwarp, or terrain correction for SAR."
    )
