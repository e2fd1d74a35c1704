"""The area of each class, by zone and by period."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xcd.assess.hectares import hectares, why_no_hectares
from xcd.engine.field import NODATA, Field
from xcd.engine.run import stream_windows
from xcd.engine.window import Window, regular_chunks
from xcd.errors import InputError, check_choice, note, warn
from xcd.io.vectors import Rasterized, is_vector, read_vector
from xcd.raster.coordinates import Image, with_yx
from xcd.raster.dates import dates_to_group, period_label, period_numbers
from xcd.raster.grid import Grid
from xcd.raster.result import ChangeMap, as_change_map, class_variables

UNDATED = int(np.iinfo(np.int64).max)
"""The period of pixels without a date, which sorts last."""


def area(
    result: Image, zones: Any = None, *, column: str | None = None, variable: str | None = None, by: str | None = None
) -> pd.DataFrame:
    """Count the pixels and hectares of each class, in one pass.

    These are the map's own areas, errors included: ``estimate_area`` corrects them. In a geographic
    CRS, or a projection that distorts area by over 1%, each pixel is measured on the ellipsoid.

    Parameters
    ----------
    zones
        Polygons, as a file or a GeoDataFrame. A pixel counts in each zone that holds its centre.
    column
        The column that names the zones; by default ``name``, or else they are numbered. Zones of
        one name are added up.
    variable
        Count only this class variable, such as ``"change"`` or a burn's ``"severity"``.
    by
        For a result with dates: give the changed area of each ``"day"``, ``"month"``, ``"quarter"``
        or ``"year"``. With ``variable``, each period is divided into that variable's classes.

    Returns
    -------
    pandas.DataFrame
        ``pixels``, ``hectares``, and ``percent`` of the valid pixels, by class or period, and by zone.
        If the result has other class variables, their classes follow those of ``change``, and the
        column ``variable`` tells them apart. Each variable covers the whole map.

    Examples
    --------
    >>> _, truth = xcd.simulate_pair(100)
    >>> areas = truth.cd.area()
    >>> list(areas.index)
    ['unchanged', 'changed']
    >>> int(areas["pixels"].sum())
    10000
    """
    result = with_yx(result)
    change = as_change_map(result, variable)
    grid = change.geo.grid
    named_zones = _read_zones(zones, column, grid)
    if by is not None:
        table = period_table(change, dates_to_group(result, by), by, named_zones, by_class=variable is not None)
    elif variable is None and class_variables(result):
        others = {name: as_change_map(result, name) for name in class_variables(result)}
        table = variables_table({"change": change, **others}, named_zones)
    else:
        table = class_tables([change], named_zones)[0]
    if table["hectares"].isna().any():
        warn(why_no_hectares(grid))
    return table


class _Zones(NamedTuple):
    names: list[Any]
    shapes: Rasterized


def _read_zones(zones: Any, column: str | None, grid: Grid) -> _Zones | None:
    if zones is None:
        return None
    if not is_vector(zones):
        raise InputError("zones must be polygons: a vector file or a GeoDataFrame.")
    table = read_vector(zones, grid, "The zones")
    columns = [name for name in table.columns if name != "geometry"]
    if column is None:
        column = next((name for name in columns if str(name).lower() == "name"), None)
    names = range(1, len(table) + 1) if column is None else table[check_choice("column", column, columns)]
    return _Zones(list(names), Rasterized(table.geometry.values, np.ones(len(table), np.uint8), 0, grid.shape))


# Tables


def area_table(change: ChangeMap, zones: Any = None, column: str | None = None) -> pd.DataFrame:
    """Tabulate the pixels, hectares and percent of each class of one map."""
    return class_tables([change], _read_zones(zones, column, change.geo.grid))[0]


def class_tables(maps: Sequence[ChangeMap], zones: _Zones | None = None) -> list[pd.DataFrame]:
    """Tabulate the classes of several maps of one grid, in one pass."""
    totals = _measure(maps, zones)
    if zones is None:
        _note_missing_ground(totals[_Group(0, 0)][: len(maps[0].names), 0].sum(), maps[0].geo.grid)
    tables = []
    for position, classes in enumerate(maps):
        counts = {zone: totals[_Group(zone, position)][: len(classes.names)] for zone in _zone_numbers(zones)}
        valid = {zone: sums[:, 0].sum() for zone, sums in counts.items()}
        tables.append(_table(counts, valid, pd.Index(classes.names, name="class"), zones, classes.geo.grid))
    return tables


def _note_missing_ground(valid_pixels: float, grid: Grid) -> None:
    missing = 1 - valid_pixels / (grid.shape[0] * grid.shape[1])
    if missing >= 0.01:
        note(f"{missing:.0%} of the map has no data and is in no area; change there is unknown.")


def variables_table(maps: dict[str, ChangeMap], zones: _Zones | None = None) -> pd.DataFrame:
    """Tabulate several class variables together. A class whose name is taken gets its variable's name before it."""
    tables = []
    taken: set[str] = set()
    for (variable, classes), table in zip(maps.items(), class_tables(list(maps.values()), zones)):
        qualified = {name: f"{variable}_{name}" for name in classes.names if name in taken}
        table = table.rename(index=qualified, level=None if zones is None else "class")
        tables.append(table.assign(variable=variable))
        taken.update(classes.names)
    joined = pd.concat(tables)
    if zones is None:
        return joined
    zone_order, _ = pd.factorize(joined.index.get_level_values("zone"), use_na_sentinel=False)
    return joined.iloc[np.argsort(zone_order, kind="stable")]


