"""A stratified random sample of a map, and the tables in which points go out to be labelled."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xcd import limits
from xcd.engine.field import NODATA
from xcd.errors import InputError, as_list, check_int
from xcd.io.atomic import PathLike, check_output, replacing
from xcd.io.tables import write_csv
from xcd.io.vectors import vector_driver, write_vector
from xcd.raster.grid import apply_transform
from xcd.raster.result import ChangeMap, as_change_map
from xcd.stats.sample import sample_classes

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

SUGGESTED = "suggested"
"""The column that marks points as chosen for training, and so as no random sample."""

DEGREE_DECIMALS = 7
"""About a centimetre."""


def sample_points(
    result: xr.Dataset | xr.DataArray,
    size: int | Sequence[int] = 100,
    *,
    path: PathLike | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> "GeoDataFrame":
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

    Examples
    --------
    >>> _, truth = xcd.simulate_pair(96, change=0.3)
    >>> points = truth.cd.sample_points([30, 10], path="points.csv")
    >>> points["map_name"].value_counts().to_dict()
    {'unchanged': 30, 'changed': 10}
    """
    change = as_change_map(result)
    sizes = [check_int("size", count, 2, limits.SAMPLES) for count in as_list("size", size)]
    if len(sizes) not in (1, len(change.names)):
        raise InputError(f"size needs one number, or one for each class: {', '.join(change.names)}.")
    seed = check_int("seed", seed, 0, limits.SEED)
    check_points_path(path, overwrite)

    validation_seed = seed + limits.SEED + 1  # a training sample with the same seed must not be these pixels
    sample = sample_classes(change.field, max(sizes), validation_seed).first(np.resize(sizes, NODATA))
    sample = sample.take(np.random.default_rng(seed).permutation(len(sample)))
    points = points_table(change, sample.rows, sample.cols, sample.classes)
    write_points(points, path, overwrite)
    return points


def points_table(change: ChangeMap, rows: np.ndarray, cols: np.ndarray, classes: np.ndarray) -> "GeoDataFrame":
    """List some pixels of a map, with their places, their mapped classes and an empty column for the true ones."""
    import geopandas

    grid = change.geo.grid
    x, y = apply_transform(grid.transform, cols + 0.5, rows + 0.5)
    columns = {"id": np.arange(1, len(rows) + 1), "row": rows, "col": cols, "x": x, "y": y}
    crs = grid.crs and grid.crs.to_wkt()
    points = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(x, y), crs=crs)
    if points.crs is not None and points.crs.geodetic_crs is not None:
        degrees = points.geometry.to_crs(4326)
        points["longitude"] = degrees.x.round(DEGREE_DECIMALS)
        points["latitude"] = degrees.y.round(DEGREE_DECIMALS)
    names = np.array(change.names, object)[classes]
    return points.assign(map_class=classes.astype(np.int64), map_name=names, reference="")


def _is_csv(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".csv")


def check_points_path(path: PathLike | None, overwrite: bool) -> None:
    """Refuse, before any work is done, a path to which points cannot be written."""
    if path is None:
        return
    if not _is_csv(path):
        vector_driver(path)
    check_output(path, overwrite)


def write_points(points: "GeoDataFrame", path: PathLike | None, overwrite: bool) -> None:
    """Write points as CSV, GeoPackage or GeoJSON, if there is a path."""
    if path is None:
        return
    with replacing(path, overwrite) as target:
        if _is_csv(path):
            write_csv(points.drop(columns="geometry"), target)
        else:
            write_vector(points, target, "Point")
