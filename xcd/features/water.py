"""What shows water in a pair: the best evidence that its bands allow, as one signal that is low over water."""

from dataclasses import dataclass, replace

import numpy as np

from xcd.compare.decibels import RadarScale
from xcd.engine.field import Field
from xcd.errors import check_choice
from xcd.features.indices import missing_bands, normalized_difference, ready_index_scale
from xcd.features.reflectance import UNKNOWN, ReflectanceScale, thinned
from xcd.kernels.checks import require
from xcd.products.bands import common_names, find_band
from xcd.products.calibration import calibrated
from xcd.raster.cube import Cube

RADAR = "radar"
"""Calm water mirrors the beam away. The signal is the mean of the polarisations, in dB or as a picture of it."""

WATER_INDEX = "water index"
"""Water absorbs infrared and reflects some green. The signal is (infrared - green) / (infrared + green)."""

READY_INDEX = "ready index"
"""The signal is a band of MNDWI or NDWI, with its sign turned."""

INFRARED = "infrared"
"""Without a green band on the same scale, the signal is the infrared itself, in dB."""

KINDS = (RADAR, WATER_INDEX, READY_INDEX, INFRARED)

CLEAR_LAND = 0.45
"""Without haze, land that has some vegetation has a signal above this."""

DARKEST_INFRARED = 0.02
"""Of the mean infrared. Darker values are all alike, lest noise around zero count for much."""


@dataclass(frozen=True)
class WaterEvidence:
    """Which bands show the water, and how they become a signal."""

    kind: str
    bands: tuple[int, ...]
    """Their positions. Green comes first in a water index, and VV or HH in radar."""
    radar: RadarScale | None = None
    scale: ReflectanceScale | None = None
    """For an index: what turns the stored values into physical ones."""
    floor: tuple[float, ...] = ()
    """For infrared alone: each date's least value."""

    @classmethod
    def of(cls, pair: Cube, is_radar: bool, units: str | None = None) -> "WaterEvidence":
        """Choose from the bands' names and the sample windows. ``units`` are those of radar, if they are known."""
        copolar = _first_band(pair, "VV", "HH")
        crosspolar = _first_band(pair, "VH", "HV")
        if copolar or crosspolar or is_radar:
            bands = copolar + crosspolar or _brightest_first(pair)
            return cls(RADAR, bands, RadarScale.of(_select(pair, bands), units))

        green = _first_band(pair, "green")
        infrared = _first_band(pair, "nir") + _first_band(pair, "swir16", "swir22")
        bands = green + infrared
        if green and infrared and not _stretched_band_by_band(pair.sample.pixels[:, bands]):
            return cls(WATER_INDEX, bands, scale=_index_scale(pair, bands))
        ready = _first_band(pair, "mndwi", "ndwi")
        if ready:
            factor = ready_index_scale(pair, str(common_names(pair)[ready[0]]))
            return cls(
                READY_INDEX, ready, scale=ReflectanceScale(np.full((2, 1), factor), np.zeros((2, 1)), "an index")
            )
        if not infrared and common_names(pair) != [None]:
            needed = "radar (VV, VH, HH or HV), or green with nir or swir16, or mndwi or ndwi"
            raise missing_bands(pair, "Method 'flood'", needed, ["swir16", "nir", "green"])
        bands = infrared or (0,)
        values = pair.sample.of(calibrated(pair).field).pixels[:, bands]
        floor = np.maximum(DARKEST_INFRARED * np.abs(values).mean(axis=(1, 2)), 1e-30)
        return cls(INFRARED, bands, floor=tuple(floor.tolist()))

    def check(self, bands: int) -> None:
        """Raise ValueError unless this could have been fitted to so many bands."""
        check_choice("evidence", self.kind, KINDS)
        require(len(self.bands) >= (2 if self.kind == WATER_INDEX else 1), "bands are missing")
        require(all(0 <= band < bands for band in self.bands), "a band does not exist")
        require(self.kind != RADAR or len(self.bands) <= 2, "radar has at most two bands")
        require((self.radar is not None) == (self.kind == RADAR), "radar, and only radar, has a scale")
        if self.radar is not None:
            self.radar.check(len(self.bands))
        if self.scale is not None:
            self.scale.check(len(self.bands))
        if self.kind == INFRARED:
            require(len(self.floor) == 2 and all(0 < floor < 1e38 for floor in self.floor), "each date needs a floor")

    @property
    def has_witness(self) -> bool:
        """Whether :meth:`layers` has a third."""
        return self.kind == WATER_INDEX or (self.kind == RADAR and len(self.bands) > 1)

    def describe(self, pair: Cube) -> str:
        """Say in words what is used."""
        names = [common_names(pair)[band] or pair.names[band] for band in self.bands]
        if self.kind == WATER_INDEX and self.scale is not None:
            return f"a water index of {names[0]} against {' and '.join(names[1:])}, read as {self.scale.reading}"
        if self.radar is None:
            return f"the index {names[0]}" if self.kind == READY_INDEX else f"the darkness of {' and '.join(names)}"
        if self.radar.calibrated:
            return f"calibrated backscatter in {' and '.join(names)}"
        form = "a stretched picture" if self.radar.logarithmic else "uncalibrated backscatter"
        return f"{form} of {' and '.join(names)}, each date judged against its own land"

    def layers(self, pair: Cube) -> Field:
        """Compute the signal before and after, and a second witness where there is one.

        For a water index that is the infrared's change, (after - before) / (after + before). For two
        polarisations it is the second date's copolar band. No layer has data where a band lacks it.
        """
        if self.radar is not None:
            decibels = self.radar.apply(_select(pair, self.bands))
            return decibels.map(_backscatter, leading_shape=(3 if self.has_witness else 2,))
        values = _select(calibrated(pair), self.bands).field
        if self.scale is not None:
            values = self.scale.apply(values)
        if self.kind == WATER_INDEX:
            return values.map(_water_index, leading_shape=(3,))
        if self.kind == READY_INDEX:
            return values.map(_turned_index, leading_shape=(2,))
        return values.map(_infrared_db, self.floor, leading_shape=(2,))


