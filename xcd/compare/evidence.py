"""The measures of change that method ``"optical"`` combines, and how it pools them over a pixel's surroundings."""

from typing import NamedTuple

import numpy as np

from xcd.compare.mad import SAMPLE, Mad
from xcd.engine.field import Field
from xcd.kernels.filters import gaussian_radius, gaussian_taps, maximum_filter, project, smooth, trim_halo
from xcd.kernels.norm import vector_length
from xcd.stats.sample import valid_pixels

LEAST_NOISE = 0.01
"""The least noise that is assumed, as a share of a band's own spread."""

LEAST_LENGTH = 0.5
"""The least typical length of a change vector, so that identical dates divide by no zero."""

SPILL_RADIUS = 8
"""How far, in pixels, pooling carries a strong change over its edge."""

STRONG_SIGMA = 1.0
LOCAL_SIGMA = 0.8


def random_pixels(values: np.ndarray, seed: int) -> np.ndarray:
    """Draw valid pixels from an array in memory, along the last axis."""
    positions = np.flatnonzero(valid_pixels(values))
    positions = np.random.default_rng(seed).permutation(positions)[:SAMPLE]
    return values.reshape(*values.shape[:-2], -1)[..., positions].astype(np.float64)


def median_and_deviation(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the median and the median absolute deviation along the last axis, or the mean one where that is 0."""
    median = np.median(values, axis=-1)
    distances = np.abs(values - median[..., None])
    deviation = np.median(distances, axis=-1)
    return median, np.where(deviation > 0, deviation, distances.mean(axis=-1))


def band_statistics(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the centre and spread of each date and band. A constant band borrows the other date's spread."""
    centre, spread = median_and_deviation(pixels)
    borrowed = np.maximum(spread.max(axis=0), 1e-30)
    return centre, np.where(spread > 0, spread, borrowed)


def band_differences(pixels: np.ndarray, spread: np.ndarray) -> Mad:
    """Fit the differences of the standardised bands, each scaled by its own typical difference.

    They are a linear map of a pixel, as MAD variates are, and so are returned in that form. The last layer of
    ``pixels`` is roughness, which gets no weight.
    """
    bands = pixels.shape[1] - 1
    before, after = pixels[:, :bands] / spread[..., None]
    shift, deviation = median_and_deviation(after - before)

    mean = np.zeros((2, bands + 1))
    mean[:, :bands] = np.median(before, axis=-1) * spread
    mean[1, :bands] += shift * spread[1]

    signs = np.array([[-1], [1]])
    scales = signs / spread / np.maximum(deviation, LEAST_NOISE)
    weights = np.hstack([np.eye(bands, bands + 1) * scale[:, None] for scale in scales])
    return Mad(mean.ravel(), weights, correlations=np.zeros(0))


def typical_length(transform: Mad, pixels: np.ndarray) -> float:
    """Find the median length of the pixels' change vectors."""
    lengths = np.linalg.norm(transform.variates(pixels), axis=0)
    return max(float(np.median(lengths)), LEAST_LENGTH)


def image_contrast(differences: Mad, pixels: np.ndarray) -> np.ndarray:
    """Express each band's standard deviation in units of its typical difference, on the date where it is less."""
    low, high = np.quantile(pixels, [0.01, 0.99], axis=2, keepdims=True)
    deviations = np.clip(pixels, low, high).std(axis=2)
    scaled = np.abs(differences.weights) * deviations.ravel()
    by_date = scaled.reshape(len(differences.weights), 2, -1).sum(axis=2)
    return np.maximum(by_date.min(axis=1), 1)


def change_vectors(image: Field, transform: Mad) -> Field:
    """Compute each pixel's change vector, as (1, component)."""
    return image.map(project, transform.mean, transform.weights, leading_shape=(1, len(transform.weights)))


def relative_length(vectors: Field, typical: float) -> Field:
    """Measure each vector's length, in units of the typical one."""
    return vectors.map(_relative_length, typical, leading_shape=(), dtype=np.float64)


def _relative_length(vectors: np.ndarray, typical: float) -> np.ndarray:
    return vector_length(vectors)[0, 0] / typical


def weighted_length(vectors: Field, weights: np.ndarray) -> Field:
    """Measure each vector's length after weighing its components."""
    return vectors.map(_weighted_length, weights, leading_shape=())


def _weighted_length(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return vector_length(vectors * weights.astype(np.float32)[:, None, None])[0, 0]


def component_sum(vectors: Field) -> Field:
    """Add up each vector's components."""
    return vectors.map(_component_sum, leading_shape=())


def _component_sum(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(sum(vectors[0]))


def geometric_mean(first: Field, second: Field, ceiling: float) -> Field:
    """Take the geometric mean of two layers, up to a ceiling."""
    return first.map(_geometric_mean, ceiling, others=[second], dtype=np.float32)


def _geometric_mean(first: np.ndarray, second: np.ndarray, ceiling: float) -> np.ndarray:
    return np.minimum(np.sqrt(first * second), ceiling)


def blur(layer: Field, sigma: float) -> Field:
    """Smooth a layer with a Gaussian that leaves out no data."""
    return layer.map(smooth, gaussian_taps(sigma), halo=gaussian_radius(sigma))


def _blur(values: np.ndarray, sigma: float, halo: int) -> np.ndarray:
    """Smooth a block, and trim ``halo`` pixels from it in all."""
    return smooth(trim_halo(values, halo - gaussian_radius(sigma)), gaussian_taps(sigma))


def pool(layer: Field, gaussians: tuple[tuple[float, float], ...], unit: float) -> Field:
    """Take a weighted mean of several blurs, each given as (sigma, weight), and divide it by ``unit``."""
    halo = max(gaussian_radius(sigma) for sigma, _ in gaussians)
    return layer.map(_pool, gaussians, unit, halo, halo=halo)


def _pool(values: np.ndarray, gaussians: tuple[tuple[float, float], ...], unit: float, halo: int) -> np.ndarray:
    terms = (np.float32(weight / unit) * _blur(values, sigma, halo) for sigma, weight in gaussians)
    return np.asarray(sum(terms))


def without_spill(pooled: Field, distance: Field, strong: float, ordinary: float) -> Field:
    """Let a pixel whose own ``distance`` is ordinary keep that lower value where it lies beside a strong one."""
    halo = SPILL_RADIUS + gaussian_radius(STRONG_SIGMA)
    ceiling = distance.map(_spill_ceiling, strong, ordinary, halo, halo=halo, dtype=np.float32)
    return pooled.map(np.minimum, others=[ceiling])


def _spill_ceiling(distance: np.ndarray, strong: float, ordinary: float, halo: int) -> np.ndarray:
    distance = distance.astype(np.float32)
    local = _blur(np.minimum(distance, 2 * ordinary), LOCAL_SIGMA, halo) / np.float32(ordinary)
    is_strong = smooth(distance, gaussian_taps(STRONG_SIGMA)) > strong
    spilled = maximum_filter(is_strong, SPILL_RADIUS) & (local < 1)
    return np.where(spilled, local, np.float32(np.inf))


class Evidence(NamedTuple):
    """What is known of each pixel, as layers of (y, x)."""

    magnitude: Field
    """The pooled evidence of change: about 1 where nothing changed."""
    brightening: Field
    """Positive where the bands grew brighter on the whole."""
    contrast: Field
    """Above 1 where the difference is large beside the image's own contrast."""


def hysteresis(evidence: Evidence, threshold: float, sure: float, reach: int) -> Field:
    """Lower the magnitude so that it passes the threshold only within ``reach`` pixels of a sure pixel.

    A sure pixel is ``sure`` times as far above 1 as the threshold is, and has a contrast above 1.
    """
    support = evidence.magnitude.map(_support, threshold, sure, reach, others=[evidence.contrast], halo=reach)
    return evidence.magnitude.map(np.minimum, others=[support])


def _support(magnitude: np.ndarray, contrast: np.ndarray, threshold: float, sure: float, reach: int) -> np.ndarray:
    sureness = np.minimum((magnitude - 1) / np.float32(sure), contrast * np.float32(threshold - 1))
    return 1 + maximum_filter(sureness, reach)
