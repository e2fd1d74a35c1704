"""How much a pixel's change looks like the work of fire.

Fire turns leaves into char and ash. The near infrared falls to a low level, and the short-wave infrared stays or rises.
Other things that lower the burn ratio do it in another way:

- grass that dries, and a field that is harvested, grow bright in the red and the short-wave infrared;
- water that falls bares ground that is brighter in the near infrared;
- water that rises, and shadow, are darker still in the short-wave infrared.

Arrays are reflectance as (date, band, ...), with the bands in the order of their ``names``: the near infrared
first, or a ready index alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcd.classify.outline import graded
from xcd.compare.drift import Drift
from xcd.features.indices import normalized_difference


class BurnIndex(NamedTuple):
    """The normalized difference of the near infrared and another band."""

    name: str
    partner: str
    gain: float
    """Turns its fall into about the dNBR of the same burn."""
    charred: float
    """Burnt ground lies below this, and dry grass and most soils above."""


BURN_INDICES = (
    BurnIndex("nbr", "swir22", 1.0, 0.05),
    BurnIndex("ndmi", "swir16", 1.4, -0.12),
    BurnIndex("ndvi", "red", 1.4, 0.35),
)
"""The best first."""

LOW_SEVERITY = 0.1
MODERATE_SEVERITY = 0.27
"""The least dNBR of a burn, and of a moderate one (Key and Benson 2006)."""

SURE_DNBR = 0.2
SURE_DARKENING = 0.25
"""The least dNBR of a sure burn, and the least fall in the logarithm of its near infrared."""

READY_INDEX_MARGIN = 0.15
"""Where only the index is known, a sure burn lies this much further from dry grass."""

ASH_NBR = -0.1
ASH_NIR = 0.25
"""Few soils have so low an NBR, so ground that has may be brighter than char, as ash is."""

CHAR_NIR = 0.12
BRIGHTEST_CHAR = {"nir": 0.2, "red": 0.17, "swir16": 0.36, "swir22": 0.32}
"""The near infrared of typical char, and the most that freshly burnt ground reflects, with its ash and soil."""

FEWEST_CHARRED = 100
CHAR_MARGIN = 0.02

SCORCHED_INDEX = 0.25
SCORCHED_NIR = 0.22
"""Where some leaves outlive the fire, its index may lie this far above char's, and its near infrared be this bright."""

SOOT_RED = 0.065
SOOT_RISE = 0.02
"""Under soot the red stays this dark, or rises this little. Soil, stubble and fallen leaves are brighter."""

DARKEST_DRY_SWIR = 0.05
"""Ground that sinks below this in the short-wave infrared is wet or shaded."""

FUEL_NIR = (0.06, 0.65)
BRIGHTEST_FUEL_RED = 0.3
"""Ground that can burn is brighter than water, and darker than cloud and snow."""

LEAST_FUEL_NDVI = 0.4
"""Without the short-wave infrared, only green ground can be seen to burn."""

BLACK = 0.005


@dataclass(frozen=True)
class Unburnt:
    """What unburnt ground did between the dates."""

    dnbr: Drift
    darkening: Drift
    brightening: dict[str, Drift]
    """The rise in reflectance of each band besides the near infrared."""


