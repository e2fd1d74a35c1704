"""Opening and closing by reconstruction."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from xcd import limits
from xcd.engine.checkpoint import Painter, StoredBlock, checkpoint, painter_of
from xcd.engine.field import Field, concatenate
from xcd.engine.window import Shape, Window
from xcd.errors import check_choice, check_connectivity, check_int, distinct_values
from xcd.kernels import reconstruction
from xcd.kernels.components import Tree, graph_tree, neighbours
from xcd.kernels.filters import trim_halo
from xcd.kernels.jit import contiguous
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like
from xcd.stitch.boundary import TileBoundary
from xcd.stitch.components import ComponentReduction
from xcd.stitch.reduction import reduce_tiles

OPERATIONS = ("opening", "closing", "opening_closing")
Layer = tuple[int, str, int]
"""A band, an operation and a radius."""


def _framed(plane: np.ndarray) -> np.ndarray:
    out = np.full((plane.shape[0] + 2, plane.shape[1] + 2), -np.inf, np.float32)
    np.fmax(plane, np.float32(-np.inf), out=out[1:-1, 1:-1])
    return out


@dataclass(frozen=True)
class _Reconstruction(ComponentReduction):
    """Each tile is reconstructed alone. Only where that is still below the mask can a neighbour add to it."""

    layers: tuple[Layer, ...]
    dates: int
    connectivity: int

    def summed(self, part: int) -> int:
        return 0

    def settled(self, part: int, tree: Tree) -> np.ndarray:
        return tree.sums[:, 0] >= tree.level

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[Any, Any]]:
        halo, width = max(radius for _, _, radius in self.layers), window.shape[1] + 2
        steps, last = neighbours(width, self.connectivity), None
        for date, (band, operation, radius) in product(range(self.dates), self.layers):
            plane = contiguous(trim_halo(arrays[0][date, band], halo - radius), np.float32)
            plane = plane if operation == "opening" else -plane
            mask = _framed(trim_halo(plane, radius))
            marker = np.minimum(_framed(reconstruction.erode(plane, radius)), mask)
            reconstruction.reconstruct(marker, mask, steps)
            at = TileBoundary.of(np.broadcast_to(0, window.shape), window, shape).at
            seeds = (at // shape[1] - window.top + 1) * width + at % shape[1] - window.left + 1
            at, seeds = at[valid := mask.flat[seeds] > -np.inf], seeds[valid]
            pixels, edges = reconstruction.open_paths(marker, mask, seeds, steps)
            node, tree = graph_tree(mask.flat[pixels], marker.flat[pixels][:, None], 0, *edges.T)
            _, border = self.border(0, tree, TileBoundary(at, node[: len(seeds)]))
            unlike = marker.view(np.uint32) ^ mask.view(np.uint32)  # mostly 0, so that it packs well
            yield (None if last == (date, band, operation) else mask, unlike, seeds, border.rim.node), border
            last = date, band, operation

    def values(self, part: int, tree: Tree, known: np.ndarray, given: Any, wanted: np.ndarray) -> np.ndarray:
        start = np.full(len(tree.level), np.nan)
        start[known] = np.nan if given is None else given[0]
        highest = contiguous(tree.sums[:, 0], np.float64)
        return reconstruction.reconstructed_levels(tree.parent, tree.level, highest, start)[None, wanted]

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        out, mask = np.empty((self.dates * len(self.layers), *place.shape), np.float32), np.zeros((0, 0))
        for part, (_, operation, _) in enumerate(self.layers * self.dates):
            stored, unlike, seeds, nodes = block.stored[part]
            mask = mask if stored is None else stored
            marker = (unlike ^ mask.view(np.uint32)).view(np.float32)
            if block.message is not None:
                marker.flat[seeds] = np.maximum(marker.flat[seeds], block.message[part][0, nodes])
                reconstruction.spread(marker, mask, seeds, neighbours(mask.shape[1], self.connectivity))
            marker[marker == -np.inf] = np.nan
            np.multiply(trim_halo(marker, 1), 1 if operation == "opening" else -1, out=out[part])
        return painter_of(out.reshape(self.dates, len(self.layers), *place.shape))


def _once(image: Field, layers: Sequence[Layer], connectivity: int) -> Field:
    sweep, leading_shape = (
        _Reconstruction(tuple(layers), image.leading_shape[0], connectivity),
        (image.leading_shape[0], len(layers)),
    )
    return reduce_tiles(
        "reconstruction", sweep, [image], leading_shape, np.float32, halo=max(radius for _, _, radius in layers)
    )


def reconstruct(image: Field, layers: Sequence[Layer], connectivity: int = 8) -> Field:
    """(date, layer) from (date, band). An opening-closing is the closing of the opening."""
    second = [layer for layer in layers if layer[1] == "opening_closing"]
    openings = [(band, "opening", radius) for band, _, radius in second]
    others = sorted(set(layers) - {*second, *openings})
    parts = [_once(image, others, connectivity)] if others else []
    if second:
        opened = checkpoint(_once(image, openings, connectivity), "openings", max(radius for _, _, radius in second))
        closings = [(index, "closing", radius) for index, (_, _, radius) in enumerate(second)]
        parts += [opened, _once(opened, closings, connectivity)]
    done, order = concatenate(parts, axis=1), [(others + openings + second).index(layer) for layer in layers]
    return done if order == list(range(done.leading_shape[1])) else done[:, order]


def morphology(image: Any, *, radius: Any = (1, 2, 3), operations: Any = OPERATIONS, connectivity: int = 8) -> Any:
    """Opening and closing by reconstruction, with discs. Lazy.

    An opening removes the bright shapes in which the disc does not fit, and leaves all others whole,
    however far they run; a closing does so for dark ones. Bands are named like ``red_opening_2``.

    Parameters
    ----------
    radius
        One or more, in pixels: a disc of radius 2 is 5 pixels across.
    operations
        Any of ``opening``, ``closing`` and ``opening_closing``.
    connectivity
        4 or 8 neighbours.
    """
    cube = as_cube(image)
    radii = distinct_values("radius", radius, lambda name, value: check_int(name, value, 1, limits.WINDOW // 2))
    kinds = distinct_values("operation", operations, lambda name, value: check_choice(name, value, OPERATIONS))
    layers = list(product(range(len(cube.bands)), kinds, radii))
    names = [f"{cube.names[band]}_{kind}_{size}" for band, kind, size in layers]
    field = reconstruct(cube.field, layers, check_connectivity(connectivity))
    return wrap_like(image, cube.derive(field, names), "morphology")
