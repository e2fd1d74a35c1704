"""Opening and closing by reconstruction.

An opening erodes the image by a disc, which gives the marker, and then lets the marker grow back under the image,
which is the mask. A closing is the opening of the negative.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, product
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from xcd import limits
from xcd.engine.checkpoint import Painter, StoredBlock, checkpoint, painter_of
from xcd.engine.field import Field, concatenate, single_layers
from xcd.engine.window import Shape, Window
from xcd.errors import check_choice, check_connectivity, check_int, distinct_values
from xcd.features import AnyImage
from xcd.kernels import reconstruction
from xcd.kernels.components import Tree, neighbours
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
    """Compute (date, layer) from (date, band)."""
    if len(set(layers)) == len(layers) and all(layer.kind != "opening_closing" for layer in layers):
        return _open_or_close(image, layers, connectivity)
    return concatenate(reconstructed_layers(image, layers, connectivity), axis=1)


def reconstructed_layers(image: Field, layers: Sequence[Operation], connectivity: int = 8) -> list[Field]:
    """Compute each layer as (date, 1), sharing the work. An opening-closing is the closing of the opening."""
    compound = [layer for layer in layers if layer.kind == "opening_closing"]
    openings = [layer._replace(kind="opening") for layer in compound]
    simple = sorted(set(layers) - {*compound, *openings})

    fields: dict[Operation, Field] = {}
    if simple:
        fields.update(zip(simple, single_layers(_open_or_close(image, simple, connectivity))))
    if compound:
        opened = checkpoint(_open_or_close(image, openings, connectivity), "openings", _largest_radius(compound))
        closings = [Operation(index, "closing", layer.radius) for index, layer in enumerate(compound)]
        fields.update(zip(openings, single_layers(opened)))
        fields.update(zip(compound, single_layers(_open_or_close(opened, closings, connectivity))))
    return [fields[layer] for layer in layers]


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
    out = np.empty((height + 2, width + 2), np.float32)
    out[[0, -1]] = -np.inf
    out[:, [0, -1]] = -np.inf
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
        """Store each marker, and the pixels that a neighbour could raise with the border's node that would do it."""
        (image,) = arrays
        halo = _largest_radius(self.layers)
        steps = neighbours(window.shape[1] + 2, self.connectivity)
        in_scene = TileBoundary.of(np.broadcast_to(0, window.shape), window, shape).at
        rows, cols = np.divmod(in_scene, shape[1])
        in_frame = (rows - window.top + 1) * (window.shape[1] + 2) + cols - window.left + 1
        for date in range(self.dates):
            for (band, kind), siblings in groupby(self.layers, attrgetter("band", "kind")):
                plane = contiguous(-image[date, band] if kind == "closing" else image[date, band], np.float32)
                mask = _framed(trim_halo(plane, halo))
                valid = mask.ravel()[in_frame] > -np.inf
                for layer in siblings:
                    marker = reconstruction.erode(plane, layer.radius, halo, mask)
                    reconstruction.reconstruct(marker, mask, steps)
                    zone = reconstruction.open_zone(marker, mask, in_frame[valid], steps)
                    seed_nodes = zone.nodes[: np.count_nonzero(valid)]
                    shared, border = super().border(0, zone.tree, TileBoundary(in_scene[valid], seed_nodes))
                    raised_by = reconstruction.nearest_among(zone.tree.parent, shared)[zone.nodes]
                    yield (marker, zone.pixels[raised_by >= 0], raised_by[raised_by >= 0]), border

    def border(self, part: int, tree: Tree, rim: TileBoundary) -> tuple[np.ndarray, Border]:
        """Hand up a joined tree's skeleton, whose size follows the boundary whatever lies inside."""
        shared, new_number, skeleton = reconstruction.skeleton(tree, contiguous(rim.node, np.int32))
        return shared, Border(skeleton, rim.renumbered(new_number))

    def values(
        self, part: int, tree: Tree, known: np.ndarray, given: np.ndarray | None, wanted: np.ndarray
    ) -> np.ndarray:
        markers = _highest_marker(tree).astype(np.float64)
        if given is not None:
            markers[known] = np.maximum(markers[known], given[0])
        levels = reconstruction.reconstructed_levels(tree.parent, tree.level, markers)
        return levels[None, wanted]

    def finalize(self, place: Window, block: StoredBlock) -> Painter:
        out = np.empty((self.dates * len(self.layers), *place.shape), np.float32)
        for part, layer in enumerate(self.layers * self.dates):
            marker, open_pixels, raised_by = block.stored[part]
            if block.message is not None:
                values = marker.ravel()
                values[open_pixels] = np.maximum(values[open_pixels], block.message[part][0, raised_by])
            marker[marker == -np.inf] = np.nan
            sign = -1 if layer.kind == "closing" else 1
            np.multiply(trim_halo(marker, 1), sign, out=out[part])
        return painter_of(out.reshape(self.dates, len(self.layers), *place.shape))
