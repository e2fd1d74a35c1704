"""Pictures of images, maps, errors and segments."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from xcd.assess import charts
from xcd.assess.charts import Picture, as_text, colour
from xcd.assess.scores import with_reference
from xcd.engine.field import NODATA, Field
from xcd.errors import InputError, as_list, check_choice
from xcd.io.atomic import PathLike
from xcd.io.naming import band_key
from xcd.opening.image import as_cube
from xcd.raster.coordinates import geo_coords_of, with_yx
from xcd.raster.cube import Cube
from xcd.raster.decoding import raw_field
from xcd.raster.grid import Grid
from xcd.raster.result import as_change_map
from xcd.raster.warp import warp_onto
from xcd.segment.objects import segments_of
from xcd.stats import overview

LONGEST = 800
"""Pixels on a panel's longer side."""

_NOTHING, _OUTLINE = np.array([0.62, 0.66, 0.72]), np.array([1.0, 0.0, 0.6])
_ERRORS = {"unchanged": colour(0), "found": np.full(3, 0.15), "false alarm": colour(1), "missed": colour(2)}
_ERRORS["wrong kind"] = colour(4)


@dataclass
class _Panel:
    title: str
    rgb: np.ndarray
    legend: dict[str, np.ndarray] = field(default_factory=dict)


def _chosen_bands(cube: Cube, bands: Any) -> list[int]:
    keys = [band_key(name) for name in cube.names]
    if bands is not None:
        wanted = [
            str(band) if isinstance(band, str) else "".join(cube.names[band - 1 : band])
            for band in as_list("bands", bands)
        ]
        if len(wanted) not in (1, 3):
            raise InputError("bands takes one band, or three for red, green and blue.")
        return [
            keys.index(band_key(n)) if band_key(n) in keys else cube.names.index(check_choice("band", n, cube.names))
            for n in wanted
        ]
    positional = len(keys) < 7 and cube.names == [f"band{n + 1}" for n in range(len(keys))]  # more start at coastal
    for natural in (("red", "green", "blue"), ("b4", "b3", "b2")):
        if set(natural) <= set(keys) and not positional:
            return [keys.index(key) for key in natural]
    return [0] if len(keys) < 3 else [0, 1, 2] if len(keys) == 3 else [2, 1, 0]


def _ends(plane: np.ndarray) -> np.ndarray:
    known = plane[~np.isnan(plane)]
    return np.quantile(known, [0.02, 0.98]) if len(known) else np.array([0.0, 1.0])


def _image_panels(cube: Cube, chosen: list[int], values: np.ndarray) -> list[_Panel]:
    """One stretch for all dates unless their ranges are far apart; power is shown on a logarithmic scale."""
    known = values[~np.isnan(values)]
    skewed = len(known) and known.min() >= 0 and np.quantile(known, 0.98) > 6 * np.median(known) > 0
    if logged := cube.attrs.get("units") == "power" or (len(chosen) == 1 and skewed):
        values = np.log(np.maximum(values, 1e-30))
    ends = np.array([[_ends(plane) for plane in date] for date in values])
    low, high = np.moveaxis(ends, -1, 0)[..., None, None]
    if not (apart := np.mean((high - low).min(axis=0) < 0.5 * (high.max(axis=0) - low.min(axis=0))) > 0.5):
        low, high = low.min(axis=0), high.max(axis=0)
    out = np.clip((values - low) / np.where(high > low, high - low, 1), 0, 1)
    shown = (
        ", ".join(cube.names[index] for index in chosen) + ", log scale" * bool(logged) + "; own stretch" * bool(apart)
    )
    dates = ["Image"] if cube.times is None else [str(time)[:10].capitalize() for time in cube.times.values]
    panels = []
    for date, image in zip(dates, out):
        rgb, missing = (np.moveaxis(np.broadcast_to(image, (3, *image.shape[1:])), 0, -1), np.isnan(image).any(axis=0))
        legend = {"no data": _NOTHING} if missing.any() else {}
        panels.append(_Panel(f"{date} ({shown})", np.where(missing[..., None], _NOTHING, rgb), legend))
    return panels


