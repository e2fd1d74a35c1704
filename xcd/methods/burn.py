"""Burnt ground and its severity, from the fall of the normalized burn ratio (dNBR).

1. Take the best index that the bands allow, from reflectance.
2. Learn what unburnt ground did, and correct dNBR for it. Learn how bright the fire left the ground.
3. Grade each pixel by how like the work of fire its change is.
4. Grow the burn from solid patches of sure pixels, and close its narrow gaps.
5. Class the severity of the burnt pixels by the usual breaks.

Key and Benson (2006). Landscape assessment. In FIREMON, USDA Forest Service RMRS-GTR-164-CD.
Bastarrika, Chuvieco and Martín (2011). Mapping burned areas from Landsat TM/ETM+ data with a two-phase algorithm.
Remote Sensing of Environment 115(4).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcd.classify.outline import Grade, close_gaps, event_layer, find_seeds, measure_layer, outline, with_measure
from xcd.compare.charring import (
    BRIGHTEST_CHAR,
    Spectra,
    Unburnt,
    burn_index,
    corrected_dnbr,
    describe_char,
    describe_unburnt,
    grade_burns,
    severity_classes,
    steadiest_ground,
)
from xcd.engine.field import NODATA, ArraySource, Field
from xcd.errors import check_float, note, warn
from xcd.features.indices import has_bands, missing_bands
from xcd.features.reflectance import thinned
from xcd.features.spectra import OpticalBands
from xcd.kernels.checks import require
from xcd.methods.options import Sensitive
from xcd.raster.cube import Cube
from xcd.raster.result import Result, View
from xcd.stats.windows import read_whole, sample_mosaic

Options = Sensitive

SEVERITIES = ("unburnt", "low", "moderate low", "moderate high", "high")
SEVERITY_BREAKS = (0.27, 0.44, 0.66)
"""The corrected dNBR at which each class above "low" begins."""

SEED_RADIUS = 2
SEED_RADIUS_WITHOUT_SWIR = 3
REACH = 96
GAP_RADIUS = 2
"""In pixels. Weaker evidence needs a larger patch."""

BAND_CHOICES = (
    ("nir", "swir22", "red"),
    ("nir", "swir22"),
    ("nbr",),
    ("nir", "swir16", "red"),
    ("nir", "swir16"),
    ("nir", "red"),
    ("ndmi",),
    ("ndvi",),
)
"""What the method can work from, the best first."""

LARGEST_SEASON = 0.35
"""A larger dNBR all over the land is hard to tell from a fire that left nothing unburnt."""

FEWEST_UNBURNT = 0.05
"""Less unburnt ground than this, for each burnt pixel, may be no more than the fire's lighter parts."""


@dataclass(frozen=True)
class State:
    """The bands that are read, and what unburnt ground did in them."""

    bands: OpticalBands
    unburnt: Unburnt
    char: dict[str, float]
    """The brightest that burnt ground is, in each band besides the near infrared."""

    def summary(self) -> dict[str, Any]:
        return {"index": burn_index(self.bands.names).name, "unburnt_dnbr": self.unburnt.dnbr.centre}

    def check(self, bands: int, options: Options) -> None:
        """Raise a ValueError unless this state, read from a file, could have been fitted to that many bands."""
        require(self.bands.names in BAND_CHOICES, "the bands give no burn index")
        self.bands.check(bands)
        require(set(self.unburnt.brightening) == set(self.bands.names[1:]), "the drifts are of other bands")
        for drift in (self.unburnt.dnbr, self.unburnt.darkening, *self.unburnt.brightening.values()):
            drift.check()
        for band in self.bands.names[1:]:
            check_float("the brightness of char", self.char.get(band))


def best_bands(pair: Cube) -> tuple[str, ...] | None:
    """Choose the bands to work from; None if there are none."""
    return next((names for names in BAND_CHOICES if has_bands(pair, names)), None)


