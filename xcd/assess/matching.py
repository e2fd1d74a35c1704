"""Object scores: connected regions of a map matched with those of a reference."""

import numpy as np
import pandas as pd

from xcd.engine.field import NODATA, Field
from xcd.engine.run import reduce_scene
from xcd.engine.window import Window
from xcd.segment.regions import label_zones


def object_scores(mapped: Field, truth: Field, thresholds: list[float], min_area: int) -> pd.DataFrame:
    """Compute the precision and recall of regions, in one row for each threshold of intersection over union.

    Memory follows the number of regions that are large enough to count.
    """
    map_regions = label_zones(mapped.map(_changed_where_comparable, others=[truth]))
    reference_regions = label_zones(truth.map(_changed_where_comparable, others=[mapped]))
    counts = reduce_scene("Matching regions", [map_regions, reference_regions], _count_overlaps, _add_counts, min_area)
    overlaps = counts.reset_index(name="pixels")

    map_size = overlaps.groupby("map")["pixels"].transform("sum")
    reference_size = overlaps.groupby("reference")["pixels"].transform("sum")
    union = map_size + reference_size - overlaps["pixels"]
    in_map = overlaps["map"] > 0
    in_reference = overlaps["reference"] > 0
    iou = (overlaps["pixels"] / union).where(in_map & in_reference, 0)

    map_count = overlaps.loc[in_map, "map"].nunique()
    reference_count = overlaps.loc[in_reference, "reference"].nunique()
    rows = []
    for threshold in thresholds:
        matches = overlaps[iou > threshold]
        precision = matches["map"].nunique() / map_count if map_count else np.nan
        recall = matches["reference"].nunique() / reference_count if reference_count else np.nan
        rows.append([precision, recall, map_count, reference_count])
    columns = ["precision", "recall", "map_regions", "reference_regions"]
    return pd.DataFrame(rows, pd.Index(thresholds, name="iou"), columns)


def _changed_where_comparable(classes: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (classes > 0) & (classes != NODATA) & (other != NODATA)


def _large_regions(zones: np.ndarray, min_area: int) -> np.ndarray:
    """Return the id of each pixel's region, or 0 where it has none that is large enough."""
    ids, areas = zones
    return np.where(areas >= min_area, ids, 0)


def _count_overlaps(window: Window, map_zones: np.ndarray, reference_zones: np.ndarray, min_area: int) -> pd.Series:
    """Count the pixels of each pair of a map's region and a reference's, where 0 is no region."""
    map_ids = _large_regions(map_zones, min_area)
    reference_ids = _large_regions(reference_zones, min_area)
    in_either = (map_ids > 0) | (reference_ids > 0)
    return pd.DataFrame({"map": map_ids[in_either], "reference": reference_ids[in_either]}).value_counts(sort=False)


def _add_counts(parts: list[pd.Series], min_area: int) -> pd.Series:
    return pd.concat(parts).groupby(level=[0, 1]).sum()
