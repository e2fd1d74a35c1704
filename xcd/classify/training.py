"""Training sets: labelled pixels that have data."""

import math
from dataclasses import replace

import numpy as np

from xcd.engine.field import NODATA, Field
from xcd.errors import InputError, warn
from xcd.io.labels import ClassMap
from xcd.stats.sample import Sample, gather, sample_classes, valid_pixels


def _where_valid(classes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(valid_pixels(values), classes, np.uint8(NODATA))


def _checked(sample: Sample, names: tuple[str, ...]) -> Sample:
    counts = np.bincount(sample.classes, minlength=len(names))
    if not counts[0] or not counts[1:].any():
        has = "no pixel" if not counts.any() else "only unchanged pixels" if counts[0] else "only changed pixels"
        raise InputError(f"The labels mark {has} where the image has data: label both changed and unchanged ground.")
    if few := [f"{name} ({count})" for name, count in zip(names, counts) if 0 < count < 5]:
        warn(f"Very few training pixels have data in: {', '.join(few)}.")
    return sample


def labelled_sample(image: Field, labels: ClassMap, size: int, seed: int) -> Sample:
    """One pass over the labels and the image: up to ``size`` valid pixels of each class."""
    return _checked(sample_classes(labels.field.map(_where_valid, others=[image]), size, seed), labels.names)


def training_table(
    features: Field, labels: ClassMap, size: int, seed: int, image: Field | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Features and classes of up to ``size`` pixels a class. Only the windows that hold them are computed.

    An ``image`` with the same no data as the features, and cheaper, is asked which pixels are valid.
    """
    for spare in (2, 64):  # the second, if most of the labels lie on no data
        drawn = sample_classes(labels.field, spare * size, seed)
        table = gather(image or features, drawn.rows, drawn.cols)
        table = table.reshape(len(drawn), math.prod(table.shape[1:]))
        sample = replace(drawn, values=table).take(~np.isnan(table).any(axis=1)).first(size)
        found, asked = (np.bincount(own.classes, minlength=NODATA) for own in (sample, drawn))
        if np.all((found == size) | (asked == drawn.totals)):
            break
    _checked(sample, labels.names)
    table = sample.values if image is None else gather(features, sample.rows, sample.cols)
    return table.reshape(len(sample), -1), sample.classes
