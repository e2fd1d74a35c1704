"""Features of objects, which are the connected pieces of segments, whatever tiles they span."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcd.engine.field import Field, concatenate
from xcd.engine.graph import bounded_chunks
from xcd.engine.run import stream_windows
from xcd.engine.window import Shape, Window
from xcd.errors import InputError, check_int
from xcd.features.scaling import Levels
from xcd.kernels import objects
from xcd.kernels.components import flat_zones, grouped
from xcd.kernels.filters import trim_halo
from xcd.kernels.jit import contiguous
from xcd.opening.image import as_cube
from xcd.raster.coordinates import with_yx
from xcd.raster.cube import Cube
from xcd.raster.decoding import raw_field
from xcd.stats.sample import valid_pixels
from xcd.stitch.components import ZoneReduction
from xcd.stitch.reduction import reduce_tiles

BATCH = 4096
"""Objects whose co-occurrence matrices are held at once."""


@dataclass(frozen=True)
class _Features(ZoneReduction):
    bands: int
    levels: int
    connectivity: int = 4

    def summed(self, part: int) -> int:
        return objects.GEOMETRY + self.bands + self.levels * (self.levels + 1) // 2

    def describe(self, sums: np.ndarray) -> np.ndarray:
        return objects.object_features(sums, self.bands, self.levels)

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[Any, Any]]:
        values, grey, segments = arrays
        ids = contiguous(np.where(valid_pixels(values), segments, 0), np.int64)
        zones, first = flat_zones(trim_halo(ids, 1), 4)
        planes, bins = contiguous(trim_halo(values, 1), np.float32), contiguous(np.nan_to_num(grey[0]), np.int32)

        def sums_of(chosen: np.ndarray) -> np.ndarray:
            rows = np.full(len(first) + 1, -1, np.int32)
            rows[chosen] = np.arange(len(chosen))
            return objects.object_sums(
                planes, bins, ids, rows[zones], len(chosen), window.top, window.left, self.levels
            )

        batches = np.array_split(np.arange(len(first)), len(first) // BATCH + 1)
        described = np.hstack([self.describe(sums_of(batch)) for batch in batches])
        known, border = self.zone_border(zones, trim_halo(ids, 1).flat[first], window, shape)
        yield (zones, described, known), border(sums_of(known))


@dataclass(frozen=True)
class _Means(ZoneReduction):
    layers: int
    connectivity: int = 4

    def summed(self, part: int) -> int:
        return self.layers + 1

    def describe(self, sums: np.ndarray) -> np.ndarray:
        return (sums[:, 1:] / sums[:, :1]).T.astype(np.float32)

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[Any, Any]]:
        values, ids = arrays[0], np.where(valid_pixels(arrays[0]), arrays[1], 0)
        zones, first = flat_zones(ids, 4)
        table = np.column_stack([np.ones(np.count_nonzero(zones >= 0)), *values[:, zones >= 0]])
        sums = grouped(table, zones[zones >= 0], len(first), self.layers + 1)
        known, border = self.zone_border(zones, ids.flat[first], window, shape)
        yield (zones, self.describe(sums), known), border(sums[known])


def object_means(layers: Field, segments: Field) -> Field:
    """Each layer's mean over each object."""
    return reduce_tiles(
        "object_means", _Means(layers.leading_shape[0]), [layers, segments], layers.leading_shape, np.float32
    )


def _mean_of_bands(values: np.ndarray) -> np.ndarray:
    return sum(values[:, band : band + 1].astype(np.float64) for band in range(values.shape[1])) / values.shape[1]  # type: ignore[return-value]


def brightness(image: Field) -> Field:
    return image.map(_mean_of_bands, leading_shape=(image.leading_shape[0], 1))


def feature_names(bands: list[str]) -> list[str]:
    return [*(f"{band}_mean" for band in bands), *objects.NAMES]


def describe_objects(image: Field, segments: list[Field], levels: Levels) -> Field:
    """(date, feature), given each date's segments. Texture is that of the mean of the bands."""
    dates, bands = image.leading_shape
    sweep, leading_shape, grey = (
        _Features(bands, levels.count),
        (bands + len(objects.NAMES),),
        levels.apply(brightness(image)),
    )
    each = [
        reduce_tiles("object_features", sweep, [image[d], grey[d], segments[d]], leading_shape, np.float32, 1)
        for d in range(dates)
    ]
    return concatenate(each, axis=0).reshape(dates, *leading_shape)


