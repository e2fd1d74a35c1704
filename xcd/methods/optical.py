"""The default for optical images: change is what stands out from the scene's own background of differences.

1. Add the roughness of the ground to each date's bands.
2. Measure each pixel's change twice: by IR-MAD (Nielsen 2007), and by plain differences of standardised bands.
3. Take the geometric mean of the two, and pool it over three scales.
4. Cut it some deviations above its median over the scene.
5. Keep what lies near a sure change.

Only "no change" is modelled, so windows spread over the scene are enough to fit, and there is no pass over it.
A ``Field`` is a raster that is computed only on demand: ``ArraySource`` makes one of an array, and ``read_whole``
computes one. ``options.strictness`` multiplies the margins of steps 4 and 5: it is 1 at the default sensitivity.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcd.compare.evidence import (
    Evidence,
    band_differences,
    band_statistics,
    blur,
    change_vectors,
    component_sum,
    geometric_mean,
    hysteresis,
    image_contrast,
    median_and_deviation,
    pool,
    random_pixels,
    relative_length,
    typical_length,
    weighted_length,
    without_spill,
)
from xcd.compare.mad import Mad
from xcd.engine.field import ArraySource, Field, concatenate
from xcd.errors import check_float, warn
from xcd.features.roughness import with_roughness
from xcd.kernels.checks import check_array
from xcd.methods.options import Sensitive
from xcd.raster.cube import Cube
from xcd.raster.result import Result, directed_result
from xcd.stats.windows import read_whole, sample_mosaic

Options = Sensitive

CONTEXT = ((0.7, 0.37), (2.0, 0.37), (6.0, 0.26))
"""The Gaussians over which evidence is pooled: their standard deviation in pixels, and their weight."""

CEILING = 6.0
"""The most that one pixel counts, in medians, so that a strong change does not spill over its edge."""

STRONG = 8.0
"""A change is strong above this many medians of the plain difference."""

ORDINARY = 1.7
"""Beside a strong change, a pixel under this many medians stays unchanged, however much the pooling raises it."""

DEVIATIONS = 4.0
"""How many median absolute deviations above the median a change lies."""

LEAST = 1.5
"""How many medians a change is at the least: pooled sensor noise never reaches that."""

REACH = 15
"""A change lies within this many pixels of a sure one."""

SURE = 1.5
"""How many times as far above the median as the threshold a sure change lies."""

CONTRAST = 1.3
"""By how many standard deviations of the image itself the dates differ at a sure change."""

LEAST_CORRELATION = 0.5
"""Below this correlation of the dates, too little of the ground is unchanged to serve as the background."""

WINDOW_GAP = 28
"""Pixels of no data between the sample windows: more than roughness and pooling reach, so that no two windows mix."""


@dataclass(frozen=True)
class State:
    """What "no change" looks like in one pair."""

    centre: np.ndarray
    spread: np.ndarray
    """The median and the median absolute deviation of each date and band."""
    mad: Mad
    """The IR-MAD transform of the bands and the roughness."""
    bands: Mad
    """The plain differences of the standardised bands, in the same form."""
    typical: tuple[float, ...]
    """The median length of a change vector, for ``mad`` and for ``bands``."""
    contrast: np.ndarray
    """The weights of the plain differences that give a length of 1 at ``CONTRAST``."""
    median: float = 1.0
    """The median of the pooled evidence, by which it is divided."""
    threshold: float = 0.0
    """Change lies above this many of those medians."""

    def summary(self) -> dict[str, Any]:
        return {"threshold": self.threshold}

    def check(self, bands: int, options: Options) -> None:
        """Raise a ValueError unless this state, read from a file, could have been fitted to that many bands."""
        check_array("centre", self.centre, (2, bands))
        check_array("spread", self.spread, (2, bands), above=0)
        self.mad.check(bands + 1)
        self.bands.check(bands + 1)
        check_array("typical", np.array(self.typical, float), (2,), above=0)
        check_array("contrast", self.contrast, (len(self.bands.weights),), low=0)
        check_float("median", self.median, 1)
        check_float("threshold", self.threshold, 1)


def evidence(image: Field, state: State) -> Evidence:
    """Measure and pool the evidence of change in a jointly valid pair (steps 1 to 3)."""
    # Step 1.
    image = with_roughness(image, state.centre, state.spread)

    # Step 2.
    variates = change_vectors(image, state.mad)
    differences = change_vectors(image, state.bands)
    typical_mad, typical_difference = state.typical
    mad_distance = relative_length(variates, typical_mad)
    plain_distance = relative_length(differences, typical_difference)

    # Step 3. IR-MAD misses a change that the bands' relation explains, and plain differences take season for change.
    distance = geometric_mean(mad_distance, plain_distance, CEILING)
    pooled = pool(distance, CONTEXT, unit=state.median)
    return Evidence(
        magnitude=without_spill(pooled, plain_distance, STRONG, ORDINARY),
        brightening=blur(component_sum(differences), sigma=1.0),
        contrast=blur(weighted_length(differences, state.contrast), sigma=1.5),
    )


def fit(pair: Cube, options: Options) -> State:
    """Learn the two measures of change and the threshold from windows spread over the scene."""
    windows = sample_mosaic(pair.jointly_valid().field, side=128, count=64, gap=WINDOW_GAP)
    image = ArraySource(windows)

    # Step 1. The pixels are (date, band, pixel), with roughness as the last band.
    centre, spread = band_statistics(random_pixels(windows, options.seed))
    pixels = random_pixels(read_whole(with_roughness(image, centre, spread)), options.seed)
    _warn_if_mostly_changed(pixels[:, : len(pair.bands)])

    # Step 2.
    mad = Mad.for_mapping(pixels)
    differences = band_differences(pixels, spread)
    typical = (typical_length(mad, pixels), typical_length(differences, pixels))

    # For step 5: the plain difference of a sure change. The root turns a length over all the bands into one band's.
    sure_difference = image_contrast(differences, pixels) * np.sqrt(len(pair.bands)) * CONTRAST * options.strictness
    state = State(centre, spread, mad, differences, typical, contrast=1 / sure_difference)

    # Step 4. From here on the magnitude is divided by its median, so that the background lies at 1.
    magnitude = read_whole(evidence(image, state).magnitude)
    median, deviation = median_and_deviation(random_pixels(magnitude, options.seed))
    background = max(float(median), 1.0)
    margin = max(DEVIATIONS * float(deviation) / background, LEAST - 1) * options.strictness
    return replace(state, median=background, threshold=1 + margin)


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Map the pixels that pass the threshold near a sure change (step 5), and whether they brightened."""
    layers = evidence(pair.jointly_valid().field, state)
    magnitude = hysteresis(layers, state.threshold, SURE, REACH)
    magnitude_and_sign = concatenate([magnitude.reshape(1), layers.brightening.reshape(1)], axis=0)
    return directed_result(magnitude_and_sign, state.threshold, "magnitude")


def _warn_if_mostly_changed(pixels: np.ndarray) -> None:
    correlation = Mad.of(pixels, iterations=1).correlations.max()
    if 0 < correlation < LEAST_CORRELATION:
        warn(
            f"The dates correlate by only {correlation:.2f}, so much of the ground has changed, and this method takes "
            "that for the background: use method 'cva' with a threshold of your own, or give labels."
        )
