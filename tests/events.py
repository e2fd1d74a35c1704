"""Small results with further variables, as the methods for events and for series give them."""

import numpy as np

from tests.helpers import image
from xcd.opening.image import as_cube
from xcd.raster.result import Result, as_classes, dates_at

SEVERITY = ("unburnt", "low", "moderate", "high")
TIMES = np.array(["2023-12-30T10:15:07.123456789", "2024-01-11", "2024-01-23T09:00", "2024-03-05"], "datetime64[ns]")


def event_layers(shape=(40, 50), seed=0):
    """Return the change, severity and position in ``TIMES`` of each pixel, with NaN for no data."""
    rng = np.random.default_rng(seed)
    change = (rng.random(shape) < 0.55).astype(np.float32)
    severity = change * rng.integers(1, len(SEVERITY), shape)
    position = np.where(change == 1, rng.integers(0, len(TIMES), shape), np.nan)
    layers = np.stack([change, severity, position]).astype(np.float32)
    layers[:, 3:9, 5:12] = np.nan
    return layers


def event_result(layers=None, chunks=17, **place):
    """Return a result with ``change``, ``severity`` and ``date``; lazy unless ``chunks`` is None."""
    array = image(event_layers() if layers is None else layers, **place)
    cube = as_cube(array if chunks is None else array.chunk(y=chunks, x=chunks))
    views = {
        "change": lambda shared: as_classes(shared[0]),
        "severity": lambda shared: as_classes(shared[1]),
        "date": lambda shared: dates_at(shared[2], TIMES),
    }
    return Result(cube.field[0], views, {"severity": SEVERITY}).to_dataset(cube.geo, {}, "test", {"seed": 0})
