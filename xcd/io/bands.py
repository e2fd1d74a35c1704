"""Select the bands of a date, and match those of two dates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xcd.errors import InputError, warn
from xcd.io.date import Date
from xcd.io.naming import band_key, band_token


def select_bands(date: Date, wanted: Sequence[Any]) -> Date:
    """Choose bands by name, or by position counted from 1. Both dates then match in that order."""
    keys, positions = [band_key(name) for name in date.names], []
    for band in wanted:
        if isinstance(band, int | np.integer) and 1 <= band <= len(keys):
            positions.append(int(band) - 1)
        elif isinstance(band, str) and band_key(band) in keys:
            positions.append(keys.index(band_key(band)))
        else:
            raise InputError(
                f"{date.label} has no band {band!r}: choose from {', '.join(date.names)}, "
                f"or positions 1 to {len(keys)}."
            )
    if len(set(positions)) < len(positions):
        raise InputError(f"bands= names a band twice: {list(wanted)}.")
    named = [replace(band, name=name) for band, name in zip(date.bands, date.names)]
    return replace(date, bands=named).take(positions)


def match_bands(before: Date, after: Date) -> tuple[Date, Date]:
    """The two dates with the same bands in the same order: by name where both have names."""
    if all(band.name for date in (before, after) for band in date.bands):
        first, second = ([band_key(name) for name in date.names] for date in (before, after))
        common = [key for key in first if key in second]
        recognised = all(band_token(name) for name in before.names + after.names)
        if common and (recognised or len(common) in (len(first), len(second))):
            if unmatched := [n for n in before.names + after.names if band_key(n) not in common]:
                warn(f"Left out, being in one date only: {', '.join(unmatched)}. Choose bands with bands= (--bands).")
            return before.take([first.index(k) for k in common]), after.take([second.index(k) for k in common])
        if len(first) == len(second) and (recognised or len(first) > 1):
            pairs = ", ".join(f"{a} with {b}" for a, b in zip(before.names, after.names))
            warn(f"The dates' bands have different names, so they are compared in order: {pairs}.")
    if len(before.bands) != len(after.bands):
        raise InputError(
            f"{before.label} has {len(before.bands)} bands and {after.label} has {len(after.bands)}, "
            "and their names do not match them up: choose the same bands in both with bands= (--bands)."
        )
    return before, after
