"""Learn from a sample of a scene where its water ends and its land begins, by darkness.

Nothing here counts on the flood being rare, or on there being one. The land is the upper class,
however small. The water's level is that of the pixels that surely became water, and the
threshold lies midway between the two.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xcd.classify.water import WITNESS, WaterRule
from xcd.kernels.cuts import otsu
from xcd.kernels.populations import populations

FEWEST = 20
"""Pixels from which a level may be learnt."""

TIGHT = 0.3
"""Water is even: its standard deviation is under this share of its depth below the land. Dark fields grade into it."""

NEARLY_ALL = 0.8
"""Of the ground that is as dark as a rough sea, this share must be water afterwards."""

LEAST_SEA = 0.005
RESOLUTION_DB = 0.3
"""The least share of the sample that counts as a sea, and the width over which its level is sought."""

AS_DEEP = 0.8
"""Earlier water lies at least this share as far below its land as the same pixels do in the second date."""


class Contrasts(NamedTuple):
    """How far water lies below the land, and below its own earlier value, in the units of the signal."""

    least_depth: float
    sure_depth: float
    least_drop: float | None
    sure_drop: float

    def times(self, factor: float) -> "Contrasts":
        """Scale all of them."""
        least_drop = None if self.least_drop is None else factor * self.least_drop
        return Contrasts(factor * self.least_depth, factor * self.sure_depth, least_drop, factor * self.sure_drop)


RADAR_DB = Contrasts(least_depth=3.0, sure_depth=5.5, least_drop=2.5, sure_drop=5.0)
"""Open water is some 10 dB darker than land. Harvest, drying and clearing take off 3 or 4."""

INFRARED_DB = Contrasts(least_depth=5.0, sure_depth=10.0, least_drop=3.0, sure_drop=8.0)
"""Water reflects under a third of the land's infrared."""

PICTURE = Contrasts(least_depth=2.0, sure_depth=3.0, least_drop=None, sure_drop=2.0)
"""In standard deviations of the speckle, the one ruler that a stretch leaves. In filtered radar that is 1 to 2 dB."""

MIXED_DB = 1.5
"""The flood's edge, where water and land share a pixel, may be this far above the ceiling of open water."""

ROUGHEST_DB = 3.0
USUAL_LAND_DB = 5.0
"""Ground this far above the ceiling is land, whatever else the scene holds; and land usually lies this far above."""

WET_LAND_DB = 2.0
"""Rain brightens calibrated land by about this much. More than that is some other change, and no yardstick."""

SURELY_UNDER_DB = 1.0
ONLY_WATER_DB = 4.0
"""A seed lies this far under the ceiling; and this far under it, no ground is land."""


def _robust_spread(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values)))) / 0.6745


def median_or(values: np.ndarray, default: float) -> float:
    """Take the median, unless the values are too few."""
    return float(np.median(values)) if len(values) >= FEWEST else default


def _upper_class(values: np.ndarray, least_depth: float, ceiling: float) -> np.ndarray:
    """Mark the land: all but what Otsu's threshold, the least depth and the ceiling agree may be water."""
    counts, edges = np.histogram(values.astype(np.float64), 256)
    if np.count_nonzero(counts) < 2:
        return np.ones(len(values), bool)
    split = otsu(((edges[:-1] + edges[1:]) / 2)[counts > 0], counts[counts > 0])
    upper_level = np.median(values[values >= min(split, values.max())])
    return values >= min(split, upper_level - least_depth, ceiling)


def _land_in_both(pixels: np.ndarray, contrasts: Contrasts, ceiling: float) -> np.ndarray:
    """Mark the ground that is land in both dates. There may be none, as when all of a date is under the ceiling."""
    on_land = np.ones(pixels.shape[1], bool)
    for date in pixels[:2]:
        upper = _upper_class(date, contrasts.least_depth, ceiling + ROUGHEST_DB)
        is_all_water = np.isfinite(ceiling) and np.median(date[upper]) < ceiling - ONLY_WATER_DB
        on_land &= False if is_all_water else upper
    if np.isinf(ceiling) and np.count_nonzero(on_land) < FEWEST:
        return upper
    return on_land


def _land_level(land: np.ndarray, ceiling: float) -> float:
    """Take the median; where there is too little land to go by, a usual level above the ceiling."""
    if np.isinf(ceiling):
        return float(np.median(land))
    return median_or(land, default=ceiling + USUAL_LAND_DB)


def _even_dark_class(values: np.ndarray, land: float) -> np.ndarray | None:
    """Mark the darkest class of some values, if it is as even as water is."""
    if len(values) < FEWEST:
        return None
    level = float(np.quantile(values, 0.02))
    for _ in range(5):
        dark = values < (level + land) / 2
        if np.count_nonzero(dark) < FEWEST:
            return None
        level = float(np.median(values[dark]))
    return dark if _robust_spread(values[dark]) < TIGHT * (land - level) else None


def _end_of_rough_water(pixels: np.ndarray, water_after: float, land_before: float, brightest: float) -> float:
    """Find up to which level wind lifted a sea in the first date; minus infinity if there is none.

    Such a sea is an even population under ``brightest``, and nearly all ground of its level is water
    afterwards. Of dark fields, some would have stayed dry.
    """
    before, after = pixels[:2]
    is_water = after < water_after
    if np.count_nonzero(is_water) < FEWEST:
        return -np.inf
    for sea in reversed(populations(before[is_water], RESOLUTION_DB)):
        as_dark = np.abs(before - sea.centre) < sea.spread
        is_even = sea.spread < TIGHT * (land_before - sea.centre)
        is_large = np.count_nonzero(as_dark) >= max(FEWEST, LEAST_SEA * len(before))
        if sea.centre < brightest and is_even and is_large and is_water[as_dark].mean() > NEARLY_ALL:
            return min(max(sea.high, sea.centre + 3 * sea.spread), (sea.centre + land_before) / 2)
    return -np.inf


