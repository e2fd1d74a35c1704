"""Relative radiometric correction: put one date on the other's scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcd import limits
from xcd.compare.mad import Mad, pixel_sample
from xcd.errors import check_choice, check_int, note, recording, warn
from xcd.io.fill import without_undeclared_fill
from xcd.opening.image import as_pair
from xcd.raster.cube import Cube, wrap_like

METHODS = ("irmad", "mean_std", "histogram")
INVARIANT = 0.95
"""The chance of no change above which a pixel is pseudo-invariant (Canty and Nielsen 2008)."""


@dataclass(frozen=True)
class Gains:
    """``value * gain + offset`` for each date and band."""

    gain: np.ndarray
    offset: np.ndarray

    @classmethod
    def matching(cls, pixels: np.ndarray, reference: int = 0) -> "Gains":
        """Equal means and variances: the regression that treats both dates alike, in any units."""
        mean, spread = pixels.mean(axis=2), pixels.std(axis=2)
        varied = (spread > 1e-9 * np.abs(mean)).all(axis=0)
        gain = np.divide(spread[reference], spread, out=np.ones_like(spread), where=varied)
        return cls(gain, mean[reference] - gain * mean)

    def apply(self, pair: Cube) -> Cube:
        return pair.with_values(pair.field.map(_linear, self.gain, self.offset))


def _linear(values: np.ndarray, gain: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return values * gain[..., None, None] + offset[..., None, None]


def invariant_pixels(pixels: np.ndarray) -> np.ndarray:
    """The pixels that IR-MAD finds least changed; at least a few hundred."""
    chance = Mad.of(pixels).chance_of_no_change(pixels)
    chosen = pixels[..., chance >= min(INVARIANT, np.sort(chance)[-min(300, len(chance))])]
    centred = chosen - chosen.mean(axis=2, keepdims=True)
    agreement, most = (centred[0] * centred[1]).mean(axis=1), centred.std(axis=2).prod(axis=0)
    if np.any(agreement < 0.5 * most):
        warn("The least changed pixels agree poorly between the dates, so the correction is unsure: mask clouds.")
    return chosen


def _remap(values: np.ndarray, date: int, have: list[np.ndarray], want: list[np.ndarray]) -> np.ndarray:
    out = values.copy()
    for band, plane in enumerate(values[date]):
        inside = np.clip(plane, have[band][0], have[band][-1])
        out[date, band] = np.interp(inside, have[band], want[band]) + (plane - inside)
    return out


def _matched_histograms(pair: Cube, pixels: np.ndarray, reference: int) -> Cube:
    have, want = [], []
    for target, source in zip(np.sort(pixels[reference]), np.sort(pixels[1 - reference])):
        knots = np.unique(source[np.linspace(0, len(source) - 1, 1024).astype(int)])
        ranks = (np.searchsorted(source, knots, "left") + np.searchsorted(source, knots, "right") - 1) // 2
        have.append(knots)
        want.append(target[ranks])
    return pair.with_values(pair.field.map(_remap, 1 - reference, have, want))


def normalize(image: Any, method: str = "irmad", *, reference: str = "before", seed: int = 0) -> Any:
    """Put one date on the other's radiometric scale, band by band.

    One pass draws a sample when this is called; the image stays lazy.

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
    """
    check_choice("normalisation", method, METHODS)
    fixed = ("before", "after").index(check_choice("reference", reference, ("before", "after")))
    with recording() as messages:
        pair = without_undeclared_fill(as_pair(image))
        pixels, record = pixel_sample(pair, check_int("seed", seed, 0, limits.SEED)), {}
        if method == "histogram":
            result = _matched_histograms(pair, pixels, fixed)
        else:
            gains = Gains.matching(invariant_pixels(pixels) if method == "irmad" else pixels, fixed)
            record = {"gain": gains.gain[1 - fixed].tolist(), "bias": gains.offset[1 - fixed].tolist()}
            note(f"Normalised to the date {reference}, with gains {', '.join(f'{g:.3g}' for g in record['gain'])}.")
            result = gains.apply(pair)
    return wrap_like(image, replace(result, attrs=messages.added_to({**pair.attrs, **record})), "normalize")
