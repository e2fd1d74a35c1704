"""Draw the manual's pictures from simulated data: ``make pictures``."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image

import xcd
from benchmarks.event_scenes import optical_scene
from tests.methods import flooding
from xcd.series.simulation import simulate_series

FOLDER = Path(__file__).parent
WIDTH = 1200
COLOURS = 128
DATES = {"time": ["before", "after"]}


def flood(path):
    pair = flooding.radar(flooding.terrain(flooded=0.2, lake=0.06, seed=2)).assign_coords(DATES)
    pair.cd.detect("flood").cd.plot(pair, variable="water", path=path, overwrite=True)


def burn(path):
    pair = optical_scene("burn", 0.2, side=256).pair.assign_coords(DATES)
    pair.cd.detect("burn").cd.plot(pair, variable="severity", path=path, overwrite=True)


def clearing(path):
    pair = optical_scene("clearing", 0.1, side=256, seed=1).pair.assign_coords(DATES)
    pair.cd.detect("clearing").cd.plot(pair, path=path, overwrite=True)


def series(path):
    stack, _ = simulate_series(128)
    stack.cd.monitor(start="2023-01-01").cd.plot(path=path, overwrite=True)


def labels(path):
    """Of the fields that were flooded or built on, 40 points ask for the building alone."""
    pair, truth = (images.compute() for images in xcd.simulate_pair(300, "optical", change=0.3, seed=6))
    built = truth.copy(data=np.uint8(truth * (pair.image[1, 3] > 1200)))
    points = built.cd.sample_points(20)
    pair.cd.detect(labels=points[["geometry"]].assign(label=points["map_class"])).cd.plot(
        pair, path=path, overwrite=True
    )


def extending(path):
    pair, _ = xcd.simulate_pair(200, "optical", change=0.3, seed=6)
    slopes = pair.cd.map_overlap(lambda values: np.hypot(*np.gradient(values[:, -1:], axis=(-2, -1))), halo=1)
    slopes.cd.plot(path=path, overwrite=True)


def answers(path):
    pair, truth = xcd.simulate_pair(200, change=0.25, looks=1, seed=6)
    pair.cd.detect().cd.plot(reference=truth, path=path, overwrite=True)


def methods(path):
    pair, _ = xcd.simulate_pair(200, change=0.25, seed=6)
    pair.cd.detect("gcforest", samples=4000).cd.plot(pair, path=path, overwrite=True)


def shrink(path):
    """Keep the picture small in the repository."""
    with Image.open(path) as picture:
        reduced = picture.convert("RGB")
    reduced.thumbnail((WIDTH, WIDTH))
    reduced.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xcd.InputWarning)
    for draw in (flood, burn, clearing, series, labels, extending, answers, methods):
        draw(FOLDER / f"{draw.__name__}.png")
        shrink(FOLDER / f"{draw.__name__}.png")
