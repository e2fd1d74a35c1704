"""Attribute profiles: an image thinned and thickened at a series of thresholds.

A thinning prunes the image's max-tree, and a thickening that of its negative.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xcd.engine.checkpoint import InPlacePainter, Painter, StoredBlock
from xcd.engine.field import Field
from xcd.engine.window import Shape, Window
from xcd.errors import check_choice, check_connectivity, check_float, check_int, distinct_values, note
from xcd.features import AnyImage
from xcd.features.scaling import MOST_LEVELS, Levels
from xcd.kernels import attributes
from xcd.kernels.attributes import ATTRIBUTES, INCREASING, FilterTable
from xcd.kernels.components import Tree, max_tree
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like
from xcd.stitch.boundary import TileBoundary
from xcd.stitch.components import Border, ComponentReduction
from xcd.stitch.reduction import reduce_tiles

RULES = ("direct", "subtractive")
DEFAULT_AREAS = (25, 100, 500, 2500)

LARGE_SCENE = 2**24
"""Beyond this many pixels, carrying every grey level between tiles may take too much memory."""

Thresholds = float | Sequence[float] | None


@dataclass(frozen=True)
class Filter:
    """One layer of a profile."""

    band: int
    attribute: str
    threshold: float
    thickening: bool

    def name(self, bands: Sequence[str]) -> str:
        """Name the layer as the step does."""
        operation = "thickening" if self.thickening else "thinning"
        return f"{bands[self.band]}_{self.attribute}_{operation}_{self.threshold:.7g}"

    def check(self, bands: int) -> None:
        """Raise a ValueError unless this filter, read from a file, can be applied to that many bands."""
        check_int("band", self.band, 0, bands - 1)
        check_choice("attribute", self.attribute, ATTRIBUTES)
        check_float("threshold", self.threshold, 0)


def attribute_profiles(
    image: AnyImage,
    *,
    area: Thresholds = None,
    diagonal: Thresholds = None,
    inertia: Thresholds = None,
    std: Thresholds = None,
    rule: str = "direct",
    connectivity: int = 4,
    levels: int | None = None,
) -> AnyImage:
    """Thin and thicken each band by the attributes of its components. Lazy.

    A thinning flattens each bright component whose attribute is below the threshold, and a
    thickening each dark one. Components are followed across the whole scene. With no thresholds,
    the areas are 25, 100, 500 and 2500.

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

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A thickening and a thinning for each band and threshold, named like ``red_area_thinning_100``.

    References
    ----------
    Dalla Mura, Benediktsson, Waske and Bruzzone (2010). Morphological attribute profiles for the analysis of very
    high resolution images. IEEE Transactions on Geoscience and Remote Sensing 48(10).

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(32)
    >>> pair.cd.attribute_profiles(area=50).band.values.tolist()
    ['VV_area_thickening_50', 'VV_area_thinning_50']
    """
    cube = as_cube(image)
    thresholds = _check_thresholds({"area": area, "diagonal": diagonal, "inertia": inertia, "std": std})
    rule = check_choice("rule", rule, RULES)
    connectivity = check_connectivity(connectivity)

    field = cube.field
    if levels is not None:
        field = Levels.of(field, check_int("levels", levels, 2, MOST_LEVELS)).rounded(field)
    elif (inertia is not None or std is not None) and math.prod(field.shape) > LARGE_SCENE:
        note("With inertia or std, memory grows with the number of grey levels: if it runs short, give levels=256.")

    filters = [layer for band in range(len(cube.bands)) for layer in profile_of(band, thresholds)]
    names = [layer.name(cube.names) for layer in filters]
    profiles = apply_filters(field, filters, rule, connectivity)
    return wrap_like(image, cube.derive(profiles, names), "attribute_profiles")


def _check_thresholds(given: Mapping[str, Thresholds]) -> dict[str, Sequence[float]]:
    thresholds: dict[str, Sequence[float]] = {}
    for attribute, values in given.items():
        if values is not None:
            thresholds[attribute] = distinct_values(attribute, values, partial(check_float, low=0))
    return thresholds or {"area": DEFAULT_AREAS}


def profile_of(band: int, thresholds: dict[str, Sequence[float]]) -> list[Filter]:
    """List, for each attribute, the thickenings from coarse to fine, and then the thinnings from fine to coarse."""
    filters = []
    for attribute, values in thresholds.items():
        rising = sorted(map(float, values))
        filters += [Filter(band, attribute, threshold, thickening=True) for threshold in reversed(rising)]
        filters += [Filter(band, attribute, threshold, thickening=False) for threshold in rising]
    return filters


def apply_filters(image: Field, filters: Sequence[Filter], rule: str = "direct", connectivity: int = 4) -> Field:
    """Compute (date, filter) from (date, band)."""
    dates = image.leading_shape[0]
    reduction = Profiles(tuple(filters), dates, rule == "subtractive", connectivity)
    return reduce_tiles("attribute_profiles", reduction, [image], (dates, len(filters)), np.float32)


class _Part(NamedTuple):
    """One tree, and the filters that prune it."""

    date: int
    band: int
    sign: int
    """-1 for the tree of the negative."""
    filters: FilterTable


class OpenedTree(NamedTuple):
    """One tree of a tile, ready to be filtered."""

    part: _Part
    nodes: np.ndarray
    """Each pixel's node, or -1."""
    parent: np.ndarray
    level: np.ndarray
    measured: np.ndarray
    """(attribute, node)."""
    known: np.ndarray
    """The nodes that reach beyond the tile."""
    given: np.ndarray
    """(filter, node): their filtered values."""


