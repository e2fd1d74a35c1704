"""Clearing: vegetation before, and lost after, from optical bands, a ready index or radar.

1. Measure the cover of each date: a vegetation index, or backscatter in dB, blurred as far as its speckle needs.
2. Learn what counts as vegetation in this scene, and what the vegetation that still stands did between the dates.
3. Grade each pixel that was vegetation by how much more it lost. Water, shadow and cloud are no clearing.
4. Grow the clearing from solid patches of sure pixels.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd.classify.outline import Grade, close_gaps, event_layer, measure_layer, outline, with_measure
from xcd.compare import canopy, canopy_optical, canopy_radar
from xcd.compare.canopy import LossRule
from xcd.compare.decibels import RadarScale
from xcd.compare.evidence import blur
from xcd.compare.ratio import declared_units, guess_units
from xcd.engine.field import ArraySource, Field
from xcd.errors import check_float, check_int, note, warn
from xcd.features.indices import band_positions, has_bands, missing_bands
from xcd.features.reflectance import thinned
from xcd.features.spectra import OpticalBands
from xcd.kernels.checks import require
from xcd.kernels.filters import gaussian_radius
from xcd.methods.options import Sensitive, option
from xcd.methods.sensor import is_radar
from xcd.products.bands import POLARISATIONS, common_names
from xcd.raster.cube import Cube
from xcd.raster.result import Result, View
from xcd.stats.sample import valid_pixels
from xcd.stats.windows import read_whole, sample_mosaic

SEED_RADIUS = 1
REACH = 32
SPECKLE_GAP_RADIUS = 1
CELL_SIDE = 6
"""In pixels. In radar, a seed is as wide as the blur."""

BAND_CHOICES = (
    *(
        ("nir", "red", visible, short_wave)
        for visible in canopy_optical.VISIBLE
        for short_wave in canopy_optical.SHORT_WAVE
    ),
    *(("nir", "red", witness) for witness in (*canopy_optical.SHORT_WAVE, *canopy_optical.VISIBLE)),
    ("nir", "red"),
    ("ndvi",),
    ("nir", "swir22"),
    ("nir", "swir16"),
    *((name,) for name in ("nbr", "ndmi", "evi", "savi")),
)
"""The optical bands that the method can work from, the best first. Those after the red tell soil from cloud."""

DRYING_DB = 2.8
"""Wet ground may darken by up to about this much as it dries."""

PICTURE_DB_PER_LEVEL = 0.1
"""A picture of radar in 8 bits is taken to span about 25 dB."""


@dataclass(frozen=True)
class Options(Sensitive):
    vegetation: float | None = option(
        None, "The least index or dB that is vegetation in the first date; by default learnt from the scene.", -3e38
    )


@dataclass(frozen=True)
class RadarBands:
    """The polarisations that are averaged, and how."""

    positions: tuple[int, ...]
    scale: RadarScale
    gain: float
    """Turns what ``scale`` gives into dB. It is 1 unless that is a picture."""

    @classmethod
    def of(cls, pair: Cube, units: str | None = None) -> "RadarBands":
        """Take the bands that are named as polarisations, or else all."""
        scale = RadarScale.of(pair, units)
        positions = band_positions(pair, POLARISATIONS) or range(len(pair.bands))
        gain = 1.0
        if scale.logarithmic:
            gain = PICTURE_DB_PER_LEVEL * 255 / _full_scale(float(pair.sample.pixels.max()))
        return cls(tuple(positions), scale, gain)

    def read(self, pair: Cube) -> Field:
        """Give each date's cover in dB, with no data wherever the other date has none."""
        decibels = self.scale.apply(pair)[:, list(self.positions)]
        return decibels.map(canopy_radar.radar_cover, self.gain, leading_shape=(2,))

    def forest_bounds(self, pair: Cube) -> tuple[float, float] | None:
        """Find the bounds on the darkest vegetation; None if the values are not calibrated."""
        names = common_names(pair)
        polarisations = [names[position] for position in self.positions]
        return canopy_radar.forest_bounds(polarisations) if self.scale.calibrated else None

    def check(self, bands: int) -> None:
        """Raise a ValueError unless these bands, read from a file, can be among that many."""
        require(self.positions, "no band is read")
        for position in self.positions:
            check_int("a band's position", position, 0, bands - 1)
        self.scale.check(bands)
        check_float("gain", self.gain, 0, above=True)


