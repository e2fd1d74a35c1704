"""Training sets: labelled pixels that have data."""

import math
from dataclasses import replace

import numpy as np

from xcd.engine.field import NODATA, Field
from xcd.errors import InputError, note, warn
from xcd.io.labels import ClassMap
from xcd.stats.sample import Sample, gather, sample_classes, valid_pixels

FEW_PIXELS = 5
"""A class with fewer training pixels gets a warning."""

OVERSAMPLING = (2, 64)
"""How many times the wanted pixels are drawn: at first, and again if most of the labels lie on no data."""


def labelled_sample(image: Field, labels: ClassMap, size: int, seed: int) -> Sample:
    """Draw up to ``size`` valid pixels of each class, in one pass over the labels and the image."""
    sample = sample_valid_labels(image, labels, size, seed)
    _check_classes(sample, labels.names)
    return sample


def sample_valid_labels(image: Field, labels: ClassMap, size: int, seed: int) -> Sample:
    """Do the same, without asking that both changed and unchanged ground be labelled."""
    sample = sample_classes(labels.field.map(_where_valid, others=[image]), size, seed)
    if labels.point_count:
        _note_hidden_points(labels.point_count - int(sample.totals[:NODATA].sum()), labels.point_count)
    return sample


def training_table(
    features: Field, labels: ClassMap, size: int, seed: int, image: Field | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Gather the features and classes of up to ``size`` pixels a class. Only the windows that hold them are computed.

    An ``image`` with the same no data as the features, and cheaper, is asked which pixels are valid.
    """
    for oversampling in OVERSAMPLING:
        drawn = sample_classes(labels.field, oversampling * size, seed)
        values = gather(image or features, drawn.rows, drawn.cols)
        values = values.reshape(len(drawn), math.prod(values.shape[1:]))
        has_data = ~np.isnan(values).any(axis=1)
        sample = replace(drawn, values=values).take(has_data).first(size)
        is_full = _class_counts(sample) == size
        is_exhausted = _class_counts(drawn) == drawn.totals
        if np.all(is_full | is_exhausted):
            break
    if labels.point_count:
        _note_hidden_points(int(np.count_nonzero(~has_data)), len(drawn))
    _check_classes(sample, labels.names)
    table = sample.values if image is None else gather(features, sample.rows, sample.cols)
    return table.reshape(len(sample), -1), sample.classes


def _where_valid(classes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(valid_pixels(values), classes, np.uint8(NODATA))


def _class_counts(sample: Sample) -> np.ndarray:
    return np.bincount(sample.classes, minlength=NODATA)


def _note_hidden_points(hidden: int, total: int) -> None:
    if hidden:
        note(f"{hidden} of the {total} labelled points lie under cloud or on no data, and are left out.")


def _check_classes(sample: Sample, names: tuple[str, ...]) -> None:
    """Refuse a sample that lacks changed or unchanged ground, and warn of classes with very few pixels."""
    counts = _class_counts(sample)
    cure = "label both changed and unchanged ground"
    if not counts.any():
        raise InputError(f"The labels mark no pixel where the image has data: {cure}.")
    if not counts[1:].any():
        raise InputError(f"The labels mark only unchanged pixels where the image has data: {cure}.")
    if not counts[0]:
        raise InputError(
            f"The labels mark only changed pixels where the image has data: {cure}, or use method 'supervised'."
        )
    scarce = [f"{name} ({count})" for name, count in zip(names, counts) if 0 < count < FEW_PIXELS]
    if scarce:
        warn(f"Very few training pixels have data in: {', '.join(scarce)}.")
