"""The shift between two windows, by phase correlation."""

import numpy as np
from scipy import fft

CLEAR_PEAK = 6.5
"""How many standard deviations above the rest a correlation must be to count."""

PASSBAND = 0.2
"""The Gaussian over frequencies, in cycles a pixel: the finest detail is noise and aliasing."""

SMALLEST_SIDE = 16
MOST_MISSING = 0.3


def window_shift(before: np.ndarray, after: np.ndarray) -> np.ndarray | None:
    """Measure how far (rows, columns) the ground in a (band, y, x) window lies further on in ``after``.

    Returns None if that is unclear.
    """
    if not (_has_enough_data(before) and _has_enough_data(after)):
        return None
    before = _standardised(before)
    after = _standardised(after)

    cross = _cross_power(before, after, np.zeros(2))
    shift = None if cross is None else _whole_pixel_peak(cross)
    if cross is None or shift is None:
        return None
    shift = _refined_peak(cross, shift)

    # Once more, with tapers that follow the ground: fixed ones pull the answer towards zero.
    cross = _cross_power(before, after, shift)
    return None if cross is None else _refined_peak(cross, shift)


def _has_enough_data(window: np.ndarray) -> bool:
    missing = np.isnan(window)
    has_empty_band = missing.all(axis=(1, 2)).any()
    return min(window.shape[1:]) >= SMALLEST_SIDE and missing.mean() <= MOST_MISSING and not has_empty_band


def _standardised(window: np.ndarray) -> np.ndarray:
    """Clip and centre each band, so that a few bright targets or clouds do not decide. No data becomes 0."""
    standard = np.zeros(window.shape, np.float32)
    for plane, target in zip(window, standard):
        valid = ~np.isnan(plane)
        low, high = np.quantile(plane[valid][::5], [0.01, 0.99])
        if high > low:
            values = np.clip(plane[valid], low, high)
            is_speckled_power = low >= 0 and high > 3 * values.mean()
            if is_speckled_power:
                values = np.log(values + high / 100)
            target[valid] = (values - values.mean()) / np.ptp(values)
    return standard


def _hann_taper(length: int, shift: float) -> np.ndarray:
    return np.sin(np.pi * np.clip((np.arange(length) + 0.5 - shift) / length, 0, 1)) ** 2


def _spectrum(values: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Transform each band under a taper that is moved by ``shift``."""
    _, height, width = values.shape
    taper = np.outer(_hann_taper(height, shift[0]), _hann_taper(width, shift[1]))
    return fft.fft2(values * taper.astype(np.float32))


def _frequencies(spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    height, width = spectrum.shape
    return fft.fftfreq(height), fft.fftfreq(width)


def _cross_power(before: np.ndarray, after: np.ndarray, shift: np.ndarray) -> np.ndarray | None:
    """Compute the phases of the cross-power spectrum of all bands, within the passband. None if a date is flat."""
    cross = (_spectrum(after, shift / 2) * _spectrum(before, -shift / 2).conj()).sum(axis=0)
    if not cross.any():
        return None
    down, across = _frequencies(cross)
    passband = np.exp(-(down[:, None] ** 2 + across**2) / (2 * PASSBAND**2))
    return cross / np.maximum(np.abs(cross), 1e-6 * np.abs(cross).mean()) * passband


def _whole_pixel_peak(cross: np.ndarray) -> np.ndarray | None:
    """Find the peak of the correlation, if it is clear."""
    correlation = fft.ifft2(cross).real
    if correlation.max() < CLEAR_PEAK * np.median(np.abs(correlation)) / 0.6745:
        return None
    row, col = np.unravel_index(correlation.argmax(), correlation.shape)
    down, across = _frequencies(cross)
    return np.array([down[row] * len(down), across[col] * len(across)])


def _refined_peak(cross: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Refine a peak to a hundredth of a pixel, by evaluating the correlation on finer grids around it."""
    down, across = _frequencies(cross)
    for step in (0.1, 0.01):
        rows = shift[0] + step * np.arange(-8, 9)
        cols = shift[1] + step * np.arange(-8, 9)
        correlation = np.exp(2j * np.pi * np.outer(rows, down)) @ cross @ np.exp(2j * np.pi * np.outer(across, cols))
        row, col = np.unravel_index(correlation.real.argmax(), correlation.shape)
        shift = np.array([rows[row], cols[col]])
    return shift
