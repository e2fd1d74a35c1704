"""Scores of a map against a reference."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xcd.engine.field import NODATA, Field
from xcd.engine.run import reduce_scene
from xcd.engine.window import Window
from xcd.errors import InputError, as_list, check_float, check_int
from xcd.io.labels import open_labels
from xcd.raster.result import BINARY, ChangeMap, as_change_map

_MEASURES = ("overall_accuracy", "kappa", "precision", "recall", "f1", "iou", "commission", "omission")

_UNCHANGED = slice(1)
_CHANGED = slice(1, None)
_ALL = slice(None)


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

    def _count(self, mapped: slice, truly: slice) -> int:
        return int(self.confusion.to_numpy()[mapped, truly].sum())

    @property
    def tp(self) -> int:
        """Changed in both."""
        return self._count(mapped=_CHANGED, truly=_CHANGED)

    @property
    def fp(self) -> int:
        """False alarms."""
        return self._count(mapped=_CHANGED, truly=_UNCHANGED)

    @property
    def fn(self) -> int:
        """Missed change."""
        return self._count(mapped=_UNCHANGED, truly=_CHANGED)

    @property
    def tn(self) -> int:
        """Unchanged in both."""
        return self._count(mapped=_UNCHANGED, truly=_UNCHANGED)

    @property
    def overall_accuracy(self) -> float:
        """The share of pixels that have the right class."""
        return _share(int(np.trace(self.confusion)), self._count(_ALL, _ALL))

    @property
    def kappa(self) -> float:
        """Cohen's kappa: the agreement beyond what chance would give."""
        shares = self.confusion.to_numpy() / self._count(_ALL, _ALL)
        chance = float(shares.sum(axis=0) @ shares.sum(axis=1))
        return _share(self.overall_accuracy - chance, 1 - chance)

    @property
    def precision(self) -> float:
        """The share of mapped change that is true."""
        return _share(self.tp, self.tp + self.fp)

    @property
    def recall(self) -> float:
        """The share of true change that is mapped."""
        return _share(self.tp, self.tp + self.fn)

    @property
    def f1(self) -> float:
        """The harmonic mean of precision and recall."""
        return _share(2 * self.tp, 2 * self.tp + self.fp + self.fn)

    @property
    def iou(self) -> float:
        """The intersection of mapped and true change over their union."""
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
        """Return all the scores in values that JSON can hold; an undefined one is None."""
        scores = {name: getattr(self, name) for name in (*_MEASURES, "tp", "fp", "fn", "tn")}
        document = _nan_as_none(scores)
        document["classes"] = list(self.confusion.index)
        document["confusion"] = self.confusion.to_numpy().tolist()
        if self.objects is not None:
            document["objects"] = [_nan_as_none(row) for row in self.objects.reset_index().to_dict("records")]
        return document

    def _tables(self) -> list[pd.DataFrame]:
        measures = pd.DataFrame({"score": {name.replace("_", " "): getattr(self, name) for name in _MEASURES}})
        counts = self.confusion.rename_axis(index=None, columns="pixels")
        counts = counts.add_prefix("truly ").add_prefix("mapped ", axis=0)
        return [measures, counts] if self.objects is None else [measures, counts, self.objects]

    def __repr__(self) -> str:
        return "\n\n".join(table.to_string(float_format="{:.4f}".format) for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.to_html(float_format="{:.4f}".format) for table in self._tables())


def _nan_as_none(values: dict[Any, Any]) -> dict[str, Any]:
    return {key: None if math.isnan(value) else value for key, value in values.items()}


