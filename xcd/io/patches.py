"""Patches of one value in an image: which of them are solid, and hiding those that are fill.

Fill comes in solid patches. Lone pixels of the same value are real, and stay.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

SQUARE = np.ones((3, 3), bool)

TIP = 6
"""How far a patch is followed from its solid part into a narrow tip, in pixels."""

NEARLY = 24
"""In 8-bit data, how far lossy compression takes a pixel of fill from its value."""

SMEAR = 16
"""How far such pixels reach from the exact fill: the side of JPEG's blocks of colour."""

RINGING = 8
"""How far the ground beside them is disturbed: the side of JPEG's blocks of brightness."""

PATCH_HALO = TIP + 1
SMEAR_HALO = PATCH_HALO + SMEAR + RINGING


class Fill(NamedTuple):
    """Which values of one date are fill."""

    in_all_bands: tuple[float, ...] = ()
    """Where every band holds one of these in a solid patch."""
    in_one_band: tuple[tuple[int, float], ...] = ()
    """(band, value): also where that band alone holds it in a solid patch."""
    in_stripes: tuple[float, ...] = ()
    """Those of ``in_all_bands`` that the data keep so clear of that only lone pixels stay, and no narrow stripe."""
    anywhere: tuple[float, ...] = ()
    """Values so far from the data that lone pixels are fill too."""
    smeared: float | None = None
    """The value of fill whose border was blurred by lossy compression."""
    expected: tuple[float, ...] = ()
    """As ``in_all_bands``, but not met in the sample of a large scene, whose data keep clear of them."""

    @property
    def was_met(self) -> bool:
        return bool(self.in_all_bands or self.in_one_band or self.smeared is not None)

    @property
    def halo(self) -> int:
        return PATCH_HALO if self.smeared is None else SMEAR_HALO


def eroded(mask: np.ndarray) -> np.ndarray:
    """Keep the pixels whose eight neighbours are set too, or lie beyond the array."""
    padded = np.pad(mask, 1, constant_values=True)
    rows = padded[:-2] & padded[1:-1] & padded[2:]
    return rows[:, :-2] & rows[:, 1:-1] & rows[:, 2:]


def _has_neighbour(mask: np.ndarray) -> np.ndarray:
    """Find the pixels of which one of the eight neighbours is set."""
    padded = np.pad(mask, 1)
    above_or_below = padded[:-2] | padded[2:]
    columns = above_or_below | padded[1:-1]
    return columns[:, :-2] | above_or_below[:, 1:-1] | columns[:, 2:]


def solid_part(holds_value: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Find the patches that are at least three pixels wide, or end at no data, with their narrow tips."""
    solid = holds_value & eroded(holds_value | missing)
    if not solid.any() or np.array_equal(solid, holds_value):
        return solid
    return ndimage.binary_dilation(solid, SQUARE, iterations=TIP, mask=holds_value)


def nearly(values: np.ndarray, value: float) -> np.ndarray:
    """Find where every band of (band, y, x) is close to a value, or has no data."""
    return ~(np.abs(values - np.float32(value)) > NEARLY).any(axis=0)


def exact_core(values: np.ndarray, value: float) -> np.ndarray:
    """Find the solid patches in which every band holds a value, or has no data."""
    return eroded(((values == value) | np.isnan(values)).all(axis=0))


def with_smear(values: np.ndarray, value: float) -> np.ndarray:
    """Find smeared fill: its exact core, the pixels around that are nearly fill, and the ringing beside those."""
    core = exact_core(values, value)
    if not core.any():
        return core
    smear = ndimage.binary_dilation(core, SQUARE, iterations=SMEAR, mask=nearly(values, value))
    return ndimage.maximum_filter(smear, 2 * RINGING + 1, mode="constant")


def values_within(plane: np.ndarray, values: tuple[float, ...]) -> list[float]:
    """Select the values that lie in the range of a band, which is quicker to find than whether it holds them."""
    if not values:
        return []
    low = np.fmin.reduce(plane, axis=None)
    high = np.fmax.reduce(plane, axis=None)
    return [value for value in values if low <= value <= high]


def holding(values: np.ndarray, candidates: tuple[float, ...]) -> np.ndarray | None:
    """Find where all bands of (band, y, x) hold the same one of some values; None if nowhere."""
    pixels = None
    for value in values_within(values[0], candidates):
        in_first_band = values[0] == value
        if in_first_band.any():
            in_all_bands = in_first_band & (values[1:] == value).all(axis=0)
            pixels = in_all_bands if pixels is None else pixels | in_all_bands
    return pixels if pixels is not None and pixels.any() else None


def fill_pixels(values: np.ndarray, fill: Fill) -> np.ndarray | None:
    """Find the fill in (band, y, x); None if there is none. Pixels within ``fill.halo`` of a cut edge may be wrong."""
    hidden = np.zeros(values.shape, bool)
    in_all_bands = holding(values, fill.in_all_bands + fill.expected)
    if in_all_bands is not None:
        hidden |= solid_part(in_all_bands, np.isnan(values[0]))
    in_stripes = holding(values, fill.in_stripes)
    if in_stripes is not None:
        hidden |= in_stripes & _has_neighbour(in_stripes)
    for band, value in fill.in_one_band:
        in_band = values[band] == value
        if in_band.any() and not np.array_equal(in_band, hidden[band]):
            hidden[band] |= solid_part(in_band, np.isnan(values[band]))
    for value in fill.anywhere:
        hidden |= values == value
    if fill.smeared is not None:
        hidden |= with_smear(values, fill.smeared)
    return hidden if hidden.any() else None
