"""Choose a scale by the global score: segments should be even inside and unlike their neighbours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from xcd.engine.window import Window
from xcd.errors import InputError, as_list, check_float, distinct_values
from xcd.opening.image import as_cube
from xcd.raster.cube import Cube
from xcd.segment.merging import Criterion, Regions
from xcd.stats.windows import SampleWindows, sample_mosaic

SHAPE, COMPACTNESS = 0.2, 0.5
BYTE_SPREAD = 40.0
"""The standard deviation of a typical 8-bit band, the range for which the shape weight is meant."""


def spreads(sample: SampleWindows) -> np.ndarray:
    """The standard deviation of each date and band in a few windows, without their extreme thousandths."""
    pixels = sample.pixels.astype(np.float64)
    return np.clip(pixels, *np.quantile(pixels, [0.001, 0.999], axis=-1, keepdims=True)).std(axis=-1)


def even_weights(sample: SampleWindows) -> np.ndarray:
    """For each date and band, the weight that makes it count like an 8-bit band, whatever its units."""
    spread = spreads(sample)
    return BYTE_SPREAD / np.where(spread > 0, spread, np.inf)


def criterion_for(cube: Cube, weights: Any, shape: float, compactness: float) -> Criterion:
    """From the user's options; the weights are repeated for each date."""
    given = [1.0] if weights is None else [check_float("weights", value, 0) for value in as_list("weights", weights)]
    if len(given) not in (1, len(cube.bands)) or not any(given):
        raise InputError(f"weights needs one number, or one for each of the {len(cube.bands)} bands, and not all 0.")
    each = np.broadcast_to(given, cube.field.leading_shape).ravel()
    return Criterion(each, check_float("shape", shape, 0, 0.9), check_float("compactness", compactness, 0, 1))


def checked_scales(scale: Any) -> list[float]:
    return sorted(distinct_values("scale", scale, lambda name, value: check_float(name, value, 0, 1e15, above=True)))


def candidates(sample: SampleWindows, criterion: Criterion) -> list[float]:
    """Doubling, for segments of some tens of pixels to about a thousand. Among fewer, Moran's I is noise."""
    contrast = max(float(criterion.weights @ spreads(sample).ravel()), 1e-9)
    return [float(f"{np.sqrt(contrast * 2.0**step):.3g}") for step in range(1, 8)]


def _scored(values: np.ndarray, criterion: Criterion, scales: Sequence[float]) -> pd.DataFrame:
    whole, bands, rows = Window.of(values.shape[-2:]), len(criterion.weights), []
    regions = Regions.of(values, None, whole, whole.shape)[1]
    for scale in scales:
        root, edges, _ = criterion.merge(regions, np.zeros(len(regions.ids), bool), scale)
        leads = root == np.arange(len(root))
        edges[:, :2] = (np.cumsum(leads) - 1)[edges[:, :2]]
        regions = Regions(regions.rows[leads], regions.ids[leads], edges)
        area, total, squares = (regions.rows[:, :1], regions.rows[:, 2 : 2 + bands], regions.rows[:, 2 + bands : -4])
        variance = np.maximum(squares - total**2 / area, 0).sum(axis=0) / area.sum()
        away = total / area - total.sum(axis=0) / area.sum()
        alike = (away[edges[:, 0]] * away[edges[:, 1]]).sum(axis=0) / max(len(edges), 1)
        rows.append((area.mean(), variance, alike / np.maximum(np.mean(away**2, axis=0), 1e-300)))
    size, *measures = map(np.array, zip(*rows))
    used = criterion.weights > 0 if criterion.weights.any() else slice(None)
    scaled = [((m - m.min(axis=0)) / np.maximum(np.ptp(m, axis=0), 1e-300))[:, used].mean(axis=1) for m in measures]
    columns = {"mean_area": size, "variance": scaled[0], "morans_i": scaled[1], "score": scaled[0] + scaled[1]}
    return pd.DataFrame(columns, pd.Index(scales, name="scale"))


def global_scores(sample: SampleWindows, criterion: Criterion, scales: Sequence[float] | None = None) -> pd.DataFrame:
    values = sample_mosaic(sample.field, 256, 9)
    return _scored(values, criterion, scales or candidates(sample, criterion))


def best_scale(sample: SampleWindows, criterion: Criterion) -> float:
    return float(global_scores(sample, criterion)["score"].idxmin())


def scale_scores(
    image: Any, scale: Any = None, *, shape: float = SHAPE, compactness: float = COMPACTNESS, weights: Any = None
) -> pd.DataFrame:
    """The global score of each scale, on the stacked dates. ``segment`` picks the lowest.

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
    """
    cube = as_cube(image)
    if scale is None and weights is None:
        weights = default_weight(cube.sample)
    criterion = criterion_for(cube, weights, shape, compactness)
    return global_scores(cube.sample, criterion, None if scale is None else checked_scales(scale))


def default_weight(sample: SampleWindows) -> float:
    """1, or for values as small as reflectance the power of ten that keeps shape from outweighing colour."""
    spread = float(spreads(sample).mean())
    return 10.0 ** np.ceil(np.log10(4 / spread)) if 0 < spread < 4 else 1.0
