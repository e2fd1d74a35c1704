"""How near tiled segmentation comes to one untiled run, on a real image continued by its mirror images."""

from unittest import mock

import numpy as np

from benchmarks.common import heading, row
from benchmarks.speed import array, mirrored
from xcd.engine.window import Window
from xcd.segment.merging import Criterion, Regions
from xcd.stitch import reduction

SCALES = (10, 25, 60)


def pairs_left(values: np.ndarray, segments: np.ndarray, scale: float) -> int:
    """Count the neighbouring segments that would still merge."""
    _, regions = Regions.of(values, segments, Window.of(segments.shape), segments.shape)
    all_held = np.ones(len(regions), bool)
    costs = Criterion(np.ones(len(values)), 0.2, 0.5).merge(regions, all_held, scale).costs
    return int((costs < scale**2).sum())


def boundaries(segments: np.ndarray) -> np.ndarray:
    """Mark the edges between rows, and between columns, that part two segments of a square image."""
    return np.stack([segments[1:] != segments[:-1], segments.T[1:] != segments.T[:-1]])


def on_tile_edges(segments: np.ndarray) -> str:
    """How many times as often a boundary lies on a tile's edge as anywhere."""
    marked = boundaries(segments)
    return f"{marked[:, reduction.TILE - 1 :: reduction.TILE].mean() / marked.mean():.2f}"


def main() -> None:
    values = mirrored("nanjing", (2200, 2200))[0, :4]
    tiled_levels = array(values).cd.segment(SCALES).segments.values
    with mock.patch.object(reduction, "TILE", 4096):
        untiled_levels = array(values).cd.segment(SCALES).segments.values
    heading(
        "25 tiles against one",
        "scale",
        "segments",
        "untiled",
        "pairs left under scale²",
        "boundaries on tile edges",
        "untiled",
        "pixel edges alike",
        "segments identical",
    )
    for scale, tiled, untiled in zip(SCALES, tiled_levels, untiled_levels):
        count = len(np.unique(tiled))
        differs = tiled != untiled
        differing_segments = np.intersect1d(tiled, np.r_[tiled[differs], untiled[differs]])
        row(
            scale,
            count,
            len(np.unique(untiled)),
            pairs_left(values, tiled, scale),
            on_tile_edges(tiled),
            on_tile_edges(untiled),
            f"{np.mean(boundaries(tiled) == boundaries(untiled)):.1%}",
            f"{1 - len(differing_segments) / count:.1%}",
        )


if __name__ == "__main__":
    main()
