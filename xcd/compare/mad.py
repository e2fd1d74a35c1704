"""Multivariate alteration detection: differences that no linear change of either date's bands can alter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri

from xcd import limits
from xcd.engine.field import Field
from xcd.engine.threads import one_thread
from xcd.errors import check_int
from xcd.kernels.checks import check_array, require
from xcd.kernels.filters import project
from xcd.opening.image import as_pair
from xcd.raster.cube import Cube, wrap_like
from xcd.stats.sample import sample_pixels

ITERATIONS = 30
FEW_ROUNDS = 3
CONVERGED = 1e-3
"""Reweighting stops when no canonical correlation moves by this much."""

SAMPLE = 100_000
SAMPLE_BYTES = 2**26

LEAST_WEIGHT_PER_BAND = 20
"""Reweighting also stops before the weights add up to fewer pixels than this for each band."""

LEAST_VARIANCE = 1e-6
"""Of a variate, relative to the image: reweighting could otherwise collapse onto pixels that agree exactly."""

UNCHANGED_SHARE = 0.975
"""Calibration takes as unchanged the pixels within this quantile of the chi-square distribution."""

CALIBRATION_ROUNDS = 100


def pixel_sample(pair: Cube, seed: int) -> np.ndarray:
    """Draw valid pixels in one pass, as (date, band, sample), in a random order."""
    size = min(SAMPLE, SAMPLE_BYTES // pair.field.pixel_bytes)
    samples_first = sample_pixels(pair.field, size, seed).values
    return np.ascontiguousarray(np.moveaxis(samples_first, 0, -1), np.float64)


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """Find the columns that give uncorrelated variates of unit variance. Constant and repeated bands give none."""
    spread = np.sqrt(np.diag(covariance))
    spread = np.where(spread > 0, spread, np.inf)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    informative = eigenvalues > 1e-7
    return eigenvectors[:, informative] / np.sqrt(eigenvalues[informative]) / spread[:, None]


def _canonical_differences(covariance: np.ndarray, bands: int) -> tuple[np.ndarray, np.ndarray]:
    """Analyse the canonical correlation of the dates, from the covariance of all their bands.

    Returns the rows that give each pair of canonical variates' difference, after minus before,
    and the pairs' correlations, the highest first.
    """
    whiten_before = _whitening(covariance[:bands, :bands])
    whiten_after = _whitening(covariance[bands:, bands:])
    left, correlations, right = np.linalg.svd(whiten_before.T @ covariance[:bands, bands:] @ whiten_after)
    vectors = np.zeros((bands, 2 * bands))
    vectors[: whiten_before.shape[1], :bands] = -(whiten_before @ left).T
    vectors[: whiten_after.shape[1], bands:] = right @ whiten_after.T

    # The signs are arbitrary: make each variate rise with the second date's brightness.
    with_brightness = vectors[:, bands:] @ covariance[bands:, bands:].sum(axis=1)
    vectors *= np.where(with_brightness < 0, -1, 1)[:, None]
    return vectors, np.pad(correlations, (0, bands - len(correlations)))


@dataclass(frozen=True)
class Mad:
    """Variates ``weights @ (pixel - mean)``, of unit variance under the weights that they were fitted with."""

    mean: np.ndarray
    weights: np.ndarray
    """(variate, date and band)."""
    correlations: np.ndarray

    @classmethod
    def of(cls, pixels: np.ndarray, iterations: int = ITERATIONS, start: np.ndarray | None = None) -> "Mad":
        """Fit by IR-MAD: each round weighs the pixels by their probability of no change in the last.

        The first round weighs them by ``start``, or equally.
        """
        _, bands, count = pixels.shape
        with one_thread():
            fitted = cls.weighted(pixels, np.ones(count) if start is None else start)
            for _ in range(iterations - 1):
                weights = fitted.chance_of_no_change(pixels)
                if weights.sum() < LEAST_WEIGHT_PER_BAND * bands:
                    break
                previous = fitted
                fitted = cls.weighted(pixels, weights)
                if np.count_nonzero(fitted.correlations) < np.count_nonzero(previous.correlations):
                    return previous  # the weights have collapsed onto flat ground
                if np.abs(fitted.correlations - previous.correlations).max() < CONVERGED:
                    break
        return fitted

    @classmethod
    def for_mapping(cls, pixels: np.ndarray) -> "Mad":
        """Fit in a few rounds, starting from the three quarters of the pixels that plainly differ least.

        From all pixels, a few rounds can take a large change for the rule. Many rounds would narrow
        "no change" down to the one steadiest kind of ground.
        """
        centred = pixels - np.median(pixels, axis=2, keepdims=True)
        spread = np.abs(centred).mean(axis=2, keepdims=True)
        before, after = centred / np.where(spread > 0, spread, 1)
        distance = np.square(before - after).sum(axis=0)
        least_changed = distance <= np.quantile(distance, 0.75)
        return cls.of(pixels, FEW_ROUNDS, least_changed.astype(float))

    @classmethod
    def weighted(cls, pixels: np.ndarray, weights: np.ndarray) -> "Mad":
        """Fit one round to weighted pixels. What varies in one date only is a variate of its own."""
        table = pixels.reshape(-1, pixels.shape[-1])
        mean = table[:, 0] + (table - table[:, :1]) @ weights / weights.sum()  # exact for a constant band
        centred = table - mean[:, None]
        covariance = (centred * weights) @ centred.T / weights.sum()

        vectors, correlations = _canonical_differences(covariance, bands=pixels.shape[1])
        agree_to_rounding = np.abs(vectors @ centred).max(axis=1) < 1e-4
        vectors[agree_to_rounding] = 0
        variance = np.maximum(np.einsum("ij,jk,ik->i", vectors, covariance, vectors), LEAST_VARIANCE)
        standardised = vectors / np.sqrt(variance)[:, None]
        return cls(mean, standardised[::-1].copy(), correlations[::-1].copy())

    def calibrated(self, pixels: np.ndarray) -> "Mad":
        """Rescale and centre the variates so that the unchanged pixels have unit variance.

        Reweighting favours the very least changed pixels, and so understates that variance. Here all pixels within a
        chi-square bound count alike, their variance is corrected for the tail that the bound cuts off, and the bound
        is redrawn until it settles.
        """
        varies = self.weights.any(axis=1)
        count = np.count_nonzero(varies)
        if not count:
            return self
        variates = self.variates(pixels)[varies]
        bound = chdtri(count, 1 - UNCHANGED_SHARE)
        correction = UNCHANGED_SHARE / chdtr(count + 2, bound)

        centre = np.zeros((count, 1))
        variance = np.ones((count, 1))
        unchanged = np.zeros(variates.shape[1], bool)
        for _ in range(CALIBRATION_ROUNDS):
            within = (np.square(variates - centre) / variance).sum(axis=0) <= bound
            if not within.any() or np.array_equal(within, unchanged):
                break
            unchanged = within
            centre = variates[:, unchanged].mean(axis=1, keepdims=True)
            measured = correction * variates[:, unchanged].var(axis=1, keepdims=True)
            variance = np.where(measured > LEAST_VARIANCE, measured, 1)  # dates that agree exactly have no scale

        weights = self.weights.copy()
        weights[varies] /= np.sqrt(variance)
        shift = np.linalg.lstsq(self.weights[varies], centre[:, 0], rcond=None)[0]
        return Mad(self.mean + shift, weights, self.correlations)

    def check(self, bands: int) -> None:
        """Raise ValueError unless this could have been fitted to so many bands."""
        check_array("mean", self.mean, (2 * bands,))
        check_array("weights", self.weights, (None, 2 * bands))
        require(np.ndim(self.correlations) == 1, "the correlations must be a list")
        if len(self.correlations):
            check_array("correlations", self.correlations, (len(self.weights),))

    def variates(self, pixels: np.ndarray) -> np.ndarray:
        """Compute the variates of (date, band, sample) pixels."""
        return self.weights @ (pixels.reshape(-1, pixels.shape[-1]) - self.mean[:, None])

    def chance_of_no_change(self, pixels: np.ndarray) -> np.ndarray:
        """Compute each pixel's probability of a larger chi-square, from a table, which is far faster."""
        lengths = np.linspace(0, 12 + np.sqrt(len(self.weights)), 2048)
        degrees_of_freedom = max(self.weights.any(axis=1).sum(), 1)
        probabilities = chdtrc(degrees_of_freedom, lengths**2)
        length = np.sqrt(np.square(self.variates(pixels)).sum(axis=0))
        nearest = np.minimum(length / lengths[1] + 0.5, len(lengths) - 1).astype(np.intp)
        return probabilities[nearest]

    def apply(self, pair: Field) -> Field:
        """Compute the variates of a scene."""
        return pair.map(project, self.mean, self.weights, leading_shape=(1, len(self.weights)))