def _full_scale(largest: float) -> float:
    """Guess the white of a picture from its largest value."""
    return next((white for white in (1.0, 255.0) if largest <= white), largest)


@dataclass(frozen=True)
class State:
    """The rule that was learnt, and the bands of one of the two kinds."""

    rule: LossRule
    optical: OpticalBands | None = None
    radar: RadarBands | None = None
    blur: float = 0.0
    """The Gaussian over radar, in pixels."""

    def summary(self) -> dict[str, Any]:
        return {
            "cover": canopy_optical.vegetation_index(self.optical.names).name if self.optical else "dB",
            "vegetation": self.rule.vegetation,
            "loss_of_standing": self.rule.standing.centre,
            "sure_loss": self.rule.sure,
        }

    def check(self, bands: int, options: Options) -> None:
        """Raise a ValueError unless this state, read from a file, could have been fitted to that many bands."""
        self.rule.check()
        require((self.optical is None) != (self.radar is None), "the bands must be either optical or radar")
        if self.optical is not None:
            require(self.optical.names in BAND_CHOICES, "the bands give no vegetation index")
            require(self.rule.brightest is None or "nir" in self.optical.names, "there is no near infrared")
            require(self.blur == 0, "optical bands are not blurred")
            self.optical.check(bands)
        if self.radar is not None:
            require(self.rule.water is not None, "the rule is not one for radar")
            check_float("blur", self.blur, *canopy_radar.BLUR_BOUNDS)
            self.radar.check(bands)


def best_bands(pair: Cube) -> tuple[str, ...] | None:
    """Choose the optical bands to work from; None if there are none."""
    return next((names for names in BAND_CHOICES if has_bands(pair, names)), None)


def fit(pair: Cube, options: Options) -> State:
    """Choose the cover, and learn the rule from windows spread over the scene (steps 1 and 2)."""
    names = best_bands(pair)
    if names is not None:
        return _fit_optical(pair, names, options)
    if is_radar(pair):
        return _fit_radar(pair, options)
    needed = "the band nir with red, swir16 or swir22, or a ready index such as ndvi, or radar such as VV"
    raise missing_bands(pair, "Method 'clearing'", needed, ("ndvi",) if len(pair.bands) == 1 else ("red", "nir"))


def _fit_optical(pair: Cube, names: tuple[str, ...], options: Options) -> State:
    bands = OpticalBands.of(pair, names)
    pixels = _valid(sample_mosaic(bands.read(pair), side=128, count=64))
    rule = canopy_optical.optical_rule(pixels, names, options.strictness, options.vegetation)

    index = canopy_optical.vegetation_index(names)
    note(f"Method 'clearing' used {index.name.upper()}, from {bands.describe()}. {_describe(rule, '')}")
    cover = canopy_optical.optical_cover(pixels, names)
    _warn_if_no_vegetation(cover, rule)
    if rule.brightest is not None:
        note(
            f"Vegetation brighter than {rule.brightest:.2f} in the near infrared lost far more than the rest, and is "
            f"left out as grass or crops. To map it too, give vegetation={rule.vegetation:.2f} (--vegetation)."
        )
    if canopy.lost_throughout(cover, rule, index.span(canopy_optical.LARGE_SEASON)):
        _warn_that_all_is_lost()
    return State(rule, optical=bands)


