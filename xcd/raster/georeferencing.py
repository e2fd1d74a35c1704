"""Read the CRS and the transform that an xarray object states, in any of the usual conventions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from xcd.errors import InputError

Image = xr.Dataset | xr.DataArray

GRID_MAPPING = "spatial_ref"
"""The name of the grid mapping that xcd writes, as rioxarray does."""

_MAPPING_MARKS = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform", "epsg_code"}
_CRS_ATTRS = ("crs", "crs_wkt", "proj:code", "proj:epsg", "proj:wkt2")
_TRANSFORM_ATTRS = ("transform", "spatial:transform", "proj:transform")


def grid_mapping(crs: CRS | None, transform: Affine) -> dict[str, xr.Variable]:
    """Make the CF coordinate that holds a CRS and a transform."""
    attrs = {"GeoTransform": " ".join(repr(float(value)) for value in transform.to_gdal())}
    if crs is not None:
        attrs.update(crs_wkt=crs.to_wkt(), spatial_ref=crs.to_wkt())
    return {GRID_MAPPING: xr.Variable((), 0, attrs)}


def is_grid_mapping(variable: xr.Variable) -> bool:
    """Whether a variable is a CF grid mapping, whatever it is called."""
    return variable.size <= 1 and not {"y", "x"} & set(variable.dims) and bool(_MAPPING_MARKS & set(variable.attrs))


def mapping_attrs(image: Image) -> dict[str, Any]:
    """Return the attributes of the image's grid mapping. Of several, the one that its bands name is taken."""
    variables = image.variables if isinstance(image, xr.Dataset) else image.coords.variables
    mappings = {name: variable.attrs for name, variable in variables.items() if is_grid_mapping(variable)}
    for array in _arrays(image):
        name = array.encoding.get("grid_mapping", array.attrs.get("grid_mapping"))
        if isinstance(name, str) and name in mappings:
            return mappings[name]
    return next(iter(mappings.values()), {})


def _arrays(image: Image) -> list[xr.DataArray]:
    return list(image.data_vars.values()) if isinstance(image, xr.Dataset) else [image]


def all_attrs(image: Image) -> dict[str, Any]:
    """Merge the attributes of an object with those of its variables."""
    attrs: dict[str, Any] = {}
    for item in (*_arrays(image), image):
        attrs.update(item.attrs)
    return attrs


def stated_crs(image: Image) -> CRS | None:
    """Read the CRS from a grid mapping, from an attribute, or from stackstac's ``epsg`` coordinate."""
    try:
        definition = _crs_definition(image)
        if not definition:
            return None
        return CRS.from_user_input(int(definition) if isinstance(definition, int | np.integer) else str(definition))
    except (ValueError, RuntimeError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot read the image's CRS ({error}): set it with .rio.write_crs(), or in a file with gdal_edit -a_srs."
        ) from None


def _crs_definition(image: Image) -> Any:
    mapping = mapping_attrs(image)
    attrs = all_attrs(image)
    gdal_zarr = attrs["_CRS"] if isinstance(attrs.get("_CRS"), Mapping) else {}
    candidates = [
        *(mapping.get(name) for name in ("crs_wkt", "spatial_ref", "epsg_code")),
        *(attrs.get(name) for name in _CRS_ATTRS),
        *(gdal_zarr.get(name) for name in ("wkt", "url")),
    ]
    for candidate in candidates:
        if isinstance(candidate, np.ndarray) and candidate.size == 1:
            candidate = candidate.item()
        if candidate:
            return candidate.decode() if isinstance(candidate, bytes) else candidate
    if "grid_mapping_name" in mapping:
        import pyproj

        return pyproj.CRS.from_cf(mapping).to_wkt()
    if "epsg" in image.coords and image["epsg"].ndim == 0:
        return int(image["epsg"])
    return None


def stated_transform(image: Image) -> Affine | None:
    """Read the transform that the image was opened with. Slicing does not update it."""
    geotransform = mapping_attrs(image).get("GeoTransform")
    if isinstance(geotransform, str):
        geotransform = geotransform.split()
    if geotransform is not None and len(geotransform) == 6:
        return Affine.from_gdal(*map(float, geotransform))
    attrs = all_attrs(image)
    for name in _TRANSFORM_ATTRS:
        if isinstance(attrs.get(name), Affine | tuple | list | np.ndarray) and len(list(attrs[name])) >= 6:
            return Affine(*list(attrs[name])[:6])
    return None


def needs_geocoding(name: str, located_by: str) -> str:
    """Word the refusal of an image that has no map grid."""
    return (
        f"{name} is located only by {located_by}, not by a map grid, and needs geocoding first: "
        "use gdalwarp, or terrain correction for SAR."
    )
