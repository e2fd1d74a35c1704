"""Vector files, read and burnt onto a grid window by window."""

import errno
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from xcd.engine.field import Field
from xcd.engine.window import Window, regular_chunks
from xcd.errors import InputError, warn
from xcd.raster.grid import Grid, apply_transform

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
        table = read_file(os.path.expanduser(os.fspath(source)), layer)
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
    shapes = shapely.transform(table.geometry.values, lambda xy: np.column_stack(apply_transform(inverse, *xy.T)))
    if not shapely.intersects(shapes, shapely.box(0, 0, grid.shape[1], grid.shape[0])).any():
        cure = "check its CRS" if grid.placed else "the image has no georeferencing, so draw in pixel coordinates"
        raise InputError(f"{name} does not overlap the image ({grid.describe()}): {cure}.")
    columns = table.drop(columns=table.geometry.name).reset_index(drop=True)
    return geopandas.GeoDataFrame(columns, geometry=list(shapes))


def read_file(path: str, layer: str | None) -> Any:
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


class Rasterized(Field):
    """Geometries in pixel coordinates as a raster. Later ones cover earlier ones."""

    def __init__(self, shapes: Any, values: np.ndarray, background: int, shape: tuple[int, int]) -> None:
        import shapely

        self.shapes, self.values, self.background = np.asarray(shapes), values, background
        self.boxes = shapely.bounds(self.shapes)
        identity = b"".join(shapely.to_wkb(self.shapes)), values, background
        super().__init__(identity, shape, (), values.dtype, regular_chunks(shape))

    def _near(self, window: Window) -> np.ndarray:
        left, top, right, bottom = self.boxes.T
        return (left <= window.right) & (right >= window.left) & (top <= window.bottom) & (bottom >= window.top)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        near, out = self._near(window), np.full(window.shape, self.background, self.dtype)
        return _burn(zip(self.shapes[near], self.values[near].tolist()), out, window) if near.any() else out

    def each_inside(self, window: Window) -> Iterator[tuple[int, Window, np.ndarray]]:
        """For each geometry near a window: its number, a part of the window, and the pixels there that it holds."""
        for index in np.flatnonzero(self._near(window)).tolist():
            left, top, right, bottom = np.floor(self.boxes[index]).astype(int).tolist()
            if (box := Window(top, bottom + 1, left, right + 1) & window).size:
                yield index, box, _burn([(self.shapes[index], 1)], np.zeros(box.shape, np.uint8), box) == 1


def _burn(pairs: Iterable[tuple[Any, int]], out: np.ndarray, window: Window) -> np.ndarray:
    """The tiny shift keeps GDAL from taking the transform for a missing one, and settles exact ties."""
    from rasterio.features import rasterize

    return rasterize(pairs, out=out, transform=Affine.translation(window.left + 2**-20, window.top + 2**-20))


def vector_driver(path: Any) -> str:
    drivers = {".gpkg": "GPKG", ".geojson": "GeoJSON"}
    if (suffix := os.path.splitext(path)[1].lower()) not in drivers:
        raise InputError(f"{path} is not the name of a GeoPackage or GeoJSON file: end it with .gpkg or .geojson.")
    return drivers[suffix]


def write_vector(table: Any, path: Path, kind: str) -> None:
    """Write a GeoDataFrame, or add it to what is there."""
    import pyogrio

    if table.crs is None and vector_driver(path) == "GeoJSON":
        raise InputError("The map has no CRS, and GeoJSON would be read as degrees: write a .gpkg instead.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            pyogrio.write_dataframe(table, path, driver=vector_driver(path), geometry_type=kind, append=path.exists())
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(errno.EIO, f"Cannot write {path.name}: is the disk full? ({error})") from None
