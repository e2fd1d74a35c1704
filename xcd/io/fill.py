"""Hide fill that an image does not declare, such as the zeros around a rotated scene.

What can be read without dask is searched at once. For a dask array the search becomes the first task of the graph,
so that a lazy step stays lazy and still gives what it gives for the same pixels in memory.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import ArraySource, Field, concatenate, substitute
from xcd.engine.graph import Graph, window_values
from xcd.engine.window import Window
from xcd.errors import InputWarning, check_float, warn, without_secrets
from xcd.io.fill_search import Finding, Places, Sample, find_fill, merged, places_to_search, smeared_value
from xcd.io.patches import PATCH_HALO, SMEAR_HALO, Fill, fill_pixels, holding
from xcd.io.units import with_checked_units
from xcd.raster.cube import FILL_CHECKED, KEEP_FILL, Cube
from xcd.raster.decoding import to_float
from xcd.stats.windows import read_windows

HELD_BYTES = 2**28
"""The search reads the chunks of a larger dask array by itself. Shared, they would wait in memory for its result."""

OPTION_CURE = "say nodata={value:g} (--nodata) to confirm, or nodata=nan to keep them"
ATTRIBUTE_CURE = f"to keep them, use .assign_attrs({FILL_CHECKED}={KEEP_FILL!r})"

Fills = tuple[Fill, ...]
"""One for each date, or one for all dates of a series."""

SEARCHED_DATES = 5
"""So many dates of a longer series are searched. What is fill in one of them is fill in every date."""


@dataclass(frozen=True)
class Search:
    """How to search an image for fill, and how to speak of it."""

    labels: tuple[str, ...]
    """What to call each date, or all dates of a series."""
    cure: str
    zero_is_data: bool = False

    def findings(self, places: Places, arrays: Sequence[np.ndarray]) -> list[Finding]:
        """Judge each date from the arrays of ``places.to_read``."""
        by_date = [_with_dates(array) for array in arrays]
        samples = [Sample.of(places, windows) for windows in zip(*by_date)]
        if len(samples) == len(self.labels):
            return [find_fill(sample, self.zero_is_data) for sample in samples]
        return [merged([find_fill(replace(sample, is_whole=False), self.zero_is_data) for sample in samples])]

    def messages(self, findings: Sequence[Finding]) -> list[str]:
        """Word a warning for each date and value."""
        messages = []
        for label, finding in zip(self.labels, findings):
            messages += [self.message(label, value, evidence) for value, evidence in finding.evidence]
            if finding.has_white_holes:
                messages.append(
                    f"{label} has wide patches of 255, far above its other values. They are kept as saturated ground: "
                    "if they are fill, open it with nodata=255 (--nodata 255)."
                )
        return messages

    def message(self, label: str, value: float, evidence: str) -> str:
        return (
            f"{label} has undeclared fill: the value {value:g} {evidence}. "
            f"Solid patches of it are treated as no data; {self.cure.format(value=value)}."
        )


def without_fill(stored: Field, label: str, nodata: Any = None) -> Field:
    """Hide the fill in the stored (band, y, x) values of one date.

    ``nodata`` is the user's own value for it. Giving one, even NaN, turns the search off.
    """
    if nodata is None:
        return without_found_fill(stored, Search((without_secrets(label),), OPTION_CURE))
    if nodata != nodata:
        return stored
    value = check_float("nodata", nodata, -np.inf, np.inf)
    stored = stored.map(to_float, (value,))
    places = places_to_search(stored.shape, stored.pixel_bytes)
    if value not in (0, 255) or places is None or Evaluator(stored).sources:
        return stored
    smeared = smeared_value(Sample.of(places, read_windows(stored, places.to_read)))
    return stored if smeared is None else WithoutFill(stored, (Fill(smeared=smeared),))


def without_found_fill(stored: Field, search: Search) -> Field:
    """Search stored values of (band, y, x) or (date, band, y, x) for fill, and hide it."""
    places = places_to_search(stored.shape, _searched_dates(stored).pixel_bytes)
    if places is None:
        return stored
    if Evaluator(stored).reads_directly:
        return _search_now(stored, search, places)
    return SearchedLazily(stored, search, places)


def _searched_dates(stored: Field) -> Field:
    if not stored.is_series or stored.leading_shape[0] <= SEARCHED_DATES:
        return stored
    dates = np.linspace(0, stored.leading_shape[0] - 1, SEARCHED_DATES).astype(int).tolist()
    return concatenate([stored.one_date(date) or stored[date : date + 1] for date in dates], axis=0)


def _search_now(stored: Field, search: Search, places: Places) -> Field:
    findings = search.findings(places, read_windows(_searched_dates(stored), places.to_read))
    for message in search.messages(findings):
        warn(message)
    fills = tuple(finding.fill for finding in findings)
    if all(fill == Fill() for fill in fills):
        return stored
    if any(fill.was_met for fill in fills) or Evaluator(stored).sources or stored.is_series:
        return WithoutFill(stored, fills, search)
    return WatchedFiles(stored, fills, search)


def without_undeclared_fill(cube: Cube) -> Cube:
    """Settle what was left open to keep a cube lazy: its fill, and whether its units still hold.

    For steps that read the image in any case. The values stay the same, but the search is not repeated in each pass.
    """
    searches = [field for field in Evaluator(cube.field).nodes.values() if isinstance(field, SearchedLazily)]
    pending = [field for field in searches if field.per_date == field.is_series]  # not one date cut from a series
    if pending:
        settled = {field.token: _search_now(field.inputs[0], field.search, field.places) for field in pending}
        cube = replace(cube, field=substitute([cube.field], settled)[0])
    return cube if cube.field.is_series else with_checked_units(cube)


def _with_dates(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 4 else values[None]


def _hide(values: np.ndarray, covered: Window, window: Window, fills: Fills, search: Search | None) -> np.ndarray:
    """Cut a window from values that cover its halo too, with NaN for each date's fill."""
    inner = window.within(covered)
    result = values[inner]
    is_copy = False
    for date, bands in enumerate(_with_dates(values)):
        fill = fills[date % len(fills)]
        if not fill.was_met and holding(bands[inner], fill.expected) is None:
            continue
        hidden = fill_pixels(bands, fill)
        if hidden is None or not hidden[inner].any():
            continue
        if search is not None and not fill.was_met:
            value = float(bands[inner][hidden[inner]][0])
            label = search.labels[date % len(fills)]
            _warn_from_task(search.message(label, value, "lies in holes that its sample missed"))
        result = result if is_copy else result.copy()
        is_copy = True
        _with_dates(result)[date][hidden[inner]] = np.nan
    return result


