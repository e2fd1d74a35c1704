"""Vectors as input: placed in a grid's pixels, and rasterised window by window."""

import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from affine import Affine

from xcd.engine.field import Field
from xcd.engine.window import Shape, Window, regular_chunks
from xcd.errors import InputError, warn
from xcd.io.vector_files import is_vector_path, read_file
from xcd.io.vector_writers import vector_driver, write_vector
from xcd.raster.grid import Grid

__all__ = ["Rasterized", "is_vector", "read_file", "read_vector", "vector_driver", "write_vector"]

TIE_BREAK = 2**-20
"""A shift in pixels that settles edges exactly on a pixel's centre, and keeps GDAL from ignoring the transform."""


def is_vector(source: Any) -> bool:
    """Tell whether a source is a vector file, a GeoDataFrame, a GeoSeries or a shapely geometry."""
    if isinstance(source, str | os.PathLike):
        return is_vector_path(os.fspath(source))
    geopandas = sys.modules.get("geopandas")  # a library that was never imported made no object
    if geopandas is not None and isinstance(source, geopandas.GeoDataFrame | geopandas.GeoSeries):
        return True
    shapely = sys.modules.get("shapely")
    return shapely is not None and isinstance(source, shapely.Geometry)


def read_vector(source: Any, grid: Grid, name: str, layer: str | None = None) -> Any:
    """Read vectors as a GeoDataFrame whose geometries are in the grid's pixels: x is the column and y the row.

    Lines and polygons in another CRS are cut off far from the grid, so some may be empty.
    """
    import geopandas
    import shapely

    from xcd.raster.outlines import outlines_in_pixels

    table = _as_table(source, grid, layer)
    table = table[~shapely.is_missing(table.geometry.values) & ~table.geometry.is_empty]
    if table.empty:
        raise InputError(f"{name} holds no geometries.")
    if grid.crs is not None and table.crs is None:
        warn(f"{name} has no CRS; it is taken to be the image's.")

    with np.errstate(invalid="ignore"):  # points that the image's projection cannot show are not finite
        shapes = outlines_in_pixels(table.geometry.values, table.crs, grid, name)
        overlaps = shapely.intersects(shapes, shapely.box(0, 0, grid.shape[1], grid.shape[0])).any()
    if not overlaps:
        cure = "check its CRS" if grid.placed else "the image has no georeferencing, so draw in pixel coordinates"
        raise InputError(f"{name} does not overlap the image ({grid.describe()}): {cure}.")
    columns = table.drop(columns=table.geometry.name).reset_index(drop=True)
    return geopandas.GeoDataFrame(columns, geometry=list(shapes))


def _as_table(source: Any, grid: Grid, layer: str | None) -> Any:
    import geopandas
    import shapely

    if isinstance(source, str | os.PathLike):
        return read_file(os.path.expanduser(os.fspath(source)), layer)
    if isinstance(source, shapely.Geometry):
        return geopandas.GeoDataFrame(geometry=[source], crs=grid.crs and grid.crs.to_wkt())
    if isinstance(source, geopandas.GeoSeries):
        return geopandas.GeoDataFrame(geometry=source)
    return source


class Rasterized(Field):
    """Geometries in pixel coordinates as a raster. Each gives its value to the pixels whose centres it holds.

    Later geometries cover earlier ones, and other pixels have the value ``background``.
    """

    def __init__(self, shapes: Any, values: np.ndarray, background: int, shape: Shape) -> None:
        import shapely

        self.shapes = np.asarray(shapes)
        self.values = values
        self.background = background
        self.boxes = shapely.bounds(self.shapes)
        identity = b"".join(shapely.to_wkb(self.shapes)), values, background
        super().__init__(identity, shape, (), values.dtype, regular_chunks(shape))

    def _near(self, window: Window) -> np.ndarray:
        """Tell which geometries' boxes touch a window."""
        left, top, right, bottom = self.boxes.T
        return (left <= window.right) & (right >= window.left) & (top <= window.bottom) & (bottom >= window.top)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        pixels = np.full(window.shape, self.background, self.dtype)
        near = self._near(window)
        if not near.any():
            return pixels
        return _rasterize(zip(self.shapes[near], self.values[near].tolist()), pixels, window)

    def each_inside(self, window: Window) -> Iterator[tuple[int, Window, np.ndarray]]:
        """Yield, for each geometry near a window, its number, a part of the window, and its pixels in that part."""
        for index in np.flatnonzero(self._near(window)).tolist():
            left, top, right, bottom = np.floor(self.boxes[index]).astype(int).tolist()
            part = Window(top, bottom + 1, left, right + 1) & window
            if part.size:
                pixels = _rasterize([(self.shapes[index], 1)], np.zeros(part.shape, np.uint8), part)
                yield index, part, pixels == 1


def _rasterize(shapes_and_values: Iterable[tuple[Any, int]], pixels: np.ndarray, window: Window) -> np.ndarray:
    from rasterio.features import rasterize

    corner = Affine.translation(window.left + TIE_BREAK, window.top + TIE_BREAK)
    return rasterize(shapes_and_values, out=pixels, transform=corner)
