"""Haralick's texture measures."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from xcd import limits
from xcd.engine.field import Field
from xcd.errors import InputError, check_choice, check_float, check_int, distinct_values
from xcd.features import AnyImage
from xcd.features.scaling import Levels
from xcd.kernels.filters import trim_halo
from xcd.kernels.glcm import MEASURES, measure
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like

Offset = tuple[int, int]
"""From a pixel to its partner: rows down, and columns to the right."""

NEXT_IN_ROW: Offset = (0, 1)
ALIASES = {"ASM": "second_moment", "asm": "second_moment"}

check_window = partial(check_int, low=3, high=limits.WINDOW, odd=True)


def glcm(
    image: AnyImage,
    *,
    window: int | Sequence[int] = 7,
    levels: int = 32,
    measures: str | Sequence[str] = MEASURES,
    directions: float | Sequence[float] = 0,
    distance: int = 1,
    average: bool = False,
    value_range: tuple[float, float] | None = None,
) -> AnyImage:
    """Measure texture from the symmetric grey-level co-occurrence matrix of a moving window.

    The values equal scikit-image's ``graycoprops``. Pairs with no data are skipped. A flat window,
    or one without a valid pair, has correlation 1.

    Parameters
    ----------
    window
        One or more odd sides, in pixels.
    levels
        Grey levels, the same for both dates.
    measures
        Any of ``mean``, ``variance``, ``homogeneity``, ``contrast``, ``dissimilarity``,
        ``entropy``, ``second_moment`` and ``correlation``.
    directions
        One or more, in degrees: 0 is along a row, 45 down and to the right, 90 down a column.
    distance
        Between the pixels of a pair.
    average
        Give each measure's mean over the directions.
    value_range
        ``(low, high)``, which the levels divide evenly. Without it, one pass finds each band's range
        when the step is called; with it, the step is lazy.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        Bands named like ``red_contrast_7``, with the direction appended if there are several.

    References
    ----------
    Haralick, Shanmugam and Dinstein (1973). Textural features for image classification. IEEE Transactions on
    Systems, Man, and Cybernetics 3(6).

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(32)
    >>> pair.cd.glcm(measures=["contrast", "entropy"], value_range=(0, 1)).band.values.tolist()
    ['VV_contrast_7', 'VV_entropy_7']
    """
    cube = as_cube(image)
    level_count = check_int("levels", levels, 2, 256)
    windows = distinct_values("window", window, check_window)
    measure_names = distinct_values("measure", measures, _check_measure)
    angles = _check_directions(directions)
    distance = check_int("distance", distance, 1, min(windows) - 1)

    offsets = [_offset(angle, distance) for angle in angles]
    groups = [offsets] if average else [[offset] for offset in offsets]
    suffixes = [""] if len(groups) == 1 else [f"_{angle:g}deg" for angle in angles]
    layers = product(cube.names, windows, suffixes, measure_names)
    names = [f"{band}_{name}_{side}{suffix}" for band, side, suffix, name in layers]

    bins = Levels.of(cube.field, level_count, value_range).apply(cube.field)
    textures = glcm_textures(bins, level_count, windows, measure_names, groups)
    return wrap_like(image, cube.derive(textures, names), "glcm")


def _check_measure(option: str, name: str) -> str:
    return check_choice(option, ALIASES.get(name, name), MEASURES)


def _check_directions(directions: float | Sequence[float]) -> list[float]:
    angles = distinct_values("directions", directions, partial(check_float, low=-360, high=360))
    if any(0 < abs(angle) < 2 * math.pi and angle % 1 for angle in angles):
        raise InputError(
            f"directions are in degrees, such as 0, 45, 90 and 135, and {directions!r} looks like radians."
        )
    return angles


def _offset(degrees: float, distance: int) -> Offset:
    down = distance * math.sin(math.radians(degrees))
    right = distance * math.cos(math.radians(degrees))
    return _round_half_away(down), _round_half_away(right)


def _round_half_away(value: float) -> int:
    return int(math.copysign(abs(value) + 0.5, value))


def glcm_textures(
    bins: Field, levels: int, windows: list[int], measures: Sequence[str], offsets: list[list[Offset]] | None = None
) -> Field:
    """Measure each date's texture, giving layers by band, window, group of offsets to average, and measure."""
    groups = offsets or [[NEXT_IN_ROW]]
    wanted = [MEASURES.index(name) for name in measures]
    dates, bands = bins.leading_shape
    layers = bands * len(windows) * len(groups) * len(wanted)
    return bins.map(_textures, levels, windows, groups, wanted, halo=max(windows) // 2, leading_shape=(dates, layers))


def _textures(
    bins: np.ndarray, levels: int, windows: list[int], groups: list[list[Offset]], wanted: list[int]
) -> np.ndarray:
    halo = max(windows) // 2
    dates, bands, height, width = trim_halo(bins, halo).shape
    out = np.empty((dates, bands, len(windows), len(groups), len(wanted), height, width), np.float32)
    for date, band, window_index, group_index in np.ndindex(out.shape[:4]):
        window = windows[window_index]
        plane = trim_halo(bins[date, band], halo - window // 2)
        _mean_measures(plane, levels, window, groups[group_index], wanted, out[date, band, window_index, group_index])
    return out.reshape(dates, -1, height, width)


def _mean_measures(
    plane: np.ndarray, levels: int, window: int, offsets: list[Offset], wanted: list[int], out: np.ndarray
) -> None:
    """Write each measure's mean over the offsets."""
    first, *others = offsets
    measure(plane, levels, window, first, wanted, out)
    if not others:
        return
    addend = np.empty_like(out)
    for offset in others:
        measure(plane, levels, window, offset, wanted, addend)
        out += addend
    out /= len(offsets)
