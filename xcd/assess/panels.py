"""Colour reduced images and maps, each as one panel of a picture."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import colormaps

from xcd.assess.charts import colour
from xcd.engine.field import NODATA
from xcd.errors import InputError, as_list, check_choice, check_int
from xcd.io.colours import class_colours
from xcd.io.naming import band_key
from xcd.products.bands import find_band
from xcd.raster.cube import Cube

LONGEST_SIDE = 800
"""Of a panel, in pixels."""

NO_DATA_COLOUR = np.array([0.62, 0.66, 0.72])
OUTLINE_COLOUR = np.array([1.0, 0.0, 0.6])
ERROR_COLOURS = {
    "unchanged": colour(0),
    "found": np.full(3, 0.15),
    "false alarm": colour(1),
    "missed": colour(2),
    "wrong kind": colour(4),
}
DATE_COLOURS = colormaps["viridis"]

TRUE_COLOUR = ("red", "green", "blue")
FALSE_COLOURS = (
    ("swir22", "nir", "red"),
    ("swir16", "nir", "red"),
    ("swir22", "nir", "green"),
    ("swir16", "nir", "green"),
    ("nir", "red", "green"),
    ("swir22", "nir", "nir"),
    ("swir16", "nir", "nir"),
)
"""The usual infrared composites, in order of preference."""

STRETCH_QUANTILES = (0.02, 0.98)
SKEW = 6
"""A band whose bright end is this many times its median is shown on a logarithmic scale."""


@dataclass
class Panel:
    """One picture of the scene, with the meaning of its colours."""

    title: str
    rgb: np.ndarray
    legend: dict[str, np.ndarray] = field(default_factory=dict)
    day_range: tuple[float, float] | None = None
    """For a map of dates: the days since 1970 at the two ends of ``DATE_COLOURS``."""


# Images


def display_bands(cube: Cube, bands: Any = None) -> list[int]:
    """Choose one band, or three for red, green and blue: those asked for, else true colour where the bands allow."""
    if bands is not None:
        wanted = as_list("bands", bands)
        if len(wanted) not in (1, 3):
            raise InputError("bands takes one band, or three for red, green and blue.")
        return [_band_position(cube, band) for band in wanted]

    by_common_name = composite_bands(cube, [TRUE_COLOUR, *FALSE_COLOURS])
    if by_common_name is not None:
        return by_common_name

    # Landsat 8 and Sentinel-2 number their bands alike. Unnamed bands start at coastal only if there are many.
    keys = [band_key(name) for name in cube.names]
    unnamed = len(keys) < 7 and cube.names == [f"band{position + 1}" for position in range(len(keys))]
    if {"b4", "b3", "b2"} <= set(keys) and not unnamed:
        return [keys.index(key) for key in ("b4", "b3", "b2")]
    if len(keys) < 3:
        return [0]
    return [0, 1, 2] if len(keys) == 3 else [2, 1, 0]


def composite_bands(cube: Cube, composites: Sequence[tuple[str, ...]]) -> list[int] | None:
    """Find the bands of the first composite that an image has, by their common names."""
    for composite in composites:
        positions = [find_band(cube, name) for name in composite]
        if None not in positions:
            return [position for position in positions if position is not None]
    return None


def _band_position(cube: Cube, band: Any) -> int:
    if not isinstance(band, str):
        return check_int("A band's position", band, 1, len(cube.bands)) - 1
    keys = [band_key(name) for name in cube.names]
    if band_key(band) in keys:
        return keys.index(band_key(band))
    position = find_band(cube, band)
    return cube.names.index(check_choice("band", band, cube.names)) if position is None else position


def image_panels(cube: Cube, positions: list[int], values: np.ndarray) -> list[Panel]:
    """Stretch each date of some bands of an image, whose reduced ``values`` are (date, band, y, x)."""
    stretch = fit_stretch(values, is_power=cube.attrs.get("units") == "power")
    description = ", ".join(cube.names[position] for position in positions) + stretch.describe()
    dates = ["Image"] if cube.times is None else [str(time)[:10].capitalize() for time in cube.times.values]
    panels = []
    for index, date in enumerate(dates):
        image = np.stack([stretch.apply(plane, index, band) for band, plane in enumerate(values[index])])
        missing = np.isnan(image).any(axis=0)
        rgb = np.moveaxis(np.broadcast_to(image, (3, *image.shape[1:])), 0, -1)
        rgb = np.where(missing[..., None], NO_DATA_COLOUR, rgb)
        panels.append(Panel(f"{date} ({description})", rgb, {"no data": NO_DATA_COLOUR} if missing.any() else {}))
    return panels


def _is_skewed(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    if not len(known) or known.min() < 0:
        return False
    return bool(np.quantile(known, STRETCH_QUANTILES[1]) > SKEW * np.median(known) > 0)


@dataclass(frozen=True)
class Stretch:
    """How an image's values become brightness."""

    low: np.ndarray
    high: np.ndarray
    """(date, band): the values, or their logarithms, that are black and white."""
    logarithmic: bool
    shared: bool
    """Whether the dates have one stretch, as they do unless their ranges are far apart."""

    def apply(self, plane: np.ndarray, date: int, band: int) -> np.ndarray:
        """Scale one band of one date to between 0 and 1."""
        low = self.low[date, band]
        high = self.high[date, band]
        values = _logarithm(plane) if self.logarithmic else plane
        return np.clip((values - low) / (high - low if high > low else 1), 0, 1)

    def describe(self) -> str:
        """Say what is unusual about the stretch, to follow the names of the bands."""
        return (", log scale" if self.logarithmic else "") + ("" if self.shared else "; own stretch")


