"""The default for optical images: change is what stands out from the scene's own background of differences."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcd.compare.mad import SAMPLE, Mad
from xcd.engine.field import ArraySource, Field, concatenate
from xcd.errors import warn
from xcd.features.roughness import roughness
from xcd.kernels.filters import gaussian_taps, maximum_filter, project, smooth, trim_halo
from xcd.kernels.norm import vector_length
from xcd.methods.options import Sensitive
from xcd.raster.cube import Cube
from xcd.raster.result import Result, directed_result
from xcd.stats.sample import valid_pixels
from xcd.stats.windows import read_whole, sample_mosaic

Options = Sensitive


CONTEXT = ((0.7, 0.37), (2.0, 0.37), (6.0, 0.26))
"""The Gaussians over which evidence is pooled: their standard deviation in pixels, and their weight."""

CEILING = 6.0
"""The most that one pixel counts, in medians, so that a strong change does not spill over its edge."""

DEVIATIONS = 4.0
"""How many median absolute deviations above the median a change lies."""

LEAST = 1.5
"""And how many medians at the least: pooled sensor noise never reaches that."""

SURE, REACH = 1.5, 15
"""It must also lie within ``REACH`` pixels of one that is ``SURE`` times as far above the median."""

CONTRAST = 1.3
"""And that pixel must differ by this many standard deviations of the image itself."""

STRONG, ORDINARY = 8.0, 1.7
"""In medians of the plain difference: beside a strong change, an ordinary pixel is not changed by the pooling."""

QUIETEST = 0.01
"""The least noise that is assumed, as a share of a band's own spread."""


