"""Relative radiometric correction: put one date on the other's scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcd import limits
from xcd.compare.mad import Mad, pixel_sample
from xcd.errors import check_choice, check_int, note, recording, warn
from xcd.io.fill import without_undeclared_fill
from xcd.kernels.checks import check_array
from xcd.opening.image import as_pair
from xcd.products.calibration import calibrations_of, with_calibrations
from xcd.raster.cube import Cube, wrap_like

METHODS = ("irmad", "mean_std", "histogram")
DATES = ("before", "after")

INVARIANT = 0.95
"""The probability of no change above which a pixel is pseudo-invariant (Canty and Nielsen 2008)."""

FEWEST_INVARIANT = 300
KNOTS = 1024
"""Of the curve that matches one histogram to another."""


@dataclass(frozen=True)
class Gains:
    """``value * gain + offset`` for each date and band."""

    gain: np.ndarray
    offset: np.ndarray

    @classmethod
    def matching(cls, pixels: np.ndarray, reference: int = 0) -> "Gains":
        """Give both dates the reference's mean and variance: the regression that treats them alike, in any units."""
        mean = pixels.mean(axis=2)
        spread = pixels.std(axis=2)
        varies = (spread > 1e-9 * np.abs(mean)).all(axis=0)
        gain = np.divide(spread[reference], spread, out=np.ones_like(spread), where=varies)
        return cls(gain, mean[reference] - gain * mean)

    def check(self, bands: int) -> None:
        """Raise ValueError unless this could have been fitted to so many bands."""
        check_array("gain", self.gain, (2, bands))
        check_array("offset", self.offset, (2, bands))

    def apply(self, pair: Cube) -> Cube:
        """Rescale both dates."""
        return pair.with_values(pair.field.map(_rescale, self.gain, self.offset))


def _rescale(values: np.ndarray, gain: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Rescale in float64, plane by plane. The date that sets the scale is only copied."""
    out = np.empty(values.shape, np.float32)
    for plane in np.ndindex(gain.shape):
        if gain[plane] == 1 and offset[plane] == 0:
            out[plane] = values[plane]
        else:
            np.add(values[plane] * np.float64(gain[plane]), offset[plane], out=out[plane], casting="same_kind")
    return out


def invariant_pixels(pixels: np.ndarray) -> np.ndarray:
    """Select the pixels that IR-MAD finds least changed, at least a few hundred, and warn if they agree poorly."""
    unchanged = Mad.of(pixels).chance_of_no_change(pixels)
    of_the_last_needed = np.sort(unchanged)[-min(FEWEST_INVARIANT, len(unchanged))]
    invariant = pixels[..., unchanged >= min(INVARIANT, of_the_last_needed)]

    centred = invariant - invariant.mean(axis=2, keepdims=True)
    covariance = (centred[0] * centred[1]).mean(axis=1)
    if np.any(covariance < 0.5 * centred.std(axis=2).prod(axis=0)):
        warn("The least changed pixels agree poorly between the dates, so the correction is unsure: mask clouds.")
    return invariant


def _match_histograms(pair: Cube, pixels: np.ndarray, reference: int) -> Cube:
    """Give each value of the other date the reference's value of the same rank."""
    other = 1 - reference
    knots = []
    targets = []
    for sorted_other, sorted_reference in zip(np.sort(pixels[other]), np.sort(pixels[reference])):
        band_knots = np.unique(sorted_other[np.linspace(0, len(sorted_other) - 1, KNOTS).astype(int)])
        first_rank = np.searchsorted(sorted_other, band_knots, "left")
        last_rank = np.searchsorted(sorted_other, band_knots, "right") - 1
        knots.append(band_knots)
        targets.append(sorted_reference[(first_rank + last_rank) // 2])
    return pair.with_values(pair.field.map(_interpolate, other, knots, targets))


def _interpolate(values: np.ndarray, date: int, knots: list[np.ndarray], targets: list[np.ndarray]) -> np.ndarray:
    """Map one date through each band's curve, which goes on with a slope of 1 beyond its knots."""
    matched = values.copy()
    for band, plane in enumerate(values[date]):
        inside = np.clip(plane, knots[band][0], knots[band][-1])
        matched[date, band] = np.interp(inside, knots[band], targets[band]) + (plane - inside)
    return matched


def _match_moments(pair: Cube, pixels: np.ndarray, reference: int) -> Cube:
    """Give the other date the reference's mean and variance on these pixels, and record the gain and the bias."""
    gains = Gains.matching(pixels, reference)
    gain = gains.gain[1 - reference].tolist()
    bias = gains.offset[1 - reference].tolist()
    note(f"Normalised to the date {DATES[reference]}, with gains {', '.join(f'{value:.3g}' for value in gain)}.")
    return replace(gains.apply(pair), attrs={**pair.attrs, "gain": gain, "bias": bias})


def normalize(image: Any, method: str = "irmad", *, reference: str = "before", seed: int = 0) -> Any:
    """Put one date on the other's radiometric scale, band by band.

    One pass draws a sample when this is called.

    Parameters
    ----------
    method
        ``"irmad"`` fits a gain and an offset on the pseudo-invariant pixels that IR-MAD finds,
        ``"mean_std"`` on all pixels; both record them as the attributes ``gain`` and ``bias``.
        ``"histogram"`` matches the histograms.
    reference
        The date that stays as it is: ``"before"`` or ``"after"``.
    seed
        Seeds the sample.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        A lazy pair like the input.

    References
    ----------
    Canty and Nielsen (2008), Automatic radiometric normalization of multitemporal satellite imagery
    with the iteratively re-weighted MAD transformation, Remote Sensing of Environment 112.

    Examples
    --------
    The simulated second date is 1.1 times as bright as the first.

    >>> pair, _ = xcd.simulate_pair(128, "optical", change=0)
    >>> round(pair.cd.normalize("mean_std").attrs["gain"][3], 1)
    0.9
    """
    check_choice("normalisation", method, METHODS)
    reference_date = DATES.index(check_choice("reference", reference, DATES))
    seed = check_int("seed", seed, 0, limits.SEED)
    with recording() as messages:
        pair = without_undeclared_fill(as_pair(image))
        pixels = pixel_sample(pair, seed)
        if method == "histogram":
            matched = _match_histograms(pair, pixels, reference_date)
        elif method == "irmad":
            matched = _match_moments(pair, invariant_pixels(pixels), reference_date)
        else:
            matched = _match_moments(pair, pixels, reference_date)
    # Both dates now follow the reference's calibration.
    matched = with_calibrations(matched, [calibrations_of(pair)[reference_date]] * 2)
    return wrap_like(image, replace(matched, attrs=messages.added_to(matched.attrs)), "normalize")
