"""Judge from a sample of a date which values are fill that nothing declares.

Black water and saturated roofs also come in solid patches of 0 or 255. But real ground approaches such a limit
gradually, and is scattered around it, while fill begins abruptly and the data keep clear of it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xcd.engine.window import Shape, Window
from xcd.io.patches import SQUARE, Fill, eroded, exact_core, holding, nearly, solid_part, values_within, with_smear
from xcd.stats.windows import SAMPLE_BYTES, spread_windows

SENTINELS = (0.0, 255.0, -999.0, -9999.0, -32767.0, -32768.0, 32767.0, 65535.0)
HUGE = 1e30
"""Fill is one of the sentinels, or larger than this."""

RESCALED_SENTINELS = (-1000.0, -0.1, -0.2, -0.9999)
"""What the fill of Sentinel-2, Landsat and HLS becomes when their offset and scale are applied to it."""

HUGE_SENTINELS = (float(np.finfo(np.float32).min), float(np.float32(9.96921e36)))
"""GDAL's and NetCDF's defaults."""

EDGE_DEPTH = 4
EDGE_STRETCHES = 8
WINDOW_SIDE = 128
WHOLE_SCENE = 1024**2
"""A scene of no more pixels is searched whole."""

FEWEST_LEVELS = 16
"""An image with fewer distinct values is a flat drawing, which has a background and not fill."""

GAP = 0.02
"""The data keep clear of a value if all but a thousandth of them differ from it by this share of their range."""

FEWEST_EMPTY_LEVELS = 4
"""And by this many of their own steps, since a dark 8-bit band has so small a range."""

SOME_OF_BORDER = 0.01
MUCH_OF_BORDER = 0.1
"""A value along some of the border is fill if the data keep clear of it. Along much of it, it is in any case."""

ABRUPT = 0.2
"""A patch begins abruptly if its rim differs from it by this share of what the typical pixel does."""

WIDE_SHARE = 0.02
"""White patches over this share of a picture are worth a warning."""

SMALLEST_8_BIT_HOLE = 64
SHORTEST_RIM = 32


class Places(NamedTuple):
    """The windows in which fill is looked for."""

    edges: list[Window]
    centre: Window
    spread: list[Window]
    """The whole scene, or windows spread over it."""

    @property
    def to_read(self) -> list[Window]:
        return self.spread if self.is_whole else [*self.edges, self.centre, *self.spread]

    @property
    def is_whole(self) -> bool:
        return len(self.spread) == 1 and all(map(self.spread[0].contains, self.edges))


def places_to_search(shape: Shape, pixel_bytes: int) -> Places | None:
    """Choose strips along the four edges and windows inside; None if the scene is too small to tell."""
    height, width = shape
    if min(shape) < 4 * EDGE_DEPTH:
        return None
    affordable = SAMPLE_BYTES // pixel_bytes
    side = max(min(WINDOW_SIDE, math.isqrt(affordable // 16)), 4 * EDGE_DEPTH)
    edges = []
    for top in (0, height - EDGE_DEPTH):
        edges += [Window(top, top + EDGE_DEPTH, *run) for run in _stretches(width, 2 * side)]
    for left in (0, width - EDGE_DEPTH):
        edges += [Window(*run, left, left + EDGE_DEPTH) for run in _stretches(height, 2 * side)]
    centre = Window(height // 2, height // 2, width // 2, width // 2).grown(side) & Window.of(shape)
    if height * width <= min(WHOLE_SCENE, affordable):
        return Places(edges, centre, [Window.of(shape)])
    return Places(edges, centre, [window for window in spread_windows(shape, side, 9) if not (window & centre).size])


def _stretches(length: int, stretch: int) -> list[tuple[int, int]]:
    """Take all of a short edge, and evenly spread stretches of a long one."""
    if length <= EDGE_STRETCHES * stretch:
        return [(0, length)]
    starts = np.linspace(0, length - stretch, EDGE_STRETCHES).astype(int).tolist()
    return [(start, start + stretch) for start in starts]


@dataclass(frozen=True, eq=False)
class Sample:
    """What was read of one date, as arrays of (band, y, x)."""

    border: np.ndarray
    """The strips along the edges, end to end."""
    centre: np.ndarray
    windows: list[np.ndarray]
    """All that was read, with each pixel once."""
    is_whole: bool

    @classmethod
    def of(cls, places: Places, arrays: Sequence[np.ndarray]) -> "Sample":
        """Arrange the arrays of ``places.to_read``."""
        if places.is_whole:
            edges = [arrays[0][edge.within(places.spread[0])] for edge in places.edges]
            centre = arrays[0][places.centre.within(places.spread[0])]
        else:
            edges = list(arrays[: len(places.edges)])
            centre = arrays[len(edges)]
        strips = [edge if edge.shape[1] == EDGE_DEPTH else edge.swapaxes(1, 2) for edge in edges]
        return cls(np.concatenate(strips, axis=2), centre, list(arrays), places.is_whole)

    def band(self, band: int) -> "Sample":
        """Select one band."""
        only = slice(band, band + 1)
        return Sample(self.border[only], self.centre[only], [window[only] for window in self.windows], self.is_whole)

    @cached_property
    def pixels(self) -> np.ndarray:
        """At most some 16,000 of the valid pixels, as (band, pixel)."""
        total = sum(window[0].size for window in self.windows)
        step = math.ceil(math.sqrt(total / 16_000))
        pixels = np.concatenate([window[:, ::step, ::step].reshape(len(window), -1) for window in self.windows], axis=1)
        return pixels.compress(~np.isnan(pixels).any(axis=0), axis=1)

    @cached_property
    def extremes(self) -> np.ndarray:
        """The least and the greatest value of each band, as (band, 2)."""
        parts = [self.border, *(window for window in self.windows if min(window.shape[1:]) > EDGE_DEPTH)]
        least = np.fmin.reduce([np.fmin.reduce(part, axis=(1, 2)) for part in parts])
        greatest = np.fmax.reduce([np.fmax.reduce(part, axis=(1, 2)) for part in parts])
        return np.stack([least, greatest], axis=1)

    @cached_property
    def has_no_data(self) -> bool:
        return any(np.isnan(window.min()) for window in self.windows)

    @cached_property
    def levels(self) -> np.ndarray:
        """The distinct values among those pixels, in up to three bands."""
        return np.unique(self.pixels[:3])

    @cached_property
    def is_8_bit(self) -> bool:
        """Whether the data have so few levels that their limits are often reached."""
        return 0 < len(self.levels) <= 256 and self.levels[0] >= 0 and self.levels[-1] <= 255

    def distances(self, value: float) -> np.ndarray:
        """Measure how far the pixels that are not fill of any kind lie from a value."""
        first = self.pixels[0]
        is_fill = (self.pixels == value).all(axis=0) | np.isin(first, SENTINELS[2:]) | (np.abs(first) >= HUGE)
        return _distance(self.pixels.compress(~is_fill, axis=1), value)

    def keeps_clear_of(self, value: float) -> bool:
        """Whether there is a gap between the data and a value."""
        distances = self.distances(value)
        if not distances.size:
            return False
        near, far = np.quantile(distances, [0.001, 0.999])
        one_level = np.median(np.diff(self.levels)) if len(self.levels) > 1 else 0
        return bool(near > max(GAP * (far - near), FEWEST_EMPTY_LEVELS * one_level))

    def border_share(self, value: float) -> float:
        """Measure the share of the edge along which all bands hold a value, in runs of eight pixels or more."""
        holds_value = (self.border == value).all(axis=(0, 1))
        return float(ndimage.binary_opening(holds_value, np.ones(8, bool)).mean()) if holds_value.any() else 0.0


def _distance(pixels: np.ndarray, value: float) -> np.ndarray:
    """Measure how far each of (band, pixel) lies from a value, in the band in which it is furthest."""
    return np.abs(pixels.astype(np.float64) - value).max(axis=0)


class Patches(NamedTuple):
    """What the pixels of one value look like in a sample."""

    area: int
    """The number of them in solid patches."""
    strays: int
    """The number of the others."""
    rim: np.ndarray
    """How far each valid pixel beside a solid patch lies from the value."""
    beside_no_data: int
    """The number of them that lie beside declared no data."""


def _count(mask: np.ndarray) -> int:
    return int(np.count_nonzero(mask))


def _rim_of(mask: np.ndarray) -> np.ndarray:
    return ~eroded(~mask) & ~mask


def _patches(sample: Sample, value: float) -> Patches:
    area = 0
    strays = 0
    beside_no_data = 0
    rims = [np.empty(0)]
    for window in sample.windows:
        holds_value = holding(window, (value,))
        if holds_value is None:
            continue
        missing = np.isnan(window).any(axis=0)
        solid = solid_part(holds_value, missing)
        if not (eroded(holds_value)[1:-1, 1:-1].any() or solid.sum() >= SQUARE.size):
            solid[:] = False  # a pixel or two in a corner of the window, or of its no data
        area += _count(solid)
        strays += _count(holds_value & ~solid)
        if solid.any():
            rims.append(_distance(window[:, _rim_of(solid) & ~holds_value & ~missing], value))
            beside_no_data += _count(solid & _rim_of(missing))
    return Patches(area, strays, np.concatenate(rims), beside_no_data)


def _begins_abruptly(sample: Sample, value: float, patches: Patches) -> bool:
    distances = sample.distances(value)
    if not patches.rim.size or not distances.size:  # the sample holds only the inside of a patch
        return bool(distances.size)
    return bool(np.median(patches.rim) >= ABRUPT * np.median(distances))


def _fill_along_edge(sample: Sample) -> dict[float, float]:
    """Find the sentinels that lie solid along a good part of the scene's edge, with the share of it that they cover."""
    is_solid = (sample.border == sample.border[:1, :1]).all(axis=(0, 1))
    shares = {}
    for value in np.unique(sample.border[0, 0, is_solid]).tolist():
        if value not in SENTINELS and abs(value) < HUGE:
            continue
        share = sample.border_share(value)
        if share < SOME_OF_BORDER:
            continue
        seen = np.concatenate([sample.border.ravel(), sample.centre.ravel()])
        data = seen[(seen != value) & ~np.isnan(seen)]
        if len(np.unique(data)) < FEWEST_LEVELS:
            continue
        low, high = np.quantile(data, [0.001, 0.999])
        if max(low - value, value - high) > GAP * (high - low) or share >= MUCH_OF_BORDER:
            shares[value] = share
    return shares


