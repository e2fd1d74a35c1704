"""Floods: water after and not before, from radar or optical images.

1. Choose the evidence from the bands: a signal that is low over water.
2. Blur it as far as its noise needs.
3. Learn the levels of land and water from the sample windows, within physical bounds where there are any.
4. Mark as seeds the pixels that surely became water, and grow them through the rest of the new water.

Without seeds there is no flood, so a scene that has none gives an empty map.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcd.classify.water import CLASSES, FLOODED, WaterRule
from xcd.classify.water_index import BOTH_INFRAREDS, NEAR_INFRARED, SHORTWAVE_INFRARED, rule_for_index
from xcd.classify.water_levels import (
    INFRARED_DB,
    PICTURE,
    RADAR_DB,
    rule_for_decibels,
    rule_for_pictures,
    with_copolar_witness,
)
from xcd.compare.ratio import declared_units, guess_units
from xcd.engine.field import NODATA
from xcd.engine.window import ceil_div
from xcd.errors import InputError, check_float, note, warn
from xcd.features.water import INFRARED, RADAR, WaterEvidence
from xcd.kernels.filters import gaussian_taps, smooth
from xcd.methods.options import Sensitive
from xcd.methods.sensor import is_radar
from xcd.prepare.denoise import blurred, estimate_noise
from xcd.products.bands import common_names
from xcd.products.calibration import calibrated, is_reflectance
from xcd.raster.cube import Cube
from xcd.raster.result import Result, View, as_classes
from xcd.stats.sample import valid_pixels
from xcd.stats.windows import SampleWindows

Options = Sensitive

RESIDUAL_DB = 0.5
BLUR_BOUNDS = (0.7, 2.5)
"""Radar is blurred until this much speckle is left, by a Gaussian within these bounds, in pixels."""

PICTURE_BLUR = 1.8
"""For a picture, whose speckle in dB is unknown."""

OPTICAL_BLUR = 0.8

SPECKLE_LAG = 3
"""Speckle is measured between pixels this far apart, since filters and resampling correlate nearer ones."""

COPOLAR_CEILING_DB = -15.5
CROSSPOLAR_CEILING_DB = -23.0
INFRARED_CEILING_DB = -20.0
"""The brightest that open water is taken to be. Radar's are those of ASF's water maps; the last is 10% reflectance."""

CEILING_RANGE_DB = 6.0
"""Radar's ceilings rise by this much from the least sensitivity to the greatest."""

SINGLE_LOOK_BIAS_DB = 2.5
"""A mean of speckled decibels lies under the true level, by this much at the most."""

STORMY_SEA_DB = -12.0
EVEN_DB = 0.8
"""Ground that was darker than the first, with a standard deviation under the second, may have been a stormy sea."""

MOST_PIXELS = 200_000

GLANCE_WINDOWS = 9
"""To tell whether a pair looks like a flood, which every call of the default pays for."""

TELLING_SHARE = 0.002
"""Of the sample: so many seeds make a pair look like a flood."""

MUCH = 0.05
"""Of the sample: so much of another change is worth a word where there is no flood."""


@dataclass(frozen=True)
class State:
    evidence: WaterEvidence
    blur: float
    """The Gaussian over the signal, in pixels."""
    rule: WaterRule

    @property
    def thresholds(self) -> dict[str, float]:
        """Where water ends in each date. An index has its usual sign here, so that water is above."""
        sign = 1 if self.evidence.kind in (RADAR, INFRARED) else -1
        return {"before": sign * self.rule.water_before, "after": sign * self.rule.water_after}

    def summary(self) -> dict[str, Any]:
        return {"evidence": self.evidence.kind, "blur (pixels)": self.blur, "water thresholds": self.thresholds}

    def check(self, bands: int, options: Options) -> None:
        self.evidence.check(bands)
        check_float("blur", self.blur, *BLUR_BOUNDS)
        self.rule.check(self.evidence.has_witness)


