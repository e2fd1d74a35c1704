"""Multivariate alteration detection: differences that no linear change of either date's bands can alter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from xcd import limits
from xcd.engine.field import Field
from xcd.engine.threads import one_thread
from xcd.errors import check_int
from xcd.kernels.filters import project
from xcd.opening.image import as_pair
from xcd.raster.cube import Cube, wrap_like
from xcd.stats.sample import sample_pixels

ITERATIONS = 30
FEW_ROUNDS = 3
SAMPLE = 100_000
LEAST_VARIANCE = 1e-6
"""Of a variate, relative to the image: reweighting could otherwise collapse onto pixels that agree exactly."""


def pixel_sample(pair: Cube, seed: int) -> np.ndarray:
    """One pass: (date, band, sample) of valid pixels, in a random order."""
    size = min(SAMPLE, 2**26 // pair.field.pixel_bytes)
    return np.ascontiguousarray(np.moveaxis(sample_pixels(pair.field, size, seed).values, 0, -1), np.float64)


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """Columns that give uncorrelated unit variates; constant and repeated bands give none."""
    spread = np.sqrt(np.diag(covariance))
    spread = np.where(spread > 0, spread, np.inf)
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    return vectors[:, values > 1e-7] / np.sqrt(values[values > 1e-7]) / spread[:, None]


@dataclass(frozen=True)
class Mad:
    """Variates ``weights @ (pixel - mean)``, of unit variance where nothing changed."""

    mean: np.ndarray
    weights: np.ndarray
    """(variate, date and band)."""
    correlations: np.ndarray

    @classmethod
    def of(cls, pixels: np.ndarray, iterations: int = ITERATIONS, start: np.ndarray | None = None) -> "Mad":
        """The first round weighs the pixels by ``start``, or equally."""
        with one_thread():
            found = cls.weighted(pixels, np.ones(pixels.shape[-1]) if start is None else start)
            for _ in range(iterations - 1):
                chance = found.chance_of_no_change(pixels)
                if chance.sum() < 20 * pixels.shape[1]:
                    break
                last, found = found, cls.weighted(pixels, chance)
                if np.count_nonzero(found.correlations) < np.count_nonzero(last.correlations):
                    return last  # the weights have collapsed onto flat ground
                if np.abs(found.correlations - last.correlations).max() < 1e-3:
                    break
        return found

    @classmethod
    def for_mapping(cls, pixels: np.ndarray) -> "Mad":
        """A few rounds, from the three quarters of the pixels that plainly differ least.

        From all pixels, a few rounds can take a large change for the rule. Many rounds would narrow
        "no change" down to the one steadiest kind of ground.
        """
        centred = pixels - np.median(pixels, axis=2, keepdims=True)
        spread = np.abs(centred).mean(axis=2, keepdims=True)
        apart = np.square(np.subtract(*centred / np.where(spread > 0, spread, 1))).sum(axis=0)
        return cls.of(pixels, FEW_ROUNDS, (apart <= np.quantile(apart, 0.75)).astype(float))

    @classmethod
    def weighted(cls, pixels: np.ndarray, weights: np.ndarray) -> "Mad":
        """One canonical correlation analysis. What varies in one date only is a variate of its own."""
        bands, table = pixels.shape[1], pixels.reshape(-1, pixels.shape[-1])
        mean = table[:, 0] + (table - table[:, :1]) @ weights / weights.sum()
        centred = table - mean[:, None]
        covariance = (centred * weights) @ centred.T / weights.sum()
        first, second = _whitening(covariance[:bands, :bands]), _whitening(covariance[bands:, bands:])
        left, correlations, right = np.linalg.svd(first.T @ covariance[:bands, bands:] @ second)
        vectors = np.zeros((bands, 2 * bands))
        vectors[: first.shape[1], :bands] = -(first @ left).T
        vectors[: second.shape[1], bands:] = right @ second.T
        brighter = vectors[:, bands:] @ covariance[bands:, bands:].sum(axis=1)
        vectors *= np.where(brighter < 0, -1, 1)[:, None]
        vectors[np.abs(vectors @ centred).max(axis=1) < 1e-4] = 0  # the dates agree to rounding
        variance = np.maximum(np.einsum("ij,jk,ik->i", vectors, covariance, vectors), LEAST_VARIANCE)
        correlations = np.r_[correlations, np.zeros(bands - len(correlations))]
        return cls(mean, (vectors / np.sqrt(variance)[:, None])[::-1].copy(), correlations[::-1].copy())

    def variates(self, pixels: np.ndarray) -> np.ndarray:
        return self.weights @ (pixels.reshape(-1, pixels.shape[-1]) - self.mean[:, None])

    def chance_of_no_change(self, pixels: np.ndarray) -> np.ndarray:
        grid = np.linspace(0, 12 + np.sqrt(len(self.weights)), 2048)  # a table is far faster than the function
        length = np.sqrt(np.square(self.variates(pixels)).sum(axis=0))
        table = chdtrc(max(self.weights.any(axis=1).sum(), 1), grid**2)
        return table[np.minimum(length / grid[1] + 0.5, len(grid) - 1).astype(np.intp)]

    def apply(self, pair: Field) -> Field:
        return pair.map(project, self.mean, self.weights, leading_shape=(1, len(self.weights)))


def mad(image: Any, *, iterations: int = ITERATIONS, seed: int = 0) -> Any:
    """The MAD variates (Nielsen 2007), the least correlated first, with unit variance where nothing changed.

    Their ``magnitude`` is the root of the chi-square statistic. One pass draws a sample when this
    is called, and all the rounds run on that sample.

    Parameters
    ----------
    iterations
        The most rounds of reweighting towards unchanged pixels; 1 is plain MAD.
    seed
        Seeds the sample.
    """
    pair, rounds = as_pair(image), check_int("iterations", iterations, 1, 1000)
    found = Mad.of(pixel_sample(pair, check_int("seed", seed, 0, limits.SEED)), rounds)
    names = [f"mad{n + 1}" for n in range(len(pair.bands))]
    return wrap_like(
        image, pair.derive(found.apply(pair.field), names, correlations=found.correlations.tolist()), "mad"
    )