def _class_panel(title: str, classes: np.ndarray, colours: dict[str, np.ndarray], nothing: str) -> _Panel:
    table = np.array([*colours.values(), *[_NOTHING] * (NODATA + 1 - len(colours))])
    return _Panel(title, table[classes], {**colours, **({nothing: _NOTHING} if (classes == NODATA).any() else {})})


def _errors(mapped: np.ndarray, truth: np.ndarray) -> np.ndarray:
    cases = [(mapped == NODATA) | (truth == NODATA), mapped == truth, truth == 0, mapped == 0]
    return np.select(cases, [NODATA, (mapped > 0).astype(int), 2, 3], 4)


def _outlined(panel: _Panel, ids: np.ndarray) -> _Panel:
    zoom = max(1, LONGEST // max(ids.shape))
    ids, rgb = (values.repeat(zoom, axis=0).repeat(zoom, axis=1) for values in (ids, panel.rgb))
    edges = (np.diff(ids, axis=0, prepend=ids[:1]) != 0) | (np.diff(ids, axis=1, prepend=ids[:, :1]) != 0)
    return _Panel(panel.title, np.where(edges[..., None], _OUTLINE, rgb), {**panel.legend, "segment outline": _OUTLINE})


def _place(axes: Any, panel: _Panel, grid: Grid, factor: int) -> None:
    mapped, (rows, cols) = grid.placed and not grid.rotated, grid.shape
    t = grid.transform if mapped else type(grid.transform).identity()
    drawn = [-(-length // factor) * factor for length in grid.shape]
    axes.imshow(panel.rgb, extent=(t.c, t.c + t.a * drawn[1], t.f + t.e * drawn[0], t.f), interpolation="antialiased")
    limits = sorted((t.c, t.c + t.a * cols)), sorted((t.f, t.f + t.e * rows), reverse=not mapped)
    axes.set(xlim=limits[0], ylim=limits[1], title=as_text(panel.title))
    names = ("x", "y") if mapped else ("column", "row")
    if mapped and grid.crs is not None and grid.crs.is_geographic:
        names = "longitude (°)", "latitude (°)"
        axes.set_aspect(1 / max(np.cos(np.radians(np.mean(limits[1]))), 0.05))
    elif mapped and grid.crs is not None:
        units = {"metre": "m", "meter": "m"}.get(grid.crs.linear_units.lower(), grid.crs.linear_units)
        names = f"easting ({units})", f"northing ({units})"
    axes.set(xlabel=names[0], ylabel=names[1])
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.tick_params(labelsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4))


def _drawn(panels: list[_Panel], grid: Grid, factor: int, caption: str) -> Picture:
    across = 2 if len(panels) == 4 else min(len(panels), 3)
    down, side, tall = -(-len(panels) // across), 7.0 if across == 1 else 5.2, grid.shape[0] / grid.shape[1]
    figure = charts.new_figure(
        across * side * min(1, max(1.3 / tall, 0.6)) + 0.8, down * side * np.clip(tall, 0.2, 1.3) + 1.4
    )
    places = figure.subplots(down, across, squeeze=False).ravel()
    for position, (axes, panel) in enumerate(zip(places, panels)):
        _place(axes, panel, grid, factor)
        if position % across:
            axes.set(ylabel="", yticklabels=[])
        if panel.legend:
            keys = [Patch(facecolor=tuple(own), edgecolor="0.4") for own in panel.legend.values()]
            below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4, "frameon": False}
            axes.legend(keys, list(map(as_text, panel.legend)), ncols=3, fontsize=9, **below)
    for axes in places[len(panels) :]:
        axes.remove()
    if caption:
        figure.suptitle(caption, fontsize=9, color="0.3")
    return figure


def _maps(image: Any, pair: Any, reference: Any, bands: Any) -> Picture:
    variables = list(image.data_vars) if isinstance(image, xr.Dataset) else [image.name]
    is_map = "change" in variables or "flag_values" in image.attrs
    if reference is not None and not is_map:
        raise InputError("A reference is drawn against a change map: call detect first.")
    source = pair if is_map or variables == ["segments"] else image
    if source is None and not is_map:
        raise InputError("Segments are drawn over an image: plot the Dataset that segment returned.")
    grid, layers = geo_coords_of(image).grid, dict[str, tuple[Field, overview.Reducer]]()
    factor = overview.reduction_factor(grid.shape, LONGEST)
    if source is not None:
        cube = as_cube(source.drop_vars("segments", errors="ignore"))
        if cube.dates > 6:
            raise InputError(f"The image has {cube.dates} dates: select a few, as in .isel(time=[0, -1]).")
        chosen = _chosen_bands(cube, bands)
        layers["image"] = warp_onto(cube.field[:, chosen], cube.grid, grid), overview.cell_mean
    if is_map:
        layers["change"] = (change := as_change_map(image)).field, overview.any_change
    elif "segments" in variables:
        layers.update({f"ids{n}": (ids, overview.cell_corner) for n, ids in enumerate(segments_of(image, cube.dates))})
    if reference is not None:
        mapped, truth, classes = with_reference(change, reference)
        layers["errors"] = mapped.map(_errors, others=[truth]), overview.any_change
    small = dict(zip(layers, overview.overviews(list(layers.values()), factor)))
    if is_map and "image" in small:  # clouds that were masked for the map must not set the stretch
        small["image"][..., small["change"] == NODATA] = np.nan
    panels = _image_panels(cube, chosen, small["image"]) if "image" in small else []
    panels = [_outlined(own, small[f"ids{n}"]) if f"ids{n}" in small else own for n, own in enumerate(panels)]
    if is_map:
        title = "Change" + (f" ({image.attrs['method']})" if "method" in image.attrs else "")
        panels.append(
            _class_panel(title, small["change"], {n: colour(c) for c, n in enumerate(change.names)}, "no data")
        )
    if reference is not None:
        kinds = dict(list(_ERRORS.items())[: 4 + (len(classes) > 2)])
        panels.append(_class_panel("Against the reference", small["errors"], kinds, "not scored"))
    caption = f"Reduced {factor} times" + ("; a cell shows change if any pixel in it changed" if is_map else "")
    return _drawn(panels, grid, factor, caption if factor > 1 else "")


def _histogram(result: Any) -> Picture:
    name = next(
        (name for name in ("magnitude", "probability") if isinstance(result, xr.Dataset) and name in result), None
    )
    if name is None:
        raise InputError("A histogram needs a result with its magnitude or probability, as detect returns it.")
    return charts.histogram_chart(raw_field(result[name].transpose("y", "x")), name, result.attrs.get("threshold"))


def plot(
    image: Any,
    pair: Any = None,
    *,
    kind: str = "map",
    reference: Any = None,
    bands: Any = None,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> Picture:
    """Draw a pair, a result or segments, in one pass. A large scene is reduced without losing small changes.

    Parameters
    ----------
    pair
        For a result: the images, to draw beside it.
    kind
        ``"map"``; ``"histogram"`` for a result's magnitude or probability with its threshold; or
        ``"importance"`` after ``select_features``.
    reference
        For a result: also draw its hits, false alarms and misses against this.
    bands
        One band, or three for red, green and blue, by name or by position from 1.
    path, overwrite
        Save the picture too.

    Returns
    -------
    matplotlib.figure.Figure
    """
    charts.check_picture_name(path, overwrite)
    if check_choice("kind", kind, ("map", "histogram", "importance")) == "importance":
        ranked = image["importance"].to_series() if "importance" in image.coords else None
        return charts.importance_chart(ranked, 20, path, overwrite)
    figure = _maps(with_yx(image), pair, reference, bands) if kind == "map" else _histogram(with_yx(image))
    return charts.saved(figure, path, overwrite)