class Spectra:
    """The two dates of some pixels, and the measures of their change."""

    def __init__(self, values: np.ndarray, names: tuple[str, ...]) -> None:
        self.before: Mapping[str, np.ndarray] = dict(zip(names, values[0]))
        self.after: Mapping[str, np.ndarray] = dict(zip(names, values[1]))
        self.index = burn_index(names)
        self.is_ready_index = "nir" not in names
        self.other_bands = names[1:]
        self.index_before = self._index_of(self.before)
        self.index_after = self._index_of(self.after)
        self.dnbr = (self.index_before - self.index_after) * np.float32(self.index.gain)

    def _index_of(self, date: Mapping[str, np.ndarray]) -> np.ndarray:
        if self.is_ready_index:
            return date[self.index.name]
        return normalized_difference(date["nir"], date[self.index.partner])

    def darkening(self) -> np.ndarray:
        """Measure the fall in the logarithm of the near infrared. It is 0 for a ready index, which does not show it."""
        if self.is_ready_index:
            return np.zeros_like(self.dnbr)
        return np.log(np.maximum(self.before["nir"], BLACK) / np.maximum(self.after["nir"], BLACK))

    def is_fuel(self) -> np.ndarray:
        """Tell which pixels were land before."""
        if self.is_ready_index:
            return np.isfinite(self.dnbr)
        nir = self.before["nir"]
        fuel = (nir > FUEL_NIR[0]) & (nir < FUEL_NIR[1]) & np.isfinite(self.dnbr)
        if "red" in self.before:
            fuel &= self.before["red"] < BRIGHTEST_FUEL_RED
        return fuel

    def looks_charred(self) -> np.ndarray:
        """Tell which pixels look like burnt ground afterwards, whatever they were before."""
        charred = self.index_after < self.index.charred
        if self.is_ready_index:
            return charred
        return (charred & (self.after["nir"] < BRIGHTEST_CHAR["nir"])) | self.looks_ashen()

    def looks_ashen(self) -> np.ndarray:
        """Tell which pixels look like ash afterwards, which is brighter than char. Only NBR shows that."""
        return (self.index_after < ASH_NBR) & (self.after["nir"] < ASH_NIR) & (self.index.name == "nbr")

    def is_sooty(self, unburnt: Unburnt) -> np.ndarray:
        """Tell which pixels stayed dark in the red, as far as there is that band."""
        if "red" not in unburnt.brightening:
            return np.ones(self.dnbr.shape, bool)
        if_unburnt = self.before["red"] + np.float32(max(unburnt.brightening["red"].centre, 0))
        return self.after["red"] < np.maximum(if_unburnt + SOOT_RISE, SOOT_RED)

    def looks_scorched(self, unburnt: Unburnt) -> np.ndarray:
        """Tell which pixels look like char under some living leaves. Only the short-wave infrared shows that."""
        partner = self.index.partner
        dark = (self.index_after < self.index.charred + SCORCHED_INDEX) & (self.after["nir"] < SCORCHED_NIR)
        return dark & (self.after[partner] > self.before[partner]) & self.is_sooty(unburnt)

    def is_dry_after(self) -> np.ndarray:
        """Tell which pixels are neither water nor deep shadow afterwards."""
        partner = self.index.partner
        if partner == "red":
            return self.index_after > 0
        if self.is_ready_index:
            return np.isfinite(self.dnbr)
        return self.after[partner] > np.minimum(0.8 * self.before[partner], DARKEST_DRY_SWIR)

    def heads_for_char(self, unburnt: Unburnt, brightest_char: Mapping[str, float]) -> np.ndarray:
        """Tell which pixels could be a mixture of what they were and of char, as a light burn is.

        The near infrared says how much of a pixel is charred, and that limits how far its other bands can have risen.
        """
        possible = np.ones(self.dnbr.shape, bool)
        if self.is_ready_index:
            return possible
        unburnt_nir = np.maximum(self.before["nir"] * np.float32(np.exp(-unburnt.darkening.centre)), BLACK)
        full_fall = np.maximum(unburnt_nir - CHAR_NIR, 0.3 * unburnt_nir)  # dark ground burns darker than most char
        charred_share = np.clip((unburnt_nir - self.after["nir"]) / full_fall, 0, 1)
        charred_share[self.looks_ashen()] = 1
        for band, drift in unburnt.brightening.items():
            if_unburnt = self.before[band] + np.float32(max(drift.centre, 0))
            brightest = if_unburnt + charred_share * np.maximum(brightest_char[band] - if_unburnt, 0)
            possible &= self.after[band] <= brightest + np.float32(drift.margin(2, least=0.01, most=0.03))
        return possible


def burn_index(names: tuple[str, ...]) -> BurnIndex:
    """Choose the best index that bands of these names allow."""
    return next(index for index in BURN_INDICES if index.name in names or index.partner in names)


def describe_unburnt(spectra: Spectra, unburnt: np.ndarray) -> Unburnt:
    """Measure what the pixels of a mask did."""
    rises = {band: spectra.after[band][unburnt] - spectra.before[band][unburnt] for band in spectra.other_bands}
    return Unburnt(
        dnbr=Drift.of(spectra.dnbr[unburnt]),
        darkening=Drift.of(spectra.darkening()[unburnt]),
        brightening={band: Drift.of(rise) for band, rise in rises.items()},
    )


