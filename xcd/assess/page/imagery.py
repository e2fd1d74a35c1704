"""The page's pictures: an overview of the whole scene, and chips at full resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcd.assess import panels
from xcd.assess.page import encoding
from xcd.engine.field import NODATA, Field
from xcd.engine.run import stream_windows
from xcd.engine.window import Window
from xcd.errors import InputError
from xcd.opening.image import as_cube
from xcd.products.identity import ACQUIRED
from xcd.raster.coordinates import Image
from xcd.raster.cube import Cube
from xcd.raster.grid import Grid
from xcd.raster.result import ChangeMap
from xcd.raster.warp import warp_onto
from xcd.stats import overview

OVERVIEW_SIDE = 2048
"""The longest side of the overview, in pixels. A smaller scene is in the page whole, and needs no chips."""

OVERVIEW_BYTES = 8e6
"""For the overview's photographs together."""

STRETCH_SIDE = 512
"""The stretch is taken from at most this many rows and columns of the overview."""

INFRARED_METHODS = ("burn", "flood")
"""Burns and water stand out in the infrared, so their pages open in it."""

VIEWS_AT_EACH_END = 4
"""A series is shown as the first and the last clear view of each pixel, among this many dates at either end."""

Picture = dict[str, Any]
"""A window of the scene as the page takes it: ``box``, ``photos`` by colours and date, ``hidden`` and ``maps``."""


@dataclass(frozen=True)
class Colours:
    """One way to show the dates."""

    title: str
    bands: list[int]
    """Positions among the bands that are read."""
    stretch: panels.Stretch | None = None


@dataclass(frozen=True)
class _Style:
    """What a task needs to make a picture."""

    colours: list[Colours]
    class_names: list[tuple[str, ...]]


class Imagery:
    """The two dates and the class maps, with the one stretch that all their pictures share.

    Making it reads the scene once, for the overview.

    Attributes
    ----------
    factor
        How many times smaller than the scene the overview is.
    overview
        The picture of the whole scene.
    dates
        A title for each date; none without images.
    """

    def __init__(self, maps: dict[str, ChangeMap], pair: Image | None, method: Any, bands: Any) -> None:
        grid = maps["change"].geo.grid
        self.factor = overview.reduction_factor(grid.shape, OVERVIEW_SIDE)
        self.fields = [classes.field for classes in maps.values()]
        self.dates: list[str] = []
        layers: list[tuple[Field, overview.Reducer]] = [(field, overview.any_change) for field in self.fields]
        colours: list[Colours] = []
        if pair is not None:
            cube, self.dates = _two_dates(pair)
            colours, photo_field = _choose_colours(cube, grid, method in INFRARED_METHODS, bands)
            self.fields.append(photo_field)
            layers.append((photo_field, overview.cell_mean))
        reduced = overview.overviews(layers, self.factor)

        if pair is not None:
            is_power = cube.attrs.get("units") == "power"
            colours = [_with_stretch(choice, reduced[-1], reduced[0], is_power) for choice in colours]
        self.style = _Style(colours, [classes.names for classes in maps.values()])
        # The last cells of the overview may reach beyond the scene.
        box = Window(0, reduced[0].shape[0] * self.factor, 0, reduced[0].shape[1] * self.factor)
        self.overview = _picture(box, reduced, self.style, OVERVIEW_BYTES, lossless=self.factor == 1)

    def chips(self, windows: Sequence[Window], allowance: float) -> list[Picture]:
        """Make a picture of each window at full resolution, of about ``allowance`` bytes at most. Reads only those."""
        chips: dict[Window, Picture] = {}
        stream_windows(
            "Cutting chips", self.fields, sorted(set(windows)), _chip, chips.__setitem__, self.style, allowance
        )
        return [chips[window] for window in windows]


def size_of(picture: Picture) -> int:
    """Count the bytes that a picture takes in the page."""
    return len(str(picture))


def _chip(window: Window, *arguments: Any) -> Picture:
    *layers, style, allowance = arguments
    return _picture(window, layers, style, allowance, lossless=False)


