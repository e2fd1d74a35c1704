"""Learn from a sample of a scene where water ends in a water index, whose zero has a physical meaning."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xcd.classify.water import WaterRule
from xcd.classify.water_levels import median_or


class IndexBounds(NamedTuple):
    """Bounds on the signal of a water index, in which clear water is under 0 and most land above 0.3."""

    sure_water: float
    highest: float
    """Of the threshold."""


BOTH_INFRAREDS = IndexBounds(sure_water=0.1, highest=0.4)
"""No land is dark in both, so muddy and shallow water can be followed well above 0."""

SHORTWAVE_INFRARED = IndexBounds(sure_water=0.0, highest=0.25)
NEAR_INFRARED = IndexBounds(sure_water=-0.05, highest=0.0)
"""Asphalt and roofs come close to 0."""

CLEAR_WATER = -0.1
"""In a water index's signal, the threshold is never lower than this."""

BEFORE_BOUNDS = (0.05, 0.2)
"""The first date's threshold is the second's, within these bounds: wet ground and gravel can be flooded."""

LEAST_DROP = 0.15
SURE_DROP = 0.25
"""By how much the signal fell all over the flood, and at its seeds."""

SURE_DIMMING = 0.2
"""Under a seed the infrared fell by a third: this much as a normalised difference. It rises as water recedes."""

MOST_BRIGHTENING = 0.05
"""Under the rest of the flood it did not rise by more than a tenth, as it does under cloud, haze and snow."""


def rule_for_index(pixels: np.ndarray, bounds: IndexBounds, strictness: float, edge: float) -> WaterRule:
    """Learn from (layer, pixel) values. The threshold lies at the share ``edge`` of the way from water to land."""
    before, after = pixels[:2]
    least_drop = LEAST_DROP * strictness
    rule = WaterRule(
        water_before=BEFORE_BOUNDS[0],
        water_after=0.0,
        dry_after=0.0,
        sure_water=bounds.sure_water,
        sure_drop=SURE_DROP * strictness,
        least_drop=least_drop,
    )
    has_infrared = len(pixels) > 2
    if has_infrared:
        rule = replace(
            rule, witness_of_seeds=-SURE_DIMMING, witness_of_flood=MOST_BRIGHTENING, witness_of_receding=SURE_DIMMING
        )

    was_land = before >= rule.water_before
    stayed_land = was_land & (after > 0) & (rule.drop(pixels) < least_drop)
    land = median_or(after[stayed_land], default=median_or(before[was_land], default=bounds.highest))
    water = median_or(after[rule.seeds(pixels)], default=CLEAR_WATER)
    water_after = float(np.clip(water + edge * (land - water), CLEAR_WATER, bounds.highest))
    water_before = float(np.clip(water_after, *BEFORE_BOUNDS))
    return replace(rule, water_before=water_before, water_after=water_after, dry_after=max(water_after, water_before))
