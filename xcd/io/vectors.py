"""Vector files, read and burnt onto a grid window by window."""

import os
import sys
from typing import Any

import numpy as np
from affine import Affine

from xcd.blocks.field import Field
from xcd.blocks.grid import Grid, apply
from xcd.blocks.window import Window, regular
from xcd.errors import InputError, warn

VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gml", ".shp.zip")


def is_vector(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source).lower().endswith(VECTOR_SUFFIXES)
    geopandas, shapely = sys.modules.get("geopandas"), sys.modules.get("shapely")
    in_table = geopandas is not None and isinstance(source, geopandas.GeoDataFrame | geopandas.GeoSeries)
    return in_table or (shapely is not None and isinstance(source, shapely.Geometry))


def read_vector(source: Any, grid: Grid, name: str, layer: str | None = None) -> Any:
    """A GeoDataFrame whose geometries are in the grid's pixels: x is the column and y the row."""
    import geopandas
    import shapely

    if isinstance(source, str | os.PathLike):
        table = _read_file(os.path.expanduser(os.fspath(source)), layer)
    elif isinstance(source, shapely.Geometry):
        table = geopandas.GeoDataFrame(geometry=[source], crs=grid.crs and grid.crs.to_wkt())
    else:
        table = geopandas.GeoDataFrame(geometry=source) if isinstance(source, geopandas.GeoSeries) else source
    table = table[~shapely.is_missing(table.geometry.values) & ~table.geometry.is_empty]
    if table.empty:
        raise InputError(f"{name} holds no geometries.")
    if grid.crs is not None and table.crs is None:
        warn(f"{name} has no CRS; it is taken to be the image's.")
    elif grid.crs is not None:
        table = table.to_crs(grid.crs.to_wkt())
    inverse = ~grid.transform
    shapes = shapely.transform(table.geometry.values, lambda xy: np.column_stack(apply(inverse, *xy.T)))
    if not shapely.intersects(shapes, shapely.box(0, 0, grid.shape[1], grid.shape[0])).any():
        cure = (
            "check its CRS"
            if grid.placed
            else "the image has no georeferencing, so draw in pixel coordinates"
        )
        raise InputError(f"{name} does not overlap the image ({grid.describe()}): {cure}.")
    columns = table.drop(columns=table.geometry.name).reset_index(drop=True)
    return geopandas.GeoDataFrame(columns, geometry=list(shapes))


def _read_file(path: str, layer: str | None) -> Any:
    import pyogrio

    if not os.path.exists(path):
        raise InputError(f"No such file: {path}")
    try:
        layers = [name for name, kind in pyogrio.list_layers(path) if kind]
        if not layers or (layer is None and len(layers) > 1) or (layer is not None and layer not in layers):
            raise InputError(f"{path} has the layers {layers}: choose one with xcd.Labels(path, layer=...).")
        return pyogrio.read_dataframe(path, layer=layer or layers[0])
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"Cannot read {path}: it is damaged or not a vector file. ({error})") from None


class Burnt(Field):
    """Geometries in pixel coordinates as a raster. Later ones cover earlier ones."""

    def __init__(self, shapes: Any, values: np.ndarray, background: int, shape: tuple[int, int]) -> None:
        import shapely

        self.shapes, self.values, self.background = np.asarray(shapes), values, background
        self.boxes = shapely.bounds(self.shapes)
        identity = b"".join(shapely.to_wkb(self.shapes)), values, background
        super().__init__(identity, shape, (), values.dtype, regular(shape))

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        from rasterio.features import rasterize

        left, top, right, bottom = self.boxes.T
        near = (
            (left <= window.right) & (right >= window.left) & (top <= window.bottom) & (bottom >= window.top)
        )
        out = np.full(window.shape, self.background, self.dtype)
        if near.any():
            pairs = zip(self.shapes[near], self.values[near].tolist())
            # the tiny shift keeps GDAL from taking the transform for a missing one, and settles exact ties
            rasterize(pairs, out=out, transform=Affine.translation(window.left + 2**-20, window.top + 2**-20))
        return out