def segments_of(image: Any, dates: int = 1) -> list[Field]:
    """Each date's segment ids."""
    image = with_yx(image)
    if isinstance(image, xr.Dataset) and "segments" not in image:
        raise InputError("This needs segments: call segment first.")
    array = image["segments"] if isinstance(image, xr.Dataset) else image
    array = array.squeeze([dim for dim in array.dims if dim not in ("y", "x") and array.sizes[dim] == 1])
    if extra := [dim for dim in array.dims if dim not in ("y", "x") and (dim != "time" or dates == 1)]:
        raise InputError(f"The segments have several along {extra[0]!r}: select one, as in .isel({extra[0]}=0).")
    field = raw_field(array.transpose(..., "y", "x"))
    field = field if field.dtype in (np.uint32, np.int64) else field.map(np.nan_to_num, dtype=np.int64)
    return [field[date] if field.leading_shape else field for date in range(dates)]


def _prepared(image: Any, levels: int, value_range: Any) -> tuple[Cube, list[Field], Field]:
    if not isinstance(image, xr.Dataset):
        raise InputError("This needs the Dataset that segment returns, with both the image and its segments.")
    cube = as_cube(image.drop_vars("segments", errors="ignore"))
    segments = segments_of(image, cube.dates)
    grey = Levels.of(brightness(cube.field), check_int("levels", levels, 2, 64), value_range)
    return cube, segments, describe_objects(cube.field, segments, grey)


def object_features(image: Any, *, levels: int = 32, value_range: tuple[float, float] | None = None) -> xr.Dataset:
    """Paint each pixel with the features of its object, for each date (Wang et al. 2018).

    They are each band's mean; ``brightness`` and ``max_difference``; ``length_width``,
    ``compactness``, ``density`` and ``shape_index``; and eight co-occurrence measures of the
    brightness over all directions. That is 18 for four bands.

    Parameters
    ----------
    levels, value_range
        As for ``glcm``: without a range, one pass finds it when this is called.

    Returns
    -------
    xarray.Dataset
        The features as ``image``, and ``segments``.
    """
    cube, _, field = _prepared(image, levels, value_range)
    painted = cube.derive(field, feature_names(cube.names)).to_xarray("object_features")
    return painted.assign(segments=with_yx(image)["segments"])


def _rows(window: Window, features: np.ndarray, *segments: np.ndarray) -> list[pd.DataFrame]:
    tables = []
    for own, ids in zip(features, segments * len(features)):
        valid = ~np.isnan(own[0])
        found, first, counts = np.unique(ids[valid], return_index=True, return_counts=True)
        values = own.reshape(len(own), -1)[:, np.flatnonzero(valid)[first]]
        tables.append(pd.DataFrame(values.T, found).assign(pixels=counts))
    return tables


def object_table(image: Any, *, levels: int = 32, value_range: tuple[float, float] | None = None) -> pd.DataFrame:
    """The features of ``object_features`` and ``pixels``, one row a date and segment. Computed now.

    Parameters
    ----------
    levels, value_range
        As for ``object_features``.
    """
    cube, segments, field = _prepared(image, levels, value_range)
    parts: list[list[pd.DataFrame]] = []
    stream_windows(
        "Listing objects", [field, *segments], bounded_chunks(field), _rows, lambda _, own: parts.append(own)
    )
    tables = []
    for pieces in zip(*parts):
        groups = pd.concat(pieces).rename_axis("segment").groupby(level=0)
        if (groups.min() != groups.max()).drop(columns="pixels").any(axis=None):
            raise InputError("Some segments are in pieces that do not touch: give each piece its own id.")
        tables.append(groups.first().assign(pixels=groups["pixels"].sum()))
    table = tables[0] if cube.times is None else pd.concat(tables, keys=list(cube.times.values), names=["time"])
    return table.set_axis([*feature_names(cube.names), "pixels"], axis=1)
