"""Name and select the bands of each date, and match them between dates.

Bands are matched by common name where both dates have one, since sensors number their bands differently. Otherwise
they are matched by label, and at last by position.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xcd.engine.evaluator import Evaluator
from xcd.engine.window import Window
from xcd.errors import InputError, as_list, note, warn
from xcd.io.date import Band, Date
from xcd.io.naming import band_key, band_token, is_ancillary, natural_key
from xcd.opening.sources import recognised
from xcd.products.bands import STAND_INS, common_name_of, position_of
from xcd.products.quality import kind_of
from xcd.stats.windows import read_windows, spread_windows

Counterparts = list[int | None]
"""For each band of one date, the position of the same band in another."""

CLEARLY_BETTER = 0.3
"""By how much the mean correlation with an unnamed stack must rise to overrule the order of a list."""


def with_band_names(dates: Sequence[Date], band_names: Any) -> list[Date]:
    """Name the bands of all dates by one list, or of each by its own."""
    if band_names is None:
        return list(dates)
    given = as_list("band_names", band_names)
    is_one_list = all(isinstance(name, str) for name in given)
    if not is_one_list and len(given) != len(dates):
        raise InputError(f"band_names takes one list of names, or one for each of the {len(dates)} dates.")
    lists = [given] * len(dates) if is_one_list else given
    return [date if names is None else _named(date, as_list("band_names", names)) for date, names in zip(dates, lists)]


def _named(date: Date, names: list[Any]) -> Date:
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"band_names must be words, such as red or VV, not {names!r:.80}.")
    if len(names) > len(date.bands):  # the file has named its quality layers itself
        names = [name for name in names if not (date.quality and is_ancillary(name))]
    if len(names) != len(date.bands):
        raise InputError(
            f"band_names (--band-names) has {len(names)} names, and {date.label} has {len(date.bands)} bands: name "
            "all of them in order, and then select with bands= (--bands)."
        )
    if len(set(map(band_key, names))) < len(names):
        raise InputError(f"band_names (--band-names) names a band twice: {', '.join(names)}. Number them, as rededge2.")
    bands = []
    quality = dict(date.quality)
    for band, name in zip(date.bands, names):
        if kind_of(name) and len(names) > 1:
            quality[name] = band
        else:
            common_name = common_name_of(name) or (band.common_name if date.product else None)
            bands.append(replace(band, name=name, common_name=common_name))
    if not bands:
        raise InputError("band_names (--band-names) names only quality layers: name the bands too.")
    metadata = {key: value for key, value in date.metadata.items() if key != "common_name"}
    return recognised(replace(date, bands=bands, quality=quality, metadata=metadata))


def _differ_in_sensor(first: Date, second: Date) -> bool:
    return None not in (first.sensor, second.sensor) and first.sensor != second.sensor


def _are_named(*dates: Date) -> bool:
    return all(band.name for date in dates for band in date.bands)


def _by_name(first: Date, second: Date) -> Counterparts:
    """Match bands by ever weaker evidence. Each band of the second date is used once."""

    def same_label(band: Band, other: Band) -> bool:
        return band.name is not None and other.name is not None and band_key(band.name) == band_key(other.name)

    def same_in_all(band: Band, other: Band) -> bool:
        return same_label(band, other) and band.common_name == other.common_name

    def same_common_name(band: Band, other: Band) -> bool:
        is_another_of_its_kind = (
            first.sensor is not None and first.sensor == second.sensor and _are_named(first, second)
        )
        is_red_edge = band.common_name == "rededge" and is_another_of_its_kind
        return band.common_name is not None and band.common_name == other.common_name and not is_red_edge

    def stands_in(band: Band, other: Band) -> bool:
        return other.common_name is not None and STAND_INS.get(band.common_name or "") == other.common_name

    def label_is_all_there_is(band: Band, other: Band) -> bool:
        is_unknown = band.common_name is None or other.common_name is None
        return is_unknown and same_label(band, other) and not _differ_in_sensor(first, second)

    counterparts: Counterparts = [None] * len(first.bands)
    free = dict(enumerate(second.bands))
    if len(first.bands) == len(second.bands) and all(map(same_in_all, first.bands, second.bands)):
        return list(free)
    for is_same in (same_in_all, same_common_name, stands_in, label_is_all_there_is):
        for position, band in enumerate(first.bands):
            if counterparts[position] is None:
                match = next((index for index, other in free.items() if is_same(band, other)), None)
                counterparts[position] = match
                if match is not None:
                    del free[match]
    return counterparts


def _trusted_counterparts(first: Date, second: Date) -> Counterparts | None:
    """Match two dates' bands by name, unless the names are too weak a guide and the order is a better one."""
    counterparts = _by_name(first, second)
    matched = sum(position is not None for position in counterparts)
    if not matched:
        return None
    if matched in (len(first.bands), len(second.bands)) or _differ_in_sensor(first, second):
        return counterparts
    bands = first.bands + second.bands
    if all(band.common_name for band in bands):
        return counterparts
    are_lists_in_step = first.listed and second.listed and len(first.bands) == len(second.bands)
    are_band_names = all(band.common_name or band_token(band.name or "") for band in bands)
    return counterparts if are_band_names and not are_lists_in_step else None


