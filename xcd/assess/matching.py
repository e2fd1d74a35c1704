"""Object scores: connected regions of a map matched with those of a reference."""

import numpy as np
import pandas as pd

from xcd.engine.field import NODATA, Field
from xcd.engine.run import reduce_scene
from xcd.engine.window import Window
from xcd.segment.regions import label_zones


def _changed(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (own > 0) & (own != NODATA) & (other != NODATA)


def _overlaps(window: Window, first: np.ndarray, second: np.ndarray, least: int) -> pd.Series:
    ours, theirs = (np.where(area >= least, ids, 0) for ids, area in (first, second))
    either = (ours > 0) | (theirs > 0)
    return pd.DataFrame({"map": ours[either], "reference": theirs[either]}).value_counts(sort=False)


def _merge(parts: list[pd.Series], least: int) -> pd.Series:
    return pd.concat(parts).groupby(level=[0, 1]).sum()


def object_scores(mapped: Field, truth: Field, thresholds: list[float], min_area: int) -> pd.DataFrame:
    """One row a threshold. Memory follows the number of regions that are large enough to count."""
    regions = [label_zones(a.map(_changed, others=[b])) for a, b in ((mapped, truth), (truth, mapped))]
    pairs = reduce_scene("Matching regions", regions, _overlaps, _merge, min_area).reset_index(name="common")
    sizes = sum(pairs.groupby(side)["common"].transform("sum") for side in ("map", "reference"))
    iou = (pairs["common"] / (sizes - pairs["common"])).where((pairs["map"] > 0) & (pairs["reference"] > 0), 0)
    totals = [pairs.loc[pairs[side] > 0, side].nunique() for side in ("map", "reference")]
    rows = []
    for threshold in thresholds:
        found = [pairs.loc[iou > threshold, side].nunique() for side in ("map", "reference")]
        rows.append([*(part / total if total else np.nan for part, total in zip(found, totals)), *totals])
    columns = ["precision", "recall", "map_regions", "reference_regions"]
    return pd.DataFrame(rows, pd.Index(thresholds, name="iou"), columns)
