"""What the name of a file or a layer says: which band it is, whether it is a band at all, and its date."""

import datetime
import os
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from xcd.raster.decoding import QUALITY_LAYER

RASTER_SUFFIXES = {
    *(".tif", ".tiff", ".vrt", ".jp2", ".j2k", ".img", ".dat", ".bsq", ".bil", ".bip"),
    *(".png", ".bmp", ".jpg", ".jpeg", ".nc"),
}

_NUMBERED_BAND = re.compile(r"(?:band|(?<![a-z0-9])b)[_ -]?(\d{1,3}(?:a(?![a-z]))?)(?!\d)", re.IGNORECASE)
_WORDED_BAND = re.compile(
    r"(?<![a-z])(vv|vh|hh|hv|coastal|blue|green(?:[_ ]i|05)?|yellow|near[_ -]?infra[_ -]?red|"
    r"red(?:[_ -]?edge(?:[_ -]?\d(?!\d)|07\d)?)?|nir(?:[_ -]\d(?!\d)|\d*)|swir(?:[ -]\d(?!\d)|_?\d*)|"
    r"cirrus|lwir\d*|pan)(?![a-z])",
    re.IGNORECASE,
)

_STANDARD_SPELLING = {
    "coastalaerosol": "coastal",
    "coastalblue": "coastal",
    "greeni": "green05",
    "rededge1": "rededge",
    "rededge071": "rededge",
    "rededge075": "rededge2",
    "rededge078": "rededge3",
    "nearinfrared": "nir",
    "nir1": "nir",
    "nirbroad": "nir",
    "nir2": "nir08",
    "nirnarrow": "nir08",
    "narrownir": "nir08",
    "swir1": "swir16",
    "shortwaveinfrared1": "swir16",
    "swir2": "swir22",
    "shortwaveinfrared2": "swir22",
    "panchromatic": "pan",
    "thermal": "lwir",
    "hhhh": "hh",
    "hvhv": "hv",
    "vhvh": "vh",
    "vvvv": "vv",
}

_ANCILLARY = re.compile(
    r"(?<![a-z])(dem|dsm|dtm|elevation|inc_?map|ls_?map|incidence|zenith|azimuth|ql|datamask|number_of_looks|"
    r"atmos_opacity|atran|cdist|[dtu]rad|emis|emsd)(?![a-z])",
    re.IGNORECASE,
)

_CALENDAR_DATE = re.compile(
    r"(?<!\d)(?P<year>19[7-9]\d|20\d\d)(?P<dash>[-_.]?)(?P<month>[01]\d)(?P=dash)(?P<day>[0-3]\d)"
    r"(?:[Tt_]?(?P<hour>[01]\d|2[0-3])[:-]?(?P<minute>[0-5]\d)[:-]?(?P<second>[0-5]\d))?(?!\d)",
    re.ASCII,
)
_DAY_OF_YEAR = re.compile(
    r"(?:L[COETM]\d{7}|\.A?|doy)(?P<year>19[7-9]\d|20\d\d)(?P<day>[0-3]\d\d)"
    r"(?:T(?P<hour>[01]\d|2[0-3])(?P<minute>[0-5]\d)(?P<second>[0-5]\d))?(?!\d)",
    re.ASCII,
)
"""As in the older Landsat names, HLS and MODIS."""


def natural_key(text: str) -> list:
    """Make a sort key that puts B2 before B10, and B8A after B8."""
    parts = re.split(r"(\d{1,100})", text.lower())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]


def band_token(text: str) -> str | None:
    """Find the part of a name that says which band it is, such as ``B02``, ``band2`` or ``VV``."""
    for pattern in (_NUMBERED_BAND, _WORDED_BAND):
        matches = list(pattern.finditer(text))
        if matches:
            return matches[-1].group()
    return None


def standard_spelling(name: str) -> str:
    """Spell a name in one way: ``Red Edge 1`` is ``rededge``, and ``SWIR_2`` is ``swir22``."""
    text = unicodedata.normalize("NFC", name).strip().lower()
    joined = re.sub(r"(?<=[^\W\d_])[ _-](?=[^\W_])", "", text)
    return _STANDARD_SPELLING.get(joined, joined)


def band_key(name: object) -> str:
    """Reduce a name to the form in which dates are matched: ``B02``, ``b2`` and ``SR_B2`` are the same."""
    whole_name = standard_spelling(str(name))
    if whole_name in _STANDARD_SPELLING.values():
        return whole_name
    token = band_token(str(name))
    if token is None:
        return whole_name
    numbered = _NUMBERED_BAND.fullmatch(token)
    return f"b{numbered[1].lower().lstrip('0')}" if numbered else standard_spelling(token)


def is_quality(name: str) -> bool:
    """Tell whether a layer holds quality flags or a preview. Unlike elevation, that is no band even if it is listed."""
    return bool(QUALITY_LAYER.search(name))


def is_ancillary(name: str) -> bool:
    """Tell whether a layer ships with a scene without being a band: quality, a quicklook, angles, elevation."""
    return is_quality(name) or bool(_ANCILLARY.search(name))


def date_in_name(name: str) -> np.datetime64 | None:
    """Find the first date in a name, with its time of day if that follows. A later one is that of processing."""
    matches = [*_CALENDAR_DATE.finditer(name), *_DAY_OF_YEAR.finditer(name)]
    for match in sorted(matches, key=lambda match: match.start()):
        parts = {key: int(text) for key, text in match.groupdict("0").items() if key != "dash"}
        try:
            if "month" in parts:
                day = datetime.datetime(parts["year"], parts["month"], parts["day"])
            else:
                day = datetime.datetime.strptime(match["year"] + match["day"], "%Y%j")
        except ValueError:
            continue
        return np.datetime64(day.replace(hour=parts["hour"], minute=parts["minute"], second=parts["second"]), "ns")
    return None


def is_zarr(path: str) -> bool:
    """Tell whether a path is a Zarr store, by its name or by what it holds."""
    if path.lower().rstrip("/").endswith(".zarr"):
        return True
    return any(os.path.exists(os.path.join(path, mark)) for mark in ("zarr.json", ".zgroup", ".zarray", ".zmetadata"))


def distinct_parts(stems: Sequence[str]) -> list[str]:
    """Strip from some names the words with which all of them begin and end."""
    words = [re.split(r"[_.\s-]+", stem) for stem in stems]
    while words and all(len(parts) > 1 and parts[0] == words[0][0] for parts in words):
        words = [parts[1:] for parts in words]
    while words and all(len(parts) > 1 and parts[-1] == words[0][-1] for parts in words):
        words = [parts[:-1] for parts in words]
    return ["_".join(parts) for parts in words]
