"""Training sets: labelled pixels that have data."""

import numpy as np

from xcd.blocks.field import NODATA, Field
from xcd.blocks.sample import Sample, gather, sample_classes, valid_pixels
from xcd.errors import InputError, warn
from xcd.io.labels import ClassMap


def _where_valid(classes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(valid_pixels(values), classes, np.uint8(NODATA))


def _checked(sample: Sample, names: tuple[str, ...]) -> Sample:
    counts = np.bincount(sample.classes, minlength=len(names))
    if not counts[0] or not counts[1:].any():
        has = (
            "no pixel"
            if not counts.any()
            else "only unchanged pixels"
            if counts[0]
            else "only changed pixels"
        )
        raise InputError(
            f"The labels mark {has} where the image has data: label both changed and unchanged ground."
        )
    if few := [f"{name} ({count})" for name, count in zip(names, counts) if 0 < count < 5]:
        warn(f"Very few training pixels have data in: {', '.join(few)}.")
    return sample


def labelled_sample(image: Field, labels: ClassMap, size: int, seed: int) -> Sample:
    """One pass over the labels and the image: up to ``size`` valid pixels of each class."""
    return _checked(sample_classes(labels.field.map(_where_valid, others=[image]), size, seed), labels.names)


def training_table(features: Field, labels: ClassMap, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Features and classes of up to ``size`` pixels a class. Only the windows that hold them are computed."""
    drawn = sample_classes(labels.field, 4 * size, seed)
    while True:
        table = gather(features, drawn.rows, drawn.cols).reshape(len(drawn), -1)
        valid = ~np.isnan(table).any(axis=1)
        found = np.bincount(drawn.classes[valid], minlength=NODATA)
        asked = np.bincount(drawn.classes, minlength=NODATA)
        if np.all((found >= size) | (asked == drawn.totals)) or asked.max() >= 64 * size:
            break
        drawn = sample_classes(labels.field, 64 * size, seed)  # most labels lie on no data
    sample = (
        Sample(drawn.rank, drawn.rows, drawn.cols, drawn.classes, table, drawn.totals).take(valid).first(size)
    )
    return _checked(sample, labels.names).values, sample.classes
