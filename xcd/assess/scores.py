"""Scores of a map against a reference."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xcd.engine.field import NODATA, Field
from xcd.engine.run import reduce_scene
from xcd.engine.window import Window
from xcd.errors import InputError, as_list, check_float, check_int
from xcd.io.labels import open_labels
from xcd.raster.result import BINARY, ChangeMap, as_change_map

_MEASURES = ("overall_accuracy", "kappa", "precision", "recall", "f1", "iou", "commission", "omission")


def _share(part: float, total: float) -> float:
    return part / total if total else math.nan


@dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """Agreement over the pixels that are labelled and have data. A measure that is undefined is NaN.

    Overall accuracy and kappa count every class. The others count any change against none.

    Attributes
    ----------
    confusion : pandas.DataFrame
        Pixel counts: the map's classes in rows and the reference's in columns.
    objects : pandas.DataFrame or None
        Precision and recall of connected regions at each IoU threshold, if they were asked for.
    """

    confusion: pd.DataFrame
    objects: pd.DataFrame | None = None

    def _count(self, rows: slice, cols: slice) -> int:
        return int(self.confusion.to_numpy()[rows, cols].sum())

    @property
    def tp(self) -> int:
        """Changed in both."""
        return self._count(slice(1, None), slice(1, None))

    @property
    def fp(self) -> int:
        """False alarms."""
        return self._count(slice(1, None), slice(1))

    @property
    def fn(self) -> int:
        """Missed change."""
        return self._count(slice(1), slice(1, None))

    @property
    def tn(self) -> int:
        """Unchanged in both."""
        return self._count(slice(1), slice(1))

    @property
    def overall_accuracy(self) -> float:
        return _share(int(np.trace(self.confusion)), self._count(slice(None), slice(None)))

    @property
    def kappa(self) -> float:
        shares = self.confusion.to_numpy() / self._count(slice(None), slice(None))
        chance = float(shares.sum(axis=0) @ shares.sum(axis=1))
        return _share(self.overall_accuracy - chance, 1 - chance)

    @property
    def precision(self) -> float:
        return _share(self.tp, self.tp + self.fp)

    @property
    def recall(self) -> float:
        return _share(self.tp, self.tp + self.fn)

    @property
    def f1(self) -> float:
        return _share(2 * self.tp, 2 * self.tp + self.fp + self.fn)

    @property
    def iou(self) -> float:
        return _share(self.tp, self.tp + self.fp + self.fn)

    @property
    def commission(self) -> float:
        """The share of mapped change that is false."""
        return 1 - self.precision

    @property
    def omission(self) -> float:
        """The share of true change that is missed."""
        return 1 - self.recall

    def to_dict(self) -> dict[str, Any]:
        """All the scores in values that JSON can hold; an undefined one is None."""
        found = {name: _defined(getattr(self, name)) for name in (*_MEASURES, "tp", "fp", "fn", "tn")}
        found.update(classes=list(self.confusion.index), confusion=self.confusion.to_numpy().tolist())
        if self.objects is not None:
            rows = self.objects.reset_index().to_dict("records")
            found["objects"] = [{key: _defined(value) for key, value in row.items()} for row in rows]
        return found

    def _tables(self) -> list[pd.DataFrame]:
        measures = pd.DataFrame({"score": {name.replace("_", " "): getattr(self, name) for name in _MEASURES}})
        counts = (
            self.confusion.rename_axis(index=None, columns="pixels").add_prefix("truly ").add_prefix("mapped ", axis=0)
        )
        return [measures, counts, *([] if self.objects is None else [self.objects])]

    def __repr__(self) -> str:
        return "\n\n".join(table.to_string(float_format="{:.4f}".format) for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.to_html(float_format="{:.4f}".format) for table in self._tables())


def _defined(value: Any) -> Any:
    return None if value != value else value


def _recoded(classes: np.ndarray, table: np.ndarray) -> np.ndarray:
    return table[classes]


def _renumbered(classes: Field, codes: list[int]) -> Field:
    return classes.map(_recoded, np.array(codes + [NODATA] * (256 - len(codes)), np.uint8))


def with_reference(change: ChangeMap, reference: Any) -> tuple[Field, Field, tuple[str, ...]]:
    """The map and the reference in common classes. Kinds of change count only where both have several."""
    truth = open_labels(reference, change.geo.grid, change.field.chunks)
    ours, theirs = ([re.sub(r"[\s_]+", " ", name).casefold() for name in c.names[1:]] for c in (change, truth))
    names: tuple[str, ...]
    if len(ours) == 1 or len(theirs) == 1:
        codes, names = [[0] + [1] * len(own) for own in (ours, theirs)], BINARY
    elif set(ours) & set(theirs):
        kinds = list(dict.fromkeys(ours + theirs))
        codes, names = ([[0] + [kinds.index(n) + 1 for n in own] for own in (ours, theirs)], ("unchanged", *kinds))
    else:
        codes, names = ([list(range(len(own) + 1)) for own in (ours, theirs)], max(change.names, truth.names, key=len))
    return _renumbered(change.field, codes[0]), _renumbered(truth.field, codes[1]), names


def _confusion(window: Window, mapped: np.ndarray, truth: np.ndarray, count: int) -> np.ndarray:
    cells = mapped.astype(np.uint16) * 256 + truth
    return np.bincount(cells.ravel(), minlength=2**16).reshape(256, 256)[:count, :count].copy()


def _total(parts: list[np.ndarray], count: int) -> np.ndarray:
    return np.sum(parts, axis=0)


def score(result: Any, reference: Any, *, iou: Any = None, min_area: int = 0) -> Scores:
    """Compare a change map with a reference, in one pass, leaving out unlabelled and no-data pixels.

    Parameters
    ----------
    reference
        A raster or vector path, a GeoDataFrame, a DataArray, or :class:`xcd.Labels`.
    iou
        One or more thresholds. With them, connected regions are scored too: a region is found
        when its intersection over union with one in the other map is above the threshold.
    min_area
        Regions of fewer pixels are left out of those object scores.

    Returns
    -------
    Scores
        With ``kappa``, ``f1``, ``precision``, ``recall`` and the others as attributes.
    """
    mapped, truth, names = with_reference(as_change_map(result), reference)
    limits = [] if iou is None else [check_float("iou", value, 0, 1) for value in as_list("iou", iou)]
    if check_int("min_area", min_area, 0, 2**40) and not limits:
        raise InputError("min_area is for object scores: give iou= (--iou) too, or sieve the map first.")
    counts = reduce_scene("Scoring", [mapped, truth], _confusion, _total, len(names))
    if not counts.any():
        raise InputError("The reference labels no pixel at which the map has data: check that they overlap.")
    scores = Scores(pd.DataFrame(counts, pd.Index(names, name="map"), pd.Index(names, name="reference")))
    if limits:
        from xcd.assess.matching import object_scores

        return replace(scores, objects=object_scores(mapped, truth, limits, min_area))
    return scores
