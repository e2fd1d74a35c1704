"""How xcd tells its user something: an error, a warning, or a note of what it inferred."""

import difflib
import logging
import os
import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

LOGGER = logging.getLogger("xcd")

UNBOUNDED = 3e38
"""Near the largest float32."""


_URL_USER = re.compile(r"""(?<=://)(?:[^/\s'"]*|[^/\s'":]+:(?!\d+/)[^\s'"?]*)@""")
"""A user, or a user and a password that may hold a slash. A port is not a password."""
_URL_QUERY = re.compile(r"""((?:://|/vsi\w+)[^\s'"?#]*)[?#][^\s'"<>]*[^\s'"<>.,:;)]""")
_ANY_QUERY = re.compile(r"""\?[\w.%-]+=[^\s'"<>]*[^\s'"<>.,:;)]""")
"""A query by its own form, for a URL with a space in its path."""


def without_secrets(text: str) -> str:
    """Strip the user, password, query and fragment of every URL in a text, since they may grant access."""
    if "://" in text:
        text = _ANY_QUERY.sub("", _URL_USER.sub("", text))
    return _URL_QUERY.sub(r"\1", text)


class InputError(ValueError):
    """Input or options that xcd cannot use. The message names the cause and the cure."""

    def __init__(self, message: str = "") -> None:
        super().__init__(without_secrets(str(message)))


class InputWarning(UserWarning):
    """xcd went on, but the map may not mean what its user thinks."""


@dataclass
class Messages:
    """What was said while a result was made; results keep it in their attributes."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def added_to(self, attrs: dict[str, Any]) -> dict[str, Any]:
        """Return ``attrs`` with these messages appended, one a line."""
        merged = dict(attrs)
        for key, lines in (("notes", self.notes), ("warnings", self.warnings)):
            earlier = str(attrs.get(key, "")).splitlines()
            if earlier or lines:
                merged[key] = "\n".join(dict.fromkeys(earlier + lines))
        return merged


_RECORDERS: ContextVar[tuple[Messages, ...]] = ContextVar("recorders", default=())
_QUIET: ContextVar[bool] = ContextVar("quiet", default=False)
_TIMES_SAID: ContextVar[Counter | None] = ContextVar("times_said", default=None)

MOST_REPEATS = 3


@contextmanager
def recording() -> Iterator[Messages]:
    """Collect the notes and warnings given inside the block. They are still delivered."""
    messages = Messages()
    token = _RECORDERS.set((*_RECORDERS.get(), messages))
    try:
        yield messages
    finally:
        _RECORDERS.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """Drop the notes and warnings given inside the block, as when one method only serves as evidence to another."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


@contextmanager
def summarising() -> Iterator[None]:
    """Give each kind of note or warning inside the block only a few times, as when each of many dates has its own."""
    times_said: Counter = Counter()
    token = _TIMES_SAID.set(times_said)
    try:
        yield
    finally:
        _TIMES_SAID.reset(token)
    left_out = sum(max(count - MOST_REPEATS, 0) for count in times_said.values())
    if left_out:
        note(f"{left_out} more messages like these, for other dates, are left out.")


def _was_said_enough() -> bool:
    """Count a message by the line of code that gives it, where messages are being summarised."""
    times_said = _TIMES_SAID.get()
    if times_said is None:
        return False
    caller = sys._getframe(2)
    times_said[caller.f_code, caller.f_lineno] += 1
    return times_said[caller.f_code, caller.f_lineno] > MOST_REPEATS


def note(message: str) -> None:
    """Report something that was inferred, on the ``xcd`` logger."""
    if _QUIET.get() or _was_said_enough():
        return
    message = without_secrets(message)
    for messages in _RECORDERS.get():
        messages.notes.append(message)
    LOGGER.info(message)


def warn(message: str) -> None:
    """Issue an :class:`InputWarning` that points at the user's own line."""
    if _QUIET.get() or _was_said_enough():
        return
    message = without_secrets(message)
    for messages in _RECORDERS.get():
        messages.warnings.append(message)
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, InputWarning, stacklevel=level)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``; otherwise list them, and the likeliest."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    close = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {name} {value!r}: choose from {', '.join(known)}.{hint}")


def check_int(name: str, value: Any, low: int, high: int, *, odd: bool = False) -> int:
    """Return ``value`` as an int if it is a whole number from ``low`` to ``high``."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or not low <= value <= high or (odd and value % 2 == 0):
        kind = "an odd" if odd else "a whole"
        raise InputError(f"{name} must be {kind} number from {low} to {high}, not {value!r}.")
    return int(value)


def check_float(
    name: str, value: Any, low: float = -UNBOUNDED, high: float = UNBOUNDED, *, above: bool = False
) -> float:
    """Return ``value`` as a float if it lies from ``low`` (or, with ``above``, over it) to ``high``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        given = float(value)
        if low <= given <= high and not (above and given == low):
            return given
    bounds = []
    if low > -UNBOUNDED:
        bounds.append(f" above {low:g}" if above else f" of at least {low:g}")
    if high < UNBOUNDED:
        bounds.append(f" at most {high:g}")
    raise InputError(f"{name} must be a finite number{' and'.join(bounds)}, not {value!r}.")


def as_list(name: str, value: Any) -> list[Any]:
    """Return an option that takes one value or several as a list, which may not be empty."""
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes | os.PathLike)
    values = list(value) if several else [value]
    if not values:
        raise InputError(f"{name} is empty: give at least one value.")
    return values


def distinct_values(name: str, value: Any, check: Callable[[str, Any], Any]) -> list[Any]:
    """Return one value or several, each checked, without repeats."""
    return list(dict.fromkeys(check(name, item) for item in as_list(name, value)))


def check_connectivity(value: Any) -> int:
    """Return ``value`` as an int if it is 4 or 8."""
    if not isinstance(value, Integral) or value not in (4, 8):
        raise InputError(f"connectivity must be 4 or 8 neighbours, not {value!r}.")
    return int(value)
