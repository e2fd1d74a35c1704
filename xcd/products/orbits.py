"""Tell whether the dates of a radar series were all taken from one track."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from xcd.errors import warn
from xcd.io.date import Date
from xcd.io.units import known_units
from xcd.products.bands import POLARISATIONS

DIRECTION_KEYS = (
    "sat:orbit_state",
    "orbit_pass_direction",
    "orbitproperties_pass",
    "orbit_direction",
    "orbit_state",
    "pass",
)
TRACK_KEYS = ("sat:relative_orbit", "track_number", "relativeorbitnumber_start", "relative_orbit")

SAME_TRACK_MINUTES = 4
"""A radar passes on each track at its own time of day. Sentinel-1's neighbouring tracks are 8 minutes apart."""

MINUTES_A_DAY = 24 * 60

_OPERA_TRACK = re.compile(r"_T(\d{3})-\d{6}-IW\d_")


def warn_of_mixed_geometries(dates: Sequence[Date]) -> None:
    """Warn if a radar series looks at the ground from several directions, as far as its metadata show."""
    is_radar = all(
        known_units(date.units) or any(band.common_name in POLARISATIONS for band in date.bands) for date in dates
    )
    mixture = (_directions(dates) or _tracks(dates) or _times_of_day(dates)) if is_radar else None
    if mixture:
        warn(
            f"The series mixes radar geometries ({mixture}), in which the same ground has another brightness. That "
            "hides change or mimics it: open each orbit direction and track as a series of its own."
        )


def _stated(date: Date, keys: Sequence[str]) -> str | None:
    values = (value for key, value in date.metadata.items() if str(key).lower() in keys)
    return next((str(value).strip().lower() for value in values if value is not None and value == value), None)


def _tally(values: Sequence[str | None]) -> str | None:
    counts = Counter(filter(None, values))
    return ", ".join(f"{count} {value}" for value, count in counts.most_common()) if len(counts) > 1 else None


def _directions(dates: Sequence[Date]) -> str | None:
    names = {"a": "ascending", "d": "descending"}
    return _tally([names.get((_stated(date, DIRECTION_KEYS) or "")[:1]) for date in dates])


def _tracks(dates: Sequence[Date]) -> str | None:
    tracks = []
    for date in dates:
        path = getattr(getattr(date.bands[0].source, "header", None), "path", "")
        named = _OPERA_TRACK.search(path)
        track = _stated(date, TRACK_KEYS) or (named[1] if named else None)
        tracks.append(track and f"on track {track.lstrip('0').removesuffix('.0')}")
    return _tally(tracks)


def _times_of_day(dates: Sequence[Date]) -> str | None:
    times = np.array([date.acquired for date in dates], "datetime64[m]")
    minutes = np.unique((times - times.astype("datetime64[D]")).astype(int))
    minutes = minutes[minutes > 0]  # midnight is a date without a time
    if len(minutes) < 2:
        return None
    gaps = np.diff(minutes, prepend=minutes[-1] - MINUTES_A_DAY)
    passes = minutes[gaps > SAME_TRACK_MINUTES]
    if len(passes) < 2:
        return None
    return f"passes at {', '.join(f'{minute // 60:02}:{minute % 60:02}' for minute in passes[:4])} UTC"
