"""Options of methods: declared once, for keywords, flags, help, checks and model files."""

import dataclasses
import os
import types
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xcd import limits
from xcd.classify.threshold import check_rule
from xcd.errors import UNBOUNDED, InputError, as_list, check_choice, check_float, check_int


def option(default: Any, help: str, low: float = 0, high: float = UNBOUNDED, **rules: Any) -> Any:
    """Declare a field of an options class. ``rules`` may hold ``odd``, ``above``, ``choices`` or ``check``.

    ``unstated`` is the value in model files that lack the option, where that is not the default.
    ``paper`` is its value with ``published=True``.
    """
    return dataclasses.field(default=default, metadata={"help": help, "low": low, "high": high, **rules})


def kinds_of(hint: Any) -> tuple[Any, ...]:
    """List the types that a type hint allows."""
    return typing.get_args(hint) if isinstance(hint, types.UnionType) else (hint,)


def _checked(name: str, value: Any, hint: Any, rules: Mapping[str, Any]) -> Any:
    """Check an option's value against its type and its rules, and return it in that type."""
    kind = kinds_of(hint)[0]
    check: Callable[[str, Any], Any] | None = rules.get("check")
    if value is None and type(None) in kinds_of(hint):
        return None
    if check is not None:
        return check(name, value)
    if typing.get_origin(kind) is tuple:
        return tuple(_checked(name, item, typing.get_args(kind)[0], rules) for item in as_list(name, value))
    if kind is int:
        return check_int(name, value, rules["low"], int(min(rules["high"], 2**40)), odd=rules.get("odd", False))
    if kind is float:
        return check_float(name, value, rules["low"], rules["high"], above=rules.get("above", False))
    if kind is bool and isinstance(value, bool | np.bool_):
        return bool(value)
    if "choices" in rules:
        return check_choice(name, value, rules["choices"])
    if kind is str and isinstance(value, str | os.PathLike):
        return os.fspath(value)
    raise InputError(f"{name} must be {'True or False' if kind is bool else 'text'}, not {value!r}.")


@dataclass(frozen=True)
class Options:
    """What every method takes."""

    seed: int = option(0, "Seeds every random choice.", 0, limits.SEED)
    min_area: int = option(0, "Changed regions of fewer pixels become unchanged.")

    def __post_init__(self) -> None:
        hints = typing.get_type_hints(type(self))
        for field in dataclasses.fields(self):
            value = _checked(field.name, getattr(self, field.name), hints[field.name], field.metadata)
            object.__setattr__(self, field.name, value)

    @classmethod
    def given(cls, method: str, values: Mapping[str, Any]) -> Self:
        """Make the options from the user's keywords, and name any that the method does not have."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in values:
            check_choice(f"option of {method}", name, known)
        return cls(**values)


@dataclass(frozen=True)
class Publishable(Options):
    """What the methods take that come from a paper."""

    published: bool = option(False, "Use the paper's value for each option that is not given.")

    @classmethod
    def given(cls, method: str, values: Mapping[str, Any]) -> Self:
        if _checked("published", values.get("published", False), bool, {}):
            fields = dataclasses.fields(cls)
            of_paper = {field.name: field.metadata["paper"] for field in fields if "paper" in field.metadata}
            values = {**of_paper, **values}
        return super().given(method, values)


@dataclass(frozen=True)
class Thresholded(Options):
    """What the methods take that end in a threshold."""

    threshold: float | str = option("otsu", "otsu, em, kittler, fcm, or a number.", check=check_rule)


@dataclass(frozen=True)
class Sensitive(Options):
    """What the two defaults take."""

    sensitivity: float = option(0.5, "From 0 to 1: higher misses less change and raises more false alarms.", 0, 1)

    @property
    def strictness(self) -> float:
        """What thresholds are multiplied by: from 2 down to a half."""
        return float(2 ** (1 - 2 * self.sensitivity))


@dataclass(frozen=True)
class Segmenting(Options):
    """What the object-based methods take."""

    scale: float | None = option(
        None, "For bands scaled to a spread of 40; by default by the global score.", above=True
    )
    shape: float = option(0.2, "The weight of shape against colour in the segmentation.", 0, 0.9)
    compactness: float = option(0.5, "Within shape, the weight of compactness against smoothness.", 0, 1)