def _in_order(first: Date, second: Date) -> Counterparts:
    if len(first.bands) != len(second.bands):
        raise InputError(
            f"{first.label} has {len(first.bands)} bands and {second.label} has {len(second.bands)}, and their names "
            "do not match them up: choose the same bands in both with bands= (--bands), or name them with "
            "band_names= (--band-names)."
        )
    are_band_names = all(band_token(name) for name in first.names + second.names)
    are_known = all(band.common_name for band in first.bands + second.bands)
    if are_known or (_are_named(first, second) and (are_band_names or len(first.bands) > 1)):
        pairs = ", ".join(f"{one} with {other}" for one, other in zip(described(first), described(second)))
        warn(f"The dates' bands have different names, so they are compared in order: {pairs}.")
    return list(range(len(first.bands)))


def described(date: Date) -> list[str]:
    """Give each band's label, with its common name where that says more."""
    return [
        f"{name} ({band.common_name})" if band.common_name not in (None, common_name_of(name)) else name
        for name, band in zip(date.names, date.bands)
    ]


def match_bands(dates: Sequence[Date]) -> list[Date]:
    """Give all dates the bands that they have in common, in the order of the first."""
    dates = _with_lists_checked(_grey_as_one_band(dates))
    first = dates[0] if len(dates) <= 2 else max(dates, key=lambda date: len(date.bands))
    tables: list[Counterparts] = [
        list(range(len(date.bands))) if date is first else _trusted_counterparts(first, date) or _in_order(first, date)
        for date in dates
    ]
    shared = [position for position, row in enumerate(zip(*tables)) if None not in row]
    if not shared:
        return _take(dates, tables, first)
    tables = [[table[position] for position in shared] for table in tables]
    left_out = [
        name for date, table in zip(dates, tables) for index, name in enumerate(described(date)) if index not in table
    ]
    if left_out:
        where = "in one date only" if len(dates) == 2 else "in some dates only"
        warn(f"Left out, being {where}: {', '.join(dict.fromkeys(left_out))}. Choose bands with bands= (--bands).")
    return _take(dates, tables, first.take(shared))


def _take(dates: Sequence[Date], tables: Sequence[Counterparts], model: Date) -> list[Date]:
    """Take each date's counterparts of the model's bands. One that a date of a series lacks has no data there."""
    matched = []
    for date, table in zip(dates, tables):
        bands = [_blank(date, band) if index is None else date.bands[index] for band, index in zip(model.bands, table)]
        matched.append(replace(date, bands=bands))
    lacking = [date.label for date, table in zip(dates, tables) if None in table]
    if lacking:
        warn(f"{len(lacking)} of the dates, such as {lacking[0]}, lack a band, and have no data in it.")
    other = next((date for date in matched if _differ_in_sensor(matched[0], date)), None)
    if other is not None:
        pairs = ", ".join(f"{one} with {two}" for one, two in zip(described(matched[0]), described(other)))
        note(f"The dates are from {matched[0].sensor} and {other.sensor}; these bands are compared: {pairs}.")
    return matched


def _blank(date: Date, model: Band) -> Band:
    present = date.bands[0]
    return replace(model, source=present.stored.map(_no_data), index=0, grid=present.grid)


def _no_data(values: np.ndarray) -> np.ndarray:
    return np.full_like(values, np.nan)


def _position(date: Date, wanted: Any) -> int | None:
    """Find a band by its position counted from 1, its label or its common name."""
    if isinstance(wanted, int | np.integer):
        return int(wanted) - 1 if 1 <= wanted <= len(date.bands) else None
    if not isinstance(wanted, str):
        return None
    keys = [band_key(name) for name in date.names]
    if band_key(wanted) in keys:
        return keys.index(band_key(wanted))
    return position_of(wanted, [band.common_name for band in date.bands])


def _positions(date: Date, wanted: Sequence[Any]) -> list[int]:
    positions = []
    for band in wanted:
        position = _position(date, band)
        if position is None:
            is_unnamed = common_name_of(band) and not any(band.common_name for band in date.bands)
            cure = " Say which band is which with band_names= (--band-names)." if is_unnamed else ""
            raise InputError(
                f"{date.label} has no band {band!r}: choose from {', '.join(described(date))}, "
                f"or positions 1 to {len(date.bands)}.{cure}"
            )
        positions.append(position)
    if len(set(positions)) < len(positions):
        raise InputError(f"bands= (--bands) names a band of {date.label} twice: {list(wanted)}.")
    return positions


