"""Spare a crop of a remote scene the search for fill, which would fetch tiles from all over the scene.

The crop is fetched in any case. If it holds nothing that any search could hide, the map is the same without one.
"""

import numpy as np

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field
from xcd.engine.graph import bounded_chunks
from xcd.engine.window import Window, chunk_windows, regular_chunks
from xcd.io.fill_search import HUGE, RESCALED_SENTINELS, SENTINELS
from xcd.io.patches import SMEAR_HALO, TIP, exact_core, solid_part
from xcd.io.raster import comes_from_server
from xcd.raster.grid import Grid
from xcd.raster.warp import warp_onto

LARGEST_CROP = 4096**2
"""Beside a crop of more pixels, the search fetches little."""

LIMITS = (0.0, 255.0)
"""The sentinels that real ground reaches too, and of which lone pixels stay."""

SMEARED_VALUES = (0.0, 1.0, 2.0, 3.0, 253.0, 254.0, 255.0)


def is_remote_crop_without_fill(stored: Field, grid: Grid, target: Grid) -> bool:
    """Tell whether stored (band, y, x) values come from a server, and the small part under ``target`` has no fill."""
    if not comes_from_server(stored):
        return False
    scene = Window.of(stored.shape)
    crop = Evaluator(warp_onto(stored, grid, target)).extents(Window.of(target.shape)).get(stored.token)
    if crop is None or crop.size > min(LARGEST_CROP, scene.size / 2):
        return False

    evaluator = Evaluator(stored)
    evaluator.prefetch(crop)
    chunks = regular_chunks(crop.shape, *map(max, bounded_chunks(stored)))
    for _, chunk in chunk_windows(chunks):
        window = chunk.moved(crop.top, crop.left)
        (values,) = evaluator.read(window)
        if _may_hold_fill(values):
            return False
        if _may_be_8_bit(values):  # smeared fill takes a rim of ground with it
            (around,) = evaluator.read(window.grown(SMEAR_HALO) & scene)
            if any(exact_core(around, value).any() for value in SMEARED_VALUES):
                return False
    return True


def _may_be_8_bit(values: np.ndarray) -> bool:
    return not ((values < 0) | (values > 255) | (np.floor(values) < values)).any()


def _may_hold_fill(values: np.ndarray) -> bool:
    """Look for any pixel of (band, y, x) that a search could call fill, whatever lies around the array."""
    far_off = [value for value in SENTINELS if value not in LIMITS]
    near_edge = np.ones(values.shape[1:], bool)
    near_edge[TIP + 1 : -TIP - 1, TIP + 1 : -TIP - 1] = False
    in_one_band = LIMITS if _may_be_8_bit(values) else (0.0,)
    for band in values:
        if np.isin(band, far_off).any() or (np.abs(band) >= HUGE).any():
            return True
        if any(np.isclose(band, value, rtol=2e-6, atol=0).any() for value in RESCALED_SENTINELS):
            return True
        for value in in_one_band:
            holds_value = band == value
            if (holds_value & near_edge).any() or solid_part(holds_value, np.isnan(band)).any():
                return True
    return any((values == value).all(axis=0).any() for value in LIMITS)