def steadiest_ground(spectra: Spectra) -> np.ndarray:
    """Select the population of land whose index changed least, without what is plainly burnt."""
    land = spectra.is_fuel()
    plainly_burnt = spectra.looks_charred() & (spectra.dnbr > SURE_DNBR)
    if not spectra.is_ready_index:
        plainly_burnt &= spectra.darkening() > SURE_DARKENING
    land &= ~plainly_burnt
    drift = Drift.of_least_changed(spectra.dnbr[land], width=0.02)
    return land & (np.abs(spectra.dnbr - drift.centre) < LOW_SEVERITY / 2)


def describe_char(spectra: Spectra, burnt: np.ndarray) -> dict[str, float]:
    """Find how bright this fire left the ground in each band besides the near infrared, within physical bounds."""
    charred = burnt & spectra.looks_charred()
    brightest = {band: BRIGHTEST_CHAR[band] for band in spectra.other_bands}
    if np.count_nonzero(charred) >= FEWEST_CHARRED:
        for band, bound in brightest.items():
            brightest[band] = min(float(np.quantile(spectra.after[band][charred], 0.95)) + CHAR_MARGIN, bound)
    return brightest


def grade_burns(
    values: np.ndarray, names: tuple[str, ...], unburnt: Unburnt, char: Mapping[str, float], strictness: float
) -> np.ndarray:
    """Grade each pixel by how like a burn its change is.

    A light burn must head for the ``char`` of this scene. A sure one may be as bright as any, since the sample may
    have missed its fire.
    """
    spectra = Spectra(values, names)
    corrected = spectra.dnbr - np.float32(unburnt.dnbr.centre)
    possible = spectra.is_fuel() & spectra.is_dry_after()
    charring = possible & spectra.heads_for_char(unburnt, BRIGHTEST_CHAR)
    charred = charring & spectra.looks_charred()

    if spectra.is_ready_index:
        # With no brightness to go by, the index alone must stand out from the scatter of unburnt ground.
        sure = charred & (spectra.index_after < spectra.index.charred - READY_INDEX_MARGIN)
        sure &= corrected > unburnt.dnbr.margin(4, least=MODERATE_SEVERITY, most=0.44) * strictness
        likely = sure | (possible & (corrected > unburnt.dnbr.margin(3, least=LOW_SEVERITY) * strictness))
    else:
        darkening = spectra.darkening() - np.float32(unburnt.darkening.centre)
        darkened = darkening > unburnt.darkening.margin(2, least=0.03, most=0.2) * strictness
        likely = possible & spectra.heads_for_char(unburnt, char) & darkened & (corrected > LOW_SEVERITY * strictness)
        # Burnt ground does not dry on as its surroundings do, so the correction must not hide what is plainly char.
        likely |= charred & darkened & (darkening > 0.1) & (spectra.dnbr > LOW_SEVERITY * strictness)

        sure = charred & (corrected > SURE_DNBR * strictness)
        if spectra.index.partner == "red":
            sure &= spectra.is_sooty(unburnt) & (spectra.index_before > LEAST_FUEL_NDVI)
        else:
            stands_out = corrected > unburnt.dnbr.margin(4, least=MODERATE_SEVERITY) * strictness
            sure |= charring & stands_out & spectra.looks_scorched(unburnt)
        sure &= darkening > SURE_DARKENING * strictness

    faint = possible & (spectra.dnbr > LOW_SEVERITY / 2)
    return graded(np.isnan(spectra.dnbr), sure=sure, likely=likely, faint=faint)


def corrected_dnbr(values: np.ndarray, names: tuple[str, ...], unburnt: Unburnt) -> np.ndarray:
    """Compute dNBR, less its value on unburnt ground."""
    return Spectra(values, names).dnbr - np.float32(unburnt.dnbr.centre)


def severity_classes(dnbr: np.ndarray, burnt: np.ndarray, breaks: tuple[float, ...]) -> np.ndarray:
    """Number the severity of burnt pixels from 1. Others keep their 0, or their no data."""
    severity = 1 + np.digitize(dnbr, np.array(breaks, np.float32))
    return np.where(burnt == 1, severity, burnt)
