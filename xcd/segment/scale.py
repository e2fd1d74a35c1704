"""Choose a scale by the global score: segments should be even inside and unlike their neighbours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcd.engine.window import Window
from xcd.errors import InputError, as_list, check_float, distinct_values
from xcd.opening.image import as_cube
from xcd.raster.cube import Cube
from xcd.segment.merging import Criterion, Regions
from xcd.stats.windows import SampleWindows, sample_mosaic

SHAPE = 0.2
COMPACTNESS = 0.5

BYTE_SPREAD = 40.0
"""The standard deviation of a typical 8-bit band, the range for which the shape weight is meant."""

LEAST_SPREAD = 4
"""With a smaller standard deviation than this, shape would outweigh colour."""

CANDIDATE_SCALES = 7
MOSAIC_SIDE = 256
MOSAIC_WINDOWS = 9
TINY = 1e-300


def spreads(sample: SampleWindows) -> np.ndarray:
    """Return the standard deviation of each date and band, without their extreme thousandths."""
    pixels = sample.pixels.astype(np.float64)
    low, high = np.quantile(pixels, [0.001, 0.999], axis=-1, keepdims=True)
    return np.clip(pixels, low, high).std(axis=-1)


def even_weights(sample: SampleWindows) -> np.ndarray:
    """Return for each date and band the weight that makes it count like an 8-bit band, whatever its units."""
    spread = spreads(sample)
    return BYTE_SPREAD / np.where(spread > 0, spread, np.inf)


def default_weight(sample: SampleWindows) -> float:
    """Return 1, or for values as small as reflectance the power of ten that keeps shape from outweighing colour."""
    spread = float(spreads(sample).mean())
    if 0 < spread < LEAST_SPREAD:
        return 10.0 ** np.ceil(np.log10(LEAST_SPREAD / spread))
    return 1.0


def criterion_for(cube: Cube, weights: Any, shape: float, compactness: float) -> Criterion:
    """Check the user's options, and repeat the bands' weights for each date."""
    band_weights = [1.0]
    if weights is not None:
        band_weights = [check_float("weights", weight, 0) for weight in as_list("weights", weights)]
    if len(band_weights) not in (1, len(cube.bands)) or not any(band_weights):
        raise InputError(f"weights needs one number, or one for each of the {len(cube.bands)} bands, and not all 0.")
    return Criterion(
        np.broadcast_to(band_weights, cube.field.leading_shape).ravel(),
        check_float("shape", shape, 0, 0.9),
        check_float("compactness", compactness, 0, 1),
    )


def checked_scales(scale: Any) -> list[float]:
    """Return the user's scale or scales, checked, in rising order."""
    return sorted(distinct_values("scale", scale, lambda name, value: check_float(name, value, 0, 1e15, above=True)))


def candidate_scales(sample: SampleWindows, criterion: Criterion) -> list[float]:
    """Return scales whose squares double, for segments from some tens of pixels to about a thousand.

    Larger segments would be too few for Moran's I to be more than noise.
    """
    contrast = max(float(criterion.weights @ spreads(sample).ravel()), 1e-9)
    scales = [np.sqrt(contrast * 2.0**step) for step in range(1, CANDIDATE_SCALES + 1)]
    return [float(f"{scale:.3g}") for scale in scales]


def _merge_to(regions: Regions, criterion: Criterion, scale: float) -> Regions:
    """Merge a whole graph up to a scale, and drop the regions that were absorbed."""
    merged = criterion.merge(regions, np.zeros(len(regions), bool), scale)
    survivors = merged.survivors
    edges = merged.edges
    edges[:, :2] = (np.cumsum(survivors) - 1)[edges[:, :2]]
    return Regions(regions.rows[survivors], regions.ids[survivors], edges)


def weighted_variance(regions: Regions) -> np.ndarray:
    """Return each band's variance within the segments, weighted by their areas."""
    squared_deviations = np.maximum(regions.band_squares - regions.band_sums**2 / regions.areas, 0)
    return squared_deviations.sum(axis=0) / regions.areas.sum()


def morans_i(regions: Regions) -> np.ndarray:
    """Return each band's Moran's I: the correlation between the means of segments that touch."""
    image_mean = regions.band_sums.sum(axis=0) / regions.areas.sum()
    deviation = regions.band_sums / regions.areas - image_mean
    products = deviation[regions.edges[:, 0]] * deviation[regions.edges[:, 1]]
    covariance = products.sum(axis=0) / max(len(regions.edges), 1)
    return covariance / np.maximum(np.mean(deviation**2, axis=0), TINY)


def _normalised(measure: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Stretch a (scale, band) measure from 0 to 1 over the scales, and average the bands that have a weight."""
    stretched = (measure - measure.min(axis=0)) / np.maximum(np.ptp(measure, axis=0), TINY)
    used = weights > 0 if weights.any() else slice(None)
    return stretched[:, used].mean(axis=1)


def global_scores(sample: SampleWindows, criterion: Criterion, scales: Sequence[float] | None = None) -> pd.DataFrame:
    """Segment a mosaic of the scene's windows at each scale in turn, and score each level."""
    values = sample_mosaic(sample.field, MOSAIC_SIDE, MOSAIC_WINDOWS)
    scales = scales or candidate_scales(sample, criterion)
    mosaic = Window.of(values.shape[-2:])
    _, regions = Regions.of(values, None, mosaic, mosaic.shape)
    mean_areas = []
    variances = []
    correlations = []
    for scale in scales:
        regions = _merge_to(regions, criterion, scale)
        mean_areas.append(regions.areas.mean())
        variances.append(weighted_variance(regions))
        correlations.append(morans_i(regions))
    variance = _normalised(np.array(variances), criterion.weights)
    correlation = _normalised(np.array(correlations), criterion.weights)
    columns = {"mean_area": mean_areas, "variance": variance, "morans_i": correlation, "score": variance + correlation}
    return pd.DataFrame(columns, pd.Index(scales, name="scale"))


def best_scale(sample: SampleWindows, criterion: Criterion) -> float:
    """Return the candidate scale with the lowest global score."""
    return float(global_scores(sample, criterion)["score"].idxmin())


def scale_scores(
    image: xr.Dataset | xr.DataArray,
    scale: float | Sequence[float] | None = None,
    *,
    shape: float = SHAPE,
    compactness: float = COMPACTNESS,
    weights: float | Sequence[float] | None = None,
) -> pd.DataFrame:
    """Score the segmentation of the stacked dates at several scales. ``segment`` picks the lowest score.

    It is computed now, on a small scene whole or on nine windows of a large one.

    Parameters
    ----------
    scale
        The scales to try. By default seven, suited to the image's contrast.
    shape, compactness, weights
        As for ``segment``.

    Returns
    -------
    pandas.DataFrame
        By scale: ``mean_area`` in pixels; the area-weighted ``variance`` and ``morans_i``, each
        scaled to 0 to 1 over the scales and averaged over the bands; and their sum, ``score``.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(64, "optical")
    >>> pair.cd.scale_scores([20, 200])["variance"].tolist()
    [0.0, 1.0]
    """
    cube = as_cube(image)
    if scale is None and weights is None:
        weights = default_weight(cube.sample)
    criterion = criterion_for(cube, weights, shape, compactness)
    return global_scores(cube.sample, criterion, None if scale is None else checked_scales(scale))