def _lines_no_data(sample: Sample, patches: Patches) -> bool:
    """Whether patches run along much of the border of declared no data, as a collar does after reprojection."""
    if patches.beside_no_data < SHORTEST_RIM:
        return False
    border = sum(_count(_rim_of(np.isnan(window).any(axis=0))) for window in sample.windows)
    return patches.beside_no_data >= MUCH_OF_BORDER * border


def _is_fill(sample: Sample, value: float) -> bool:
    """Judge a value of which all the sample's bands may hold solid patches, wherever these lie."""
    if len(sample.levels) <= FEWEST_LEVELS or (value == 255 and not sample.has_no_data):
        return False
    is_clear = sample.keeps_clear_of(value)
    if sample.is_8_bit and not is_clear and not sample.has_no_data:
        return False
    patches = _patches(sample, value)
    if not patches.area:
        return False
    if value not in SENTINELS and abs(value) < HUGE:
        return is_clear
    is_abrupt = _begins_abruptly(sample, value, patches)
    if is_abrupt and _lines_no_data(sample, patches) and (value != 255 or is_clear):
        return True
    if value == 255:
        return False
    if sample.is_8_bit:
        return is_clear and is_abrupt and patches.area >= SMALLEST_8_BIT_HOLE
    return is_clear or (is_abrupt and _has_few_strays(patches))


