"""The default for SAR: change must stand out from speckle before anything is learnt from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier

from xcd.classify.agreement import locally_consistent
from xcd.compare.speckle import DECIBELS, Speckle
from xcd.engine.checkpoint import checkpoint
from xcd.engine.field import NODATA, Field
from xcd.errors import note, warn
from xcd.kernels.filters import fill_nearest, gaussian_taps, maximum_filter, smooth, trim_halo
from xcd.kernels.norm import vector_length
from xcd.kernels.trees import Trees
from xcd.methods.options import Sensitive
from xcd.raster.cube import Cube
from xcd.raster.result import Result, above, directed_result
from xcd.stats.histogram import Histogram, histograms
from xcd.stats.sample import sample_classes

Options = Sensitive

DEVIATIONS = 9.0
"""A region counts only if it somewhere changed by this many standard deviations of the unchanged ground."""

SURE_DB = (3.0, 7.0)
"""The bounds of that: less is a matter of moisture and calibration, and more is a change on any ground."""

REACH = 7
"""How far from such a pixel the region may extend."""

EDGE = 0.64
"""A region's edge lies at this share of the mean change inside the regions."""

LIKELY = 0.28
"""The probability of change that counts. It is under a half, since the first map's edges are strict."""

SAMPLES = 10_000


@dataclass(frozen=True)
class State:
    speckle: Speckle
    sure: float
    cuts: tuple[float, ...] = ()
    """In steps, for brightening and for darkening."""
    forest: Trees | None = None

    def summary(self) -> dict[str, Any]:
        cuts = dict(zip(("brighter", "darker"), np.multiply(self.cuts, DECIBELS)))
        return {"units": self.speckle.units, "speckle (dB)": self.speckle.noise * DECIBELS, "thresholds (dB)": cuts}


def _near_sure(ratio: np.ndarray, sure: float) -> np.ndarray:
    """The signed root mean square of the bands where it is near a sure pixel of its sign, and 0 elsewhere."""
    signed = np.copysign(vector_length(ratio)[0, 0] / np.float32(np.sqrt(ratio.shape[1])), sum(ratio[0])).astype(
        np.float32
    )
    own = trim_halo(signed, REACH)
    kept = np.where(own > 0, maximum_filter(signed > sure, REACH), maximum_filter(signed < -sure, REACH))
    return np.rint(own * kept * 4) / 4  # coarse enough to pack well


def _evidence(steps: Field, state: State) -> Field:
    return checkpoint(state.speckle.ratio(steps).map(_near_sure, state.sure, halo=REACH, leading_shape=()), "comparing")


def _sure(speckle: Speckle, pair: Cube) -> float:
    """From a few windows. It is never far below one pixel's speckle, whose outliers survive denoising."""
    ratios = pair.sample.of(speckle.ratio(speckle.steps(pair))).pixels[0]
    spread = float(np.median(np.abs(ratios - np.median(ratios, axis=1, keepdims=True)))) / 0.6745
    return max(float(np.clip(DEVIATIONS * spread, *np.divide(SURE_DB, DECIBELS))), 0.8 * speckle.noise.mean())


def _edge(values: np.ndarray, counts: np.ndarray, least: float) -> float:
    """The cut that is ``EDGE`` times the mean beyond it. Unchanged ground, however much, does not enter."""
    cut = least
    for _ in range(100):
        last, beyond = cut, counts * (values > cut)
        if beyond.any():
            cut = max(least, EDGE * float(np.average(values, weights=beyond)))
        if cut == last:
            break
    return cut


def _cuts(counted: Histogram, sure: float, strictness: float) -> tuple[float, ...]:
    """For each sign. The cap keeps a moderate but sure change in a scene that also has extreme ones."""
    values, counts, least = counted.values, counted.counts, 2 * sure / 3 / strictness
    both = 0.95 * _edge(np.abs(values), counts, least)  # so that a sign with little change does not go by its noise
    return tuple(min(strictness * max(both, _edge(sign * values, counts, least)), 1.5 * sure) for sign in (1, -1))


