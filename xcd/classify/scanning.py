"""Multi-grained scanning of patches, feeding a cascade forest (Ma et al. 2019, sections 2.3 and 3.2).

A window slides over the patch around each pixel, and forests turn each of its positions into a class vector.
The class vectors of all positions and patch sizes, side by side, are the cascade's features.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.ensemble import RandomForestClassifier

from xcd.classify.cascade import CascadeForest, check_cascade, completely_random_forest
from xcd.engine.field import Field
from xcd.engine.threads import in_parallel
from xcd.kernels.checks import require
from xcd.kernels.filters import fill_nearest, maximum_filter, trim_halo
from xcd.kernels.trees import Trees

LARGEST_PATCH = 31

FORESTS_PER_GRAIN = 2
"""A random forest and a completely random one."""

TRAINING_POSITIONS = 2
"""Sub-windows of a training patch that the scanning forests learn from: neighbouring ones are nearly the same."""


@dataclass(frozen=True)
class Grain:
    """The side of a patch around each pixel, the side of the window that scans it, and the forests that do so."""

    patch: int
    window: int
    forests: tuple[Trees, ...]

    def __post_init__(self) -> None:
        require(1 <= self.window <= self.patch <= LARGEST_PATCH, "a scanning window does not fit its patch")

    @property
    def corners(self) -> range:
        """Where the sub-windows start along each axis, from the pixel. An even patch reaches further up and left."""
        first = -(self.patch // 2)
        return range(first, first + self.patch - self.window + 1)

    @property
    def positions(self) -> int:
        """The number of sub-windows in a patch (equation 1, with a stride of 1)."""
        return len(self.corners) ** 2


@dataclass(frozen=True)
class PatchForest:
    """A fitted gcForest for two classes: the scanning forests, and the layers of the cascade."""

    grains: tuple[Grain, ...]
    layers: tuple[tuple[Trees, ...], ...]

    def check(self, planes: int) -> None:
        """Check stored forests against the number of planes, dates times bands, that they scan."""
        require(self.grains, "there is no scanning forest")
        for grain in self.grains:
            require(len(grain.forests) == FORESTS_PER_GRAIN, "a patch size does not have two scanning forests")
            for forest in grain.forests:
                forest.check(planes * grain.window**2, classes=2)
        scanned_features = sum(FORESTS_PER_GRAIN * grain.positions for grain in self.grains)
        check_cascade(self.layers, scanned_features, classes=2)

    @property
    def radius(self) -> int:
        """How far the largest patch reaches from its pixel."""
        return max(grain.patch for grain in self.grains) // 2

    def probability(self, image: Field) -> Field:
        """Map the probability of change in a jointly valid (date, band) image."""
        # One radius is for the patches, and one for filling the holes in them.
        return image.map(_probability, self, halo=2 * self.radius, leading_shape=())


class FittedForests(NamedTuple):
    """A gcForest, and for each of its grains the scikit-learn forests that it was made from."""

    forest: PatchForest
    scanners: list[list[Any]]


def sub_windows(patches: np.ndarray, grain: Grain) -> np.ndarray:
    """Cut (sample, plane, y, x) patches, centred on their pixels, into (sample, position, feature)."""
    first = patches.shape[-1] // 2 + grain.corners[0]
    cropped = patches[..., first : first + grain.patch, first : first + grain.patch]
    windows = sliding_window_view(cropped, (grain.window, grain.window), axis=(2, 3))
    return np.moveaxis(windows, 1, 3).reshape(len(patches), grain.positions, -1)


def fit_forests(
    patches: np.ndarray,
    classes: np.ndarray,
    grains: list[Grain],
    settings: dict[str, Any],
    cascade: CascadeForest,
    halves: bool,
) -> FittedForests:
    """Fit the scanning forests, and the ``cascade`` to their class vectors.

    With ``halves``, each gets its own half of the samples: on its own training samples, a deep tree just repeats the
    labels. ``settings`` are scikit-learn's, for the scanning forests.
    """
    for_scanners = np.ones(len(classes), bool)
    if halves:
        for label in (0, 1):
            for_scanners[np.flatnonzero(classes == label)[1::2]] = False
    for_cascade = ~for_scanners if halves else for_scanners

    scanners = _fit_scanners(patches[for_scanners], classes[for_scanners], grains, settings)
    grains = [replace(grain, forests=tuple(map(Trees.of, forests))) for grain, forests in zip(grains, scanners)]
    cascade.fit(_scan_patches(patches[for_cascade], grains), classes[for_cascade])
    layers = tuple(tuple(layer) for layer in cascade.trees_)
    return FittedForests(PatchForest(tuple(grains), layers), scanners)


def _fit_scanners(
    patches: np.ndarray, classes: np.ndarray, grains: list[Grain], settings: dict[str, Any]
) -> list[list[Any]]:
    """Fit each grain's two forests to a few random sub-windows of each patch, which take the class of its pixel."""
    rng = np.random.default_rng(settings["random_state"])
    scanners = []
    trainings = []
    for grain in grains:
        windows = sub_windows(patches, grain)
        count = min(grain.positions, TRAINING_POSITIONS)
        drawn = rng.random(windows.shape[:2]).argsort(axis=1)[:, :count]
        table = np.take_along_axis(windows, drawn[..., None], axis=1).reshape(-1, windows.shape[2])
        forests = [RandomForestClassifier(**settings), completely_random_forest(**settings)]
        scanners.append(forests)
        trainings += [(forest, table, classes.repeat(count)) for forest in forests]
    in_parallel(lambda forest, table, labels: forest.fit(table, labels), trainings)
    return scanners


