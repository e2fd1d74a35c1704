"""The points of a map that are most worth labelling."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcd import limits
from xcd.assess.points import SUGGESTED, check_points_path, points_table, write_points
from xcd.engine.field import NODATA, Field, concatenate
from xcd.engine.threads import one_thread
from xcd.errors import InputError, check_int, note, quietly
from xcd.io.atomic import PathLike
from xcd.io.labels import open_labels
from xcd.kernels.filters import gaussian_taps, smooth, trim_halo
from xcd.opening.image import as_pair
from xcd.raster.result import ChangeMap, as_change_map, layer_fields
from xcd.stats.sample import Sample, gather, sample_classes

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

MOST_POINTS = 5000

STRATA = 16
CANDIDATES = 400
"""Candidates are drawn from each of some steps of the map's confidence, so that the rare doubtful pixels are seen."""

SCALES = (1.0, 3.0, 8.0)
"""The Gaussians, in pixels, by which a candidate's surroundings are described."""

LEAST_SHARE = 0.01
"""Where less than this share of the map is change, this much of what looks most like it is in doubt."""

STEEP = 0.1
"""A slope of confidence, for each pixel, that marks an edge. Nobody can label a mixed pixel."""

LABEL_RADIUS = 8.0
"""Within about this many pixels of a label, little is left to learn."""