def _relative(evidence: np.ndarray, cuts: tuple[float, ...]) -> np.ndarray:
    return np.maximum(evidence / np.float32(cuts[0]), evidence / np.float32(-cuts[1]))


def _only_near(classes: np.ndarray, strength: np.ndarray) -> np.ndarray:
    return np.where(maximum_filter(strength > 1, 5), trim_halo(classes, 5), np.uint8(NODATA))


def _say_little_was_found(state: State, strictness: float) -> None:
    found = f"Little or nothing differs by {state.sure * DECIBELS:.1f} dB from the scene's median change."
    if np.isclose(state.sure / strictness * DECIBELS, SURE_DB[1]):
        warn(f"{found} The ground varies more than speckle explains, so a moderate change may hide: raise sensitivity.")
    else:
        note(found)


def fit(pair: Cube, options: Options) -> State:
    """Two passes: a first map from the despeckled ratio, then a sample around its regions for a forest."""
    speckle, strictness = Speckle.of(pair), options.strictness
    steps, state = (speckle.steps(pair), State(speckle, strictness * _sure(speckle, pair)))
    (evidence,) = pair.cache.persist(_evidence(steps, state))
    state = replace(state, cuts=_cuts(histograms(evidence.reshape(1))[0], state.sure, strictness))
    strength = evidence.map(_relative, state.cuts)
    known = locally_consistent(above(strength, 1)).map(_only_near, others=[strength], halo=5)
    sample = sample_classes(known, SAMPLES, options.seed, steps, radius=1)
    if sample.totals[:2].min() < 50:
        _say_little_was_found(state, strictness)
        return state
    sample = sample.take(np.arange(min(len(sample), SAMPLES)))
    forest = ExtraTreesClassifier(20, min_samples_leaf=8, random_state=options.seed)
    if len(np.unique(sample.classes)) == 2:
        return replace(state, forest=Trees.of(forest.fit(sample.values.reshape(len(sample), -1), sample.classes)))
    return state


def _chance(steps: np.ndarray, strength: np.ndarray, forest: Trees) -> np.ndarray:
    """The forest redraws the first map's edges from 3 x 3 patches. It cannot undo what is far beyond doubt."""
    own, image = trim_halo(strength, 5), np.ascontiguousarray(fill_nearest(trim_halo(steps, 3), 1))
    rows, cols = np.nonzero(maximum_filter(strength > 1, 5) & (own < 2))
    (height, width), side = image.shape[2:], np.arange(3)
    offsets = np.arange(0, image.size, height * width)[:, None, None] + side[:, None] * width + side
    out = np.where(np.isnan(own), own, own >= 2)
    out[rows, cols] = forest.at(image, rows * width + cols, offsets.ravel(), 1)[0]
    return out


def _first_map_alone(strength: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(strength), strength, 2 * LIKELY * (strength > 1))


def _with_sign(chance: np.ndarray, evidence: np.ndarray, steps: np.ndarray, taps: np.ndarray) -> np.ndarray:
    local, own = smooth((steps[1] - steps[0]).sum(axis=0), taps), trim_halo(evidence, len(taps) // 2)
    return np.stack([smooth(chance, taps), np.where(own != 0, own, local)])


def predict(pair: Cube, state: State, options: Options) -> Result:
    steps, taps = state.speckle.steps(pair), gaussian_taps(1.0)
    (evidence,) = pair.cache.reuse(_evidence(steps, state))
    strength = evidence.map(_relative, state.cuts)
    if state.forest is None:
        chance = strength.map(_first_map_alone)
    else:
        chance = steps.map(_chance, state.forest, others=[strength], halo=5, leading_shape=())
    layers = chance.map(_with_sign, taps, others=[evidence, steps], halo=len(taps) // 2, leading_shape=(2,))
    return directed_result(layers, LIKELY, "probability")
