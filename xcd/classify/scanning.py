"""Multi-grained scanning of patches, feeding a cascade forest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.ensemble import RandomForestClassifier

from xcd.classify.cascade import CascadeForest, completely_random_forest
from xcd.engine.field import Field
from xcd.engine.threads import in_parallel
from xcd.kernels.filters import fill_nearest, maximum_filter, trim_halo
from xcd.kernels.trees import Trees


@dataclass(frozen=True)
class Grain:
    """A patch around each pixel, and the forests that look at each of its sub-windows."""

    patch: int
    window: int
    forests: tuple[Trees, ...]

    def __post_init__(self) -> None:
        if not 1 <= self.window <= self.patch <= 31:
            raise ValueError("a scanning window does not fit its patch")

    @property
    def corners(self) -> range:
        """Where the sub-windows start, from the pixel. An even patch reaches further up and left."""
        return range(-(self.patch // 2), self.patch - self.patch // 2 - self.window + 1)


@dataclass(frozen=True)
class PatchForest:
    """Scanning forests and the cascade over their class vectors, for two classes."""

    grains: tuple[Grain, ...]
    layers: tuple[tuple[Trees, ...], ...]

    @property
    def radius(self) -> int:
        return max(grain.patch for grain in self.grains) // 2

    def probability(self, image: Field) -> Field:
        """The probability of change from a jointly valid image."""
        return image.map(_probability, self, halo=2 * self.radius, leading_shape=())


def sub_windows(patches: np.ndarray, grain: Grain) -> np.ndarray:
    """(sample, position, feature) from (sample, layer, y, x) patches centred on their pixels."""
    first = patches.shape[-1] // 2 + grain.corners[0]
    own = patches[..., first : first + grain.patch, first : first + grain.patch]
    windows = np.moveaxis(sliding_window_view(own, (grain.window,) * 2, axis=(2, 3)), 1, 3)
    return windows.reshape(len(patches), len(grain.corners) ** 2, -1)


def fit_forests(
    patches: np.ndarray, labels: np.ndarray, grains: list[Grain], settings: dict[str, Any], cascade: CascadeForest
) -> tuple[PatchForest, list[list[Any]]]:
    """Fit the scanning forests to half of the samples and the cascade to the others.

    Deep trees repeat their own training labels, from which the cascade would learn nothing.
    ``settings`` are scikit-learn's, for the scanning forests, which are returned too.
    """
    odd = np.zeros(len(labels), bool)
    for label in (0, 1):
        odd[np.flatnonzero(labels == label)[1::2]] = True
    rng, jobs = np.random.default_rng(settings["random_state"]), []
    for grain in grains:
        windows = sub_windows(patches[~odd], grain)
        positions = min(windows.shape[1], 2)  # neighbouring sub-windows are nearly the same sample
        picks = rng.random(windows.shape[:2]).argsort(axis=1)[:, :positions, None]
        table = np.take_along_axis(windows, picks, axis=1).reshape(-1, windows.shape[2])
        for forest in (RandomForestClassifier(**settings), completely_random_forest(**settings)):
            jobs.append((forest, table, labels[~odd].repeat(positions)))
    fitted = in_parallel(lambda forest, table, classes: forest.fit(table, classes), jobs)
    scanners = [fitted[index : index + 2] for index in range(0, len(fitted), 2)]
    grains = [Grain(g.patch, g.window, tuple(map(Trees.of, own))) for g, own in zip(grains, scanners)]
    vectors = []
    for grain in grains:
        windows = sub_windows(patches[odd], grain)
        table = windows.reshape(-1, windows.shape[2])
        vectors += [forest.predict_proba(table)[:, 1].reshape(windows.shape[:2]) for forest in grain.forests]
    cascade.fit(np.concatenate(vectors, axis=1), labels[odd])
    return PatchForest(tuple(grains), tuple(map(tuple, cascade.trees_))), scanners


def _probability(values: np.ndarray, model: PatchForest) -> np.ndarray:
    """Scan each sub-window once into a plane of class vectors; the cascade reads the planes in place."""
    radius = model.radius
    valid = ~np.isnan(trim_halo(values[0, 0], 2 * radius))
    image = np.ascontiguousarray(fill_nearest(values, radius)).reshape(
        -1, valid.shape[0] + 2 * radius, valid.shape[1] + 2 * radius
    )
    height, width = image.shape[1:]
    scanned = sum(len(grain.forests) for grain in model.grains)
    planes = np.zeros((scanned + max(map(len, model.layers)), height * width), np.float32)
    plane, offsets, known = 0, [], ~np.isnan(image[0])
    for grain in model.grains:
        side, span = np.arange(grain.window), np.array(grain.corners)
        rows, cols = np.nonzero(known[: height - grain.window + 1, : width - grain.window + 1])
        reach = np.arange(len(image))[:, None, None] * height * width + side[:, None] * width + side
        for forest in grain.forests:
            planes[plane, rows * width + cols] = forest.at(image, rows * width + cols, reach.ravel(), 1)[0]
            offsets += list(plane * height * width + (span[:, None] * width + span).ravel())
            plane += 1
    busy = maximum_filter(planes[:scanned].any(axis=0).reshape(height, width), radius) & valid
    quiet = valid & ~busy  # all their class vectors are 0, so one of them answers for all
    rows, cols = (np.r_[own, one[:1]] for own, one in zip(np.nonzero(busy), np.nonzero(quiet)))
    pixels = (rows + radius) * width + cols + radius
    offsets += list(np.arange(scanned, len(planes)) * height * width)
    for layer in model.layers:
        vectors = np.array([forest.at(planes, pixels, np.array(offsets), 1)[0] for forest in layer])
        planes[scanned : scanned + len(layer), pixels] = vectors
    out, answers = np.full(valid.shape, np.nan, np.float32), vectors.mean(axis=0)
    out[quiet] = answers[-1:]
    out[rows, cols] = answers
    return out
