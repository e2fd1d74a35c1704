"""Redraw the edges of a first map with a forest that learns from that map.

The first map comes as a ``strength``: it is changed where that exceeds 1.
"""

import numpy as np

from xcd.classify.agreement import locally_consistent
from xcd.engine.field import NODATA, Field
from xcd.kernels.filters import fill_nearest, maximum_filter, trim_halo
from xcd.kernels.trees import Trees
from xcd.raster.result import above
from xcd.stats.sample import Sample, sample_classes

MARGIN = 5
"""The forest learns and works in the first map's regions and this many pixels around them."""

BEYOND_DOUBT = 2
"""The forest cannot undo a change of this strength."""

PATCH_RADIUS = 1
PATCH_PIXELS = (2 * PATCH_RADIUS + 1) ** 2
SAMPLES = 10_000
TREES = 20
LEAF = 8


def sample_around_regions(image: Field, strength: Field, seed: int) -> Sample:
    """Draw patches in and around the regions, where the first map agrees with its neighbours. One pass."""
    labels = locally_consistent(above(strength, 1))
    labels = labels.map(_within_margin, others=[strength], halo=MARGIN)
    sample = sample_classes(labels, SAMPLES, seed, image, radius=PATCH_RADIUS)
    return sample.take(np.arange(min(len(sample), SAMPLES)))  # the first ones hold each class by its share


def _within_margin(labels: np.ndarray, strength: np.ndarray) -> np.ndarray:
    return np.where(maximum_filter(strength > 1, MARGIN), trim_halo(labels, MARGIN), np.uint8(NODATA))


def train_forest(sample: Sample, seed: int) -> Trees | None:
    """Train extra trees on the patches, unless they are all of one class."""
    from sklearn.ensemble import ExtraTreesClassifier  # slow to import, and a stored model does not need it

    if len(np.unique(sample.classes)) < 2:
        return None
    forest = ExtraTreesClassifier(TREES, min_samples_leaf=LEAF, random_state=seed)
    return Trees.of(forest.fit(sample.values.reshape(len(sample), -1), sample.classes))


def redraw(image: Field, strength: Field, forest: Trees) -> Field:
    """Compute the probability of change: the forest's near the regions, 1 beyond doubt, and 0 elsewhere."""
    return image.map(_redraw, forest, others=[strength], halo=MARGIN, leading_shape=())


def _redraw(image: np.ndarray, strength: np.ndarray, forest: Trees) -> np.ndarray:
    near_region = maximum_filter(strength > 1, MARGIN)
    strength = trim_halo(strength, MARGIN)
    probability = np.where(np.isnan(strength), strength, strength >= BEYOND_DOUBT)
    rows, cols = np.nonzero(near_region & (strength < BEYOND_DOUBT))

    # The forest reads each patch in place: from its first pixel, at these offsets in the flat image.
    image = fill_nearest(trim_halo(image, MARGIN - 2 * PATCH_RADIUS), PATCH_RADIUS)
    image = np.ascontiguousarray(image)
    height, width = image.shape[2:]
    along_side = np.arange(2 * PATCH_RADIUS + 1)
    layer_starts = np.arange(0, image.size, height * width)
    offsets = layer_starts[:, None, None] + along_side[:, None] * width + along_side
    probability[rows, cols] = forest.at(image, rows * width + cols, offsets.ravel(), 1)[0]
    return probability


def without_redrawing(strength: Field, probability: float) -> Field:
    """Give the first map's regions one probability, and the rest 0."""
    return strength.map(_without_redrawing, probability)


def _without_redrawing(strength: np.ndarray, probability: float) -> np.ndarray:
    return np.where(np.isnan(strength), strength, probability * (strength > 1))
