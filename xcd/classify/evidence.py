"""Dempster-Shafer fusion of change maps over objects (Tan et al. 2019, section 2.2.2)."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.field import NODATA, Field, concatenate
from xcd.errors import InputError, check_float
from xcd.raster.coordinates import geo_coords_of, with_yx
from xcd.raster.result import Result, above, as_change_map, as_classes
from xcd.segment.objects import object_means, segments_of

CERTAINTY = 0.75
"""The paper's threshold for a certain object (section 3.1)."""

LEANING = 1000
"""In total conflict, the belief departs from a half by the mean evidence's own departure, divided by this."""


def belief_in_change(votes: Field, segments: Field) -> Field:
    """Combine pixel maps, layers of 0 and 1, into the belief that each object changed.

    Each map's evidence for change is the share of the object that it marks as changed (equation 10).
    """
    return object_means(votes, segments).map(_dempsters_rule, leading_shape=())


def _dempsters_rule(evidence: np.ndarray) -> np.ndarray:
    """Equation 11. Where the maps conflict wholly it is undefined: a half, leaning just towards the majority."""
    all_changed = np.prod(evidence, axis=0, dtype=np.float64)
    all_unchanged = np.prod(1 - evidence, axis=0, dtype=np.float64)
    agreement = all_changed + all_unchanged  # the paper's K
    mean_evidence = reduce(np.add, evidence) / len(evidence)
    in_conflict = np.float64(0.5) + (mean_evidence - 0.5) / LEANING
    return np.divide(all_changed, agreement, out=in_conflict, where=agreement > 0)


def is_certain(belief: np.ndarray, certainty: float) -> np.ndarray:
    """Equation 12: 1 where the belief in change, or in none, is above ``certainty``; else 0, or NaN for no data."""
    return np.where(np.isnan(belief), np.nan, np.maximum(belief, 1 - belief) > certainty)


def _as_votes(classes: np.ndarray) -> np.ndarray:
    return np.where(classes == NODATA, np.float32(np.nan), classes > 0)[None]


def fuse(segmented: Any, maps: Sequence[Any], *, certainty: float = CERTAINTY) -> xr.Dataset:
    """Decide each segment from several change maps, by Dempster's rule. Lazy.

    Each map's evidence for change is the share of the segment that it marks as changed.

    Parameters
    ----------
    maps
        Results on the segments' grid. A single one gives each segment its majority.
    certainty
        A segment is certain if the belief in change, or in none, is above this.

    Returns
    -------
    xarray.Dataset
        ``change``; the belief in change as ``probability``; and ``certain``, 0 or 1.

    References
    ----------
    Tan et al. (2019), Object-Based Change Detection Using Multiple Classifiers and Multi-Scale Uncertainty
    Analysis, equations 10 to 12.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair((48, 48), "optical")
    >>> magnitude = pair.cd.difference().cd.magnitude()
    >>> maps = [magnitude.cd.threshold(cut) for cut in (200, 400)]
    >>> sorted(pair.cd.segment(50).cd.fuse(maps).data_vars)
    ['certain', 'change', 'probability']
    """
    (segments,) = segments_of(segmented)
    geo = geo_coords_of(with_yx(segmented))
    if isinstance(maps, xr.Dataset | xr.DataArray):
        maps = [maps]
    change_maps = [as_change_map(result) for result in maps]
    grids = [change_map.geo.grid for change_map in change_maps]
    if not grids or any(grid.shape != geo.grid.shape or grid.offset_in(geo.grid) != (0, 0) for grid in grids):
        raise InputError("fuse needs one or more change maps on the segments' own grid.")
    certainty = check_float("certainty", certainty, 0.5, 1)

    votes = [change_map.field.map(_as_votes, leading_shape=(1,), dtype=np.float32) for change_map in change_maps]
    views = {
        "change": lambda belief: above(belief, 0.5),
        "probability": lambda belief: belief,
        "certain": lambda belief: as_classes(belief.map(is_certain, certainty)),
    }
    result = Result(
        belief_in_change(concatenate(votes, axis=0), segments), views, {"certain": ("uncertain", "certain")}
    )

    arrays = segmented.data_vars.values() if isinstance(segmented, xr.Dataset) else [segmented]
    is_chunked = any(array.chunks is not None for array in arrays)
    all_in_memory = not is_chunked and all(change_map.geo.eager for change_map in change_maps)
    if all_in_memory:
        geo = change_maps[0].geo
    return result.to_dataset(geo, segmented.attrs, "fuse", {"maps": len(change_maps), "certainty": certainty})