@dataclass(frozen=True)
class Profiles(ComponentReduction):
    """Each tile builds its own max-trees, and hands up the components that reach its boundary."""

    filters: tuple[Filter, ...]
    dates: int
    subtractive: bool
    connectivity: int

    cure = "give fewer levels, such as levels=256"

    @cached_property
    def parts(self) -> list[_Part]:
        positions_by_tree = defaultdict(list)
        for position, layer in enumerate(self.filters):
            sign = -1 if layer.thickening else 1
            positions_by_tree[layer.band, sign].append(position)
        parts = []
        for date in range(self.dates):
            for (band, sign), positions in positions_by_tree.items():
                parts.append(_Part(date, band, sign, self._table(positions)))
        return parts

    def _table(self, positions: list[int]) -> FilterTable:
        filters = [self.filters[position] for position in positions]
        attribute = np.array([ATTRIBUTES.index(layer.attribute) for layer in filters], np.int64)
        threshold = np.array([layer.threshold for layer in filters], np.float64)
        # For an increasing attribute the two rules agree, and the direct one is exact.
        subtractive = (attribute >= INCREASING) & self.subtractive
        return FilterTable(np.array(positions, np.int64), attribute, threshold, subtractive)

    def summed(self, part: int) -> int:
        return attributes.SUMMED

    def settled(self, part: int, tree: Tree) -> np.ndarray:
        """Find the components that pass every threshold. If all attributes are increasing, they always will."""
        filters = self.parts[part].filters
        if filters.attribute.max() >= INCREASING:
            return super().settled(part, tree)
        measured = attributes.attributes(tree.sums)
        passes = np.ones(len(tree.level), bool)
        for attribute in np.unique(filters.attribute):
            passes &= measured[attribute] >= filters.threshold[filters.attribute == attribute].max()
        return passes

    def _tree(self, plane: np.ndarray, window: Window) -> tuple[np.ndarray, Tree]:
        """Build a tile's max-tree, and give each pixel's node."""
        nodes, parent, level = max_tree(plane, self.connectivity)
        sums = attributes.component_sums(nodes, parent, level, window.top, window.left)
        return nodes, Tree(parent, level, sums)

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[tuple, Border | None]]:
        """Store the pixels, which are far smaller than their tree, and build the tree again later."""
        (image,) = arrays
        last_plane = None
        for index, part in enumerate(self.parts):
            plane = image[part.date, part.band]
            known = np.zeros(0, np.intp)
            border = None
            if window.shape != shape:
                nodes, tree = self._tree(part.sign * plane, window)
                known, border = self.border(index, tree, TileBoundary.of(nodes, window, shape))
            # A band's two trees share its pixels, which are stored once.
            this_plane = (part.date, part.band)
            new_plane = None if this_plane == last_plane else np.ascontiguousarray(plane)
            last_plane = this_plane
            yield (new_plane, known), border

    def values(
        self, part: int, tree: Tree, known: np.ndarray, given: np.ndarray | None, wanted: np.ndarray
    ) -> np.ndarray:
        filters = self.parts[part].filters
        count = len(filters.plane)
        filters = filters._replace(plane=np.arange(count, dtype=np.int64))
        if given is None:
            given = np.zeros((count, 0))
        out = np.empty((count, len(wanted)), np.float32)
        measured = attributes.attributes(tree.sums)
        # The wanted nodes are painted as an image of one row.
        attributes.paint(tree.parent, tree.level, measured, known, given, wanted[None], filters, out[:, None])
        return out

    def opened_trees(self, place: Window, block: StoredBlock) -> Iterator[OpenedTree]:
        """Build a tile's trees again, one at a time, and give each what the rest of the scene told it."""
        plane = np.zeros(0)
        for index, part in enumerate(self.parts):
            new_plane, known = block.stored[index]
            if new_plane is not None:
                plane = new_plane
            nodes, tree = self._tree(part.sign * plane, place)
            given = np.zeros((len(part.filters.plane), 0)) if block.message is None else block.message[index]
            yield OpenedTree(part, nodes, tree.parent, tree.level, attributes.attributes(tree.sums), known, given)

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        trees = list(self.opened_trees(place, block))

        def paint(window: Window, out: np.ndarray) -> None:
            inside = window.within(Window.of(place.shape))
            for part, nodes, parent, level, measured, known, given in trees:
                attributes.paint(
                    parent, level, measured, known, given, nodes[inside], part.filters, out[part.date], part.sign
                )

        return InPlacePainter(paint, (self.dates, len(self.filters)))
