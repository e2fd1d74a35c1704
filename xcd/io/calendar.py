"""The dates in the names of a series' files, in the usual spellings. What could be two dates is refused."""

import datetime
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xcd.errors import InputError

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
GIVE_DATES = "give the dates, or their format such as '%d-%m-%Y', with dates= (--dates)"

_YEAR = r"(?P<year>19[7-9]\d|20\d\d)"
_MONTH_NAME = (
    r"(?<![a-z])(?P<month_name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
    r"sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)(?![a-z])"
)
_CLOCK = r"(?:[T_ -]?(?P<hour>[01]\d|2[0-3])[:_-]?(?P<minute>[0-5]\d)[:_-]?(?P<second>[0-5]\d)|T\d{4})?"
_SEPARATOR = r"(?P<separator>[-_./ ])"
_GAP = r"[-_./ ]?"
_ALONE = r"(?<!\d[-_.])"
_NO_MORE = r"(?![-_.]\d)"


def _spellings(*patterns: str) -> list[re.Pattern]:
    return [re.compile(rf"{pattern}(?!\d)", re.ASCII | re.IGNORECASE) for pattern in patterns]


_SPELLINGS = {
    "day": _spellings(
        rf"(?<!\d){_YEAR}(?P<month>\d\d)(?P<day>\d\d){_CLOCK}",
        rf"(?<!\d){_YEAR}{_SEPARATOR}(?P<month>\d\d?)(?P=separator)(?P<day>\d\d?){_CLOCK}",
        rf"(?:L[COETM]\d{{7}}|(?<!\d)){_YEAR}(?:{_GAP}doy{_GAP}|[-_./]?)(?P<day_of_year>\d\d\d){_CLOCK}",
        rf"(?<!\d){_YEAR}{_GAP}{_MONTH_NAME}{_GAP}(?P<day>\d\d?)",
        rf"(?<!\d)(?P<day>\d\d?){_GAP}{_MONTH_NAME}{_GAP}{_YEAR}",
        rf"{_MONTH_NAME}{_GAP}(?P<day>\d\d?),?[-_. ]{_YEAR}",
    ),
    "day or month first": _spellings(
        rf"(?<!\d)(?P<one>\d\d?){_SEPARATOR}(?P<other>\d\d?)(?P=separator){_YEAR}",
        rf"(?<!\d)(?P<one>\d\d)(?P<other>\d\d){_YEAR}",
    ),
    "month": _spellings(
        rf"(?<!\d){_ALONE}{_YEAR}[-_./](?P<month>\d\d){_NO_MORE}",
        rf"(?<!\d){_YEAR}{_GAP}{_MONTH_NAME}{_NO_MORE}",
        rf"{_ALONE}{_MONTH_NAME}{_GAP}{_YEAR}",
    ),
    "year": _spellings(rf"(?<![\da-z]){_ALONE}{_YEAR}{_NO_MORE}"),
}
_SIX_DIGITS = re.compile(r"(?<!\d)(?:\d{6}|\d\d([-_.])\d\d\1\d\d)(?!\d)", re.ASCII)
_DIGITS_OF_A_DATE = re.compile(r"\d{4}|\d\d[-_.]\d\d", re.ASCII)

_DIRECTIVES = {
    "Y": r"\d{4}",
    "j": r"\d{3}",
    "b": "[A-Za-z]{3}",
    "B": "[A-Za-z]{3,9}",
    **dict.fromkeys("ymdHMS", r"\d\d?"),
}


class AmbiguousDate(InputError):
    """A name holds a date that can be read in more than one way."""


class NamedDate(NamedTuple):
    """A date that a name holds."""

    time: np.datetime64
    precision: str
    """``"day"``, or ``"month"`` or ``"year"`` if it stands for the first day of one."""
    others: tuple[np.datetime64, ...] = ()
    """Other days that the name holds after it."""


def _time(year: int, month: int, day: int, clock: Sequence[int] = (0, 0, 0)) -> np.datetime64 | None:
    hour, minute, second = clock
    try:
        return np.datetime64(datetime.datetime(year, month, day, hour, minute, second).isoformat(), "ns")
    except ValueError:
        return None


def _read(match: re.Match) -> np.datetime64 | None:
    """Return the date of a spelling that has one reading, or None if there is no such day."""
    parts = {key: text for key, text in match.groupdict().items() if text}
    year = int(parts["year"])
    clock = [int(parts.get(key, 0)) for key in ("hour", "minute", "second")]
    if "day_of_year" in parts:
        day = datetime.date(year, 1, 1) + datetime.timedelta(int(parts["day_of_year"]) - 1)
        return _time(year, day.month, day.day, clock) if day.year == year else None
    month = MONTHS.index(parts["month_name"][:3].lower()) + 1 if "month_name" in parts else int(parts.get("month", 1))
    return _time(year, month, int(parts.get("day", 1)), clock)


