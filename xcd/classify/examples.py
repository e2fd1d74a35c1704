"""Draw what method "supervised" learns from: labelled pixels, and a sample of the unlabelled scene."""

import numpy as np
from scipy import ndimage

from xcd.classify.learning import Examples, SceneSample
from xcd.classify.training import sample_valid_labels
from xcd.engine.field import NODATA, Field
from xcd.errors import InputError, note
from xcd.features.context import features_at
from xcd.io.labels import ClassMap
from xcd.kernels.filters import maximum_filter, trim_halo
from xcd.raster.result import above
from xcd.stats.sample import gather, sample_classes

SCENE_PIXELS = 4000
"""How many pixels are drawn from each class of the label-free map, so that rare change is seen too."""

DEEPEST = 12
"""Depths inside a labelled area are told apart up to this many pixels. Half of it is the widest rim."""


def draw_examples(
    planes: Field, evidence: Field, labels: ClassMap, size: int, seed: int
) -> tuple[Examples, SceneSample]:
    """Draw up to ``size`` labelled pixels of each class, and the scene's sample, with the features of both."""
    labelled = sample_valid_labels(evidence, labels, size, seed)
    if not np.any(labelled.classes > 0):
        marked = "only unchanged pixels" if len(labelled) else "no pixel"
        raise InputError(f"The labels mark {marked} where the image has data: label some change.")
    if np.all(labelled.classes > 0):
        note("The labels show change only: unchanged ground is taken from where the label-free map is sure.")
    if labels.point_count:
        on_rim = np.zeros(len(labelled), bool)
    else:
        on_rim = gather(labels.field.map(_rims, halo=2 * DEEPEST), labelled.rows, labelled.cols) == 1

    scene = sample_classes(above(evidence, 0.5), SCENE_PIXELS, seed + 1)
    weights = scene.totals[scene.classes] / np.bincount(scene.classes)[scene.classes]

    places = np.column_stack([np.r_[labelled.rows, scene.rows], np.r_[labelled.cols, scene.cols]])
    features = features_at(planes, *places.T)
    count = len(labelled)
    return (
        Examples(places[:count], features[:count], labelled.classes, on_rim),
        SceneSample(places[count:], features[count:], weights),
    )


def _rims(classes: np.ndarray) -> np.ndarray:
    """Mark the outer half of each labelled area, where it borders on unlabelled ground.

    A single pixel or a thin line is all middle, and so has no rim.
    """
    labelled = classes != NODATA
    if labelled.all() or np.count_nonzero(labelled) < 9:
        return np.zeros_like(trim_halo(classes, 2 * DEEPEST))
    depth = np.minimum(ndimage.distance_transform_cdt(labelled), DEEPEST).astype(np.uint8)
    depth = trim_halo(depth, DEEPEST)
    return 2 * trim_halo(depth, DEEPEST) <= maximum_filter(depth, DEEPEST)
