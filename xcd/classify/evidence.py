"""Dempster-Shafer fusion of change maps over objects."""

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


def _combined(shares: np.ndarray) -> np.ndarray:
    changed, unchanged = (np.prod(shares, axis=0, dtype=np.float64), np.prod(1 - shares, axis=0, dtype=np.float64))
    leaning = np.float64(0.5) + (reduce(np.add, shares) / len(shares) - 0.5) / 1000
    return np.divide(changed, changed + unchanged, out=leaning, where=changed + unchanged > 0)


def belief(votes: Field, segments: Field) -> Field:
    """The belief that each object changed, from layers of 0 and 1, each a witness with its share of the object.

    Where the witnesses conflict wholly, Dempster's rule is undefined: the belief is then a half,
    leaning just towards the majority.
    """
    return object_means(votes, segments).map(_combined, leading_shape=())


def is_certain(believed: np.ndarray, certainty: float) -> np.ndarray:
    """1 where the belief in change, or in none, is above ``certainty``; else 0, or NaN for no data."""
    return np.where(np.isnan(believed), np.nan, np.maximum(believed, 1 - believed) > certainty)


def as_votes(classes: np.ndarray) -> np.ndarray:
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
    """
    (segments,), frame = segments_of(segmented), geo_coords_of(with_yx(segmented))
    changes = [as_change_map(own) for own in ([maps] if isinstance(maps, xr.Dataset | xr.DataArray) else maps)]
    grids = [own.geo.grid for own in changes]
    if not grids or any(grid.shape != frame.grid.shape or grid.offset_in(frame.grid) != (0, 0) for grid in grids):
        raise InputError("fuse needs one or more change maps on the segments' own grid.")
    votes = concatenate([own.field.map(as_votes, leading_shape=(1,), dtype=np.float32) for own in changes], axis=0)
    limit = check_float("certainty", certainty, 0.5, 1)
    views = {
        "change": lambda own: above(own, 0.5),
        "probability": lambda own: own,
        "certain": lambda own: as_classes(own.map(is_certain, limit)),
    }
    result = Result(belief(votes, segments), views, {"certain": ("uncertain", "certain")})
    frame = changes[0].geo if all(own.geo.eager for own in changes) and not segmented.chunks else frame
    return result.to_dataset(frame, segmented.attrs, "fuse", {"maps": len(changes), "certainty": limit})
