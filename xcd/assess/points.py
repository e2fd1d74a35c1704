"""A stratified random sample of a map, to be labelled."""

import os
from typing import Any

import numpy as np

from xcd import limits
from xcd.engine.field import NODATA
from xcd.errors import InputError, as_list, check_int
from xcd.io.atomic import PathLike, check_output, replacing
from xcd.io.tables import write_csv
from xcd.io.vectors import vector_driver, write_vector
from xcd.raster.grid import apply_transform
from xcd.raster.result import as_change_map
from xcd.stats.sample import sample_classes


def sample_points(
    result: Any, size: Any = 100, *, path: PathLike | None = None, seed: int = 0, overwrite: bool = False
) -> Any:
    """Draw random pixels from each class of a map, in one pass, for ``estimate_area``.

    Fill the column ``reference`` with each point's true class, by number or by name. The points
    are in a random order, so that labelling only the first ones still gives a random sample.

    Parameters
    ----------
    size
        Points in each class, or a list with a number for each.
    path
        Also write them, as ``.csv``, ``.gpkg`` or ``.geojson``.
    seed
        Seeds the sample.
    overwrite
        Replace an existing file.

    Returns
    -------
    geopandas.GeoDataFrame
        ``id``, ``row``, ``col``, ``x``, ``y``, ``longitude`` and ``latitude`` if there is a CRS,
        ``map_class``, ``map_name`` and an empty ``reference``.
    """
    import geopandas

    change, sizes = as_change_map(result), [check_int("size", n, 2, limits.SAMPLES) for n in as_list("size", size)]
    if len(sizes) not in (1, len(change.names)):
        raise InputError(f"size needs one number, or one for each class: {', '.join(change.names)}.")
    as_csv = path is not None and os.fspath(path).lower().endswith(".csv")
    if path is not None:
        if not as_csv:
            vector_driver(path)
        check_output(path, overwrite)
    seed, grid = check_int("seed", seed, 0, limits.SEED), change.geo.grid
    other = seed + limits.SEED + 1  # a training sample with the same seed must not be these pixels
    drawn = sample_classes(change.field, max(sizes), other).first(np.resize(sizes, NODATA))
    drawn = drawn.take(np.random.default_rng(seed).permutation(len(drawn)))
    x, y = apply_transform(grid.transform, drawn.cols + 0.5, drawn.rows + 0.5)
    columns = {"id": np.arange(1, len(drawn) + 1), "row": drawn.rows, "col": drawn.cols, "x": x, "y": y}
    table = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(x, y), crs=grid.crs and grid.crs.to_wkt())
    if table.crs is not None and table.crs.geodetic_crs is not None:
        degrees = table.geometry.to_crs(4326)
        table = table.assign(longitude=degrees.x.round(7), latitude=degrees.y.round(7))
    names = np.array(change.names, object)[drawn.classes]
    table = table.assign(map_class=drawn.classes.astype(np.int64), map_name=names, reference="")
    if path is not None:
        with replacing(path, overwrite) as target:
            write_csv(table.drop(columns="geometry"), target) if as_csv else write_vector(table, target, "Point")
    return table
