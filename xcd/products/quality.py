"""The quality layers that xcd knows, and how much of a scene they hide.

Each hides cloud, cloud shadow, snow and fill, or layover and shadow for radar. Each keeps dark ground and water, where
burns and floods fall.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xcd.engine.field import Field, concatenate
from xcd.errors import note, warn
from xcd.io.masks import FILL, NOT_A_CODE, OBSCURED, Codes, Rule
from xcd.stats.windows import read_windows, spread_windows

WEATHER = "cloud, shadow or snow"
TERRAIN = "layover or shadow"

RULES = {
    # Sentinel-2
    "SCL": Rule(WEATHER, (Codes(values=(3, 8, 9, 10, 11)),), (Codes(values=(0, 1)),)),
    "QA60": Rule("cloud", (Codes(bits=(10, 11)),)),
    "MSK_CLASSI": Rule("cloud or snow", tuple(Codes(nonzero=True, band=band) for band in range(3))),
    "MSK_CLOUDS": Rule("cloud", (Codes(nonzero=True),)),
    # Landsat. A pair of bits is a high confidence.
    "QA_PIXEL": Rule(WEATHER, (Codes(bits=(1, 2, 3, 4, 5)),), (Codes(bits=(0,)),)),
    "pixel_qa": Rule(WEATHER, (Codes(bits=(3, 4, 5)),), (Codes(bits=(0,)),)),
    "cfmask": Rule(WEATHER, (Codes(values=(2, 3, 4)),), (Codes(values=(255,)),)),
    "sr_cloud": Rule("cloud or shadow", (Codes(bits=(0, 1, 3)),)),
    "BQA": Rule(WEATHER, (Codes(bits=(4, (7, 8), (9, 10), (11, 12))),), (Codes(bits=(0,)),)),
    "older BQA": Rule("cloud or snow", (Codes(bits=((10, 11), (12, 13), (14, 15))),), (Codes(bits=(0,)),)),
    # HLS, and the same algorithm's classes in Digital Earth Australia
    "Fmask": Rule(WEATHER, (Codes(bits=(1, 2, 3, 4)),), (Codes(values=(255,)),)),
    "oa_fmask": Rule(WEATHER, (Codes(values=(2, 3, 4)),), (Codes(values=(0,)),)),
    # PlanetScope: clear; snow, shadow, light haze, heavy haze, cloud; confidence; unusable
    "udm2": Rule(
        "cloud, haze, shadow or snow",
        (Codes(values=(0,), band=0), *(Codes(nonzero=True, band=band) for band in range(1, 6))),
        (Codes(bits=(0,), band=7),),
    ),
    # Radar
    "OPERA mask": Rule(TERRAIN, (Codes(values=(1, 2, 3)),), (Codes(values=(255,)),)),
    "ls_map": Rule(TERRAIN, (Codes(bits=(1, 2, 3, 4)),), (Codes(values=(0,)),)),
}

ZERO_IS_CLEAR = {"QA60", "MSK_CLOUDS", "cfmask", "OPERA mask"}
"""The layers for which it makes sense to hide all but 0."""

_KIND_BY_NAME = {
    "SCL": r"scl|scene_classification(_map)?",
    "QA60": r"qa60",
    "MSK_CLASSI": r"msk_classi(?!_(opaque|cirrus|snow))",
    "QA_PIXEL": r"qa_pixel",
    "pixel_qa": r"pixel_qa",
    "cfmask": r"cfmask(?!_conf)",
    "oa_fmask": r"oa_fmask",
    "Fmask": r"fmask",
    "udm2": r"udm2",
    "ls_map": r"ls_map",
}
"""The layers whose name alone says what their codes mean."""

LITTLE_LEFT = 0.25
"""The share of the imaged ground under which what is clear in both dates draws a warning."""

MOST_FRACTIONS = 0.02
"""The share of a layer that may hold fractions before it counts as rescaled or interpolated."""


def kind_of(name: str) -> str | None:
    """Find the key in ``RULES`` for a layer's name."""
    for kind, pattern in _KIND_BY_NAME.items():
        if re.search(rf"(?<![a-z])({pattern})(?![a-z0-9])", name, re.IGNORECASE):
            return kind
    return None