def _fit_radar(pair: Cube, options: Options) -> State:
    bands = RadarBands.of(pair)
    windows = sample_mosaic(bands.read(pair), side=128, count=64, gap=gaussian_radius(max(canopy_radar.BLUR_BOUNDS)))
    sigma = canopy_radar.blur_for_speckle(windows)
    pixels = _valid(read_whole(blur(ArraySource(windows), sigma)))
    rule = canopy_radar.radar_rule(pixels, bands.forest_bounds(pair), options.strictness, options.vegetation)

    labels = " and ".join(pair.names[position] for position in bands.positions)
    note(f"Method 'clearing' used the backscatter of {labels}, blurred by {sigma} pixels. {_describe(rule, ' dB')}")
    _warn_if_no_vegetation(pixels, rule)
    if not bands.scale.calibrated:
        warn(
            "The radar values are not calibrated, so the brightest ground is taken for vegetation, and the ground that "
            "darkened least for unchanged: check the map, or use sigma0 or gamma0."
        )
    elif canopy.lost_throughout(pixels, rule, canopy_radar.SURE_LOSS_DB):
        _warn_that_all_is_lost()
    else:
        _warn_if_ground_dried(pixels, rule)
    return State(rule, radar=bands, blur=sigma)


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Map the clearing (steps 3 and 4). ``magnitude`` is the loss, less that of standing vegetation."""
    if state.radar is not None:
        cover = blur(state.radar.read(pair), state.blur)
        radius = round(2 * state.blur)
        grades = cover.map(
            canopy_radar.grade_radar, state.rule, radius, halo=3 * radius, leading_shape=(), dtype=np.uint8
        )
        loss = cover.map(canopy_radar.radar_loss, state.rule, leading_shape=())
    else:
        assert state.optical is not None
        values = state.optical.read(pair)
        grades = values.map(
            canopy_optical.grade_optical, state.optical.names, state.rule, leading_shape=(), dtype=np.uint8
        )
        loss = values.map(canopy_optical.optical_loss, state.optical.names, state.rule, leading_shape=())
    cleared = outline(grades, max(SEED_RADIUS, round(state.blur)), REACH)
    if state.radar is not None:
        cleared = close_gaps(cleared, grades, SPECKLE_GAP_RADIUS)
    views: dict[str, View] = {"change": event_layer, "magnitude": measure_layer}
    return Result(with_measure(cleared, loss), views)


def sure_share(pair: Cube) -> float:
    """Find what share of the sample windows was surely cleared, without a word. Radar must be calibrated to tell."""
    names = best_bands(pair)
    if names is not None:
        pixels = OpticalBands.guess(pair, names).convert(thinned(pair.sample.pixels))
        rule = canopy_optical.optical_rule(pixels, names, strictness=1.0, vegetation=None)
        return float(np.mean(canopy_optical.grade_optical(pixels, names, rule) == Grade.SURE))
    if not is_radar(pair):
        return 0.0
    bands = RadarBands.of(pair, declared_units(pair) or guess_units(pair))
    if not bands.scale.calibrated:
        return 0.0
    windows = pair.sample.of(bands.read(pair)).values
    cells = np.concatenate([canopy_radar.cell_means(window, CELL_SIDE) for window in windows], axis=1)
    cells = cells[:, np.isfinite(cells[0])]
    if not cells.size:
        return 0.0
    rule = canopy_radar.radar_rule(cells, bands.forest_bounds(pair), strictness=1.0, vegetation=None)
    return float(np.mean(canopy_radar.is_radar_clearing(cells, rule)))


def _valid(windows: np.ndarray) -> np.ndarray:
    return windows[..., valid_pixels(windows)]


def _describe(rule: LossRule, unit: str) -> str:
    return (
        f"Vegetation is above {rule.vegetation:.2f}{unit} (vegetation= sets that). Where it still stands it lost "
        f"{rule.standing.centre:+z.2f}{unit}, and a clearing lost {rule.sure:.2f}{unit} more."
    )


def _warn_if_no_vegetation(cover: np.ndarray, rule: LossRule) -> None:
    if np.mean(cover[0] >= rule.vegetation) < 0.01:
        warn(
            f"Next to nothing is dense enough in the first date to count as vegetation (a tenth of it reaches "
            f"{np.quantile(cover[0], 0.9):.2f}): for sparse woodland, lower vegetation= (--vegetation)."
        )


def _warn_if_ground_dried(cover: np.ndarray, rule: LossRule) -> None:
    loss = canopy_radar.radar_loss(cover, rule)[cover[0] >= rule.vegetation]
    typical = float(np.median(loss)) if loss.size else 0.0
    if rule.likely < typical < DRYING_DB:
        warn(
            f"Most of the vegetation darkened, by about {typical:.1f} dB. It is mapped as cleared, but ground that "
            "dries after rain darkens as much: check with another first date."
        )


def _warn_that_all_is_lost() -> None:
    warn(
        "All the vegetation lost much between the dates, so season cannot be told from clearing: take dates of the "
        "same season, or widen the scene to take in vegetation that still stands."
    )