def _has_few_strays(patches: Patches) -> bool:
    """Whether a value keeps to its solid patches. Noisy ground that is clipped to it is scattered all around them."""
    return patches.strays <= max(patches.rim.size / 2, patches.area / 100)


def _candidates(extremes: np.ndarray) -> list[float]:
    """List the usual fill values that a band with the given least and greatest value may hold."""
    candidates = set(values_within(extremes, SENTINELS))
    for value in extremes.tolist():
        if abs(value) >= HUGE or any(math.isclose(value, usual, rel_tol=1e-6) for usual in RESCALED_SENTINELS):
            candidates.add(value)
    return sorted(candidates)


def _fill_of_band(band: Sample, shared: Sequence[float]) -> list[float]:
    """Find the values that are fill in one band, whatever the others hold. ``shared`` are those of all bands."""
    if shared and band.is_8_bit:
        return [value for value in shared if band.keeps_clear_of(value) and _has_few_strays(_patches(band, value))]
    values = []
    for value in sorted({*shared, *_candidates(band.extremes[0])} - {255.0}):
        # A dark band is often clipped at 0, so one band's patches need more in their favour than those of all.
        supported = value in shared or band.border_share(value) >= SOME_OF_BORDER or band.keeps_clear_of(value)
        if supported and _is_fill(band, value):
            values.append(value)
    return values