def score(
    result: xr.Dataset | xr.DataArray, reference: Any, *, iou: float | list[float] | None = None, min_area: int = 0
) -> Scores:
    """Compare a change map with a reference, in one pass, leaving out unlabelled and no-data pixels.

    Parameters
    ----------
    reference
        A raster, vector or CSV path, a table of points, a DataArray, or :class:`xcd.Labels`.
    iou
        One or more thresholds. With them, connected regions are scored too: a region is found
        when its intersection over union with one in the other map is above the threshold.
    min_area
        Regions of fewer pixels are left out of those object scores.

    Returns
    -------
    Scores
        With ``kappa``, ``f1``, ``precision``, ``recall`` and the others as attributes.

    Examples
    --------
    >>> _, truth = xcd.simulate_pair(96, change=0.3)
    >>> scores = truth.cd.score(truth)
    >>> scores.kappa, scores.fp
    (1.0, 0)
    """
    mapped, truth, names = with_reference(as_change_map(result), reference)
    thresholds = [] if iou is None else [check_float("iou", value, 0, 1) for value in as_list("iou", iou)]
    if check_int("min_area", min_area, 0, 2**40) and not thresholds:
        raise InputError("min_area is for object scores: give iou= (--iou) too, or sieve the map first.")
    counts = reduce_scene("Scoring", [mapped, truth], _confusion, _add_counts, len(names))
    if not counts.any():
        raise InputError("The reference labels no pixel at which the map has data: check that they overlap.")
    scores = Scores(pd.DataFrame(counts, pd.Index(names, name="map"), pd.Index(names, name="reference")))
    if not thresholds:
        return scores
    from xcd.assess.matching import object_scores

    return replace(scores, objects=object_scores(mapped, truth, thresholds, min_area))


class Comparison(NamedTuple):
    """A map and its reference, in classes that they have in common."""

    mapped: Field
    truth: Field
    names: tuple[str, ...]


def with_reference(change: ChangeMap, reference: Any) -> Comparison:
    """Open a reference on a map's grid, and give both the same classes.

    Kinds of change count only where both have several. They are matched by name, or else by number.
    """
    truth = open_labels(reference, change.geo.grid, change.field.chunks, as_reference=True)
    map_kinds = _kinds_of_change(change.names)
    true_kinds = _kinds_of_change(truth.names)
    names: tuple[str, ...]
    if len(map_kinds) == 1 or len(true_kinds) == 1:
        names = BINARY
        map_codes = [1] * len(map_kinds)
        true_codes = [1] * len(true_kinds)
    elif set(map_kinds) & set(true_kinds):
        kinds = list(dict.fromkeys(map_kinds + true_kinds))
        names = ("unchanged", *kinds)
        map_codes = [kinds.index(kind) + 1 for kind in map_kinds]
        true_codes = [kinds.index(kind) + 1 for kind in true_kinds]
    else:
        names = max(change.names, truth.names, key=len)
        map_codes = list(range(1, len(change.names)))
        true_codes = list(range(1, len(truth.names)))
    return Comparison(_renumber_kinds(change.field, map_codes), _renumber_kinds(truth.field, true_codes), names)


def _kinds_of_change(names: tuple[str, ...]) -> list[str]:
    """List the names of the classes of change, without their case and spacing."""
    return [re.sub(r"[\s_]+", " ", name).casefold() for name in names[1:]]


def _renumber_kinds(classes: Field, codes: list[int]) -> Field:
    """Give the kinds of change 1, 2, ... new numbers."""
    lookup = np.full(NODATA + 1, NODATA, np.uint8)
    lookup[: len(codes) + 1] = [0, *codes]
    return classes.map(_look_up, lookup)


def _look_up(classes: np.ndarray, lookup: np.ndarray) -> np.ndarray:
    return lookup[classes]


def _confusion(window: Window, mapped: np.ndarray, truth: np.ndarray, class_count: int) -> np.ndarray:
    """Count the pixels of each pair of classes. No data falls in the last row and column, which are cut off."""
    cells = mapped.astype(np.uint16) * 256 + truth
    counts = np.bincount(cells.ravel(), minlength=256 * 256).reshape(256, 256)
    return counts[:class_count, :class_count].copy()


def _add_counts(parts: list[np.ndarray], class_count: int) -> np.ndarray:
    return np.sum(parts, axis=0)