def fit(pair: Cube, options: Options) -> State:
    """Learn the thresholds from the sample windows. There is no pass over the scene."""
    evidence = WaterEvidence.of(pair, is_radar(pair))
    state, pixels = _learn(pair, pair.sample, evidence, options)
    note(f"Flood from {evidence.describe(pair)}; in the second date water ends at {state.thresholds['after']:.3g}.")
    _tell_of_doubts(pair, state, pixels)
    return state


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Classify the water. ``magnitude`` is how far the signal moved towards water."""
    signal = blurred(state.evidence.layers(pair), state.blur)
    views: dict[str, View] = {
        "change": lambda layers: layers[0].map(_is_flooded, dtype=np.uint8),
        "water": lambda layers: as_classes(layers[0]),
        "magnitude": lambda layers: layers[1],
    }
    return Result(state.rule.apply(signal), views, {"water": CLASSES})


def looks_like_flood(pair: Cube) -> bool:
    """Tell from the sample windows, without a word, whether some ground surely became water.

    Only evidence with a physical meaning counts: in a picture, any darkening would.
    """
    try:
        radar = is_radar(pair)
        units = (declared_units(pair) or guess_units(pair)) if radar else "power"
        evidence = WaterEvidence.of(pair, radar, units)
    except InputError:
        return False
    if evidence.kind == INFRARED or (evidence.radar is not None and not evidence.radar.calibrated):
        return False
    state, pixels = _learn(pair, _fewer_windows(pair.sample), evidence, Options())
    return bool(state.rule.seeds(pixels).mean() > TELLING_SHARE)


def _fewer_windows(sample: SampleWindows) -> SampleWindows:
    """Keep a few of the windows that have data, spread over the scene."""
    with_data = np.flatnonzero([valid_pixels(window).any() for window in sample.values])
    chosen = with_data[np.linspace(0, len(with_data) - 1, min(len(with_data), GLANCE_WINDOWS)).astype(int)]
    return replace(sample, places=[sample.places[n] for n in chosen], values=[sample.values[n] for n in chosen])


def _learn(pair: Cube, sample: SampleWindows, evidence: WaterEvidence, options: Options) -> tuple[State, np.ndarray]:
    """Choose the blur and the rule that suit the evidence. Also returns the (layer, pixel) sample."""
    windows = sample.of(evidence.layers(pair)).values
    edge = 0.4 + 0.2 * options.sensitivity

    if evidence.radar is None:
        blur = OPTICAL_BLUR
        pixels = _blurred_pixels(windows, blur)
        rule = _optical_rule(pair, evidence, pixels, options.strictness, edge)
    elif evidence.radar.logarithmic:
        blur = PICTURE_BLUR
        pixels = _blurred_pixels(windows, blur)
        speckle = estimate_noise(windows, SPECKLE_LAG)
        rule = rule_for_pictures(pixels, speckle, PICTURE.times(options.strictness), edge)
    else:
        speckle = estimate_noise(windows, SPECKLE_LAG)
        blur = _blur_for(float(speckle.max()))
        pixels = _blurred_pixels(windows, blur)
        ceilings = _radar_ceilings(pair, evidence, float(speckle[-1])) + CEILING_RANGE_DB * (options.sensitivity - 0.5)
        contrasts = RADAR_DB.times(options.strictness)
        rule = rule_for_decibels(pixels, contrasts, edge, float(ceilings.mean()))
        if evidence.has_witness:
            rule = with_copolar_witness(rule, pixels, contrasts, ceilings)
    return State(evidence, blur, rule), pixels


def _optical_rule(pair: Cube, evidence: WaterEvidence, pixels: np.ndarray, strictness: float, edge: float) -> WaterRule:
    if evidence.kind == INFRARED:
        ceiling = INFRARED_CEILING_DB if is_reflectance(calibrated(pair)) else np.inf
        return rule_for_decibels(pixels, INFRARED_DB.times(strictness), edge, ceiling)
    if len(evidence.bands) > 2:
        bounds = BOTH_INFRAREDS
    elif common_names(pair)[evidence.bands[-1]] in ("nir", "nir08", "ndwi"):
        bounds = NEAR_INFRARED
    else:
        bounds = SHORTWAVE_INFRARED
    return rule_for_index(pixels, bounds, strictness, edge)


def _blur_for(speckle_db: float) -> float:
    """A Gaussian divides independent noise by 2 √π σ."""
    return float(np.clip(speckle_db / RESIDUAL_DB / (2 * np.sqrt(np.pi)), *BLUR_BOUNDS))


def _radar_ceilings(pair: Cube, evidence: WaterEvidence, speckle_db: float) -> np.ndarray:
    """Find the brightest that water can be in each band, less what speckle takes off a mean of decibels."""
    if evidence.radar is None or not evidence.radar.calibrated:
        return np.full(len(evidence.bands), np.inf)
    names = [common_names(pair)[band] for band in evidence.bands]
    is_crosspolar = [name in ("VH", "HV") or position > 0 for position, name in enumerate(names)]
    bias = min(speckle_db**2 * np.log(10) / 20, SINGLE_LOOK_BIAS_DB)
    return np.where(is_crosspolar, CROSSPOLAR_CEILING_DB, COPOLAR_CEILING_DB) - bias


def _blurred_pixels(windows: list[np.ndarray], blur: float) -> np.ndarray:
    """Blur each window on its own, so that nothing is read again, and gather some of the valid pixels."""
    taps = gaussian_taps(blur)
    halo = len(taps) // 2
    parts = []
    for window in windows:
        padded = np.pad(window, ((0, 0), (halo, halo), (halo, halo)), constant_values=np.nan)
        parts.append(smooth(padded, taps)[:, ~np.isnan(window[0])])
    pixels = np.concatenate(parts, axis=1)
    return pixels[:, :: ceil_div(pixels.shape[1], MOST_PIXELS)]


def _tell_of_doubts(pair: Cube, state: State, pixels: np.ndarray) -> None:
    """Say where the evidence is weak or ambiguous."""
    evidence = state.evidence
    rule = state.rule
    before = pixels[0]
    if evidence.kind == INFRARED:
        warn(
            f"Water is told only by {evidence.describe(pair)}, so shadows and burns may map as flood. A green band on "
            "the same scale tells them apart. If this is radar, say so: band_names=['VV'] (--band-names VV)."
        )
    is_calibrated = evidence.radar is not None and evidence.radar.calibrated
    land = rule.dry_after + RADAR_DB.least_depth
    if is_calibrated and not evidence.has_witness and land < CROSSPOLAR_CEILING_DB:
        warn("The land itself is as dark as water in this band, so bare ground may map as flood: add VV or HH.")
    seeds = rule.seeds(pixels)
    if is_calibrated and seeds.mean() > MUCH:
        low, median, high = np.quantile(before[seeds], [0.16, 0.5, 0.84])
        if median < min(STORMY_SEA_DB, land - rule.offset - RADAR_DB.least_depth) and high - low < 2 * EVEN_DB:
            warn(
                f"What is mapped as flood was evenly dark before, at {median:.0f} dB. If that was a sea or a lake "
                "in a strong wind, it is no flood: mask it (mask=, --mask), or take a calmer first date."
            )
    if seeds.mean() <= TELLING_SHARE:
        _explain_empty_map(rule, pixels, is_calibrated)


def _explain_empty_map(rule: WaterRule, pixels: np.ndarray, is_calibrated: bool) -> None:
    before, after = pixels[:2]
    darkened = np.mean((before >= rule.water_before) & (rule.drop(pixels) > rule.sure_drop))
    receded = np.mean((before < rule.water_before) & (-rule.drop(pixels) > rule.sure_drop) & (after > rule.dry_after))
    if is_calibrated and darkened > MUCH:
        warn(
            f"{darkened:.0%} of the ground darkened sharply, but not to the level of open water, so it is not mapped. "
            "If wind has roughened the flood, raise sensitivity (--sensitivity), or use method 'sar'."
        )
    elif receded > MUCH:
        note(f"Little or no ground became water, and {receded:.0%} fell dry: see that the first date is the earlier.")
    else:
        note("Little or no ground in the sample windows surely became water.")


def _is_flooded(classes: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(classes), np.uint8(NODATA), classes == FLOODED)
