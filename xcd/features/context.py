"""Each pixel in its surroundings: what a classifier of change needs to know, at five scales.

A few base planes describe the pair at each pixel. The features are the levels of their pyramids, and the
difference between the dates at each level. They are made a tile at a time, and never exist for a whole window.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from xcd.engine.evaluator import bounding_window
from xcd.engine.field import Field
from xcd.engine.run import stream_windows
from xcd.engine.window import Window
from xcd.kernels import pyramid
from xcd.kernels.checks import check_array
from xcd.kernels.filters import correlate, fill_nearest, project, trim_halo
from xcd.kernels.trees import spaced_planes

REACH = pyramid.REACH

MOST_COMPONENTS = 5
"""Of an image with more bands, only the first principal components are described."""

TILE = 256
"""The side of the tiles in which features are made, so that they stay in the processor's cache."""

FLAT_GRADIENT = 0.01
"""A squared gradient, in spreads a pixel, below which an edge has no direction to speak of."""

_SPLINE = np.array([1, 4, 6, 4, 1]) / 16
_GRADIENT_REACH = 3
_JOINT_PLANES = ("distance", "edge agreement", "label-free evidence")
DISTANCE, EDGE_AGREEMENT, EVIDENCE = range(len(_JOINT_PLANES))
_UNSMOOTHED = ("component 1 before", "component 1 after", "component 1 difference", "distance", "label-free evidence")
_SCALES = ("1", "2", "5", "9", "18")

NEARBY_EVIDENCE = len(_JOINT_PLANES) * len(_SCALES) - 2
"""The feature that holds the label-free evidence at 9 pixels. The very last feature is the pixel's own."""


@dataclass(frozen=True)
class Scaling:
    """The median of each date and band, and the mean distance from it."""

    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, pixels: np.ndarray, *, each_date: bool) -> "Scaling":
        """Measure (date, band, sample) pixels. Dates that are on one scale already share their statistics."""
        axes = 2 if each_date else (0, 2)
        centre = np.median(pixels, axis=axes, keepdims=True).astype(np.float64)
        spread = np.abs(pixels - centre).mean(axis=axes, keepdims=True)
        spread = np.where(spread > 0, spread, np.maximum(spread.max(axis=0), 1e-30))
        both_dates = np.ones((2, 1))
        return cls(both_dates * centre[..., 0], both_dates * spread[..., 0])

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Standardise (date, band, y, x) values. Beyond a few spreads they grow as a root, which tames outliers."""
        standard = values - self.centre.astype(np.float32)[..., None, None]
        standard /= self.spread.astype(np.float32)[..., None, None]
        np.clip(standard, -1e6, 1e6, out=standard)
        damping = np.square(standard * np.float32(0.5))
        damping += 1
        standard /= np.sqrt(np.sqrt(damping, out=damping), out=damping)
        return standard

    def check(self, bands: int) -> None:
        check_array("the centre", self.centre, (2, bands))
        check_array("the spread", self.spread, (2, bands), above=0)


def principal_components(pixels: np.ndarray, scaling: Scaling) -> np.ndarray:
    """Find (component, band) weights that give both dates' bands unit variance and no correlation.

    Trees split along one feature at a time, and bands are so alike that colour would else be hard to see.
    """
    before, after = scaling.apply(pixels[:, :, None])[:, :, 0]
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(np.hstack([before, after]))))
    variances = np.maximum(variances, max(1e-6 * variances.max(), 1e-12))
    weights = (directions / np.sqrt(variances)).T[::-1][:MOST_COMPONENTS]
    return weights * np.where(weights.sum(axis=1, keepdims=True) < 0, -1, 1)


def feature_names(component_count: int) -> list[str]:
    """Name the features, in the order of :func:`tile_features`."""
    of_a_date = [*(f"component {number + 1}" for number in range(component_count)), "roughness"]
    planes = [*_JOINT_PLANES]
    planes += [f"{name} {date}" for date in ("before", "after", "difference") for name in of_a_date]
    return [*(f"{plane} at {scale} px" for plane in planes for scale in _SCALES), *_UNSMOOTHED]


def base_planes(image: Field, evidence: Field, scaling: Scaling, components: np.ndarray) -> Field:
    """Describe each pixel: how the dates differ, and then each date's components and roughness.

    The dates differ by their distance, by whether their edges agree, and by the ``evidence`` of a label-free method.
    """
    count = 2 * (len(components) + 1) + len(_JOINT_PLANES)
    return image.map(
        _base_planes, scaling, components, others=[evidence], halo=2 * _GRADIENT_REACH, leading_shape=(count,)
    )


def _base_planes(image: np.ndarray, evidence: np.ndarray, scaling: Scaling, components: np.ndarray) -> np.ndarray:
    halo = 2 * _GRADIENT_REACH
    evidence = trim_halo(evidence, halo)
    planes = np.empty((2 * (len(components) + 1) + len(_JOINT_PLANES), *evidence.shape), np.float32)
    for tile in tiles_of(evidence.shape):
        with_halo = image[..., tile.top : tile.bottom + 2 * halo, tile.left : tile.right + 2 * halo]
        target = planes[tile.within(Window.of(evidence.shape))]
        _describe_tile(scaling.apply(with_halo), components, target)
    planes[EVIDENCE] = evidence
    missing = np.isnan(planes[DISTANCE]) | np.isnan(evidence)
    if missing.any():
        planes[:, missing] = np.nan
    return planes


def _describe_tile(standard: np.ndarray, components: np.ndarray, out: np.ndarray) -> None:
    """Write all the base planes but the evidence."""
    count = len(components)
    dates = np.split(out[len(_JOINT_PLANES) :], 2)
    edges = []
    for bands, planes in zip(standard, dates):
        scores = project(bands, np.zeros(len(bands)), components)[0]
        brightness = fill_nearest(scores[0], _GRADIENT_REACH)
        planes[:count] = trim_halo(scores, 2 * _GRADIENT_REACH)
        down, across = _gradient(trim_halo(brightness, _GRADIENT_REACH - 1))
        planes[count] = np.sqrt(np.sqrt(down * down + across * across))
        edges.append(_gradient(correlate(brightness, _SPLINE, _SPLINE)))
    squared_distance = sum(np.square(after - before) for before, after in zip(dates[0][:count], dates[1][:count]))
    out[DISTANCE] = np.sqrt(np.sqrt(squared_distance))
    out[EDGE_AGREEMENT] = _edge_agreement(*edges)


def _gradient(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take central differences down and across, which uses up one pixel of halo."""
    down = (plane[2:, 1:-1] - plane[:-2, 1:-1]) * np.float32(0.5)
    across = (plane[1:-1, 2:] - plane[1:-1, :-2]) * np.float32(0.5)
    return down, across


