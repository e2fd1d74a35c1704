"""Tiles that lie side by side, as one raster."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field
from xcd.engine.window import Window, regular_chunks
from xcd.errors import InputError
from xcd.io.date import Band
from xcd.raster.decoding import scaled, to_float
from xcd.raster.grid import Grid, check_size
from xcd.raster.warp import warp_onto

SAME_GROUND = 0.9
"""Two rasters are not tiles if this share of the smaller lies within the other."""


def _place_on(base: Grid, grid: Grid) -> Window:
    """Find the pixels that a grid covers on another one, which they may leave."""
    cols, rows = np.meshgrid(np.linspace(0, grid.shape[1], 9), np.linspace(0, grid.shape[0], 9))
    cols, rows = grid.locate(base, cols, rows)
    edges = (rows.min(), rows.max(), cols.min(), cols.max())
    if not np.isfinite(edges).all():
        raise InputError("The tiles lie too far apart to share a CRS: give the tiles of one place.")
    return Window(*(math.ceil(round(edge, 6) - 0.5) for edge in edges))


def are_tiles(grids: Sequence[Grid], same_ground: float = SAME_GROUND) -> bool:
    """Tell whether rasters each cover ground of their own."""
    if len(grids) < 2 or not all(grid.placed for grid in grids):
        return False
    places = [_place_on(grids[0], grid) for grid in grids]
    for number, place in enumerate(places):
        for other in places[:number]:
            if (place & other).size >= same_ground * min(place.size, other.size):
                return False
    return True


class Mosaic(Field):
    """Fields that are read directly from files, each at its place. A task reads only the tiles under its window.

    Where tiles overlap, the first that has data wins. ``gap`` is a value that also gives way to a later tile.
    """

    def __init__(self, tiles: Sequence[tuple[Window, Field]], shape: tuple[int, int], gap: float) -> None:
        identity = [(tuple(place), tile.token) for place, tile in tiles], gap
        super().__init__(identity, shape, tiles[0][1].leading_shape, np.float32, regular_chunks(shape))
        self.tiles = tiles
        self.gap = gap

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        mosaic = np.full(self.leading_shape + window.shape, np.nan, np.float32)
        for place, tile in self.tiles:
            part = place & window
            if part.size:
                (values,) = Evaluator(tile).read(part.moved(-place.top, -place.left))
                so_far = mosaic[part.within(window)]
                np.copyto(so_far, values, where=np.isnan(so_far) | ((so_far == self.gap) & ~np.isnan(values)))
        return mosaic

    def check(self) -> None:
        for node in Evaluator(*(tile for _, tile in self.tiles)).nodes.values():
            node.check()


def mosaic(fields: Sequence[Field], grids: Sequence[Grid], gap: float = 0.0) -> tuple[Field, Grid]:
    """Join tiles on the first one's pixels. Those on other pixels, or in another CRS, go by nearest neighbour."""
    if len(fields) == 1:
        return fields[0], grids[0]
    base = grids[0].north_up()
    places = [_place_on(base, grid) for grid in grids]
    extent = places[0]
    for place in places[1:]:
        extent |= place
    check_size("The mosaic of the tiles", extent.shape, math.prod(fields[0].leading_shape))
    tiles = [
        (place.moved(-extent.top, -extent.left), warp_onto(field, grid, base.crop(place), "nearest"))
        for field, grid, place in zip(fields, grids, places)
        if place.size
    ]
    return Mosaic(tiles, extent.shape, gap), base.crop(extent)


def mosaic_band(tiles: Sequence[Band]) -> Band:
    """Join the tiles of one band. Those that are scaled otherwise are brought to the first one's scale."""
    first = tiles[0]
    if len(tiles) == 1:
        return first
    alike = all(
        (tile.index, tile.source.leading_shape, _scaling(tile))
        == (first.index, first.source.leading_shape, _scaling(first))
        for tile in tiles
    )
    fields = []
    for tile in tiles:
        field = tile.source if alike else tile.stored  # the bands of whole files share one mosaic
        if tile.fill is not None:
            field = field.map(to_float, (tile.fill,))
        if not alike:
            scale, offset = _scaling(tile)
            first_scale, first_offset = _scaling(first)
            field = scaled(field, [scale / first_scale], [(offset - first_offset) / first_scale])
        fields.append(field)
    source, grid = mosaic(fields, [tile.grid for tile in tiles])
    return replace(first, source=source, index=first.index if alike else 0, grid=grid)


def _scaling(band: Band) -> tuple[float, float]:
    """The scale and offset that lead from a tile's stored values to what all tiles have in common."""
    if band.calibration:
        return band.calibration.scale, band.calibration.offset
    return band.scale or 1.0, band.offset
