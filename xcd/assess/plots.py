"""Pictures of images, maps, errors and segments."""

from typing import Any

import numpy as np
import xarray as xr

from xcd.assess import charts, panels
from xcd.assess.charts import Picture
from xcd.assess.layout import draw_panels
from xcd.assess.panels import Panel
from xcd.assess.scores import with_reference
from xcd.engine.field import NODATA, Field
from xcd.errors import InputError, check_choice
from xcd.io.atomic import PathLike
from xcd.opening.image import as_cube
from xcd.raster.coordinates import Image, geo_coords_of, with_yx
from xcd.raster.cube import Cube
from xcd.raster.dates import dates_of, is_date_map
from xcd.raster.grid import Grid
from xcd.raster.result import as_change_map, class_variables, layer_field
from xcd.raster.warp import warp_onto
from xcd.segment.objects import segments_of
from xcd.stats import overview
from xcd.stats.sample import valid_pixels

MOST_DATES = 6
"""Dates of an image that are drawn side by side."""

Layers = dict[str, tuple[Field, overview.Reducer]]
"""Fields to reduce in one pass, by name, each with the way in which its cells are made one."""


def plot(
    image: Image,
    pair: Image | None = None,
    *,
    kind: str = "map",
    variable: str | None = None,
    reference: Any = None,
    bands: Any = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> Picture:
    """Draw a pair, a result or segments, in one pass. A large scene is reduced without losing small changes.

    A result has a panel for ``change``, for each other class variable, and for its dates.

    Parameters
    ----------
    pair
        For a result: the images, to draw beside it. Of a long series, the first and the last are drawn.
    kind
        ``"map"``; ``"histogram"`` for a result's magnitude or probability with its threshold; or
        ``"importance"`` after ``select_features``.
    variable
        For a result: draw only this map, such as ``"change"``, ``"severity"`` or ``"date"``.
    reference
        For a result: also draw its hits, false alarms and misses against this.
    bands
        One band, or three for red, green and blue, by name or by position from 1. By default they are
        true colour where the bands allow, or else an infrared composite.
    path, overwrite
        Save the picture too.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> pair, truth = xcd.simulate_pair(64)
    >>> figure = truth.cd.plot(pair)
    >>> len(figure.axes)
    3
    """
    charts.check_picture_name(path, overwrite)
    check_choice("kind", kind, ("map", "histogram", "importance"))
    if pair is not None and not isinstance(pair, xr.Dataset | xr.DataArray):
        raise InputError(f"pair must be the images from xcd.open_pair, not {pair!r:.60}. To save a picture, say path=.")
    if kind == "importance":
        importances = image["importance"].to_series() if "importance" in image.coords else None
        return charts.importance_chart(importances, 20, path, overwrite)

    image = with_yx(image)
    if kind == "histogram":
        figure = _draw_histogram(image)
    elif _is_result(image):
        figure = _draw_result(image, pair, variable, reference, bands)
    elif reference is not None:
        raise InputError("A reference is drawn against a change map: call detect first.")
    elif variable is not None:
        raise InputError("variable= chooses among a result's maps: for an image, use bands=.")
    else:
        figure = _draw_image(image, pair, bands)
    return charts.saved(figure, path, overwrite)


def _variables(image: Image) -> list[Any]:
    return list(image.data_vars) if isinstance(image, xr.Dataset) else [image.name]


def _is_result(image: Image) -> bool:
    dates_alone = isinstance(image, xr.DataArray) and is_date_map(image)
    return "change" in _variables(image) or "flag_values" in image.attrs or dates_alone


def _draw_histogram(result: Image) -> Picture:
    for name in ("magnitude", "probability", "dnbr"):
        if isinstance(result, xr.Dataset) and name in result:
            return charts.histogram_chart(layer_field(result[name]), name, result.attrs.get("threshold"))
    raise InputError("A histogram needs a result with its magnitude or probability, as detect returns it.")


def _draw_image(image: Image, pair: Image | None, bands: Any) -> Picture:
    """Draw each date of an image, with the outlines of its segments if it has any."""
    source = pair if _variables(image) == ["segments"] else image
    if source is None:
        raise InputError("Segments are drawn over an image: plot the Dataset that segment returned.")
    grid = geo_coords_of(image).grid
    cube = _cube_to_draw(source)
    positions = panels.display_bands(cube, bands)

    layers: Layers = {"image": _image_layer(cube, positions, grid)}
    if "segments" in _variables(image):
        for date, segments in enumerate(segments_of(image, cube.dates)):
            layers[f"segments:{date}"] = segments, overview.cell_corner
    reduced, factor = _reduce(layers, grid)

    drawn = panels.image_panels(cube, positions, reduced["image"])
    for date, panel in enumerate(drawn):
        if f"segments:{date}" in reduced:
            drawn[date] = panels.outlined(panel, reduced[f"segments:{date}"])
    return draw_panels(drawn, grid, factor, f"Reduced {factor} times" if factor > 1 else "")


def _draw_result(result: Image, pair: Image | None, variable: str | None, reference: Any, bands: Any) -> Picture:
    """Draw the images, the result's maps, and its errors."""
    change = as_change_map(result)
    grid = change.geo.grid
    dates = dates_of(result)
    shown = ["change", *class_variables(result), *([] if dates is None else ["date"])]
    if variable is not None:
        shown = [variable]
    class_maps = {"change": change}
    for name in shown:
        if name != "change" and (name != "date" or dates is None):
            class_maps[name] = as_change_map(result, name)

    layers: Layers = {f"class:{name}": (classes.field, overview.any_change) for name, classes in class_maps.items()}
    if dates is not None and "date" in shown:
        layers["days"] = dates.map(panels.as_days, dtype=np.float32), panels.cell_earliest
    if pair is not None:
        cube = _cube_to_draw(pair if dates is None else _shortened(pair))
        positions = panels.display_bands(cube, bands)
        layers["image"] = _image_layer(cube, positions, grid)
    if reference is not None:
        comparison = with_reference(change, reference)
        errors = comparison.mapped.map(panels.classify_errors, others=[comparison.truth])
        layers["errors"] = errors, overview.any_change
    reduced, factor = _reduce(layers, grid)

    drawn: list[Panel] = []
    if pair is not None:
        # Clouds that were masked for the map alone must not set the stretch. A date's own gap hides no other date.
        complete = valid_pixels(reduced["image"])
        reduced["image"][..., complete & (reduced["class:change"] == NODATA)] = np.nan
        drawn += panels.image_panels(cube, positions, reduced["image"])
    for name in shown:
        if name in class_maps:
            drawn.append(panels.class_panel(_title(result, name), reduced[f"class:{name}"], class_maps[name].names))
        else:
            drawn.append(panels.date_panel(reduced["days"], reduced["class:change"]))
    if reference is not None:
        drawn.append(panels.error_panel(reduced["errors"], with_kinds=len(comparison.names) > 2))
    caption = f"Reduced {factor} times; a cell shows change if any pixel in it changed"
    return draw_panels(drawn, grid, factor, caption if factor > 1 else "")


def _title(result: Image, variable: str) -> str:
    if isinstance(result, xr.DataArray):
        variable = str(result.name or variable)
    method = f" ({result.attrs['method']})" if variable == "change" and "method" in result.attrs else ""
    return variable.capitalize() + method


def _shortened(series: Image) -> Image:
    return series.isel(time=[0, -1]) if series.sizes.get("time", 1) > MOST_DATES else series


def _cube_to_draw(image: Image) -> Cube:
    cube = as_cube(image.drop_vars("segments", errors="ignore"))
    if cube.dates > MOST_DATES:
        raise InputError(f"The image has {cube.dates} dates: select a few, as in .isel(time=[0, -1]).")
    return cube


def _image_layer(cube: Cube, positions: list[int], grid: Grid) -> tuple[Field, overview.Reducer]:
    return warp_onto(cube.field[:, positions], cube.grid, grid), overview.cell_mean


def _reduce(layers: Layers, grid: Grid) -> tuple[dict[str, np.ndarray], int]:
    """Reduce all layers to the size of a panel in one pass, and tell how many times smaller they are."""
    factor = overview.reduction_factor(grid.shape, panels.LONGEST_SIDE)
    return dict(zip(layers, overview.overviews(list(layers.values()), factor))), factor
