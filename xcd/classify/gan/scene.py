"""A generator applied to a whole scene."""

import numpy as np

from xcd.classify.gan.state import Generator
from xcd.engine.field import Field
from xcd.engine.threads import one_thread
from xcd.engine.window import Shape, Window

TILE = 1024
"""Side of the windows that a small network is given; a larger one gets half of that, to bound memory."""

SMALL_WIDTH = 24
SMALL_BANDS = 4

CELLS_SEEN = 5
"""How far a U-Net sees, in cells of its deepest level."""

WIDEST_HALO = 320


def probability(pair: Field, generator: Generator) -> Field:
    """Map the probability of change in windows anchored to the scene, each with all the context that it needs."""
    deepest_cell = 2**generator.depth * generator.reduction
    halo = min(CELLS_SEEN, max(WIDEST_HALO // deepest_cell, 1)) * deepest_cell
    is_small = generator.width <= SMALL_WIDTH * generator.reduction and pair.leading_shape[1] <= SMALL_BANDS
    tile = max(TILE if is_small else TILE // 2, deepest_cell)
    return pair.map(_probability, generator, halo, pair.shape, halo=halo, leading_shape=(), tile=tile, with_window=True)


def _probability(window: Window, values: np.ndarray, generator: Generator, halo: int, shape: Shape) -> np.ndarray:
    import torch

    from xcd.classify.gan import network

    with_halo = window.grown(halo)
    missing = np.isnan(values[0, 0][window.within(with_halo)])
    if missing.all():
        return np.full(window.shape, np.nan)
    inside_scene = with_halo & Window.of(shape)
    torch.get_num_threads()  # a thread's first call sets up its pool, which would undo the limit
    with one_thread():
        standardised = generator.standardised(values[inside_scene.within(with_halo)])
        probabilities = network.probability(network.restore(generator), standardised, generator.reduction)
    return np.where(missing, np.nan, probabilities[window.within(inside_scene)])
