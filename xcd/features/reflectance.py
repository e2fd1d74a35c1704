"""Reflectance from optical values whose product is not known, as far as the values themselves tell it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcd.engine.field import Field
from xcd.engine.window import ceil_div
from xcd.kernels.checks import check_array
from xcd.products.calibration import calibrated, is_reflectance
from xcd.raster.cube import Cube

MOST_PIXELS = 50_000

LAND = (0.08, 1.5)
"""The reflectance of a scene's brighter ground in its brightest band: from dark forest to cloud."""

TYPICAL_LAND = 0.33
"""What that is taken to be where nothing else gives the scale."""

DARKEST_RED = 0.02
"""The reflectance of the darkest ground in the visible bands. The rest of its value is haze."""

STEADY_SHARE = 0.1
"""At least this share of a scene is taken to look alike in its dates."""


class Encoding(NamedTuple):
    """A common way to store reflectance: it is ``value * scale + offset``."""

    name: str
    scale: float
    offset: float
    darkest: tuple[float, float]
    """The values between which a scene's darkest ground then lies."""


ENCODINGS = (
    Encoding("reflectance", 1.0, 0.0, (-0.2, 0.5)),
    Encoding("reflectance times 10,000", 1e-4, 0.0, (-2000, 900)),
    Encoding("reflectance times 10,000, plus 1000", 1e-4, -0.1, (900, 4000)),
    Encoding("Landsat 8 or 9 Level 1 numbers, under a sun 60 degrees high", 2.31e-5, -0.1155, (4000, 6900)),
    Encoding("Landsat Collection 2 Level 2 numbers", 2.75e-5, -0.2, (6900, 12_000)),
)
UNKNOWN = "numbers on an unknown scale, with the darkest ground as black"


@dataclass(frozen=True)
class ReflectanceScale:
    """Reflectance is ``value * scale + offset``, for each date and band."""

    scale: np.ndarray
    offset: np.ndarray
    reading: str
    """What the values were taken for."""

    @classmethod
    def identity(cls, dates: int, bands: int) -> "ReflectanceScale":
        """Leave values as they are."""
        return cls(np.ones((dates, bands)), np.zeros((dates, bands)), "calibrated reflectance")

    @classmethod
    def of(cls, cube: Cube, positions: Sequence[int], names: Sequence[str]) -> "ReflectanceScale":
        """Find the scale of some bands of a cube's calibrated values: the product's own, or else a guess."""
        physical = calibrated(cube)
        if is_reflectance(physical):
            return cls.identity(cube.dates, len(positions))
        return cls.guess(cube.sample.of(physical.field[:, list(positions)]).pixels, names)

    @classmethod
    def guess(cls, pixels: np.ndarray, names: Sequence[str]) -> "ReflectanceScale":
        """Recognise how (date, band, pixel) values are stored, from their darkest and their brighter ground.

        Nearly every scene has water, shadow or dense leaves, which are almost black in the red or the infrared.
        """
        pixels = thinned(pixels)
        darkest = np.quantile(pixels, 0.002, axis=2).astype(np.float64)
        brighter = np.quantile(pixels.max(axis=1), 0.9, axis=1)
        encodings = _encodings(pixels, darkest.min(axis=1), brighter)
        if encodings is None:
            return cls._from_dark_objects(darkest, float(brighter[0]), names)
        for_each_band = np.ones(len(names))
        scale = np.outer([encoding.scale for encoding in encodings], for_each_band)
        offset = np.outer([encoding.offset for encoding in encodings], for_each_band)
        return cls(scale, offset, ", and then ".join(dict.fromkeys(encoding.name for encoding in encodings)))

    @classmethod
    def _from_dark_objects(cls, darkest: np.ndarray, brighter: float, names: Sequence[str]) -> "ReflectanceScale":
        """Subtract each date's darkest value (Chavez 1988), and give the first date's land a typical brightness.

        A scene may have nothing black in the near infrared, so the infrared bands share the darkest value of any band.
        """
        black = darkest.min(axis=1, keepdims=True)
        span = brighter - black[0, 0]
        scale = np.full(darkest.shape, TYPICAL_LAND / span if span > 1e-30 else 1.0)
        is_visible = np.isin(names, ("blue", "green", "red"))
        hazy_black = np.maximum(darkest - DARKEST_RED / scale, black)
        return cls(scale, -scale * np.where(is_visible, hazy_black, black), UNKNOWN)

    def check(self, bands: int) -> None:
        """Raise a ValueError unless this scale, read from a file, suits a pair of that many bands."""
        check_array("the scale of reflectance", self.scale, (2, bands), above=0)
        check_array("the offset of reflectance", self.offset, (2, bands))

    def apply(self, values: Field) -> Field:
        """Convert a field of (date, band)."""
        if np.all(self.scale == 1) and not self.offset.any():
            return values
        return values.map(rescaled, self.scale, self.offset)


def rescaled(values: np.ndarray, scale: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Apply each date's and band's scale and offset to an array whose first two axes are those."""
    shape = scale.shape + (1,) * (values.ndim - 2)
    return values * scale.astype(np.float32).reshape(shape) + offset.astype(np.float32).reshape(shape)


def thinned(pixels: np.ndarray) -> np.ndarray:
    """Keep evenly spaced pixels along the last axis: enough for any quantile."""
    step = max(ceil_div(pixels.shape[-1], MOST_PIXELS), 1)
    return pixels[..., :: step | 1]  # an odd step does not keep to a few columns of the windows


def _encodings(pixels: np.ndarray, darkest: np.ndarray, brighter: np.ndarray) -> list[Encoding] | None:
    """Find each date's encoding; None if the darkest date fits none.

    A date may lack dark ground, and so seem to have an offset. The dates get different encodings only if that makes
    them more alike.
    """
    fitting = [_encoding(low, high) for low, high in zip(darkest, brighter)]
    of_darkest_date = fitting[darkest.argmin()]
    if of_darkest_date is None:
        return None
    shared = [of_darkest_date] * len(fitting)
    separate = [encoding or of_darkest_date for encoding in fitting]
    return min(shared, separate, key=lambda encodings: _disagreement(pixels, encodings))


def _disagreement(pixels: np.ndarray, encodings: list[Encoding]) -> float:
    """Measure how much the steadiest ground differs between the dates, when they are read so."""
    dates = np.array([date * encoding.scale + encoding.offset for date, encoding in zip(pixels, encodings)])
    return float(np.quantile(np.ptp(dates, axis=0).mean(axis=0), STEADY_SHARE))


def _encoding(darkest: float, brighter: float) -> Encoding | None:
    for encoding in ENCODINGS:
        low, high = encoding.darkest
        if low <= darkest < high and LAND[0] < brighter * encoding.scale + encoding.offset < LAND[1]:
            return encoding
    return None