def _logarithm(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, 1e-30))


def fit_stretch(values: np.ndarray, is_power: bool) -> Stretch:
    """Choose the stretch of (date, band, y, x). Power, and a single skewed band, get a logarithmic one."""
    logarithmic = is_power or (values.shape[1] == 1 and _is_skewed(values))
    if logarithmic:
        values = _logarithm(values)
    ends = np.empty((2, *values.shape[:2]))
    for date, band in np.ndindex(values.shape[:2]):
        known = values[date, band][~np.isnan(values[date, band])]
        ends[:, date, band] = np.quantile(known, STRETCH_QUANTILES) if len(known) else (0, 1)
    low, high = ends

    narrowest = (high - low).min(axis=0)
    joint = high.max(axis=0) - low.min(axis=0)
    shared = bool(np.mean(narrowest < 0.5 * joint) <= 0.5)
    if shared:
        low[:] = low.min(axis=0)
        high[:] = high.max(axis=0)
    return Stretch(low, high, logarithmic, shared)


def outlined(panel: Panel, segments: np.ndarray) -> Panel:
    """Draw the outlines of segments over a panel, which is enlarged so that they stay thin."""
    zoom = max(1, LONGEST_SIDE // max(segments.shape))
    segments = segments.repeat(zoom, axis=0).repeat(zoom, axis=1)
    rgb = panel.rgb.repeat(zoom, axis=0).repeat(zoom, axis=1)
    edges = np.diff(segments, axis=0, prepend=segments[:1]) != 0
    edges |= np.diff(segments, axis=1, prepend=segments[:, :1]) != 0
    legend = {**panel.legend, "segment outline": OUTLINE_COLOUR}
    return Panel(panel.title, np.where(edges[..., None], OUTLINE_COLOUR, rgb), legend)


# Maps


def class_panel(title: str, classes: np.ndarray, names: Sequence[str]) -> Panel:
    """Colour a class map as its GeoTIFF is coloured."""
    colours = np.divide(class_colours(names), 255)
    return _coloured(title, classes, list(zip(names, colours)), "no data")


def _coloured(title: str, classes: np.ndarray, colours: list[tuple[str, np.ndarray]], no_data: str) -> Panel:
    table = np.tile(NO_DATA_COLOUR, (NODATA + 1, 1))
    table[: len(colours)] = [rgb for _, rgb in colours]
    legend = dict(colours)
    if (classes == NODATA).any():
        legend[no_data] = NO_DATA_COLOUR
    return Panel(title, table[classes], legend)


def classify_errors(mapped: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Give each pixel its place in ``ERROR_COLOURS``."""
    code = {name: position for position, name in enumerate(ERROR_COLOURS)}
    errors = np.full(mapped.shape, code["wrong kind"], np.uint8)
    errors[mapped == 0] = code["missed"]
    errors[truth == 0] = code["false alarm"]
    errors[mapped == truth] = code["found"]
    errors[(mapped == 0) & (truth == 0)] = code["unchanged"]
    errors[(mapped == NODATA) | (truth == NODATA)] = NODATA
    return errors


def error_panel(errors: np.ndarray, with_kinds: bool) -> Panel:
    """Colour the hits, false alarms and misses from :func:`classify_errors`."""
    colours = [(name, rgb) for name, rgb in ERROR_COLOURS.items() if with_kinds or name != "wrong kind"]
    return _coloured("Against the reference", errors, colours, "not scored")


def as_days(dates: np.ndarray) -> np.ndarray:
    """Convert dates to whole days since 1970, with NaN for NaT."""
    days = dates.astype("datetime64[D]").view(np.int64).astype(np.float32)
    days[np.isnat(dates)] = np.nan
    return days


def cell_earliest(days: np.ndarray, factor: int) -> np.ndarray:
    """Reduce days to the earliest in each cell of ``factor`` pixels a side, so that each is a date that occurs."""
    for axis in (0, 1):
        days = np.fmin.reduceat(days, np.arange(0, days.shape[axis], factor), axis=axis)
    return days


def date_panel(days: np.ndarray, change: np.ndarray) -> Panel:
    """Colour each change by its date, over the unchanged ground."""
    undated = np.where(change == NODATA, np.uint8(NODATA), np.uint8(0))
    panel = _coloured("Date of change", undated, [("no change", colour(0))], "no data")
    dated = ~np.isnan(days)
    if dated.any():
        first = float(days[dated].min())
        last = float(days[dated].max())
        if first == last:
            first -= 1
            last += 1
        panel.rgb[dated] = DATE_COLOURS((days[dated] - first) / (last - first))[:, :3]
        panel.day_range = first, last
    return panel
