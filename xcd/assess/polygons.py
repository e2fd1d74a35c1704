"""A map's regions, or segments, as polygons with their attributes."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from xcd.assess.tracing import DATE_COLUMNS, Regions, class_column, trace
from xcd.engine.checkpoint import checkpoint
from xcd.engine.field import NODATA
from xcd.engine.window import Window
from xcd.errors import InputError
from xcd.io.atomic import PathLike, check_output, replacing
from xcd.io.vector_writers import vector_driver, vector_writer
from xcd.raster.coordinates import Image, geo_coords_of, with_yx
from xcd.raster.dates import dates_of, dates_to_group, period_numbers
from xcd.raster.grid import Grid, apply_transform
from xcd.raster.result import as_change_map, checkpoint_together, class_variables, layer_field, strength_variable
from xcd.segment.objects import segments_of
from xcd.segment.regions import changed_regions, label_zones

if TYPE_CHECKING:
    import geopandas

BATCH = 20_000
"""Polygons that are written at once."""

PERIOD_OFFSET = 2**17
"""Makes the number of any period positive: ``datetime64[ns]`` reaches 106,752 days either side of 1970."""


def to_polygons(
    result: Image,
    path: PathLike | None = None,
    *,
    variable: str | None = None,
    by: str | None = None,
    overwrite: bool = False,
) -> "geopandas.GeoDataFrame | None":
    """Trace the changed regions of a map, or segments, along their pixels' edges. Computed now.

    Pixels that touch only at a corner are in different polygons.

    Parameters
    ----------
    path
        A ``.gpkg`` file, in the map's CRS, or a ``.geojson`` file, in WGS 84. The polygons are written as
        they are finished. Without a path they are returned, and must fit in memory.
    variable
        Trace the classes of this variable, such as a flood's ``"water"``, but for its class 0.
    by
        For a result with dates: divide regions by the ``"day"``, ``"month"``, ``"quarter"`` or ``"year"``
        of their pixels' change.
    overwrite
        Replace an existing file.

    Returns
    -------
    geopandas.GeoDataFrame or None
        ``id``, ``class`` and ``name`` (or ``segment``), ``pixels`` and ``hectares``. As the result has them:
        ``mean_probability``, ``mean_magnitude`` or ``mean_dnbr``;
        the commonest ``date``, ``first_date`` and ``last_date``;
        and for each other class variable its commonest class and the area of each, as in ``severity`` and
        ``severity_high_hectares``.

    Examples
    --------
    >>> _, truth = xcd.simulate_pair(100)
    >>> polygons = truth.cd.to_polygons()
    >>> int(polygons["pixels"].sum()) == int(truth.sum())
    True
    """
    if not isinstance(result, xr.Dataset | xr.DataArray):
        raise InputError("to_polygons needs a result or segments.")
    if path is not None:
        vector_driver(path)
        check_output(path, overwrite)
    result = with_yx(result)
    grid = geo_coords_of(result).grid
    regions, legend = _regions(result, variable, by)

    if path is None:
        finished: list[pd.DataFrame] = []
        trace(regions, grid, finished.append)
        return _table(pd.concat(finished), legend, grid)
    _write(regions, legend, grid, path, overwrite)
    return None


def largest_regions(result: xr.Dataset, count: int) -> pd.DataFrame:
    """Describe the largest changed regions, largest first, in bounded memory and without tracing their outlines.

    The columns are those of :func:`to_polygons`, with ``box``, a window, ``inner_pixel``, a row and column,
    and ``classes``, the commonest class of each variable that says something.
    """
    grid = geo_coords_of(result).grid
    regions, legend = _regions(result, None, None)
    largest: list[pd.DataFrame] = []

    def keep_largest(rows: pd.DataFrame) -> None:
        ranked = pd.concat([*largest, rows]).sort_values(["sum:pixels", "id"], ascending=[False, True])
        largest[:] = [ranked.head(count)]

    trace(regions, grid, keep_largest, count)
    rows = largest[0].sort_values("id", ignore_index=True)
    table = pd.DataFrame(_table(rows, legend, grid).drop(columns="geometry"))
    bounds = shapely.bounds(rows["geometry"].to_numpy(object)).astype(int).tolist()
    table["box"] = [Window(top, bottom, left, right) for left, top, right, bottom in bounds]
    table["inner_pixel"] = [divmod(int(pixel), grid.shape[1]) for pixel in rows["inner_pixel"]]
    classes = {"class": table["name"]} if len(legend.names or ()) > 2 else {}
    for variable, names in legend.other_names.items():
        classes[variable] = _class_columns(rows, variable, names, variable)[variable]
    table["classes"] = [{variable: column[row] for variable, column in classes.items()} for row in table.index]
    return table.sort_values("pixels", ascending=False, kind="stable", ignore_index=True)


@dataclass(frozen=True)
class _Legend:
    """What the numbers in traced regions mean."""

    names: tuple[str, ...] | None = None
    """The traced classes; None for segments."""
    strength: str | None = None
    other_names: dict[str, tuple[str, ...]] = field(default_factory=dict)


def _regions(result: Image, variable: str | None, by: str | None) -> tuple[Regions, _Legend]:
    """Label the regions to trace, and gather the layers that describe them."""
    variables = list(result.data_vars) if isinstance(result, xr.Dataset) else [result.name]
    if "segments" in variables and "change" not in variables and variable in (None, "segments") and by is None:
        segments = checkpoint(segments_of(result)[0], "segments")
        return Regions(label_zones(segments), segments), _Legend()

    traced = as_change_map(result, variable)
    others = {name: as_change_map(result, name) for name in class_variables(result) if name != variable}
    strength = strength_variable(result)
    dates = dates_of(result) if by is None else dates_to_group(result, by)

    layers = {"traced": traced.field, **{f"class:{name}": other.field for name, other in others.items()}}
    if strength is not None:
        layers["strength"] = layer_field(result[strength])
    if dates is not None:
        layers["dates"] = dates
    layers = dict(zip(layers, checkpoint_together(list(layers.values()))))  # labelling reads them, and tracing again

    if by is None:
        zones = changed_regions(layers["traced"])
    else:
        zones = label_zones(layers["traced"].map(_class_and_period, by, others=[layers["dates"]], dtype=np.uint32))
    classes = {name: (layers[f"class:{name}"], len(other.names)) for name, other in others.items()}
    regions = Regions(zones, layers["traced"], layers.get("strength"), layers.get("dates"), classes)
    return regions, _Legend(traced.names, strength, {name: other.names for name, other in others.items()})


def _class_and_period(classes: np.ndarray, dates: np.ndarray, period: str) -> np.ndarray:
    """Give each combination of a class and a period a number of its own, and 0 to what is not traced."""
    periods = np.where(np.isnat(dates), 0, period_numbers(dates, period) + PERIOD_OFFSET)
    return np.where((classes == 0) | (classes == NODATA), 0, periods * (NODATA + 1) + classes)


def _table(rows: pd.DataFrame, legend: _Legend, grid: Grid) -> "geopandas.GeoDataFrame":
    """Turn traced regions into the table that users get, in map coordinates."""
    import geopandas

    rows = rows.sort_values("id", ignore_index=True)
    values = rows["value"].to_numpy(np.int64)
    columns: dict[str, Any] = {"segment": values}
    if legend.names is not None:
        columns = {"id": rows["id"], "class": values, "name": _named(values, legend.names)}
    columns["pixels"] = rows["sum:pixels"].astype(np.int64)
    columns["hectares"] = rows["sum:hectares"].astype(np.float64)
    if legend.strength is not None:
        columns[f"mean_{legend.strength}"] = rows["sum:strength"] / rows["sum:pixels"]
    columns.update({name: rows[name] for name in DATE_COLUMNS if name in rows})
    for variable, names in legend.other_names.items():
        taken = variable.lower() in (*columns, "geometry", "geom", "fid")
        columns.update(_class_columns(rows, variable, names, f"{variable}_class" if taken else variable))

    outlines = shapely.normalize(rows["geometry"].to_numpy(object))
    outlines = shapely.transform(outlines, lambda points: np.column_stack(apply_transform(grid.transform, *points.T)))
    return geopandas.GeoDataFrame(columns, geometry=outlines, crs=grid.crs and grid.crs.to_wkt())


def _named(codes: np.ndarray, names: tuple[str, ...]) -> pd.Series:
    return pd.Series(np.array(names, object)[codes], dtype=object)


def _class_columns(rows: pd.DataFrame, variable: str, names: tuple[str, ...], title: str) -> dict[str, pd.Series]:
    """Return a further variable's commonest class in each region, and the hectares of each of its classes."""
    pixels = rows[[class_column(variable, code, "pixels") for code in range(len(names))]].to_numpy()
    columns = {title: _named(pixels.argmax(axis=1), names).where(pixels.any(axis=1), None)}
    for code, name in enumerate(names):
        areas = rows[class_column(variable, code, "hectares")].astype(np.float64)
        columns[f"{variable}_{name}_hectares"] = areas.where(rows["sum:hectares"].notna())
    return columns


def _write(regions: Regions, legend: _Legend, grid: Grid, path: PathLike, overwrite: bool) -> None:
    """Trace the regions, and write them in batches as they are finished."""
    import pyproj

    crs = None if grid.crs is None else pyproj.CRS.from_wkt(grid.crs.to_wkt())
    batch: list[pd.DataFrame] = []
    with replacing(path, overwrite) as target, vector_writer(target, crs, "Polygon") as add:

        def collect(rows: pd.DataFrame) -> None:
            if sum(map(len, batch)) >= BATCH:
                add(_table(pd.concat(batch), legend, grid))
                batch.clear()
            batch.append(rows)

        trace(regions, grid, collect)
        add(_table(pd.concat(batch), legend, grid))