def _edge_agreement(before: tuple[np.ndarray, np.ndarray], after: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Compare two gradients: 1 where an edge stayed as it was, 0 where it came or went, -1 where it turned over."""
    product = before[0] * after[0] + before[1] * after[1]
    energy = sum(np.square(part) for part in (*before, *after))
    return 2 * product / (energy + np.float32(FLAT_GRADIENT))


def tiles_of(shape: tuple[int, ...]) -> list[Window]:
    """Cut a block into tiles of about equal size, none much larger than ``TILE`` a side."""
    row_edges, col_edges = (np.linspace(0, side, max(round(side / TILE), 1) + 1).astype(int).tolist() for side in shape)
    return [Window(*rows, *cols) for rows in pairwise(row_edges) for cols in pairwise(col_edges)]


def tile_features(planes: np.ndarray) -> np.ndarray:
    """Compute the features of the pixels that lie ``REACH`` inside some base planes.

    Each row of the result starts with one feature's flattened tile. It means nothing where there is no data.
    """
    valid = ~np.isnan(planes[0])
    core = trim_halo(planes, REACH)
    pixels = core[0].size
    planes_of_a_date = (len(planes) - len(_JOINT_PLANES)) // 2
    rows_of_a_date = planes_of_a_date * pyramid.LEVELS
    pyramid_rows = len(planes) * pyramid.LEVELS

    features = spaced_planes(pyramid_rows + rows_of_a_date + len(_UNSMOOTHED), pixels)
    pyramid.fill_pyramids(planes if valid.all() else np.where(valid, planes, np.float32(0)), valid, features)
    before, after = np.split(features[len(_JOINT_PLANES) * pyramid.LEVELS : pyramid_rows, :pixels], 2)
    np.subtract(after, before, out=features[pyramid_rows : -len(_UNSMOOTHED), :pixels])
    first = core[len(_JOINT_PLANES)]
    second = core[len(_JOINT_PLANES) + planes_of_a_date]
    unsmoothed = [first, second, second - first, core[DISTANCE], core[EVIDENCE]]
    for row, plane in zip(features[-len(_UNSMOOTHED) :], unsmoothed):
        row[:pixels] = plane.ravel()
    return features


def features_at(planes: Field, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Compute a (pixel, feature) table for some pixels. Only the ground around them is read."""
    side = 4 * TILE
    cells = rows // side * planes.shape[1] + cols // side
    members_by_window = {}
    for cell in np.unique(cells):
        members = np.flatnonzero(cells == cell)
        members_by_window[bounding_window(rows[members], cols[members]).grown(REACH)] = members
    tables: dict[Window, np.ndarray] = {}
    stream_windows("Sampling", [planes], list(members_by_window), _features_in_window, tables.__setitem__, rows, cols)
    table = np.concatenate([tables[window] for window in members_by_window])
    return table[np.argsort(np.concatenate(list(members_by_window.values())))]


def _features_in_window(window: Window, planes: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Compute the features of those of the pixels that lie in the core of a window, in their order."""
    core = window.grown(-REACH)
    inside = (rows >= core.top) & (rows < core.bottom) & (cols >= core.left) & (cols < core.right)
    rows = rows[inside] - window.top
    cols = cols[inside] - window.left
    component_count = (len(planes) - len(_JOINT_PLANES)) // 2 - 1
    table = np.empty((len(rows), len(feature_names(component_count))), np.float32)
    tiles = (rows - REACH) // TILE * window.shape[1] + (cols - REACH) // TILE
    for tile in np.unique(tiles):
        members = np.flatnonzero(tiles == tile)
        box = bounding_window(rows[members], cols[members])
        features = tile_features(planes[box.grown(REACH).within(Window.of(window.shape))])
        table[members] = features[:, (rows[members] - box.top) * box.shape[1] + cols[members] - box.left].T
    return table
