"""Which of the values in labels mean no change, and what the others are called."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from xcd import limits
from xcd.errors import InputError, as_list, note
from xcd.raster.result import BINARY

Value = float | str
"""A class as a file gives it: a number, or a word without its case and spacing."""

UNCHANGED_WORDS = frozenset(
    ("unchanged", "nochange", "notchanged", "nonchange", "stable", "same", "no", "n", "false", "none")
)
CHANGED_WORDS = frozenset(("change", "changed", "yes", "y", "true"))
UNLABELLED_WORDS = frozenset(("", "na", "nan", "null", "unknown", "unsure"))

_HOW_TO_SAY = "xcd.Labels(source, unchanged=..., unlabelled=...), or --unchanged and --unlabelled"

LARGEST_CLASS_NUMBER = 99
"""Above this, a value is more likely to be a grey or a code for no data than a kind of change."""

BLACK = 40
WHITE = 215
"""The bounds of the greys that compression leaves in a black and white picture."""


def plain_value(cell: Any) -> Value:
    """Read a class as a number if it is one, and else as a word that ignores case and spacing."""
    if isinstance(cell, str):
        cell = re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", cell.replace("−", "-"))
    try:
        if math.isfinite(float(cell)):
            return float(cell)
    except (TypeError, ValueError, OverflowError):
        pass
    return "".join(letter for letter in str(cell).casefold() if letter.isalnum())


def plain_values(name: str, given: Any) -> set[Value]:
    """Read an option that holds no class, one or several."""
    return set() if given is None else {plain_value(value) for value in as_list(name, given)}


def class_codes(values: Sequence[Any], unchanged: Any, name: str) -> dict[Any, int]:
    """Give each distinct value its class: 0 for unchanged, and kinds of change in the order of the sorted values."""
    if not values:
        raise InputError(f"{name} labels no pixel: every value is no data or unlabelled.")
    if len(values) > limits.CLASSES:
        raise InputError(f"{name} has over {limits.CLASSES} different values, so it does not hold classes.")
    shown = ", ".join(f"{value:g}" if isinstance(value, float) else value for value in values[:8])
    stated = plain_values("unchanged", unchanged)
    says_all_changed = stated == {"none"}
    if stated and stated.isdisjoint(values) and len(values) > 1 and not says_all_changed:
        raise InputError(
            f"{name} never has the value given as unchanged; it has {shown}. If all are change, give unchanged='none'."
        )
    if not stated and _are_class_numbers(values):
        return {value: int(value) for value in values}
    unchanged_values = stated or _infer_unchanged(values, name)
    if unchanged_values is None:
        raise InputError(
            f"{name} holds {shown}, and it is not clear which means unchanged: say so with {_HOW_TO_SAY}. "
            "If all are change, give unchanged='none'."
        )
    kinds = [value for value in values if value not in unchanged_values]
    if CHANGED_WORDS.issuperset(kinds):
        return {value: int(value in kinds) for value in values}
    return {value: kinds.index(value) + 1 if value in kinds else 0 for value in values}


def _are_class_numbers(values: Sequence[Any]) -> bool:
    """Tell whether the values are xcd's own: 0 for unchanged, and small whole numbers for kinds of change."""
    if isinstance(values[0], str):
        return False
    all_whole = all(value.is_integer() for value in values)
    return values == [1] or (values[0] == 0 and values[-1] <= LARGEST_CLASS_NUMBER and all_whole)


def _infer_unchanged(values: Sequence[Any], name: str) -> frozenset[Value] | None:
    """Find the values that evidently mean no change. There may evidently be none; None is for doubt."""
    if isinstance(values[0], str):
        if UNCHANGED_WORDS.intersection(values) or CHANGED_WORDS.issuperset(values):
            return UNCHANGED_WORDS
        if len(values) == 1:
            note(f"{name} has only the class {values[0]!r}, which is read as change.")
            return frozenset()
    elif set(values) <= {0, 255}:
        return frozenset([0])
    elif values == [1, 2]:
        note(f"{name} is coded 1 and 2: 1 is read as unchanged and 2 as changed.")
        return frozenset([1])
    return None


def class_names(codes: dict[Any, int], spellings: dict[Any, str]) -> tuple[str, ...]:
    """Name each class: by its word as it was spelled, or else by its number."""
    count = max(*codes.values(), 1) + 1
    names = list(BINARY) if count == 2 else ["unchanged", *(f"change {code}" for code in range(1, count))]
    for value, code in codes.items():
        if code and isinstance(value, str):
            names[code] = spellings[value]
        elif code and count > 2:
            names[code] = f"change {value:g}"
    return tuple(names)


def is_noisy_picture(pixels_by_value: dict[float, int]) -> bool:
    """Tell whether a raster's values, ascending, are black and white with a few stray greys, and not class numbers."""
    values = np.array(list(pixels_by_value))
    counts = np.array(list(pixels_by_value.values()))
    if len(values) < 3 or np.any(values % 1):
        return False
    if not (0 <= values[0] <= BLACK and WHITE <= values[-1] <= 255):
        return False
    if values[-2] < 16:  # 0, 1, ..., 255: perhaps classes, with 255 for unlabelled
        return False
    white_count = counts[values >= WHITE].sum()
    grey_counts = counts[(values > BLACK) & (values < WHITE)]
    return bool(grey_counts.max(initial=0) <= 0.05 * white_count and grey_counts.sum() <= white_count)