def _matches(kind: str, name: str) -> Iterator[re.Match]:
    matches = [match for pattern in _SPELLINGS[kind] for match in pattern.finditer(name)]
    return iter(sorted(matches, key=lambda match: match.start()))


def _plain_dates(kind: str, name: str) -> list[np.datetime64]:
    """List the dates of one kind in a name, from left to right, none inside another."""
    times = []
    end = 0
    for match in _matches(kind, name):
        time = _read(match)
        if time is not None and match.start() >= end:
            times.append(time)
            end = match.end()
    return times


def _both_readings(name: str) -> dict[bool, np.datetime64]:
    """Read a date that ends with its year, as day first (True) and as month first (False), where each is a day."""
    for match in _matches("day or month first", name):
        year, one, other = (int(match[key]) for key in ("year", "one", "other"))
        readings = {True: _time(year, other, one), False: _time(year, one, other)}
        possible = {day_first: time for day_first, time in readings.items() if time is not None}
        if possible:
            return possible
    return {}


def day_comes_first(names: Sequence[str]) -> bool | None:
    """Tell from the names together whether 01-02-2024 is in February. None if they do not say, or disagree."""
    orders = {True, False}
    for name in names:
        if not _plain_dates("day", name):
            orders &= set(_both_readings(name)) or orders
    return orders.pop() if len(orders) == 1 else None


def date_of_name(name: str, day_first: bool | None = None) -> NamedDate:
    """Read the date in a name, or raise an InputError that says why not. Of several days, the first counts.

    Examples
    --------
    >>> str(date_of_name("MOD13Q1.A2020049.h12v10.tif").time)[:10]
    '2020-02-18'
    """
    days = _plain_dates("day", name)
    if days:
        first, *later = days
        return NamedDate(first, "day", tuple(day for day in later if day.astype("M8[D]") != first.astype("M8[D]")))

    readings = _both_readings(name)
    if readings and day_first in readings:
        return NamedDate(readings[bool(day_first)], "day")
    if readings:
        options = " or ".join(dict.fromkeys(str(time.astype("M8[D]")) for time in readings.values()))
        raise AmbiguousDate(
            f"The date in {name!r} is ambiguous: it may be {options}, and the other names do not settle whether "
            f"the day or the month comes first. Please {GIVE_DATES}."
        )

    if _SIX_DIGITS.search(name):
        raise AmbiguousDate(
            f"The date in {name!r} is ambiguous, since six digits do not say which is the year: {GIVE_DATES}."
        )
    for precision in ("month", "year"):
        times = _plain_dates(precision, name)
        if times:
            return NamedDate(times[0], precision)
    raise InputError(f"Cannot find a date in the name {name!r}: name it like 2024-01-31.tif, or {GIVE_DATES}.")


def may_hold_a_date(name: str) -> bool:
    """Tell whether a name has digits enough that its author may have meant a date."""
    return bool(_DIGITS_OF_A_DATE.search(name))


def date_by_format(name: str, date_format: str) -> NamedDate:
    """Find in a name a date that is written as a format of ``strptime`` says."""
    pattern = ""
    for piece in re.split(r"(%.)", date_format):
        if piece.startswith("%") and piece[1:] not in _DIRECTIVES:
            raise InputError(f"dates (--dates) has {piece!r}: write the format with %{', %'.join(_DIRECTIVES)}.")
        pattern += _DIRECTIVES[piece[1:]] if piece.startswith("%") else re.escape(piece)
    if "%y" not in date_format.lower():
        raise InputError(f"dates (--dates) is {date_format!r}: give a list of dates, or a format with the year, %Y.")
    if re.search(r"%[ymdHMS]%|%.%[ymdHMS]", date_format):  # digits that run together must be padded
        pattern = pattern.replace(r"\d\d?", r"\d\d")
    for match in re.finditer(rf"(?=(?<!\d)({pattern})(?!\d))", name, re.ASCII):
        try:
            time = datetime.datetime.strptime(match[1], date_format)
        except (ValueError, re.error):
            continue
        if 1900 <= time.year < 2200:
            return NamedDate(np.datetime64(time, "ns"), "day")
    raise InputError(f"The name {name!r} holds no date written as {date_format!r}: check dates= (--dates).")
