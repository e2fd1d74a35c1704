"""Attribute profiles: an image thinned and thickened at a series of thresholds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xcd.engine.checkpoint import InPlacePainter, Painter, StoredBlock
from xcd.engine.field import Field
from xcd.engine.window import Shape, Window
from xcd.errors import check_choice, check_connectivity, check_float, check_int, distinct_values, note
from xcd.features.scaling import Levels
from xcd.kernels import attributes
from xcd.kernels.attributes import ATTRIBUTES
from xcd.kernels.components import Tree, max_tree
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like
from xcd.stitch.boundary import TileBoundary
from xcd.stitch.components import ComponentReduction
from xcd.stitch.reduction import reduce_tiles

RULES = ("direct", "subtractive")


@dataclass(frozen=True)
class Filter:
    """One layer of a profile."""

    band: int
    attribute: str
    threshold: float
    thickening: bool

    def name(self, bands: Sequence[str]) -> str:
        operation = "thickening" if self.thickening else "thinning"
        return f"{bands[self.band]}_{self.attribute}_{operation}_{self.threshold:.7g}"


@dataclass(frozen=True)
class _Profiles(ComponentReduction):
    """A part is one tree: that of a date and band, or of its negative."""

    filters: tuple[Filter, ...]
    dates: int
    subtractive: bool
    connectivity: int

    @cached_property
    def parts(self) -> list[tuple[int, int, int, np.ndarray]]:
        """Date, band, sign, and the filters in the form that the kernel takes."""
        rows: dict[tuple[int, int, int], list] = {}
        for date in range(self.dates):
            for position, own in enumerate(self.filters):
                index = ATTRIBUTES.index(own.attribute)
                row = position, index, own.threshold, self.subtractive and index >= attributes.INCREASING
                rows.setdefault((date, own.band, -1 if own.thickening else 1), []).append(row)
        return [(*key, np.array(own, np.float64)) for key, own in rows.items()]

    def summed(self, part: int) -> int:
        return attributes.SUMMED

    def settled(self, part: int, tree: Tree) -> np.ndarray:
        filters = self.parts[part][3]
        if filters[:, 1].max() >= attributes.INCREASING:
            return super().settled(part, tree)
        least = [filters[filters[:, 1] == index, 2].max(initial=0) for index in range(attributes.INCREASING)]
        return (attributes.attributes(tree.sums)[: len(least)] >= np.array(least)[:, None]).all(axis=0)

    def _tree(self, plane: np.ndarray, window: Window) -> tuple[np.ndarray, Tree]:
        nodes, parent, level = max_tree(plane, self.connectivity)
        return nodes, Tree(parent, level, attributes.component_sums(nodes, parent, level, window.top, window.left))

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[Any, Any]]:
        """Keep the pixels, which are far smaller than their tree, and build the tree again later."""
        last = None
        for part, (date, band, sign, _) in enumerate(self.parts):
            plane, known, border = arrays[0][date, band], np.zeros(0, np.intp), None
            if window.shape != shape:
                nodes, tree = self._tree(sign * plane, window)
                known, border = self.border(part, tree, TileBoundary.of(nodes, window, shape))
            yield (None if last == (date, band) else np.ascontiguousarray(plane), known), border
            last = date, band

    def values(self, part: int, tree: Tree, known: np.ndarray, given: Any, wanted: np.ndarray) -> np.ndarray:
        filters = self.parts[part][3].copy()
        filters[:, 0], out = np.arange(len(filters)), np.empty((len(filters), len(wanted)), np.float32)
        given = out[:, :0] if given is None else given
        measured = attributes.attributes(tree.sums)
        attributes.paint(tree.parent, tree.level, measured, known, given, wanted[None], filters, out[:, None])
        return out

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        trees, plane = [], np.zeros(0)
        for part, (_, _, sign, filters) in enumerate(self.parts):
            stored, known = block.stored[part]
            plane = plane if stored is None else stored
            nodes, tree = self._tree(sign * plane, place)
            given = np.zeros((len(filters), 0)) if block.message is None else block.message[part]
            trees.append((nodes, tree.parent, tree.level, attributes.attributes(tree.sums), known, given))

        def paint(window: Window, out: np.ndarray) -> None:
            inside = window.within(Window.of(place.shape))
            for (nodes, parent, level, measured, known, given), (date, _, sign, filters) in zip(trees, self.parts):
                attributes.paint(parent, level, measured, known, given, nodes[inside], filters, out[date], sign)

        return InPlacePainter(paint, (self.dates, len(self.filters)))


def apply_filters(image: Field, filters: Sequence[Filter], rule: str = "direct", connectivity: int = 4) -> Field:
    """(date, filter) from (date, band)."""
    sweep = _Profiles(tuple(filters), image.leading_shape[0], rule == "subtractive", connectivity)
    return reduce_tiles("attribute_profiles", sweep, [image], (image.leading_shape[0], len(filters)), np.float32)


def profile_of(band: int, thresholds: dict[str, Sequence[float]]) -> list[Filter]:
    """For each attribute, the thickenings from coarse to fine, then the thinnings from fine to coarse."""
    return [
        Filter(band, attribute, float(threshold), thickening)
        for attribute, values in thresholds.items()
        for thickening in (True, False)
        for threshold in sorted(values, reverse=thickening)
    ]


def attribute_profiles(
    image: Any,
    *,
    area: Any = None,
    diagonal: Any = None,
    inertia: Any = None,
    std: Any = None,
    rule: str = "direct",
    connectivity: int = 4,
    levels: int | None = None,
) -> Any:
    """Thin and thicken each band by the attributes of its components (Dalla Mura et al. 2010). Lazy.

    A thinning flattens each bright component whose attribute is below the threshold, and a
    thickening each dark one. Components are followed across the whole scene. Bands are named like
    ``red_area_thinning_100``. With no thresholds, the areas are 25, 100, 500 and 2500.

    Parameters
    ----------
    area
        Thresholds in pixels.
    diagonal
        Thresholds for the diagonal of the bounding box, in pixels.
    inertia
        Thresholds for the first Hu moment: about 0.16 for a disc, and more for long shapes.
    std
        Thresholds for the standard deviation of the component's values.
    rule
        For inertia and std: whether what lies inside a removed component stays (``"direct"``)
        or sinks with it (``"subtractive"``).
    connectivity
        4 or 8 neighbours.
    levels
        First round each band to this many levels, over a range that one pass finds when the step is
        called. With inertia or std, that keeps memory low on a large 16-bit or float scene.
    """
    cube, given = as_cube(image), zip(ATTRIBUTES, (area, diagonal, inertia, std))
    thresholds: dict[str, Sequence[float]] = {
        name: distinct_values(name, values, lambda n, v: check_float(n, v, 0))
        for name, values in given
        if values is not None
    } or {"area": (25, 100, 500, 2500)}
    filters = [own for band in range(len(cube.bands)) for own in profile_of(band, thresholds)]
    field, settings = cube.field, (check_choice("rule", rule, RULES), check_connectivity(connectivity))
    if levels is not None:
        field = Levels.of(field, check_int("levels", levels, 2, 2**16)).rounded(field)
    elif (inertia is not None or std is not None) and math.prod(field.shape) > 2**24:
        note("With inertia or std, memory grows with the number of grey levels: if it runs short, give levels=256.")
    names = [own.name(cube.names) for own in filters]
    return wrap_like(image, cube.derive(apply_filters(field, filters, *settings), names), "attribute_profiles")
