"""Lay panels out in one figure, with map coordinates and legends."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from xcd.assess.charts import Picture, as_text, new_figure
from xcd.assess.panels import DATE_COLOURS, Panel
from xcd.engine.window import ceil_div
from xcd.raster.grid import IDENTITY, Grid

DATE_TICKS = 5


def draw_panels(panels: list[Panel], grid: Grid, factor: int, caption: str) -> Picture:
    """Draw panels of a grid that was reduced ``factor`` times, up to three in a row."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = ceil_div(len(panels), columns)
    figure = new_figure(*_figure_size(rows, columns, grid))
    places = figure.subplots(rows, columns, squeeze=False).ravel()
    for position, (axes, panel) in enumerate(zip(places, panels)):
        _draw_panel(axes, panel, grid, factor)
        if position % columns:
            axes.set(ylabel="", yticklabels=[])
        if panel.legend:
            _add_legend(axes, panel.legend)
        if panel.day_range is not None:
            _add_date_scale(axes, *panel.day_range)
    for axes in places[len(panels) :]:
        axes.remove()
    if caption:
        figure.suptitle(caption, fontsize=9, color="0.3")
    return figure


def _figure_size(rows: int, columns: int, grid: Grid) -> tuple[float, float]:
    """Return the inches that fit the panels' shape, within limits for very tall or wide scenes, and their margins."""
    side = 7.0 if columns == 1 else 5.2
    tallness = grid.shape[0] / grid.shape[1]
    width = side * min(1, max(1.3 / tallness, 0.6))
    height = side * float(np.clip(tallness, 0.2, 1.3))
    return columns * width + 0.8, rows * height + 1.4


def _draw_panel(axes: Any, panel: Panel, grid: Grid, factor: int) -> None:
    """Draw a panel in map coordinates, or in pixels if the grid is rotated or has none."""
    in_map_units = grid.placed and not grid.rotated
    transform = grid.transform if in_map_units else IDENTITY
    rows, cols = grid.shape
    left, top = transform @ (0, 0)
    right, bottom = transform @ (cols, rows)
    # The last cells of a reduced picture may reach beyond the scene.
    drawn_right, drawn_bottom = transform @ (ceil_div(cols, factor) * factor, ceil_div(rows, factor) * factor)
    axes.imshow(panel.rgb, extent=(left, drawn_right, drawn_bottom, top), interpolation="antialiased")
    axes.set_xlim(sorted((left, right)))
    axes.set_ylim(sorted((top, bottom), reverse=not in_map_units))

    x_label, y_label = _axis_labels(grid) if in_map_units else ("column", "row")
    axes.set(title=as_text(panel.title), xlabel=x_label, ylabel=y_label)
    if in_map_units and grid.crs is not None and grid.crs.is_geographic:
        axes.set_aspect(1 / max(np.cos(np.radians((top + bottom) / 2)), 0.05))
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.tick_params(labelsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4))


def _axis_labels(grid: Grid) -> tuple[str, str]:
    if grid.crs is not None and grid.crs.is_geographic:
        return "longitude (°)", "latitude (°)"
    if grid.crs is None or not grid.crs.is_projected:
        return "x", "y"
    units = grid.crs.linear_units
    units = "m" if units.lower() in ("metre", "meter") else units
    return f"easting ({units})", f"northing ({units})"


def _add_legend(axes: Any, legend: dict[str, np.ndarray]) -> None:
    """Put the legend below the panel."""
    keys = [Patch(facecolor=tuple(rgb), edgecolor="0.4") for rgb in legend.values()]
    labels = [as_text(name) for name in legend]
    axes.legend(
        keys, labels, ncols=3, fontsize=9, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4, frameon=False
    )


def _add_date_scale(axes: Any, first_day: float, last_day: float) -> None:
    """Put a colour bar of dates beside the panel."""
    scale = ScalarMappable(Normalize(first_day, last_day), DATE_COLOURS)
    bar = axes.figure.colorbar(scale, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    days = np.unique(np.linspace(first_day, last_day, DATE_TICKS).round().astype(np.int64))
    bar.set_ticks(days, labels=days.astype("datetime64[D]").astype(str), fontsize=8)