def _first_rule(land: float, contrasts: Contrasts, ceiling: float = np.inf) -> WaterRule:
    """Make the most generous rule that the land's level allows. It knows of no earlier water yet."""
    highest = min(land - contrasts.least_depth, ceiling + MIXED_DB)
    return WaterRule(
        water_before=-np.inf,
        water_after=highest,
        dry_after=land - contrasts.least_depth,
        sure_water=min(land - contrasts.sure_depth, ceiling - SURELY_UNDER_DB),
        sure_drop=contrasts.sure_drop,
        least_drop=contrasts.least_drop,
    )


def _water_level(pixels: np.ndarray, rule: WaterRule, land: float) -> float:
    """Find the level of the new water; failing that, of any water; failing that, twice the depth of a seed."""
    after = pixels[1]
    if np.count_nonzero(rule.seeds(pixels)) >= FEWEST:
        return float(np.median(after[(after < rule.water_after) & (rule.drop(pixels) > rule.sure_drop)]))
    return median_or(after[after < rule.sure_water], default=2 * rule.sure_water - land)


def rule_for_decibels(pixels: np.ndarray, contrasts: Contrasts, edge: float, ceiling: float = np.inf) -> WaterRule:
    """Learn from (date, pixel) values in true dB, under a physical ``ceiling`` if they are calibrated.

    The threshold lies at the share ``edge`` of the way from the water to the land.
    """
    before, after = pixels[:2]
    on_land = _land_in_both(pixels, contrasts, ceiling)
    land = _land_level(after[on_land], ceiling)
    offset = median_or((after - before)[on_land], default=0.0)
    if np.isfinite(ceiling) and offset > WET_LAND_DB:
        land = _land_level(before[on_land], ceiling) + WET_LAND_DB
        offset = WET_LAND_DB
    land_before = land - offset

    rule = replace(_first_rule(land, contrasts, ceiling), offset=offset)
    water = _water_level(pixels, rule, land)
    water_after = min(water + edge * (land - water), rule.water_after)
    if water > land - contrasts.sure_depth:
        # Most of what darkened is still land, and the seeds are but its darkest specks.
        water_after = rule.sure_water
        water = land - 2 * contrasts.sure_depth

    # Dark fields flood too, so the first date is water only where it is plainly so.
    water_before = min((water + water_after) / 2 - offset, ceiling - SURELY_UNDER_DB)
    if np.isfinite(ceiling):
        water_before = max(water_before, min(ceiling - ONLY_WATER_DB, land_before - contrasts.sure_depth))

    brightest_sea = min(land_before - contrasts.sure_drop, ceiling)
    water_before = max(water_before, _end_of_rough_water(pixels, water_after, land_before, brightest_sea))
    return replace(rule, water_before=water_before, water_after=water_after)


def with_copolar_witness(rule: WaterRule, pixels: np.ndarray, contrasts: Contrasts, ceilings: np.ndarray) -> WaterRule:
    """Ask that seeds be surely water in the second date's VV or HH alone. VH falls as far when vegetation is lost."""
    copolar = pixels[WITNESS]
    ceiling = float(ceilings[0])
    land = _land_level(copolar[_land_in_both(pixels, contrasts, float(ceilings.mean()))], ceiling)
    sure_water = min(land - contrasts.sure_depth, ceiling - SURELY_UNDER_DB)
    if median_or(copolar[rule.seeds(pixels)], default=-np.inf) > max(sure_water, land - contrasts.sure_drop):
        rule = replace(rule, witness_of_flood=sure_water)
    return replace(rule, witness_of_seeds=sure_water)


def rule_for_pictures(pixels: np.ndarray, noise: np.ndarray, contrasts: Contrasts, edge: float) -> WaterRule:
    """Learn from (date, pixel) values that were each stretched in an unknown way, given each date's speckle."""
    before, after = pixels[:2]
    contrasts = contrasts.times(float(noise[1]))
    is_land = _upper_class(after, contrasts.least_depth, np.inf)
    land_before = float(np.median(before[is_land]))
    land = float(np.median(after[is_land]))

    # Each of three guesses at the gain can fail: that the stretches, the speckle, or the land's variety are alike.
    speckle_gain = float(noise[1] / noise[0])
    variety_gain = _robust_spread(after[is_land]) / max(_robust_spread(before[is_land]), 1e-30)
    gain = float(np.median([1, speckle_gain, variety_gain]))

    rule = replace(_first_rule(land, contrasts), gain=gain, offset=land - gain * land_before)
    land_drops = rule.drop(pixels[:, is_land])
    rule = replace(rule, sure_drop=max(rule.sure_drop, 2 * _robust_spread(land_drops)))
    water = _water_level(pixels, rule, land)
    water_after = min(water + edge * (land - water), rule.water_after)

    # A date without water is stretched further, until its dark fields are as black as water. They are not as even.
    water_before = land_before - 2 * (land - water) / gain
    under_water = pixels[:2, after < water_after]
    earlier = _even_dark_class(under_water[0], land_before)
    if earlier is not None:
        level_before, level_after = np.median(under_water[:, earlier], axis=1).tolist()
        depth_before = max(gain, speckle_gain) * (land_before - level_before)
        if depth_before > max(AS_DEEP * (land - level_after), land - water_after):
            water_before = (level_before + land_before) / 2
    return replace(rule, water_before=water_before, water_after=water_after, by_extent=True)