def suggest_points(
    result: xr.Dataset | xr.DataArray,
    n: int = 20,
    *,
    pair: xr.Dataset | xr.DataArray | None = None,
    labels: Any = None,
    path: PathLike | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> "GeoDataFrame":
    """Choose the points most worth labelling: uncertain, unlike each other, and spread over the scene. One pass.

    The result may be of any method, with or without labels. Fill the column ``reference`` with each point's true
    class, and give the table or the file as ``labels=``, in a list with any earlier ones. These points are not a
    random sample, so ``estimate_area`` refuses them.

    Parameters
    ----------
    n
        How many points.
    pair
        The images. With them the points differ in their colours too, and not only in how the map sees them.
    labels
        What is labelled already, which the points keep away from.
    path
        Also write them, as ``.csv``, ``.gpkg`` or ``.geojson``.
    seed
        Seeds the choice.
    overwrite
        Replace an existing file.

    Returns
    -------
    geopandas.GeoDataFrame
        The columns of ``sample_points``, and ``suggested``. Those that stand for most doubt come first.

    References
    ----------
    Zhdanov 2019, Diverse mini-batch active learning. arXiv:1901.05954.

    Examples
    --------
    >>> pair, truth = xcd.simulate_pair(128, "optical", change=0.3)
    >>> points = pair.cd.detect().cd.suggest_points(10)
    >>> points["reference"] = truth.values[points["row"], points["col"]]
    >>> len(points)
    10
    """
    change = as_change_map(result)
    n = check_int("n", n, 1, MOST_POINTS)
    seed = check_int("seed", seed, 0, limits.SEED)
    check_points_path(path, overwrite)
    images = None if pair is None else _images_on_grid(pair, change)

    described = _confidence(result, change).map(_surroundings, halo=_HALO, leading_shape=(len(SCALES) + 2,))
    strata = described.map(_strata, leading_shape=(), dtype=np.uint8)
    with_class = concatenate([described, change.field.map(_as_float_layer, leading_shape=(1,), dtype=np.float32)], 0)
    candidates = sample_classes(strata, max(CANDIDATES, 2 * n), seed, with_class)
    worth = _doubt(candidates) if len(candidates) else np.zeros(0)
    if labels is not None:
        worth = worth * _novelty(candidates, labels, change, seed)
    candidates = candidates.take(worth > 0)
    if not len(candidates):
        raise InputError("The map has no pixel with data that is not labelled already.")

    chosen = candidates.take(_representatives(_descriptors(candidates, images), worth[worth > 0], n, seed))
    if len(chosen) < n:
        note(f"Only {len(chosen)} points are left to suggest.")
    points = points_table(change, chosen.rows, chosen.cols, chosen.values[:, -1].astype(np.uint8))
    points.insert(len(points.columns) - 1, SUGGESTED, "yes")
    write_points(points, path, overwrite)
    return points


def _images_on_grid(pair: xr.Dataset | xr.DataArray, change: ChangeMap) -> Field:
    cube = as_pair(pair)
    if cube.grid.shape != change.geo.grid.shape or cube.grid.offset_in(change.geo.grid) != (0, 0):
        raise InputError("The images are not on the map's grid: open them as they were opened for the map.")
    return cube.field


def _confidence(result: xr.Dataset | xr.DataArray, change: ChangeMap) -> Field:
    """Return how sure the map is of change, from 0 to 1 with its threshold at a half, and NaN for no data."""
    layers = layer_fields(result) if isinstance(result, xr.Dataset) else {}
    threshold = float(result.attrs.get("threshold", 0.5 if "probability" in layers else 0))
    if "probability" in layers and 0 < threshold < 1:
        return layers["probability"].map(_from_probability, threshold, others=[change.field], dtype=np.float32)
    if "magnitude" in layers and threshold > 0:
        return layers["magnitude"].map(_from_magnitude, threshold, others=[change.field], dtype=np.float32)
    note("The map has no probability or magnitude, so doubt is judged from its shapes. A .zarr result keeps them.")
    taps = gaussian_taps(3.0)
    return change.field.map(_from_shapes, taps, halo=len(taps) // 2, dtype=np.float32)


def _from_probability(probability: np.ndarray, classes: np.ndarray, threshold: float) -> np.ndarray:
    for_change = probability * np.float32(1 - threshold)
    against = (1 - probability) * np.float32(threshold)
    return np.where(classes == NODATA, np.nan, for_change / (for_change + against))


def _from_magnitude(magnitude: np.ndarray, classes: np.ndarray, threshold: float) -> np.ndarray:
    squared = np.square(np.clip(magnitude / np.float32(threshold), 0, 1e3))
    return np.where(classes == NODATA, np.nan, squared / (1 + squared))


def _from_shapes(classes: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Take the local share of change, so that specks and ragged ground are in doubt."""
    return smooth(np.where(classes == NODATA, np.float32(np.nan), classes > 0), taps)


_HALO = len(gaussian_taps(SCALES[-1])) // 2
_CONFIDENCE = 0
_SLOPE = len(SCALES) + 1
"""The places of two layers of :func:`_surroundings`. Between them lie the blurs."""


def _surroundings(confidence: np.ndarray) -> np.ndarray:
    """Stack the confidence, its blur at each scale, and its slope."""
    layers = [trim_halo(confidence, _HALO)]
    for sigma in SCALES:
        taps = gaussian_taps(sigma)
        layers.append(smooth(trim_halo(confidence, _HALO - len(taps) // 2), taps))
    near = trim_halo(confidence, _HALO - 1)
    down = np.nan_to_num(near[2:, 1:-1] - near[:-2, 1:-1])
    across = np.nan_to_num(near[1:-1, 2:] - near[1:-1, :-2])
    return np.stack([*layers, np.sqrt(down * down + across * across) / 2])


def _strata(described: np.ndarray) -> np.ndarray:
    confidence = described[_CONFIDENCE]
    return np.where(np.isnan(confidence), NODATA, np.clip(np.floor(confidence * STRATA), 0, STRATA - 1))


def _as_float_layer(classes: np.ndarray) -> np.ndarray:
    return classes[None]


def _doubt(candidates: Sample) -> np.ndarray:
    """Weigh each candidate by the area that it stands for, and by how near it ranks to the map's threshold.

    Ranks mean the same for every method. Mapped change gets more weight than the ground just short of it,
    since examples of change are the scarce ones.
    """
    area = candidates.totals[candidates.classes] / np.bincount(candidates.classes)[candidates.classes]
    area = area / area.sum()
    confidence = candidates.values[:, _CONFIDENCE]
    _, level = np.unique(-confidence, return_inverse=True)
    area_of_level = np.bincount(level, area)
    area_above = (np.cumsum(area_of_level) - area_of_level / 2)[level]
    rank = area_above / max(area[confidence > 0.5].sum(), LEAST_SHARE)
    nearness = np.where(rank < 1, 0.6 + 0.4 * rank, 1 / rank**3)
    return area * nearness / (1 + np.square(candidates.values[:, _SLOPE] / STEEP))


def _novelty(candidates: Sample, labels: Any, change: ChangeMap, seed: int) -> np.ndarray:
    """Weigh each candidate from 0 on a label to 1 far from all."""
    from scipy.spatial import KDTree

    with quietly():
        labelled = open_labels(labels, change.geo.grid, change.field.chunks).field
    known = sample_classes(labelled, 20_000, seed)
    if not len(known) or not len(candidates):
        return np.ones(len(candidates))
    places = np.column_stack([candidates.rows, candidates.cols])
    distance, _ = KDTree(np.column_stack([known.rows, known.cols])).query(places)
    is_unlabelled = gather(labelled, candidates.rows, candidates.cols) == NODATA
    return is_unlabelled * -np.expm1(-np.square(distance / LABEL_RADIUS))


def _descriptors(candidates: Sample, images: Field | None) -> np.ndarray:
    """Describe each candidate by its place, the map around it and its colours, which all count alike."""
    groups = [np.column_stack([candidates.rows, candidates.cols]), candidates.values[:, :_SLOPE]]
    if images is not None:
        taps = gaussian_taps(1.5)
        colours = gather(images.map(smooth, taps, halo=len(taps) // 2), candidates.rows, candidates.cols)
        before, after = _standardised(colours.reshape(len(colours), -1)).reshape(colours.shape).swapaxes(0, 1)
        groups += [np.hstack([before, after]), after - before]
    return np.hstack([_standardised(group) / np.sqrt(group.shape[1]) for group in groups])


def _standardised(columns: np.ndarray) -> np.ndarray:
    masked = np.ma.masked_invalid(columns.astype(np.float64))
    return np.clip(((masked - masked.mean(axis=0)) / masked.std(axis=0)).filled(0), -3, 3)


def _representatives(descriptors: np.ndarray, worth: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Cluster the candidates by weighted k-means, and pick the most central of each, the weightiest cluster first."""
    from sklearn.cluster import KMeans

    if count >= len(worth):
        return np.argsort(-worth, kind="stable")
    with one_thread():
        clusters = KMeans(count, n_init=1, max_iter=20, random_state=seed).fit(descriptors, sample_weight=worth)
    distances = np.square(descriptors - clusters.cluster_centers_[clusters.labels_]).sum(axis=1)
    chosen = []
    for cluster in np.argsort(-np.bincount(clusters.labels_, worth, count), kind="stable"):
        members = np.flatnonzero(clusters.labels_ == cluster)
        if len(members):
            chosen.append(members[np.argmin(distances[members])])
    return np.array(chosen)