def _scan_patches(patches: np.ndarray, grains: list[Grain]) -> np.ndarray:
    """Fuse the patch sizes (figure 5): a row of the probabilities of change, by grain, forest and position."""
    class_vectors = []
    for grain in grains:
        windows = sub_windows(patches, grain)
        table = windows.reshape(-1, windows.shape[2])
        for forest in grain.forests:
            class_vectors.append(forest.predict_proba(table)[:, 1].reshape(len(patches), grain.positions))
    return np.concatenate(class_vectors, axis=1)


def _probability(values: np.ndarray, model: PatchForest) -> np.ndarray:
    """Classify one block. Neighbouring patches share sub-windows, so each is scanned only once."""
    radius = model.radius
    valid = ~np.isnan(trim_halo(values[0, 0], 2 * radius))
    height = valid.shape[0] + 2 * radius
    width = valid.shape[1] + 2 * radius
    image = np.ascontiguousarray(fill_nearest(values, radius)).reshape(-1, height, width)

    # A plane for each scanning forest's probability of change, then one for each forest of a cascade layer.
    scan_planes = sum(len(grain.forests) for grain in model.grains)
    cascade_planes = max(len(layer) for layer in model.layers)
    planes = np.zeros((scan_planes + cascade_planes, height, width), np.float32)
    _scan_image(image, model.grains, planes[:scan_planes])

    # Where all the class vectors of a patch are 0, one pixel answers for all.
    active = maximum_filter(np.logical_or.reduce(planes[:scan_planes]), radius) & valid
    quiet = valid & ~active
    classified = np.r_[np.flatnonzero(active), np.flatnonzero(quiet)[:1]]
    rows, cols = np.divmod(classified, valid.shape[1])
    answers = _run_cascade(planes, scan_planes, (rows + radius) * width + cols + radius, model)

    probability = np.full(valid.shape, np.nan, np.float32)
    probability[quiet] = answers[-1:]
    probability[rows, cols] = answers
    return probability


def _flat_offsets(planes: np.ndarray, steps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """List the flat offsets of a square, ``steps`` down and across, in some planes of a (plane, y, x) array."""
    _, height, width = shape
    return (planes[:, None, None] * height * width + steps[:, None] * width + steps).ravel()


def _scan_image(image: np.ndarray, grains: tuple[Grain, ...], out: np.ndarray) -> None:
    """Write each scanning forest's probability of change into a plane of ``out``, at each sub-window's corner."""
    count, height, width = image.shape
    has_data = ~np.isnan(image[0])
    planes = iter(out)
    for grain in grains:
        rows, cols = np.nonzero(has_data[: height - grain.window + 1, : width - grain.window + 1])
        corners = rows * width + cols
        offsets = _flat_offsets(np.arange(count), np.arange(grain.window), image.shape)
        for forest in grain.forests:
            next(planes).ravel()[corners] = forest.at(image, corners, offsets, first_class=1)[0]


def _run_cascade(planes: np.ndarray, scan_planes: int, pixels: np.ndarray, model: PatchForest) -> np.ndarray:
    """Return the cascade's probability of change at flat ``pixels``. Its forests read the planes in place."""
    offsets = []
    first_plane = 0
    for grain in model.grains:
        grain_planes = first_plane + np.arange(len(grain.forests))
        offsets.append(_flat_offsets(grain_planes, np.array(grain.corners), planes.shape))
        first_plane += len(grain.forests)
    offsets.append(np.arange(scan_planes, len(planes)) * planes[0].size)
    feature_offsets = np.concatenate(offsets)

    last_layer = planes[scan_planes:].reshape(len(planes) - scan_planes, -1)
    for layer in model.layers:
        class_vectors = np.array([forest.at(planes, pixels, feature_offsets, first_class=1)[0] for forest in layer])
        last_layer[: len(layer), pixels] = class_vectors
    return class_vectors.mean(axis=0)  # equation 3
