"""Find and mask fill that a file does not declare, such as the zeros around a rotated scene."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from xcd.engine.field import Field, concatenate
from xcd.engine.window import Window
from xcd.errors import warn
from xcd.raster.cube import FILL_CHECKED, Cube
from xcd.stats.windows import read_windows

SENTINELS = (0.0, 255.0, -999.0, -9999.0, -32767.0, -32768.0, 32767.0, 65535.0)
_DEPTH = 4
_TIPS = 6
"""How far fill is followed from its solid part into a narrow tip."""


def _edge_windows(shape: tuple[int, int]) -> list[Window]:
    """Strips along the four edges: all of a small scene's, stretches of a large one's."""
    height, width = shape

    def stretches(length: int) -> list[tuple[int, int]]:
        if length <= 2048:
            return [(0, length)]
        return [(start, start + 256) for start in np.linspace(0, length - 256, 8).astype(int).tolist()]

    across = [Window(top, top + _DEPTH, *run) for top in (0, height - _DEPTH) for run in stretches(width)]
    return across + [Window(*run, left, left + _DEPTH) for left in (0, width - _DEPTH) for run in stretches(height)]


def find_fill(field: Field, label: str) -> tuple[float, ...]:
    """The usual fill values that lie solid along a good part of the edge of a (band, y, x) field.

    Saturated ground can do that too, so a value counts only if the data stay clear of it,
    or if it covers much of the edge.
    """
    height, width = field.shape
    if min(height, width) < 4 * _DEPTH:
        return ()
    middle = Window(height // 2, height // 2, width // 2, width // 2).grown(128) & Window.of(field.shape)
    *edges, centre = read_windows(field, [*_edge_windows(field.shape), middle])
    strips = np.concatenate([e if e.shape[1] == _DEPTH else e.swapaxes(1, 2) for e in edges], axis=2)
    solid = (strips == strips[:1, :1]).all(axis=(0, 1))
    seen = np.concatenate([strips.ravel(), centre.ravel()])
    found = []
    for value in np.unique(strips[0, 0, solid]).tolist():
        if value not in SENTINELS and abs(value) < 1e30:
            continue
        share = ndimage.binary_opening(solid & (strips[0, 0] == value), np.ones(8, bool)).mean()
        others = seen[(seen != value) & ~np.isnan(seen)]
        if share < 0.01 or len(np.unique(others)) < 16:  # a flat drawing has a background, not fill
            continue
        low, high = np.quantile(others, [0.001, 0.999])
        gap = max(low - value, value - high)
        if gap > 0.02 * (high - low) or share >= 0.1:
            warn(
                f"{label} has undeclared fill: the value {value:g} covers {share:.0%} of its edge. Solid patches of "
                f"it are treated as no data; say nodata={value:g} (--nodata) to confirm, or nodata=nan to keep them."
            )
            found.append(value)
    return tuple(found)


def _mask_fill(values: np.ndarray, fills: tuple[float, ...], halo: int) -> np.ndarray:
    core = values[..., halo:-halo, halo:-halo]
    hit = np.logical_or.reduce([(values == fill).all(axis=0) for fill in fills])
    if not hit.any():
        return core
    square = np.ones((3, 3), bool)
    solid = hit & ndimage.binary_erosion(hit | np.isnan(values[0]), square)
    if not np.array_equal(solid, hit):
        solid = ndimage.binary_dilation(solid, square, iterations=_TIPS, mask=hit)
    return np.where(solid[halo:-halo, halo:-halo], np.float32(np.nan), core)


def without_fill(field: Field, fills: tuple[float, ...]) -> Field:
    """No data where all bands hold a fill value in a solid patch. Lone pixels of that value are real."""
    return field.map(_mask_fill, fills, _TIPS + 1, halo=_TIPS + 1) if fills else field


def without_undeclared_fill(pair: Cube) -> Cube:
    """Look for fill, unless ``open_pair`` has already."""
    if pair.attrs.get(FILL_CHECKED):
        return pair
    dates = [pair.field[date] for date in range(pair.dates)]
    fills = [find_fill(field, f"The {which} date") for field, which in zip(dates, ("first", "second"))]
    if any(fills):
        masked = [without_fill(field, own).reshape(1, len(pair.bands)) for field, own in zip(dates, fills)]
        pair = pair.with_values(concatenate(masked, axis=0))
    return replace(pair, attrs={**pair.attrs, FILL_CHECKED: 1})