def period_table(
    classes: ChangeMap, dates: Field, period: str, zones: _Zones | None = None, by_class: bool = False
) -> pd.DataFrame:
    """Tabulate, for each period, the area of all classes but the background: together, or class by class."""
    totals = _measure([classes], zones, dates, period)
    count = len(classes.names)
    numbers = sorted({group.period for group, sums in totals.items() if sums[1:count, 0].any()})
    dated = [number for number in numbers if number != UNDATED]
    if dated and period != "day":  # a month without change is an answer too; a day without a view is not
        numbers = sorted({*numbers, *range(dated[0], dated[-1] + 1)})
    labels = ["undated" if number == UNDATED else period_label(number, period) for number in numbers]

    valid = dict.fromkeys(_zone_numbers(zones), 0.0)
    for group, sums in totals.items():
        valid[group.zone] += sums[:count, 0].sum()
    counts = {}
    for zone in _zone_numbers(zones):
        sums = np.reshape(
            [totals[_Group(zone, 0, number)][1:count] for number in numbers], (len(numbers), count - 1, 2)
        )
        counts[zone] = sums.reshape(-1, 2) if by_class else sums.sum(axis=1)

    rows = pd.Index(labels, name=period, dtype=str)
    if by_class:
        rows = pd.MultiIndex.from_product([labels, classes.names[1:]], names=[period, "class"])
    return _table(counts, valid, rows, zones, classes.geo.grid)


def _zone_numbers(zones: _Zones | None) -> range:
    return range(1 if zones is None else len(zones.names))


def _table(
    counts: dict[int, np.ndarray], valid: dict[int, float], rows: pd.Index, zones: _Zones | None, grid: Grid
) -> pd.DataFrame:
    """Lay out each zone's (row, pixels and hectares) as a table, adding up zones of one name."""
    name_of_zone, names = pd.factorize(pd.Index([0] if zones is None else zones.names), use_na_sentinel=False)
    sums = np.zeros((len(names), len(rows), 2))
    valid_pixels = np.zeros(len(names))
    for zone, name in enumerate(name_of_zone):
        sums[name] += counts[zone]
        valid_pixels[name] += valid[zone]

    index = rows
    if zones is not None:
        levels = [np.tile(rows.get_level_values(level), len(names)) for level in rows.names]
        index = pd.MultiIndex.from_arrays([names.repeat(len(rows)), *levels], names=["zone", *rows.names])
    table = pd.DataFrame(sums.reshape(-1, 2), index, ["pixels", "hectares"]).astype({"pixels": np.int64})
    if grid.crs is None or not grid.placed:
        table["hectares"] = np.nan
    return table.assign(percent=100 * table["pixels"] / valid_pixels.repeat(len(rows)))


# The pass over the scene


class _Group(NamedTuple):
    """The pixels of one zone and period, as one of the maps classes them."""

    zone: int
    map: int
    period: int = UNDATED


@dataclass(frozen=True)
class _Survey:
    """What each task measures."""

    grid: Grid
    class_counts: tuple[int, ...]
    zones: Rasterized | None
    period: str | None


def _measure(
    maps: Sequence[ChangeMap], zones: _Zones | None, dates: Field | None = None, period: str | None = None
) -> dict[_Group, np.ndarray]:
    """Return each group's (class, pixels and hectares). Sums are taken in an order that the chunks do not set."""
    grid = maps[0].geo.grid
    survey = _Survey(grid, tuple(len(classes.names) for classes in maps), zones and zones.shapes, period)
    fields = [classes.field for classes in maps] + ([] if dates is None else [dates])
    by_window: dict[Window, dict[_Group, np.ndarray]] = {}
    stream_windows("Measuring", fields, regular_chunks(grid.shape), _measure_window, by_window.__setitem__, survey)

    totals: dict[_Group, np.ndarray] = defaultdict(lambda: np.zeros((max(survey.class_counts), 2)))
    for window in sorted(by_window):
        for group, sums in by_window[window].items():
            totals[group][: len(sums)] += sums
    return totals


def _measure_window(window: Window, *arguments: Any) -> dict[_Group, np.ndarray]:
    *layers, survey = arguments
    sums = {}
    for zone, (areas, *values) in _pixels_by_zone(window, [hectares(survey.grid, window), *layers], survey.zones):
        for position, count in enumerate(survey.class_counts):
            if survey.period is None:
                sums[_Group(zone, position)] = _tally(values[position], areas, count)
                continue
            for period, inside in _pixels_by_period(values[-1], survey.period):
                sums[_Group(zone, position, period)] = _tally(values[position][inside], areas[inside], count)
    return sums


def _pixels_by_zone(
    window: Window, layers: list[np.ndarray], zones: Rasterized | None
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Yield each zone's number, and each layer's values in it. Without zones, the window is zone 0."""
    if zones is None:
        yield 0, [layer.ravel() for layer in layers]
        return
    for zone, part, inside in zones.each_inside(window):
        yield zone, [layer[part.within(window)][inside] for layer in layers]


def _pixels_by_period(dates: np.ndarray, period: str) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each period's number, and an index of its pixels."""
    undated = np.isnat(dates)
    yield UNDATED, undated
    dated = np.flatnonzero(~undated)
    numbers = period_numbers(dates[dated], period)
    for number, positions in pd.Series(numbers).groupby(numbers).indices.items():
        yield int(number), dated[positions]


def _tally(classes: np.ndarray, areas: np.ndarray, count: int) -> np.ndarray:
    """Return (class, pixels and hectares)."""
    pixels = np.bincount(classes, minlength=NODATA + 1)
    summed_areas = np.bincount(classes, areas, NODATA + 1)
    return np.column_stack([pixels, summed_areas])[:count]
