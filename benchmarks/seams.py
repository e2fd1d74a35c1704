"""How near tiled segmentation comes to one untiled run, on a real image continued by its mirror images."""

from unittest import mock

import numpy as np

from benchmarks.common import heading, row
from benchmarks.speed import array, mirrored
from xcd.engine.window import Window
from xcd.segment.merging import Criterion, Regions
from xcd.stitch import reduction

SCALES = (10, 25, 60)


def main() -> None:
    values = mirrored("nanjing", (2200, 2200))[0, :4]
    tiled = array(values).cd.segment(SCALES).segments.values
    with mock.patch.object(reduction, "TILE", 4096):
        whole = array(values).cd.segment(SCALES).segments.values
    columns = (
        "segments",
        "untiled",
        "pairs left under scale²",
        "boundaries on tile edges",
        "untiled",
        "pixel edges alike",
    )
    heading("25 tiles against one", "scale", *columns, "segments identical")
    for scale, ours, theirs in zip(SCALES, tiled, whole):
        regions = Regions.of(values, ours, Window.of(ours.shape), ours.shape)[1]
        costs = Criterion(np.ones(4), 0.2, 0.5).merge(regions, np.ones(len(regions.ids), bool), scale)[2]
        cuts = [np.stack([own[1:] != own[:-1], own.T[1:] != own.T[:-1]]) for own in (ours, theirs)]
        rates = [own[:, reduction.TILE - 1 :: reduction.TILE].mean() / own.mean() for own in cuts]
        counts = [len(np.unique(own)) for own in (ours, theirs)]
        differing = np.intersect1d(ours, np.r_[ours[ours != theirs], theirs[ours != theirs]])
        alike = f"{np.mean(cuts[0] == cuts[1]):.1%}", f"{1 - len(differing) / counts[0]:.1%}"
        row(scale, *counts, int((costs < scale**2).sum()), *(f"{rate:.2f}" for rate in rates), *alike)


if __name__ == "__main__":
    main()
