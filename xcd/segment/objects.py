"""Features of objects, which are the connected pieces of segments, whatever tiles they span."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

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

HALO = 1
"""The perimeter and the co-occurrence of grey levels look at a pixel's neighbours."""


@dataclass(frozen=True)
class _Features(ZoneReduction):
    """Paints each object with its features, from an image, its grey levels and its segments."""

    bands: int
    levels: int
    connectivity: int = 4

    cure = "give fewer levels, or larger segments"

    def summed(self, part: int) -> int:
        return objects.GEOMETRY + self.bands + self.levels * (self.levels + 1) // 2

    def describe(self, sums: np.ndarray) -> np.ndarray:
        return objects.object_features(sums, self.bands, self.levels)

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[Any, Any]]:
        values, grey, segments = arrays
        ids = contiguous(np.where(valid_pixels(values), segments, 0), np.int64)
        tile_ids = trim_halo(ids, HALO)
        zones, first_pixels = flat_zones(tile_ids, self.connectivity)
        count = len(first_pixels)
        planes = contiguous(trim_halo(values, HALO), np.float32)
        grey_levels = contiguous(np.nan_to_num(grey[0]), np.int32)

        def sums_of(chosen: np.ndarray) -> np.ndarray:
            row_of_zone = np.full(count + 1, -1, np.int32)
            row_of_zone[chosen] = np.arange(len(chosen))
            return objects.object_sums(
                planes, grey_levels, ids, row_of_zone[zones], len(chosen), window.top, window.left, self.levels
            )

        batches = np.array_split(np.arange(count), count // BATCH + 1)
        features = np.hstack([self.describe(sums_of(batch)) for batch in batches])
        on_boundary, border = self.zone_border(zones, tile_ids.flat[first_pixels], window, shape)
        yield (zones, features, on_boundary), border(sums_of(on_boundary))


@dataclass(frozen=True)
class _Means(ZoneReduction):
    """Paints each object with the means of some layers. Its sums are its area, and then each layer's."""

    layers: int
    connectivity: int = 4

    def summed(self, part: int) -> int:
        return 1 + self.layers

    def describe(self, sums: np.ndarray) -> np.ndarray:
        return (sums[:, 1:] / sums[:, :1]).T.astype(np.float32)

    def chunk(self, window: Window, shape: Shape, *arrays: np.ndarray) -> Iterator[tuple[Any, Any]]:
        values, segments = arrays
        ids = np.where(valid_pixels(values), segments, 0)
        zones, first_pixels = flat_zones(ids, self.connectivity)
        inside = zones >= 0
        pixel_rows = np.column_stack([np.ones(np.count_nonzero(inside)), *values[:, inside]])
        sums = grouped(pixel_rows, zones[inside], len(first_pixels), 1 + self.layers)
        on_boundary, border = self.zone_border(zones, ids.flat[first_pixels], window, shape)
        yield (zones, self.describe(sums), on_boundary), border(sums[on_boundary])


def object_means(layers: Field, segments: Field) -> Field:
    """Paint each object with each layer's mean over it."""
    means = _Means(layers.leading_shape[0])
    return reduce_tiles("object_means", means, [layers, segments], layers.leading_shape, np.float32)


def _mean_of_bands(values: np.ndarray) -> np.ndarray:
    """Add the bands one by one: NumPy's own sum chooses its order by the block's shape."""
    dates, bands, height, width = values.shape
    total = np.zeros((dates, 1, height, width))
    for band in range(bands):
        total += values[:, band : band + 1]
    return total / bands


def brightness(image: Field) -> Field:
    """Average the bands of each date."""
    return image.map(_mean_of_bands, leading_shape=(image.leading_shape[0], 1))


def feature_names(bands: list[str]) -> list[str]:
    """Name the features of :func:`describe_objects`."""
    return [*(f"{band}_mean" for band in bands), *objects.NAMES]


def describe_objects(image: Field, segments: list[Field], levels: Levels) -> Field:
    """Paint each date's objects with their features, as (date, feature). Texture is that of the brightness."""
    dates, bands = image.leading_shape
    reduction = _Features(bands, levels.count)
    feature_count = bands + len(objects.NAMES)
    grey = levels.apply(brightness(image))
    painted = []
    for date in range(dates):
        inputs = [image[date], grey[date], segments[date]]
        painted.append(reduce_tiles("object_features", reduction, inputs, (feature_count,), np.float32, HALO))
    return concatenate(painted, axis=0).reshape(dates, feature_count)


def segments_of(image: xr.Dataset | xr.DataArray, dates: int = 1) -> list[Field]:
    """Return each date's segment ids, from what ``segment`` returned or from an array of ids."""
    image = with_yx(image)
    if isinstance(image, xr.Dataset) and "segments" not in image:
        raise InputError("This needs segments: call segment first.")
    array = image["segments"] if isinstance(image, xr.Dataset) else image
    array = array.squeeze([dim for dim in array.dims if dim not in ("y", "x") and array.sizes[dim] == 1])
    allowed = ("y", "x") if dates == 1 else ("time", "y", "x")
    for dim in array.dims:
        if dim not in allowed:
            raise InputError(f"The segments have several along {dim!r}: select one, as in .isel({dim}=0).")
    ids = raw_field(array.transpose(..., "y", "x"))
    if ids.dtype not in (np.uint32, np.int64):
        ids = ids.map(np.nan_to_num, dtype=np.int64)
    return [ids[date] if ids.leading_shape else ids for date in range(dates)]


class _Described(NamedTuple):
    cube: Cube
    segments: list[Field]
    features: Field


def _describe(image: xr.Dataset, levels: int, value_range: tuple[float, float] | None) -> _Described:
    """Check the user's segmented image, and describe its objects."""
    if not isinstance(image, xr.Dataset):
        raise InputError("This needs the Dataset that segment returns, with both the image and its segments.")
    cube = as_cube(image.drop_vars("segments", errors="ignore"))
    segments = segments_of(image, cube.dates)
    grey_levels = Levels.of(brightness(cube.field), check_int("levels", levels, 2, 64), value_range)
    return _Described(cube, segments, describe_objects(cube.field, segments, grey_levels))


def object_features(
    image: xr.Dataset, *, levels: int = 32, value_range: tuple[float, float] | None = None
) -> xr.Dataset:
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

    Examples
    --------
    >>> import xarray as xr
    >>> fields = xr.DataArray([[10, 11, 90, 91], [11, 10, 91, 90]], dims=("y", "x"))
    >>> fields.cd.segment(5).cd.object_features().image.sel(band="brightness").values[0].tolist()
    [10.5, 10.5, 90.5, 90.5]
    """
    cube, _, features = _describe(image, levels, value_range)
    painted = cube.derive(features, feature_names(cube.names)).to_xarray("object_features")
    return painted.assign(segments=with_yx(image)["segments"])


def _window_tables(window: Window, features: np.ndarray, *segments: np.ndarray) -> list[pd.DataFrame]:
    """List, for each date, the segments in a window with their features and their pixels there."""
    tables = []
    for date_features, ids in zip(features, segments):
        valid = ~np.isnan(date_features[0])
        present, first_seen, pixels = np.unique(ids[valid], return_index=True, return_counts=True)
        values = date_features.reshape(len(date_features), -1)[:, np.flatnonzero(valid)[first_seen]]
        tables.append(pd.DataFrame(values.T, present).assign(pixels=pixels))
    return tables


def _join_tables(pieces: tuple[pd.DataFrame, ...]) -> pd.DataFrame:
    """Make one row a segment of the windows' tables of one date."""
    by_segment = pd.concat(pieces).rename_axis("segment").groupby(level=0)
    if (by_segment.min() != by_segment.max()).drop(columns="pixels").any(axis=None):
        raise InputError("Some segments are in pieces that do not touch: give each piece its own id.")
    return by_segment.first().assign(pixels=by_segment["pixels"].sum())


def object_table(
    image: xr.Dataset, *, levels: int = 32, value_range: tuple[float, float] | None = None
) -> pd.DataFrame:
    """List the features of each segment. Computed now.

    Parameters
    ----------
    levels, value_range
        As for ``object_features``.

    Returns
    -------
    pandas.DataFrame
        One row a date and segment, with the features of ``object_features``, and ``pixels``.

    Examples
    --------
    >>> import xarray as xr
    >>> fields = xr.DataArray([[10, 11, 90, 91], [11, 10, 91, 90]], dims=("y", "x"))
    >>> fields.cd.segment(5).cd.object_table()["pixels"].to_dict()
    {1: 4, 3: 4}
    """
    cube, segments, features = _describe(image, levels, value_range)
    by_window: list[list[pd.DataFrame]] = []

    def collect(window: Window, tables: list[pd.DataFrame]) -> None:
        by_window.append(tables)

    stream_windows("Listing objects", [features, *segments], bounded_chunks(features), _window_tables, collect)
    by_date = [_join_tables(pieces) for pieces in zip(*by_window)]
    table = by_date[0] if cube.times is None else pd.concat(by_date, keys=list(cube.times.values), names=["time"])
    return table.set_axis([*feature_names(cube.names), "pixels"], axis=1)
