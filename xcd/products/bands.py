"""Bands by their common names, which are those of STAC's electro-optical extension."""

import re
from collections.abc import Sequence
from typing import Any

from xcd.io.naming import band_key, standard_spelling
from xcd.raster.cube import Cube

COMMON_NAME = "common_name"
"""The coordinate along ``band`` that holds them. It is empty where a band has none."""

REFLECTIVE = (
    *("coastal", "blue", "green05", "green", "yellow", "red", "rededge"),
    *("nir", "nir08", "nir09", "cirrus", "swir16", "swir22", "pan"),
)
THERMAL = ("lwir", "lwir11", "lwir12")
POLARISATIONS = ("VV", "VH", "HH", "HV")
INDICES = ("ndvi", "evi", "savi", "nbr", "nbr2", "ndwi", "mndwi", "ndmi", "ndbi", "ndsi", "ndre", "bsi", "rvi")

STAND_INS = {"nir": "nir08", "nir08": "nir", "lwir": "lwir11", "lwir11": "lwir"}
"""The band that serves where one is missing."""

_BY_SPELLING = {name.lower(): name for name in (*REFLECTIVE, *THERMAL, *POLARISATIONS, *INDICES)}
_BY_SPELLING.update(rededge2="rededge", rededge3="rededge")
_LATER_RED_EDGES = {"rededge2": 1, "rededge3": 2}

_FILLER_WORD = re.compile(
    r"sr|toa|boa|nbart?|refl|reflectance|surface|band|b\d{1,2}a?|\d+(nm|m)|sigma0?|gamma0?|beta0?|db|"
    r"amplitude|intensity|power|backscatter|rtc"
)
"""Words that may stand beside a common name without changing what it means, as in ``nbart_red``."""


def common_name_of(label: Any) -> str | None:
    """Read the common name in a band's label, such as ``Red``, ``SWIR_1`` or ``Sigma0_VV``. A number says nothing."""
    if not isinstance(label, str):
        return None
    words = re.findall(r"[^\W_]+", label.lower())
    meaning = " ".join(word for word in words if not _FILLER_WORD.fullmatch(word))
    return _BY_SPELLING.get(standard_spelling(meaning))


def position_of(name: str, names: Sequence[str | None]) -> int | None:
    """Find a common name, in any spelling, among some. Failing that, find its stand-in."""
    wanted = common_name_of(name)
    if wanted is None:
        return None
    exact = [position for position, other in enumerate(names) if other == wanted]
    stand_ins = [position for position, other in enumerate(names) if other and other == STAND_INS.get(wanted)]
    candidates = (exact or stand_ins)[_LATER_RED_EDGES.get(band_key(name), 0) :]
    return candidates[0] if candidates else None


def common_names(cube: Cube) -> list[str | None]:
    """Give each band's common name, from the ``common_name`` coordinate or else from its label."""
    stated = cube.coords.get(COMMON_NAME)
    if stated is None or stated.dims != ("band",) or stated.size != len(cube.bands):
        return [common_name_of(label) for label in cube.bands]
    return [common_name_of(name) or common_name_of(label) for name, label in zip(stated.values.tolist(), cube.bands)]


def find_band(cube: Cube, name: str) -> int | None:
    """Find a band's position by its common name, or else by its label. Case and spelling do not matter."""
    position = position_of(name, common_names(cube))
    if position is not None:
        return position
    labels = [standard_spelling(label) for label in cube.names]
    return labels.index(standard_spelling(name)) if standard_spelling(name) in labels else None