@dataclass(frozen=True)
class State:
    centre: np.ndarray
    spread: np.ndarray
    """Of each date and band."""
    mad: Mad | None = None
    bands: Mad | None = None
    """Plain differences of the standardised bands, in the same form."""
    typical: tuple[float, ...] = ()
    """The median length of both."""
    contrast: np.ndarray | None = None
    """What turns each plain difference into its share of ``CONTRAST``."""
    median: float = 1.0
    threshold: float = 0.0

    def summary(self) -> dict[str, Any]:
        return {"threshold": self.threshold}

    def with_roughness(self, image: Field) -> Field:
        return concatenate([image, roughness(image, self.centre, self.spread)], axis=1)

    def evidence(self, image: Field) -> Field:
        """Three layers: the pooled evidence, about 1 where nothing changed; the change in brightness; its contrast."""
        own = self.with_roughness(image).map(_evidence, self, leading_shape=(4,))
        return own.map(_pooled, self.median, halo=len(gaussian_taps(CONTEXT[-1][0])) // 2, leading_shape=(3,))


def _middle(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median and the median absolute deviation along the last axis, or the mean one where that is 0."""
    median = np.median(values, axis=-1)
    away = np.abs(values - median[..., None])
    deviation = np.median(away, axis=-1)
    return median, np.where(deviation > 0, deviation, away.mean(axis=-1))


def _evidence(values: np.ndarray, state: State) -> np.ndarray:
    """IR-MAD is blind to a change that the bands' relation explains, and plain differences take season for change."""
    assert state.mad is not None
    assert state.bands is not None
    assert state.contrast is not None
    variates, plain = (project(values, own.mean, own.weights) for own in (state.mad, state.bands))
    first, second = (vector_length(own)[0, 0] / typical for own, typical in zip((variates, plain), state.typical))
    contrast = vector_length(plain * state.contrast.astype(np.float32)[:, None, None])[0, 0]
    return np.stack([np.minimum(np.sqrt(first * second), CEILING), sum(plain[0]), second, contrast])


def _pooled(layers: np.ndarray, median: float) -> np.ndarray:
    halo = len(gaussian_taps(CONTEXT[-1][0])) // 2

    def blurred(plane: np.ndarray, sigma: float) -> np.ndarray:
        return smooth(trim_halo(plane, halo - len(gaussian_taps(sigma)) // 2), gaussian_taps(sigma))

    pooled = sum(np.float32(weight / median) * blurred(layers[0], sigma) for sigma, weight in CONTEXT)
    own = blurred(np.minimum(layers[2], 2 * ORDINARY), 0.8) / np.float32(ORDINARY)
    beside = maximum_filter(smooth(trim_halo(layers[2], halo - 11), gaussian_taps(1.0)) > STRONG, 8) & (own < 1)
    pooled = np.where(beside, np.minimum(pooled, own), pooled)
    return np.stack([pooled, blurred(layers[1], 1.0), blurred(layers[3], 1.5)])


def _plain_differences(pixels: np.ndarray, spread: np.ndarray) -> Mad:
    """Of all the layers but the last, each scaled by its own typical difference."""
    bands = pixels.shape[1] - 1
    standard = pixels[:, :bands] / spread[..., None]
    shift, deviation = _middle(standard[1] - standard[0])
    scale = np.array([[-1], [1]]) / spread / np.maximum(deviation, QUIETEST)
    mean = np.pad(np.median(standard[0], axis=-1) * spread + [0 * shift, shift * spread[1]], ((0, 0), (0, 1)))
    return Mad(mean.ravel(), np.hstack([np.eye(bands, bands + 1) * own[:, None] for own in scale]), np.zeros(0))


def _some_pixels(values: np.ndarray, seed: int) -> np.ndarray:
    at = np.random.default_rng(seed).permutation(np.flatnonzero(valid_pixels(values)))[:SAMPLE]
    return values.reshape(*values.shape[:-2], -1)[..., at].astype(np.float64)


def fit(pair: Cube, options: Options) -> State:
    """Only "no change" is modelled, so windows spread over the scene are enough, and there is no pass."""
    values = sample_mosaic(pair.jointly_valid().field, 128, 64, gap=28)
    centre, spread = _middle(_some_pixels(values, options.seed))
    image, state = (
        ArraySource(values),
        State(centre, np.where(spread > 0, spread, np.maximum(spread.max(axis=0), 1e-30))),
    )
    pixels = _some_pixels(read_whole(state.with_roughness(image)), options.seed)
    if 0 < (alike := Mad.of(pixels[:, :-1], 1).correlations.max()) < 0.5:
        warn(
            f"The dates correlate by only {alike:.2f}, so much of the ground has changed, and this method takes that "
            "for the background: use method 'cva' with a threshold of your own, or give labels."
        )
    mad, bands = Mad.for_mapping(pixels), _plain_differences(pixels, state.spread)
    typical = tuple(max(float(np.median(np.linalg.norm(own.variates(pixels), axis=0))), 0.5) for own in (mad, bands))
    strictness, count = options.strictness, len(pair.bands)
    deviations = np.clip(pixels, *np.quantile(pixels, [0.01, 0.99], axis=2, keepdims=True)).std(axis=2)
    in_steps = np.maximum((np.abs(bands.weights) * deviations.ravel()).reshape(count, 2, -1).sum(axis=2).min(axis=1), 1)
    contrast = 1 / (in_steps * np.sqrt(count) * CONTRAST * strictness)
    state = replace(state, mad=mad, bands=bands, typical=typical, contrast=contrast)
    median, deviation = _middle(_some_pixels(read_whole(state.evidence(image)[0]), options.seed))
    margin = max(DEVIATIONS * deviation / max(median, 1), LEAST - 1) * strictness
    return replace(state, median=max(float(median), 1.0), threshold=1 + float(margin))


def _near_sure(layers: np.ndarray, threshold: float) -> np.ndarray:
    sure = np.minimum((layers[0] - 1) / np.float32(SURE), layers[2] * np.float32(threshold - 1))
    out = trim_halo(layers[:2], REACH).copy()
    np.minimum(out[0], 1 + maximum_filter(sure, REACH), out=out[0])
    return out


def predict(pair: Cube, state: State, options: Options) -> Result:
    layers = state.evidence(pair.jointly_valid().field).map(_near_sure, state.threshold, halo=REACH, leading_shape=(2,))
    return directed_result(layers, state.threshold, "magnitude")