def _picture(box: Window, layers: list[np.ndarray], style: _Style, allowance: float, lossless: bool) -> Picture:
    """Encode the class maps and, if they follow, the images' (date, band, y, x)."""
    picture: Picture = {"box": list(box), "photos": [], "hidden": []}
    picture["maps"] = [encoding.overlay(classes, names) for classes, names in zip(layers, style.class_names)]
    if not style.colours:
        return picture
    values = layers[-1]
    picture["hidden"] = [encoding.stencil(np.isnan(date).any(axis=0)) for date in values]
    for_each = allowance / (len(style.colours) * len(values))
    for choice in style.colours:
        photos = [encoding.photograph(_levels(values, date, choice), for_each, lossless) for date in range(len(values))]
        picture["photos"].append(photos)
    return picture


def _levels(values: np.ndarray, date: int, colours: Colours) -> np.ndarray:
    """Stretch one date to 8 bits, a band at a time. No data is a mid grey, which JPEG smears least."""
    assert colours.stretch is not None
    levels = np.empty((len(colours.bands), *values.shape[-2:]), np.uint8)
    for channel, band in enumerate(colours.bands):
        scaled = colours.stretch.apply(values[date, band], date, channel)
        levels[channel] = np.nan_to_num(scaled, nan=0.5) * 255 + 0.5
    return levels


def _with_stretch(colours: Colours, values: np.ndarray, change: np.ndarray, is_power: bool) -> Colours:
    step = overview.reduction_factor(change.shape, STRETCH_SIDE)
    sample = values[..., ::step, ::step][:, colours.bands]
    unmapped = change[::step, ::step] == NODATA
    if not unmapped.all():
        sample[..., unmapped] = np.nan  # clouds that were masked for the map must not set the stretch
    stretch = panels.fit_stretch(sample, is_power)
    return replace(colours, title=colours.title + stretch.describe(), stretch=stretch)


def _choose_colours(cube: Cube, grid: Grid, infrared_first: bool, bands: Any) -> tuple[list[Colours], Field]:
    """Return the ways to show the dates, the first of which the page opens in, and the bands that they need."""
    choices = {"": panels.display_bands(cube, bands)}
    if bands is None:
        named = {"True colour: ": panels.composite_bands(cube, [panels.TRUE_COLOUR])}
        named["Infrared: "] = panels.composite_bands(cube, panels.FALSE_COLOURS)
        available = [(title, positions) for title, positions in named.items() if positions is not None]
        choices = dict(reversed(available) if infrared_first else available) or choices

    needed = sorted({position for positions in choices.values() for position in positions})
    colours = []
    for title, positions in choices.items():
        names = ", ".join(cube.names[position] for position in positions)
        colours.append(Colours(title + names, [needed.index(position) for position in positions]))
    return colours, warp_onto(cube.field[:, needed], cube.grid, grid)


def _two_dates(images: Image) -> tuple[Cube, list[str]]:
    """Return the two pictures to swipe between, and their titles."""
    count = images.sizes.get("time", 1)
    each_end = min(VIEWS_AT_EACH_END, count // 2)
    if count > 2:
        images = images.isel(time=[*range(each_end), *range(count - each_end, count)])
    cube = as_cube(images.drop_vars("segments", errors="ignore"))
    if cube.dates == 1:
        raise InputError("The page shows two dates, and the image has one: open both with xcd.open_pair.")
    days = _days(cube)
    if cube.dates == 2:
        return cube, [f"{role}, {day}" if day else role for role, day in zip(("Before", "After"), days)]
    field = cube.field.map(_first_and_last_views, leading_shape=(2, len(cube.bands)))
    return cube.with_values(field), [f"First clear view, from {days[0]}", f"Last clear view, to {days[-1]}"]


def _days(cube: Cube) -> list[str]:
    """Return each date's day, or an empty text where it is not known."""
    for times in (cube.coords.get(ACQUIRED), cube.times):
        if times is not None and times.dtype.kind == "M" and times.size == cube.dates:
            return ["" if np.isnat(time) else str(time)[:10] for time in times.values]
    return [""] * cube.dates


def _first_and_last_views(views: np.ndarray) -> np.ndarray:
    half = len(views) // 2
    ends = np.stack([views[0], views[-1]])
    for end, candidates in zip(ends, (views[1:half], views[-2 : half - 1 : -1])):
        for view in candidates:
            np.copyto(end, view, where=np.isnan(end).any(axis=0))
    return ends
