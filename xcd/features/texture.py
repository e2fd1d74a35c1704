"""Haralick's texture measures."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from xcd import limits
from xcd.engine.field import Field
from xcd.errors import InputError, check_choice, check_float, check_int, distinct_values
from xcd.features.scaling import Levels
from xcd.kernels.filters import trim_halo
from xcd.kernels.glcm import MEASURES, measure
from xcd.opening.image import as_cube
from xcd.raster.cube import wrap_like

Offset = tuple[int, int]


def _texture(bins: np.ndarray, levels: int, windows: list[int], offsets: list[list[Offset]], wanted: list[int]) -> Any:
    halo = max(windows) // 2
    shape = trim_halo(bins, halo).shape[2:]
    out = np.empty((*bins.shape[:2], len(windows), len(offsets), len(wanted), *shape), np.float32)
    for date, band, size, group in np.ndindex(out.shape[:4]):
        plane, target = trim_halo(bins[date, band], halo - windows[size] // 2), out[date, band, size, group]
        measure(plane, levels, windows[size], offsets[group][0], wanted, target)
        for offset in offsets[group][1:]:
            measure(plane, levels, windows[size], offset, wanted, other := np.empty_like(target))
            target += other
        if len(offsets[group]) > 1:
            target /= len(offsets[group])
    return out.reshape(len(bins), -1, *shape)


def glcm_textures(
    bins: Field, levels: int, windows: list[int], measures: Sequence[str], offsets: list[list[Offset]] | None = None
) -> Field:
    """Layers by band, window, group of offsets to average, and measure."""
    offsets, wanted = offsets or [[(0, 1)]], [MEASURES.index(name) for name in measures]
    leading_shape = bins.leading_shape[0], bins.leading_shape[1] * len(windows) * len(offsets) * len(wanted)
    return bins.map(_texture, levels, windows, offsets, wanted, halo=max(windows) // 2, leading_shape=leading_shape)


def _offset(degrees: float, distance: int) -> Offset:
    down, right = (distance * f(math.radians(degrees)) for f in (math.sin, math.cos))
    return int(math.copysign(abs(down) + 0.5, down)), int(math.copysign(abs(right) + 0.5, right))


def glcm(
    image: Any,
    *,
    window: Any = 7,
    levels: int = 32,
    measures: Any = MEASURES,
    directions: Any = 0,
    distance: int = 1,
    average: bool = False,
    value_range: tuple[float, float] | None = None,
) -> Any:
    """Texture from the symmetric grey-level co-occurrence matrix of a moving window (Haralick et al. 1973).

    The values equal scikit-image's ``graycoprops``. Pairs with no data are skipped. A flat window,
    or one without a valid pair, has correlation 1. Bands are named like ``red_contrast_7``, with the
    direction appended if there are several.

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
    """
    cube, count = as_cube(image), check_int("levels", levels, 2, 256)
    windows = distinct_values("window", window, lambda name, side: check_int(name, side, 3, limits.WINDOW, odd=True))
    aliases = {"ASM": "second_moment", "asm": "second_moment"}
    kinds = distinct_values(
        "measure", measures, lambda name, kind: check_choice(name, aliases.get(kind, kind), MEASURES)
    )
    angles = distinct_values("directions", directions, lambda name, angle: check_float(name, angle, -360, 360))
    if any(0 < abs(angle) < 2 * math.pi and angle % 1 for angle in angles):
        raise InputError(
            f"directions are in degrees, such as 0, 45, 90 and 135, and {directions!r} looks like radians."
        )
    offsets = [_offset(angle, check_int("distance", distance, 1, min(windows) - 1)) for angle in angles]
    groups = [offsets] if average else [[offset] for offset in offsets]
    suffixes = [""] if len(groups) == 1 else [f"_{angle:g}deg" for angle in angles]
    names = [f"{b}_{kind}_{side}{end}" for b in cube.names for side in windows for end in suffixes for kind in kinds]
    bins = Levels.of(cube.field, count, value_range).apply(cube.field)
    return wrap_like(image, cube.derive(glcm_textures(bins, count, windows, kinds, groups), names), "glcm")
