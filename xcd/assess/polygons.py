"""Regions or segments as polygons, whole across the tiles in which they are traced."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcd.assess.area import hectares
from xcd.engine.checkpoint import checkpoint
from xcd.engine.field import Field
from xcd.engine.run import stream_windows
from xcd.engine.window import Window, regular_chunks
from xcd.errors import InputError
from xcd.io.atomic import PathLike, replacing
from xcd.io.vectors import vector_driver, write_vector
from xcd.kernels.components import flat_zones
from xcd.raster.coordinates import geo_coords_of, with_yx
from xcd.raster.decoding import raw_field
from xcd.raster.grid import Grid, apply_transform
from xcd.raster.result import as_change_map, checkpoint_together
from xcd.segment.objects import segments_of
from xcd.segment.regions import changed_regions, label_zones

BATCH = 20_000
"""Polygons that are written at once."""


def _traced(window: Window, regions: np.ndarray, values: np.ndarray, *rest: Any) -> pd.DataFrame:
    """One row for each piece of a region in the window, with its outline in the scene's pixels."""
    import shapely
    from affine import Affine
    from rasterio.features import shapes

    *layers, grid = rest
    zones, first = flat_zones(regions[0], 4)
    inside, outlines = zones >= 0, np.empty(len(first), object)
    corner = Affine.translation(window.left + 0.25, window.top + 0.25)  # GDAL ignores a transform that does nothing
    traced = list(shapes(zones, inside, 4, corner)) if len(first) else []
    if traced:
        rings = [ring for shape, _ in traced for ring in shape["coordinates"]]
        corners = np.array([point for ring in rings for point in ring]) - 0.25
        closed = shapely.linearrings(corners, indices=np.repeat(np.arange(len(rings)), list(map(len, rings))))
        owners = np.repeat(np.arange(len(traced)), [len(shape["coordinates"]) for shape, _ in traced])
        outlines[[int(zone) for _, zone in traced]] = shapely.polygons(closed, indices=owners)
    weights = {
        "pixels": None,
        "hectares": hectares(grid, window)[inside],
        **({"sum": layers[0][inside]} if layers else {}),
    }
    sums = {name: np.bincount(zones[inside], own, len(first)) for name, own in weights.items()}
    named = {"id": regions[0].flat[first], "whole": regions[1].flat[first], "value": values.flat[first]}
    return pd.DataFrame({**named, **sums, "window": window.top * grid.shape[1] + window.left, "geometry": outlines})


class _Assembly:
    """Hands on each region as soon as all its pieces have come."""

    def __init__(self, emit: Callable[[pd.DataFrame], None]) -> None:
        self.emit = emit
        self.waiting: dict[int, list[dict]] = {}
        self.counted: dict[int, int] = {}

    def add(self, window: Window, pieces: pd.DataFrame) -> None:
        import shapely

        whole, joined = pieces["pixels"] == pieces["whole"], []
        for piece in pieces[~whole].to_dict("records"):
            self.waiting.setdefault(region := piece["id"], []).append(piece)
            self.counted[region] = self.counted.get(region, 0) + piece["pixels"]
            if self.counted[region] == piece["whole"]:
                parts = sorted(self.waiting.pop(region), key=lambda part: part["window"])
                sums = {
                    name: sum(part[name] for part in parts) for name in ("pixels", "hectares", "sum") if name in piece
                }
                outline = shapely.simplify(shapely.union_all([part["geometry"] for part in parts]), 0)
                joined.append({**piece, **sums, "geometry": outline})
                del self.counted[region]
        self.emit(pd.concat([pieces[whole], pd.DataFrame(joined)]) if joined else pieces[whole])


def _table(rows: pd.DataFrame, grid: Grid, names: tuple[str, ...] | None, layer: str | None) -> Any:
    import geopandas
    import shapely

    rows = rows.sort_values("id", ignore_index=True)
    value = rows["value"].to_numpy(np.int64)
    columns = {"segment": value} if names is None else {"id": rows["id"], "class": value}
    if names is not None:
        columns["name"] = pd.Series(np.array(names, object)[value], dtype=object)
    columns.update(pixels=rows["pixels"].astype(np.int64), hectares=rows["hectares"])
    if layer is not None:
        columns[f"mean_{layer}"] = rows["sum"] / rows["pixels"]
    outlines = shapely.normalize(rows["geometry"].to_numpy(object))
    outlines = shapely.transform(outlines, lambda xy: np.column_stack(apply_transform(grid.transform, *xy.T)))
    return geopandas.GeoDataFrame(columns, geometry=outlines, crs=grid.crs and grid.crs.to_wkt())


def _fields(result: Any) -> tuple[list[Field], tuple[str, ...] | None, str | None]:
    variables = list(result.data_vars) if isinstance(result, xr.Dataset) else [result.name]
    if "segments" in variables and "change" not in variables:
        ids = checkpoint(segments_of(result)[0], "segments")
        return [label_zones(ids), ids], None, None
    change = as_change_map(result)
    layer = next((name for name in ("probability", "magnitude") if name in variables), None)
    extra = [] if layer is None else [raw_field(result[layer].transpose("y", "x"))]
    classes, *extra = checkpoint_together([change.field, *extra])
    return [changed_regions(classes), classes, *extra], change.names, layer


def to_polygons(result: Any, path: PathLike | None = None, *, overwrite: bool = False) -> Any:
    """Trace the changed regions of a map, or segments, along their pixels' edges. Computed now.

    Pixels that touch only at a corner are in different polygons.

    Parameters
    ----------
    path
        A ``.gpkg`` or ``.geojson`` file, to which the polygons are written as they are finished.
        Without it they are returned, and must fit in memory.
    overwrite
        Replace an existing file.

    Returns
    -------
    geopandas.GeoDataFrame or None
        ``id``, ``class`` and ``name`` (or ``segment``), ``pixels``, ``hectares``, and
        ``mean_probability`` or ``mean_magnitude`` if the result has that layer.
    """
    if not isinstance(result, xr.Dataset | xr.DataArray):
        raise InputError("to_polygons needs a result or segments.")
    result = with_yx(result)
    (fields, names, layer), grid = _fields(result), geo_coords_of(result).grid
    done: list[pd.DataFrame] = []

    def taken() -> Any:
        rows, done[:] = pd.concat(done), [done[0].iloc[:0]]
        return _table(rows, grid, names, layer)

    def trace(emit: Callable[[pd.DataFrame], None]) -> None:
        stream_windows("Tracing", fields, regular_chunks(grid.shape), _traced, _Assembly(emit).add, grid)

    if path is None:
        trace(done.append)
        return taken()
    vector_driver(path)
    with replacing(path, overwrite) as target:

        def write(rows: pd.DataFrame) -> None:
            done.append(rows)
            if sum(map(len, done)) >= BATCH and os.fspath(path).lower().endswith(".gpkg"):
                write_vector(taken(), target, "Polygon")

        trace(write)
        write_vector(taken(), target, "Polygon")
    return None