def mad(image: Any, *, iterations: int = ITERATIONS, seed: int = 0) -> Any:
    """Compute the MAD variates, the least correlated first, with unit variance where nothing changed.

    Their ``magnitude`` is the root of the chi-square statistic. One pass draws a sample when this
    is called, and all the rounds run on that sample.

    Parameters
    ----------
    iterations
        The most rounds of reweighting towards unchanged pixels; 1 is plain MAD, whose variates have
        unit variance over all pixels, changed ones too.
    seed
        Seeds the sample.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A lazy image of the input's kind, with a variate for each band and the attribute ``correlations``.

    References
    ----------
    Nielsen (2007), The regularized iteratively reweighted MAD method for change detection in
    multi- and hyperspectral data, IEEE Transactions on Image Processing 16.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(64, "optical")
    >>> pair.cd.mad(iterations=3).band.values.tolist()
    ['mad1', 'mad2', 'mad3', 'mad4']
    """
    pair = as_pair(image)
    iterations = check_int("iterations", iterations, 1, 1000)
    seed = check_int("seed", seed, 0, limits.SEED)
    pixels = pixel_sample(pair, seed)
    fitted = Mad.of(pixels, iterations)
    if iterations > 1:
        with one_thread():
            fitted = fitted.calibrated(pixels)
    names = [f"mad{number + 1}" for number in range(len(pair.bands))]
    variates = pair.derive(fitted.apply(pair.field), names, correlations=fitted.correlations.tolist())
    return wrap_like(image, variates, "mad")
