"""What a product's reader says about a file, and the helpers that the readers share."""

import math
import os
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xcd.io.date import Calibration
from xcd.io.listing import file_name, file_stem, files_in, is_raster


class QualityFile(NamedTuple):
    """A layer that comes with a band."""

    name: str
    path: str
    kind: str | None
    """The key of its codes in ``quality.RULES``. Without one it hides nothing unless the user names it."""


@dataclass(frozen=True)
class BandFile:
    """A band of a product, before its file is opened."""

    path: str
    name: str | None
    """Its label. None keeps the name that the file gives it."""
    product: str | None = None
    sensor: str | None = None
    common_name: str | None = None
    calibration: Calibration | None = None
    fill: float | None = None
    acquired: np.datetime64 | None = None
    quality: tuple[QualityFile, ...] = ()
    units: str | None = None
    index: int | None = None
    """Which band it is, in a file of several."""
    level_rank: int = 0
    """Of a scene at several levels of processing, only the bands with the lowest rank are taken."""
    copy_rank: int = 0
    """Of one band in several files, the one with the lowest rank is taken, such as the finest."""
    untouched: bool = False
    """Whether the file is surely as its agency wrote it, so that it has no fill but the product's."""


def companion(path: str, prefix: str, pattern: str, tail: str = "") -> str | None:
    """Find the raster beside a band file that is named ``prefix`` and then ``pattern``.

    Of several, that one wins whose name ends as the band's does, in a ``tail`` such as ``_clip``.
    """
    wanted = re.compile(rf"{re.escape(prefix)}(?:{pattern})(?![a-z0-9])", re.IGNORECASE)
    beside = [file for file in files_in(os.path.dirname(path)) if wanted.match(file_name(file)) and is_raster(file)]
    return min(beside, key=lambda file: (not file_stem(file).endswith(tail), len(file)), default=None)


def metadata_file(folder: str, pattern: str) -> str | None:
    """Find the file in a folder whose whole name matches a pattern."""
    wanted = re.compile(pattern, re.IGNORECASE)
    return next((file for file in files_in(folder) if wanted.fullmatch(file_name(file))), None)


def finite_number(value: Any) -> float | None:
    """Read a number from metadata, or None if it is not one."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) and abs(number) < 1e30 else None


def utc_time(value: Any) -> np.datetime64 | None:
    """Read a time, or its text as ISO 8601 writes it, in UTC. None if it is not one."""
    is_iso = isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value)
    if not is_iso and not hasattr(value, "year") and not isinstance(value, np.datetime64):
        return None
    try:
        time = pd.Timestamp(value)
        if pd.isna(time):
            return None
        return (time.tz_convert(None) if time.tzinfo else time).as_unit("ns").to_datetime64()
    except (TypeError, ValueError, OverflowError):
        return None