def fit(pair: Cube, options: Options) -> State:
    """Choose the bands, and learn from windows spread over the scene what unburnt ground did (steps 1 and 2)."""
    names = best_bands(pair)
    if names is None:
        needed = "the band nir with swir22 (or, less well, with swir16 or red), or a ready nbr"
        raise missing_bands(pair, "Method 'burn'", needed, ("nir", "swir22"))
    bands = OpticalBands.of(pair, names)
    windows = sample_mosaic(bands.read(pair), side=128, count=64)
    spectra = Spectra(windows, names)

    # Most of the scene may have burnt, so a first map rests on the ground that changed least.
    first_guess = State(bands, describe_unburnt(spectra, steadiest_ground(spectra)), BRIGHTEST_CHAR)
    first_map = read_whole(map_burns(ArraySource(windows), first_guess, options))
    is_burnt = first_map == 1
    is_unburnt = (first_map == 0) & spectra.is_fuel()
    state = State(bands, describe_unburnt(spectra, is_unburnt), describe_char(spectra, is_burnt))

    _report(state)
    if state.unburnt.dnbr.centre > LARGEST_SEASON or is_unburnt.sum() < FEWEST_UNBURNT * is_burnt.sum():
        _warn_that_little_is_unburnt(state)
    return state


def map_burns(reflectance: Field, state: State, options: Options) -> Field:
    """Map burnt ground as 1 (steps 3 and 4)."""
    arguments = (state.bands.names, state.unburnt, state.char, options.strictness)
    grades = reflectance.map(grade_burns, *arguments, leading_shape=(), dtype=np.uint8)
    has_swir = burn_index(state.bands.names).partner != "red"
    burnt = outline(grades, SEED_RADIUS if has_swir else SEED_RADIUS_WITHOUT_SWIR, REACH)
    return close_gaps(burnt, grades, GAP_RADIUS)


def predict(pair: Cube, state: State, options: Options) -> Result:
    """Map the burn, its severity (step 5) and the corrected dNBR."""
    reflectance = state.bands.read(pair)
    burnt = map_burns(reflectance, state, options)
    dnbr = reflectance.map(corrected_dnbr, state.bands.names, state.unburnt, leading_shape=())
    views: dict[str, View] = {"change": event_layer, "severity": _severity, "dnbr": measure_layer}
    return Result(with_measure(burnt, dnbr), views, {"severity": SEVERITIES})


def _severity(stack: Field) -> Field:
    return measure_layer(stack).map(severity_classes, SEVERITY_BREAKS, others=[event_layer(stack)], dtype=np.uint8)


def sure_share(pair: Cube) -> float:
    """Find what share of the sample windows surely burnt, without a word. Only the short-wave infrared can tell."""
    names = best_bands(pair)
    if names is None or burn_index(names).partner == "red":
        return 0.0
    bands = OpticalBands.guess(pair, names)
    pixels = bands.convert(thinned(pair.sample.pixels))
    spectra = Spectra(pixels, names)
    arguments = (names, describe_unburnt(spectra, steadiest_ground(spectra)), BRIGHTEST_CHAR, 1.0)
    if not np.any(grade_burns(pixels, *arguments) == Grade.SURE):
        return 0.0
    seed_count = 0
    for window in pair.sample.values:
        grades = np.pad(grade_burns(bands.convert(window), *arguments), SEED_RADIUS, constant_values=NODATA)
        seed_count += int(find_seeds(grades, SEED_RADIUS).sum())
    return seed_count / pair.sample.pixels.shape[-1]


def _report(state: State) -> None:
    index = burn_index(state.bands.names)
    offset = state.unburnt.dnbr.centre
    note(
        f"Method 'burn' used {index.name.upper()}, from {state.bands.describe()}. "
        f"On unburnt ground dNBR is {offset:+z.2f}, which is taken off."
    )
    if index.partner == "red":
        warn(
            "Without a short-wave infrared band, a burn is hard to tell from ploughing or building, and its severity "
            "is rough: check the map, or add swir22 (B12 of Sentinel-2, B7 of Landsat)."
        )
    elif index.name != "nbr":
        note(f"Without swir22, dNBR is estimated as {index.gain} times the fall of NDMI, so severity is approximate.")
    if state.bands.names == ("nbr",):
        note("A ready index does not show brightness, by which harvests and drying grass are told from burns.")


def _warn_that_little_is_unburnt(state: State) -> None:
    warn(
        f"The ground taken for unburnt is scarce or has changed much (dNBR {state.unburnt.dnbr.centre:+.2f}), so the "
        "burn and its severity may be understated: widen the scene to take in unburnt ground, or take dates closer to "
        "the fire."
    )
