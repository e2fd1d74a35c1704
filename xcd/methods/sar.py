"""The default for SAR: change must stand out from speckle before anything is learnt from it.

1. Put both dates on one logarithmic scale, on which the unchanged ground is alike in both.
2. Despeckle their ratio.
3. Keep the regions that somewhere changed beyond doubt.
4. Find the level of those regions' edges. That gives a first map.
5. Train a forest on the first map, and let it redraw the edges.

``fit`` finds the scale, the levels and the forest, and ``predict`` draws the map with them. A ``Field`` is a raster
that is computed only on demand. Levels without "dB" in their name are in the unit of the logarithmic scale, which is
``DECIBELS`` dB (about 0.14). ``options.strictness`` multiplies them: it is 1 at the default sensitivity.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd.classify.redrawing import PATCH_PIXELS, redraw, sample_around_regions, train_forest, without_redrawing
from xcd.compare.background import Background, find_background, median_background
from xcd.compare.regions import Edges, find_edges, near_sure_change, relative_to_edges, sign_of_change
from xcd.compare.speckle import DECIBELS, Speckle
from xcd.engine.checkpoint import checkpoint
from xcd.engine.field import Field, concatenate
from xcd.errors import check_float, note, warn
from xcd.kernels.checks import require
from xcd.kernels.trees import Trees
from xcd.methods.options import Sensitive
from xcd.methods.sensor import is_radar
from xcd.prepare.denoise import blurred
from xcd.raster.cube import Cube
from xcd.raster.result import Result, directed_result
from xcd.stats.histogram import histograms

Options = Sensitive

DEVIATIONS = 9.0
"""A change is sure at this many standard deviations of the unchanged ground."""

SURE_DB = (3.0, 7.0)
"""The bounds of a sure change: less can be left over from speckle, and more is a change on any ground."""

LEAST_SURE_DB = 1.5
"""The lower bound in an image of many looks."""

SPECKLE_DB = (2.0, 3.0)
"""The ratio's speckle at about 10 looks and about 4. Between them the lower bound rises from ``LEAST_SURE_DB``."""

SPECKLE_SHARE = 0.8
"""A sure change is at least this share of one pixel's speckle, whose outliers survive denoising."""

USUAL_SHARE = 0.85
"""Where much ground plainly changed by less than those bounds ask, this share of its change is sure."""

REACH = 7
"""How many pixels from a sure change its region may extend."""

EDGE = 0.64
"""A region's edge lies at this share of the mean change inside the regions."""

EDGE_BOUNDS = (2 / 3, 1.5)
"""An edge's bounds, as shares of the sure change. The upper keeps a moderate change in a scene of extreme ones."""

FEWEST_EXAMPLES = 50
"""With fewer pixels of either class, the first map stands as it is."""

BLUR = 1.0
"""The Gaussian, in pixels, over the final probability."""

LIKELY = 0.28
"""The probability of change that counts. It is under a half, since the first map's edges are strict."""


@dataclass(frozen=True)
class State:
    """What ``fit`` found."""

    speckle: Speckle
    """The logarithmic scale, and the noise of the ratio."""
    sure: float
    """The change that is beyond doubt."""
    cuts: tuple[float, ...] = ()
    """The level of the regions' edges, for brightening and for darkening."""
    forest: Trees | None = None
    """Redraws the edges. None if the first map has too little to learn from."""

    def summary(self) -> dict[str, Any]:
        thresholds = dict(zip(Edges._fields, np.multiply(self.cuts, DECIBELS)))
        noise = self.speckle.noise * DECIBELS
        return {"units": self.speckle.units, "speckle (dB)": noise, "thresholds (dB)": thresholds}

    def check(self, bands: int, options: Options) -> None:
        self.speckle.check(bands)
        require(len(self.cuts) == 2, "there must be two cuts")
        for level in (self.sure, *self.cuts):
            check_float("a level of change", level, 0, above=True)
        if self.forest is not None:
            self.forest.check(features=2 * bands * PATCH_PIXELS, classes=2)


