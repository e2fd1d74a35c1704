"""Opening and closing by reconstruction.

An opening erodes the image by a disc, which gives the marker, and then lets the marker grow back under the image,
which is the mask. A closing is the opening of the negative.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from xcd import limits
from xcd.engine.checkpoint import Painter, StoredBlock, checkpoint, painter_of
from xcd.engine.field import Field, concatenate
from xcd.engine.window import Shape, Window
from xcd.errors import check_choice, check_connectivity, check_int, distinct_values
from xcd.features import AnyImage
from xcd.kernels import reconstruction
from xcd.kernels.components import Tree, graph_tree, neighbours
from xcd.kernels.filters import trim_halo
from xcd.kernels.jit import contiguous
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like
from xcd.stitch.boundary import TileBoundary
from xcd.stitch.components import Border, ComponentReduction
from xcd.stitch.reduction import reduce_tiles

OPERATIONS = ("opening", "closing", "opening_closing")

check_radius = partial(check_int, low=1, high=limits.WINDOW // 2)


class Operation(NamedTuple):
    """One layer of the result."""

    band: int
    kind: str
    """One of ``OPERATIONS``."""
    radius: int


def morphology(
    image: AnyImage,
    *,
    radius: int | Sequence[int] = (1, 2, 3),
    operations: str | Sequence[str] = OPERATIONS,
    connectivity: int = 8,
) -> AnyImage:
    """Open and close each band by reconstruction, with discs. Lazy.

    An opening removes the bright shapes in which the disc does not fit, and leaves all others whole,
    however far they run; a closing does so for dark ones.

    Parameters
    ----------
    radius
        One or more, in pixels: a disc of radius 2 is 5 pixels across.
    operations
        Any of ``opening``, ``closing`` and ``opening_closing``.
    connectivity
        4 or 8 neighbours.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A band for each band, operation and radius, named like ``red_opening_2``.

    References
    ----------
    Vincent (1993). Morphological grayscale reconstruction in image analysis: applications and efficient algorithms.
    IEEE Transactions on Image Processing 2(2).

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(32)
    >>> pair.cd.morphology(radius=[1, 2], operations="opening").band.values.tolist()
    ['VV_opening_1', 'VV_opening_2']
    """
    cube = as_cube(image)
    radii = distinct_values("radius", radius, check_radius)
    kinds = distinct_values("operation", operations, partial(check_choice, choices=OPERATIONS))
    layers = [Operation(*parts) for parts in product(range(len(cube.bands)), kinds, radii)]
    names = [f"{cube.names[layer.band]}_{layer.kind}_{layer.radius}" for layer in layers]
    field = reconstruct(cube.field, layers, check_connectivity(connectivity))
    return wrap_like(image, cube.derive(field, names), "morphology")


def reconstruct(image: Field, layers: Sequence[Operation], connectivity: int = 8) -> Field:
    """Compute (date, layer) from (date, band). An opening-closing is the closing of the opening."""
    compound = [layer for layer in layers if layer.kind == "opening_closing"]
    openings = [layer._replace(kind="opening") for layer in compound]
    simple = sorted(set(layers) - {*compound, *openings})

    parts = []
    if simple:
        parts.append(_open_or_close(image, simple, connectivity))
    if compound:
        opened = checkpoint(_open_or_close(image, openings, connectivity), "openings", _largest_radius(compound))
        closings = [Operation(index, "closing", layer.radius) for index, layer in enumerate(compound)]
        parts += [opened, _open_or_close(opened, closings, connectivity)]
    stack = concatenate(parts, axis=1)

    stacked = simple + openings + compound
    if stacked == list(layers):
        return stack
    return stack[:, [stacked.index(layer) for layer in layers]]


def _largest_radius(layers: Sequence[Operation]) -> int:
    return max(layer.radius for layer in layers)


def _open_or_close(image: Field, layers: Sequence[Operation], connectivity: int) -> Field:
    dates = image.leading_shape[0]
    reduction = _Reconstruction(tuple(layers), dates, connectivity)
    halo = _largest_radius(layers)
    return reduce_tiles("reconstruction", reduction, [image], (dates, len(layers)), np.float32, halo=halo)


def _framed(plane: np.ndarray) -> np.ndarray:
    """Put a plane in the form that the kernels take: -inf around it, and for no data."""
    height, width = plane.shape
    out = np.full((height + 2, width + 2), -np.inf, np.float32)
    np.fmax(plane, np.float32(-np.inf), out=out[1:-1, 1:-1])
    return out


def _highest_marker(tree: Tree) -> np.ndarray:
    """Read the one column that these trees carry."""
    return tree.sums[:, 0]


@dataclass(frozen=True)
class _Reconstruction(ComponentReduction):
    """Each tile is reconstructed alone. Only where that is still below the mask can a neighbour add to it.

    A part is one layer of one date.
    """

    layers: tuple[Operation, ...]
    dates: int
    connectivity: int

    def summed(self, part: int) -> int:
        return 0

    def settled(self, part: int, tree: Tree) -> np.ndarray:
        return _highest_marker(tree) >= tree.level

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[tuple, Border]]:
        (image,) = arrays
        halo = _largest_radius(self.layers)
        last_mask = None
        for date, layer in product(range(self.dates), self.layers):
            plane = contiguous(trim_halo(image[date, layer.band], halo - layer.radius), np.float32)
            if layer.kind == "closing":
                plane = -plane
            mask = _framed(trim_halo(plane, layer.radius))
            marker = np.minimum(_framed(reconstruction.erode(plane, layer.radius)), mask)
            reconstruction.reconstruct(marker, mask, self._steps(mask))
            seeds, border = self._open_border(marker, mask, window, shape)

            # Radii share a mask, which is stored once. The marker mostly equals it, so their difference packs well.
            this_mask = (date, layer.band, layer.kind)
            new_mask = None if this_mask == last_mask else mask
            last_mask = this_mask
            differing_bits = marker.view(np.uint32) ^ mask.view(np.uint32)
            yield (new_mask, differing_bits, seeds, border.rim.node), border

    def _steps(self, mask: np.ndarray) -> np.ndarray:
        return neighbours(mask.shape[1], self.connectivity)

    def _open_border(
        self, marker: np.ndarray, mask: np.ndarray, window: Window, shape: Shape
    ) -> tuple[np.ndarray, Border]:
        """Find the tile's valid boundary pixels, and the max-tree of what a neighbour could still raise from them."""
        in_scene = TileBoundary.of(np.broadcast_to(0, window.shape), window, shape).at
        rows, cols = np.divmod(in_scene, shape[1])
        in_tile = (rows - window.top + 1) * mask.shape[1] + cols - window.left + 1
        valid = mask.flat[in_tile] > -np.inf
        seeds = in_tile[valid]

        pixels, edges = reconstruction.open_paths(marker, mask, seeds, self._steps(mask))
        nodes, tree = graph_tree(mask.flat[pixels], marker.flat[pixels][:, None], 0, *edges.T)
        _, border = self.border(0, tree, TileBoundary(in_scene[valid], nodes[: len(seeds)]))
        return seeds, border

    def values(
        self, part: int, tree: Tree, known: np.ndarray, given: np.ndarray | None, wanted: np.ndarray
    ) -> np.ndarray:
        from_above = np.full(len(tree.level), np.nan)
        if given is not None:
            from_above[known] = given[0]
        highest = contiguous(_highest_marker(tree), np.float64)
        levels = reconstruction.reconstructed_levels(tree.parent, tree.level, highest, from_above)
        return levels[None, wanted]

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        out = np.empty((self.dates * len(self.layers), *place.shape), np.float32)
        mask = np.zeros((0, 0))
        for part, layer in enumerate(self.layers * self.dates):
            new_mask, differing_bits, seeds, seed_nodes = block.stored[part]
            if new_mask is not None:
                mask = new_mask
            marker = (differing_bits ^ mask.view(np.uint32)).view(np.float32)
            if block.message is not None:
                from_neighbours = block.message[part][0, seed_nodes]
                marker.flat[seeds] = np.maximum(marker.flat[seeds], from_neighbours)
                reconstruction.spread(marker, mask, seeds, self._steps(mask))
            marker[marker == -np.inf] = np.nan
            sign = -1 if layer.kind == "closing" else 1
            np.multiply(trim_halo(marker, 1), sign, out=out[part])
        return painter_of(out.reshape(self.dates, len(self.layers), *place.shape))