def can_hold(layer: Field, rule: Rule) -> bool:
    """Tell whether a layer has the bands and the bits that a rule reads, unlike a user's own mask of the same name."""
    if rule.band_count > 1:
        return layer.leading_shape[0] >= rule.band_count
    needs_16_bits = rule in (RULES["QA_PIXEL"], RULES["QA60"], RULES["BQA"], RULES["older BQA"])
    return layer.leading_shape == (1,) and layer.dtype != bool and not (needs_16_bits and layer.dtype.itemsize < 2)


class Hiding(NamedTuple):
    """What the quality layers of one date hide."""

    label: str
    layers: str
    hides: str
    verdict: Field


class Shares(NamedTuple):
    """How much of each date is hidden."""

    obscured: np.ndarray
    fill: np.ndarray
    not_codes: np.ndarray
    left: float
    """Of the ground that all dates imaged, the share that is clear in all."""
    exact: bool
    """Whether every pixel was counted, rather than some windows."""

    def describe(self, date: int, hides: str) -> str:
        hidden = f"{'' if self.exact else 'about '}{self.obscured[date] + self.fill[date]:.0%}"
        if self.fill[date] < 0.005:
            return f"{hidden} as {hides}"
        return f"{hidden} ({self.obscured[date]:.0%} as {hides}, {self.fill[date]:.0%} as fill)"


def hidden_shares(verdicts: Sequence[Field]) -> Shares:
    """Count the verdicts of some dates on one grid: all of a small scene, and windows spread over a large one."""
    stack = concatenate([verdict.reshape(1) for verdict in verdicts], axis=0)
    side, count = (256, 64) if len(verdicts) <= 2 else (64, 16)
    windows = read_windows(stack, spread_windows(stack.shape, side, count))
    sampled = np.concatenate([window.reshape(len(verdicts), -1) for window in windows], axis=1)
    obscured = sampled == OBSCURED
    fill = sampled == FILL
    imaged = ~fill.any(axis=0)
    left = float((~obscured.any(axis=0))[imaged].mean()) if imaged.any() else 0.0
    exact = sampled.shape[1] == stack.shape[0] * stack.shape[1]
    return Shares(obscured.mean(axis=1), fill.mean(axis=1), (sampled == NOT_A_CODE).mean(axis=1), left, exact)


def report_hidden(dates: Sequence[Hiding], cure: str) -> None:
    """Note the share hidden in each date, and warn if little is left to compare."""
    if not dates:
        return
    shares = hidden_shares([date.verdict for date in dates])
    if shares.not_codes.max() > MOST_FRACTIONS:
        date = dates[int(shares.not_codes.argmax())]
        warn(
            f"{date.layers} of {date.label} holds fractions instead of codes, so it misses {date.hides}: leave it out "
            "of any arithmetic on the bands, and resample it only by nearest neighbour."
        )
    if len(dates) > 2:
        hidden = shares.obscured + shares.fill
        note(
            f"Quality layers hide {hidden.min():.0%} to {hidden.max():.0%} of each of {len(dates)} dates, "
            f"{hidden.mean():.0%} on average, as {dates[0].hides}, or as fill."
        )
        return
    for number, date in enumerate(dates):
        note(f"Hidden in {date.label}, by {date.layers}: {shares.describe(number, date.hides)}.")
    if shares.left < LITTLE_LEFT:
        warn(
            f"Only {shares.left:.0%} of the ground is left to compare; the rest is hidden as {dates[0].hides}, "
            f"or as fill. Choose clearer dates, or {cure}."
        )