def _is_smeared(sample: Sample, value: float, most_elsewhere: float) -> bool:
    """Whether the rim of some fill is nearly fill, unlike the ground further from it."""
    rim = 0
    rim_nearly = 0
    ground = 0
    ground_nearly = 0
    for window in sample.windows:
        is_near = nearly(window, value)
        is_exact = ((window == value) | np.isnan(window)).all(axis=0)
        beside = _rim_of(solid_part(is_exact, np.zeros_like(is_exact))) & ~is_exact
        further = ~with_smear(window, value)
        rim += _count(beside)
        rim_nearly += _count(beside & is_near)
        ground += _count(further)
        ground_nearly += _count(further & is_near)
    return rim >= SHORTEST_RIM and rim_nearly > rim / 2 and ground_nearly < most_elsewhere * ground


def _has_ragged_no_data(sample: Sample) -> bool:
    """Whether declared no data frays into lone pixels and single bands, as it does when it was a smeared value."""
    rim = 0
    frayed = 0
    for window in sample.windows:
        missing = np.isnan(window).any(axis=0)
        if missing.any():
            core = exact_core(window, np.nan)
            rim += _count(_rim_of(core))
            frayed += _count(missing & eroded(~core))
    return rim >= SHORTEST_RIM and frayed > rim / 4


def smeared_value(sample: Sample) -> float | None:
    """Find black or white fill, declared or not, whose border was blurred by lossy compression."""
    if not sample.is_8_bit or len(sample.levels) <= FEWEST_LEVELS:
        return None
    for value in (0.0, 1.0, 2.0, 3.0, 255.0, 254.0, 253.0):  # coarse quantisation moves the fill itself a little
        share = sample.border_share(value)
        if share >= MUCH_OF_BORDER and _is_smeared(sample, value, most_elsewhere=0.1):
            return value
        if value == 0 and share >= SOME_OF_BORDER and _is_smeared(sample, value, most_elsewhere=0.001):
            return value
    if sample.has_no_data and _has_ragged_no_data(sample):
        return next((value for value in (0.0, 255.0) if _is_smeared(sample, value, most_elsewhere=0.1)), None)
    return None


def _expected_values(sample: Sample) -> list[float]:
    """List the sentinels that a large scene's sample hardly holds, so that a solid patch of one would be fill."""
    if sample.is_whole or sample.is_8_bit or len(sample.levels) <= FEWEST_LEVELS:
        return []
    sentinels = [value for value in (*SENTINELS, *HUGE_SENTINELS) if value != 255]
    possible = values_within(sample.extremes[0], tuple(sentinels))
    common = [value for value in possible if (sample.pixels == value).all(axis=0).mean() >= 0.001]
    return [value for value in sentinels if value not in common]