def _first_band(pair: Cube, *names: str) -> tuple[int, ...]:
    """Find the position of the first of these bands that there is; none if there is none."""
    positions = [find_band(pair, name) for name in names]
    return tuple(position for position in positions if position is not None)[:1]


def _select(pair: Cube, bands: tuple[int, ...]) -> Cube:
    if bands == tuple(range(len(pair.bands))):
        return pair
    return replace(pair, field=pair.field[:, list(bands)], bands=tuple(pair.bands[band] for band in bands), coords={})


def _brightest_first(pair: Cube) -> tuple[int, ...]:
    """Choose among radar bands that have no names: the brightest is the copolar one. Two at most are used."""
    medians = np.median(pair.sample.pixels[0], axis=-1)
    return tuple(np.argsort(-medians, kind="stable")[:2].tolist())


def _index_scale(pair: Cube, bands: tuple[int, ...]) -> ReflectanceScale:
    """Find the offsets that would move the zero of an index of green and infrared bands.

    On an unknown scale the darkest green is taken for haze, but only where the land's green shows some. In a
    picture of reflectance that would take away the very green of muddy water.
    """
    scale = ReflectanceScale.of(pair, bands, ["green"] + ["infrared"] * (len(bands) - 1))
    if scale.reading != UNKNOWN:
        return scale
    green, *infrared = thinned(pair.sample.pixels[0, bands, :])
    upper_quartile = np.quantile(normalized_difference(np.mean(infrared, axis=0), green), 0.75)
    if upper_quartile < CLEAR_LAND:
        return scale
    return replace(ReflectanceScale.identity(2, len(bands)), reading="a picture of reflectance")


def _stretched_band_by_band(pixels: np.ndarray) -> bool:
    """Tell whether each band of a date was stretched to fill a picture's range, which leaves no index its zero.

    Every band then reaches both ends, and about as often as the others. Under one stretch for all
    bands the green is far darker than the infrared; only a cloud can take them all to the top.
    """
    for date in pixels:
        top = date.max()
        if date.min() != 0 or top not in (1, 255):
            continue
        at_top = np.count_nonzero(date == top, axis=1)
        at_bottom = np.count_nonzero(date == 0, axis=1)
        if at_top.min() and at_bottom.min() and at_top.max() <= 1.5 * at_top.min() + 10:
            return True
    return False


def _jointly_valid(layers: np.ndarray) -> np.ndarray:
    missing = np.isnan(layers).any(axis=0)
    return np.where(missing, np.float32(np.nan), layers) if missing.any() else layers


def _band_mean(values: np.ndarray) -> np.ndarray:
    """Average (date, band, y, x) over the bands, adding them in a fixed order."""
    bands = values.swapaxes(0, 1)
    return bands[0] if len(bands) == 1 else sum(bands[1:], bands[0]) / np.float32(len(bands))


def _backscatter(values: np.ndarray) -> np.ndarray:
    if values.shape[1] == 1:
        return _jointly_valid(values[:, 0])
    return _jointly_valid(np.concatenate([_band_mean(values), values[1, :1]]))


def _water_index(values: np.ndarray) -> np.ndarray:
    green = values[:, 0]
    infrared = _band_mean(values[:, 1:])
    infrared_change = normalized_difference(infrared[1:], infrared[:1])
    return _jointly_valid(np.concatenate([normalized_difference(infrared, green), infrared_change]))


def _turned_index(values: np.ndarray) -> np.ndarray:
    return _jointly_valid(-values[:, 0])


def _infrared_db(values: np.ndarray, floor: tuple[float, ...]) -> np.ndarray:
    infrared = np.maximum(_band_mean(values), np.array(floor, np.float32)[:, None, None])
    return _jointly_valid(np.float32(20) * np.log10(infrared))