def select_bands(dates: Sequence[Date], wanted: Sequence[Any]) -> list[Date]:
    """Select bands in the order given. Labels and positions are the first date's; the others follow by name."""
    first = dates[0]
    if len(dates) > 2:
        first = next((date for date in dates if all(_position(date, band) is not None for band in wanted)), first)
    chosen = _positions(first, wanted)
    tables: list[Counterparts] = [
        list(chosen) if date is first else _following(first, chosen, date, wanted, may_lack=len(dates) > 2)
        for date in dates
    ]
    return _take([_with_labels(date) for date in dates], tables, _with_labels(first).take(chosen))


def _with_labels(date: Date) -> Date:
    """Fix the names of unnamed bands, which count their positions before the selection."""
    return replace(date, bands=[replace(band, name=name) for band, name in zip(date.bands, date.names)])


def _following(first: Date, chosen: list[int], other: Date, wanted: Sequence[Any], may_lack: bool) -> Counterparts:
    """Find in another date the bands that were chosen in the first."""
    counterparts = _trusted_counterparts(first, other)
    table: Counterparts = [counterparts[position] for position in chosen] if counterparts else [None] * len(chosen)
    if None in table and not (first.listed and other.listed and len(first.bands) == len(other.bands)):
        table = _by_name(first.take(chosen), other)
    if first.sensor != other.sensor:  # a band that was asked for by common name is each sensor's own
        table = [
            _position(other, name) if common_name_of(name) and index is not None else index
            for name, index in zip(wanted, table)
        ]
    if None not in table or (may_lack and counterparts):
        return table

    lacking = table.index(None)
    are_known = first.bands[chosen[lacking]].common_name and all(band.common_name for band in other.bands)
    if are_known or (_are_named(first, other) and len(first.bands) != len(other.bands)):
        raise InputError(
            f"{other.label} has no band {described(first)[chosen[lacking]]}: "
            f"choose one that both dates have, from {', '.join(described(other))}."
        )
    are_lists = first.listed and other.listed and len(first.bands) == len(other.bands)
    return list(chosen if are_lists else _positions(other, wanted))


def _sample(band: Band) -> np.ndarray:
    windows = read_windows(band.stored, spread_windows(band.source.shape, 128, 16))
    return np.concatenate([window.ravel() for window in windows])


def _is_grey(date: Date) -> bool:
    source = date.bands[0].source
    is_one_picture = len(date.bands) == 3 and all(band.source is source for band in date.bands)
    if not is_one_picture or not Evaluator(source).reads_directly:
        return len(date.bands) == 1
    red, *others = (band.index for band in date.bands)

    def is_grey_in(places: list[Window]) -> bool:
        windows = read_windows(source, places)
        return all(np.array_equal(window[red], window[other], equal_nan=True) for window in windows for other in others)

    places = spread_windows(source.shape, 128, 16)
    return is_grey_in(places[:1]) and is_grey_in(places[1:])  # one window mostly tells, and spares a download


def _grey_as_one_band(dates: Sequence[Date]) -> list[Date]:
    if all(len(date.bands) == 1 for date in dates) or not all(map(_is_grey, dates)):
        return list(dates)
    note("Three equal channels are read as one grey band.")
    return [replace(date, bands=[replace(date.bands[0], name=None, common_name=None)]) for date in dates]


def _with_lists_checked(dates: list[Date]) -> list[Date]:
    """Check a list of band files against a stack without names, to which only its order ties it.

    A list from ``glob`` is in no order at all. So one that is not in the order of the bands' numbers is held
    against the stack's pixels, and gives way only if they clearly contradict it.
    """
    stack = next((date for date in dates if not any(band.name or band.common_name for band in date.bands)), None)
    return [_checked_against(date, stack) if stack and date.listed else date for date in dates]


def _checked_against(date: Date, stack: Date) -> Date:
    by_number = date.take(sorted(range(len(date.bands)), key=lambda index: natural_key(band_key(date.names[index]))))
    if by_number.names == date.names or len(date.bands) != len(stack.bands) or not all(map(band_token, date.names)):
        return date
    bands = date.bands + stack.bands
    is_one_size = len({band.grid.shape for band in bands}) == 1
    can_compare = is_one_size and Evaluator(*(band.source for band in bands)).reads_directly
    if can_compare and _mean_correlation(by_number, stack) > _mean_correlation(date, stack) + CLEARLY_BETTER:
        warn(
            f"The files of {date.label} are listed as {', '.join(date.names)}, but the pixels of {stack.label} "
            f"match them as {', '.join(by_number.names)}, so that order is used. To decide it yourself, name the "
            "bands with band_names= (--band-names)."
        )
        return by_number
    note(f"The bands of {stack.label} have no names, and are taken to be {', '.join(date.names)}, as listed.")
    return date


def _mean_correlation(first: Date, second: Date) -> float:
    correlations = []
    for band, other in zip(first.bands, second.bands):
        values = np.stack([_sample(band), _sample(other)]).astype(np.float64)
        values = values[:, np.isfinite(values).all(axis=0)]
        is_varied = values.shape[1] > 1 and values.std(axis=1).all()
        correlations.append(np.asarray(np.corrcoef(values))[0, 1] if is_varied else 0.0)
    return float(np.mean(correlations))