class Finding(NamedTuple):
    """A date's fill, and what to tell the user of it."""

    fill: Fill
    evidence: tuple[tuple[float, str], ...] = ()
    """Each value that was met, and where it lies."""
    has_white_holes: bool = False
    """Whether patches of 255 stay that look like fill. A saturated roof can look just the same."""


def find_fill(sample: Sample, zero_is_data: bool = False) -> Finding:
    """Find the fill of one date: along its edge, in holes, in single bands, and smeared."""
    exempt = {0.0} if zero_is_data else set()
    evidence = {}
    for value, share in _fill_along_edge(sample).items():
        if value not in exempt:
            evidence[value] = f"covers {share:.0%} of its edge"
    for value in _candidates(sample.extremes[0]):
        if value not in evidence and value not in exempt and _is_fill(sample, value):
            evidence[value] = "lies in solid patches, apart from the data"
    shared = tuple(evidence)

    in_one_band = []
    band_count = len(sample.centre)
    if band_count > 1 and (shared or not sample.is_8_bit):
        for band in range(band_count):
            if not shared and set(_candidates(sample.extremes[band])) <= {255.0}:
                continue
            for value in _fill_of_band(sample.band(band), shared):
                if value not in exempt:
                    in_one_band.append((band, value))
                    evidence.setdefault(value, f"lies in solid patches of band {band + 1}")

    smeared = None if zero_is_data else smeared_value(sample)
    if smeared is not None:
        evidence[smeared] = "is smeared by lossy compression, so a rim of ground goes with it"
    far_off = [value for value in evidence if abs(value) >= 999 and _lies_far_off(sample, value)]
    expected = [value for value in _expected_values(sample) if value not in shared and value not in exempt]
    in_stripes = [value for value in shared if not sample.is_8_bit and sample.keeps_clear_of(value)]
    fill = Fill(
        in_all_bands=shared,
        in_one_band=tuple(in_one_band),
        in_stripes=tuple(in_stripes),
        anywhere=tuple(far_off),
        smeared=smeared,
        expected=tuple(expected),
    )
    return Finding(fill, tuple(evidence.items()), 255 not in evidence and _has_white_holes(sample))


def _has_white_holes(sample: Sample) -> bool:
    if not sample.is_8_bit or len(sample.levels) <= FEWEST_LEVELS or sample.levels[-1] != 255:
        return False
    return bool((sample.pixels == 255).all(axis=0).mean() >= WIDE_SHARE) and sample.keeps_clear_of(255)


def merged(findings: Sequence[Finding]) -> Finding:
    """Join the findings of some dates into one for a whole series."""
    fills = [finding.fill for finding in findings]
    evidence = {value: where for finding in reversed(findings) for value, where in finding.evidence}
    smeared = [fill.smeared for fill in fills if fill.smeared is not None]
    judged = [set(fill.expected) for fill in fills if fill.expected]
    fill = Fill(
        in_all_bands=tuple(sorted({value for fill in fills for value in fill.in_all_bands})),
        in_one_band=tuple(sorted({item for fill in fills for item in fill.in_one_band})),
        in_stripes=tuple(sorted({value for fill in fills for value in fill.in_stripes})),
        anywhere=tuple(sorted({value for fill in fills for value in fill.anywhere})),
        smeared=smeared[0] if smeared else None,
        expected=tuple(sorted(set.intersection(*judged))) if judged else (),
    )
    return Finding(fill, tuple(evidence.items()), any(finding.has_white_holes for finding in findings))


def _lies_far_off(sample: Sample, value: float) -> bool:
    data = sample.pixels[sample.pixels != value].astype(np.float64)
    return bool(data.size) and np.abs(data - value).min() > abs(value) / 2