def fit(pair: Cube, options: Options) -> State:
    """Fit in two passes: one for the first map, and one for a sample around its regions."""
    # Step 1, from windows spread over the scene. In other images than radar, the median pixel counts as unchanged.
    may_be_radar = len(pair.bands) <= 2 or is_radar(pair)
    background = find_background(pair) if may_be_radar else median_background(pair)
    speckle = background.speckle
    log_amplitude = speckle.log_amplitude(pair)

    # Steps 2 and 3. The cache keeps their result on disk, for the next steps and for ``predict``.
    sure = options.strictness * _sure_change(background, may_be_radar)
    (change,) = pair.cache.persist(_change_in_regions(log_amplitude, speckle, sure))

    # Step 4. The search starts from the same level at any sensitivity, and the strictness multiplies what it finds.
    (histogram,) = histograms(change.reshape(1))
    lowest_edge = EDGE_BOUNDS[0] * sure / options.strictness
    highest_edge = EDGE_BOUNDS[1] * sure
    edges = find_edges(histogram, EDGE, lowest_edge, highest_edge, options.strictness)

    # Step 5.
    sample = sample_around_regions(log_amplitude, relative_to_edges(change, edges), options.seed)
    unchanged_pixels, changed_pixels = sample.totals[:2]
    if min(unchanged_pixels, changed_pixels) < FEWEST_EXAMPLES:
        _say_little_was_found(sure, options)
        return State(speckle, sure, tuple(edges))
    return State(speckle, sure, tuple(edges), train_forest(sample, options.seed))


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Draw the first map, and redraw its edges. After ``fit`` on the same pair, the ratio is not despeckled again."""
    # Steps 1 to 4. The first map is where the strength exceeds 1.
    log_amplitude = state.speckle.log_amplitude(pair)
    (change,) = pair.cache.reuse(_change_in_regions(log_amplitude, state.speckle, state.sure))
    strength = relative_to_edges(change, Edges(*state.cuts))

    # Step 5.
    if state.forest is None:
        probability = without_redrawing(strength, 2 * LIKELY)  # once blurred, it is LIKELY on the first map's edge
    else:
        probability = redraw(log_amplitude, strength, state.forest)
    probability = blurred(probability, BLUR)

    sign = sign_of_change(change, log_amplitude, BLUR)
    probability_and_sign = concatenate([probability.reshape(1), sign.reshape(1)], axis=0)
    return directed_result(probability_and_sign, LIKELY, "probability")


def _sure_change(background: Background, may_be_radar: bool) -> float:
    """Find the change that is beyond doubt: far outside the unchanged ground's spread, or shared by much ground."""
    noise = background.speckle.noise.mean()
    least_db = np.interp(noise * DECIBELS, SPECKLE_DB, (LEAST_SURE_DB, SURE_DB[0])) if may_be_radar else SURE_DB[0]
    by_spread = float(np.clip(DEVIATIONS * background.spread, least_db / DECIBELS, SURE_DB[1] / DECIBELS))
    by_spread = max(by_spread, SPECKLE_SHARE * noise)
    by_extent = max(USUAL_SHARE * background.usual_change, LEAST_SURE_DB / DECIBELS)
    return min(by_spread, by_extent)


def _change_in_regions(log_amplitude: Field, speckle: Speckle, sure: float) -> Field:
    """The despeckled ratio near a sure change, and 0 elsewhere. It is the costly step, so it can be kept on disk."""
    ratio = speckle.despeckled_ratio(log_amplitude)
    return checkpoint(near_sure_change(ratio, sure, REACH), "comparing")


def _say_little_was_found(sure: float, options: Options) -> None:
    """Say so, as a warning if the ground is so uneven that the sure change is at its upper bound."""
    finding = f"Little or nothing differs by {sure * DECIBELS:.1f} dB from the unchanged ground."
    if np.isclose(sure / options.strictness * DECIBELS, SURE_DB[1]):
        warn(
            f"{finding} The ground varies more than speckle explains, so a moderate change may hide: "
            "raise sensitivity (--sensitivity)."
        )
    else:
        note(finding)
