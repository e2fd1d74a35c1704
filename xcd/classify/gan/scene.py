"""A generator applied to a whole scene."""

import numpy as np

from xcd.classify.gan.state import Generator
from xcd.engine.field import Field
from xcd.engine.threads import one_thread
from xcd.engine.window import Shape, Window

TILE = 1024
LONGEST_REACH = 320


def probability(pair: Field, generator: Generator) -> Field:
    """Windows on a grid anchored to the scene, each with all the context that the network can see."""
    unit = 2**generator.depth * generator.reduction
    reach = min(5, max(LONGEST_REACH // unit, 1)) * unit
    tile = max(TILE if generator.width <= 24 * generator.reduction and pair.leading_shape[1] <= 4 else TILE // 2, unit)
    return pair.map(
        _probability, generator, reach, pair.shape, halo=reach, leading_shape=(), tile=tile, with_window=True
    )


def _probability(window: Window, values: np.ndarray, generator: Generator, reach: int, shape: Shape) -> np.ndarray:
    import torch

    from xcd.classify.gan import network

    missing = np.isnan(values[0, 0][window.within(window.grown(reach))])
    if missing.all():
        return np.full(window.shape, np.nan)
    seen = window.grown(reach) & Window.of(shape)
    torch.get_num_threads()  # a thread's first call sets up its pool, which would undo the limit
    with one_thread():
        standard = generator.standardised(values[seen.within(window.grown(reach))])
        found = network.probability(network.restored(generator), standard, generator.reduction)
    return np.where(missing, np.nan, found[window.within(seen)])
