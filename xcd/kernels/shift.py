"""The shift between two windows, by phase correlation."""

import numpy as np
from scipy import fft

CLEAR_PEAK = 6.5
"""How many standard deviations above the rest a correlation must be to count."""


def _standardised(window: np.ndarray) -> np.ndarray:
    """Clipped, so that a few bright targets or clouds do not decide, and 0 where there is no data."""
    out = np.zeros(window.shape, np.float32)
    for plane, target in zip(window, out):
        valid = ~np.isnan(plane)
        low, high = np.quantile(plane[valid][::5], [0.01, 0.99])
        if high > low:
            values = np.clip(plane[valid], low, high)
            values = np.log(values + high / 100) if low >= 0 and high > 3 * values.mean() else values  # speckled power
            target[valid] = (values - values.mean()) / np.ptp(values)
    return out


def _spectrum(values: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Under a taper that moves with the ground, which would otherwise pull the answer towards zero."""
    tapers = (np.sin(np.pi * np.clip((np.arange(n) + 0.5 - s) / n, 0, 1)) ** 2 for n, s in zip(values.shape[1:], shift))
    return fft.fft2(values * np.outer(*tapers).astype(np.float32))


def window_shift(before: np.ndarray, after: np.ndarray) -> np.ndarray | None:
    """How far (rows, columns) the ground in a (band, y, x) window lies further on in ``after``; None if unclear."""
    if min(before.shape[1:]) < 16 or max(np.isnan(before).mean(), np.isnan(after).mean()) > 0.3:
        return None
    if np.isnan(before).all(axis=(1, 2)).any() or np.isnan(after).all(axis=(1, 2)).any():
        return None
    first, second, shift = _standardised(before), _standardised(after), np.zeros(2)
    rows, cols = (fft.fftfreq(n) for n in first.shape[1:])
    passband = np.exp(-(rows[:, None] ** 2 + cols**2) / (2 * 0.2**2))  # the finest detail is noise and aliasing
    for attempt in range(2):
        cross = (_spectrum(second, shift / 2) * _spectrum(first, -shift / 2).conj()).sum(axis=0)
        if not cross.any():
            return None
        cross = cross / np.maximum(np.abs(cross), 1e-6 * np.abs(cross).mean()) * passband
        if not attempt:
            surface = fft.ifft2(cross).real
            if surface.max() < CLEAR_PEAK * np.median(np.abs(surface)) / 0.6745:
                return None
            i, j = np.unravel_index(surface.argmax(), surface.shape)
            shift = np.array([rows[i] * len(rows), cols[j] * len(cols)])
        for step in (0.1, 0.01):
            down, right = (centre + step * np.arange(-8, 9) for centre in shift)
            fine = np.exp(2j * np.pi * np.outer(down, rows)) @ cross @ np.exp(2j * np.pi * np.outer(cols, right))
            i, j = np.unravel_index(fine.real.argmax(), fine.shape)
            shift = np.array([down[i], right[j]])
    return shift