def _warn_from_task(message: str) -> None:
    """Warn without adding to a result's attributes, which must not depend on where tasks run."""
    warnings.warn(message, InputWarning, stacklevel=1)


class WithoutFill(Field):
    """Stored values with NaN for their fill."""

    def __init__(self, stored: Field, fills: Fills, search: Search | None = None) -> None:
        super().__init__(repr(fills), stored.shape, stored.leading_shape, stored.dtype, stored.chunks, [stored])
        self.fills = fills
        self.search = search
        self.per_date = stored.is_series
        self.halo = max(fill.halo for fill in fills)

    def needs(self, window: Window) -> Window:
        return window.grown(self.halo) & Window.of(self.shape)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        return _hide(inputs[0], self.needs(window), window, self.fills, self.search)


class WatchedFiles(Field):
    """The same for files in which no fill was met. A halo would decode more tiles, so it is read only at need."""

    def __init__(self, stored: Field, fills: Fills, search: Search) -> None:
        super().__init__((stored.token, repr(fills)), stored.shape, stored.leading_shape, stored.dtype, stored.chunks)
        self.files = Evaluator(stored)
        self.fills = fills
        self.search = search

    @property
    def pixel_bytes(self) -> int:
        return max(field.pixel_bytes for field in self.files.nodes.values())

    def prefetch(self, window: Window) -> None:
        self.files.prefetch(window)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        (values,) = self.files.read(window)
        if all(holding(bands, fill.expected) is None for bands, fill in zip(_with_dates(values), self.fills)):
            return values
        covered = window.grown(PATCH_HALO) & Window.of(self.shape)
        return _hide(self.files.read(covered)[0], covered, window, self.fills, self.search)

    def check(self) -> None:
        for field in self.files.nodes.values():
            field.check()


class SearchedLazily(Field):
    """The same for a dask array. Its second input holds the result of the search, which is a task of the graph."""

    def __init__(self, stored: Field, search: Search, places: Places) -> None:
        fills = _Everywhere(ArraySource(_search_task(stored, search, places)), stored)
        super().__init__(None, stored.shape, stored.leading_shape, stored.dtype, stored.chunks, [stored, fills])
        self.search = search
        self.places = places
        self.per_date = stored.is_series

    def needs(self, window: Window) -> Window:
        return window.grown(SMEAR_HALO) & Window.of(self.shape)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        values, fills = inputs
        return _hide(values, self.needs(window), window, fills[0, 0], self.search)


class _Everywhere(Field):
    """The one item of a 1 x 1 field, at every pixel of a scene. It takes no memory."""

    def __init__(self, item: Field, scene: Field) -> None:
        super().__init__(None, scene.shape, (), item.dtype, scene.chunks, [item])

    @property
    def pixel_bytes(self) -> int:
        return 0

    def needs(self, window: Window) -> Window:
        return Window(0, 1, 0, 1)

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        return np.broadcast_to(inputs[0], window.shape)


def _search_task(stored: Field, search: Search, places: Places) -> da.Array:
    """Build the search as a dask array of one item, which holds the fill of each date."""
    graph = Graph("fill", stored.token, repr(search))
    add_task = graph.per_window("sample", window_values, [_searched_dates(stored)])
    arrays = [add_task((position,), window) for position, window in enumerate(places.to_read)]
    searched = graph.task("", (0, 0), _search_in_task, graph.data("search", (search, places)), List(*arrays))
    fills = graph.array("", {(0, 0): searched}, (), ((1,), (1,)), object)
    if stored.pixel_bytes * stored.shape[0] * stored.shape[1] <= HELD_BYTES:
        return fills
    return _with_own_tasks(fills)


def _with_own_tasks(item: da.Array) -> da.Array:
    """Rename every task that an array of one item needs, so that no result is shared. Data in the graph still is."""
    key = (item.name, 0, 0)
    nodes = convert_legacy_graph(dict(item.dask.cull({key})))
    name = f"fill-{tokenize(item.name, 'apart')}"
    renamed: dict[Any, Any] = {key: (name, 0, 0)}
    for old, node in nodes.items():
        if old != key and not isinstance(node, DataNode):
            renamed[old] = f"fill_reading-{tokenize(item.name, old)}"
    tasks = {new: nodes[old].substitute(renamed, key=new) for old, new in renamed.items()}
    bases: list[Any] = [item]
    return da.Array(HighLevelGraph.from_collections(name, tasks, bases), name, item.chunks, meta=item._meta)


def _search_in_task(plan: tuple[Search, Places], arrays: list[np.ndarray]) -> np.ndarray:
    search, places = plan
    findings = search.findings(places, arrays)
    for message in search.messages(findings):
        _warn_from_task(message)
    item = np.empty((1, 1), object)
    item[0, 0] = tuple(finding.fill for finding in findings)
    return item
