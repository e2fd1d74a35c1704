"""Find the band files of one date, and tell from their names which band each is."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence

from xcd.errors import InputError, note
from xcd.io.raster import is_remote
from xcd.raster.decoding import QUALITY_LAYER

RASTER_SUFFIXES = {
    *(".tif", ".tiff", ".vrt", ".jp2", ".j2k", ".img", ".dat", ".bsq", ".bil", ".bip"),
    *(".png", ".bmp", ".jpg", ".jpeg", ".nc"),
}
_PICTURES = {".png", ".bmp", ".jpg", ".jpeg"}
_NUMBERED = r"(?:band|(?<![a-z0-9])b)[_ -]?(\d{1,3}(?:a(?![a-z]))?)(?!\d)"
_WORDS = r"(?<![a-z])(vv|vh|hh|hv|coastal|blue|green|red(?:_?edge\d?)?|nir\d*|swir_?\d*|pan)(?![a-z])"


def natural_key(text: str) -> list:
    """A sort key that puts B2 before B10, and B8A after B8."""
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", text.lower())]


def band_token(text: str) -> str | None:
    """The part of a name that says which band it is, such as ``B02``, ``band2`` or ``VV``."""
    for pattern in (_NUMBERED, _WORDS):
        if found := list(re.finditer(pattern, text, re.IGNORECASE)):
            return found[-1].group()
    return None


def band_key(name: object) -> str:
    """A name in the form in which two dates are matched: ``B02``, ``b2`` and ``SR_B2`` are the same."""
    text = (band_token(str(name)) or str(name)).lower()
    numbered = re.fullmatch(_NUMBERED, text)
    return f"b{numbered[1].lstrip('0')}" if numbered else text


def is_zarr(path: str) -> bool:
    marks = ("zarr.json", ".zgroup", ".zmetadata")
    return path.lower().rstrip("/").endswith(".zarr") or any(os.path.exists(os.path.join(path, m)) for m in marks)


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def list_files(path: str) -> list[str] | None:
    """The rasters in a folder or matched by a pattern; None if the path names one dataset."""
    if os.path.isdir(path) and not is_zarr(path):
        found = [os.path.join(path, name) for name in os.listdir(path) if not name.startswith(".")]
    elif not os.path.exists(path) and not is_remote(path) and glob.has_magic(path):
        found = glob.glob(path)
    else:
        return None
    found = [
        file
        for file in found
        if os.path.isfile(file) and (_suffix(file) in RASTER_SUFFIXES or os.path.exists(file + ".hdr"))
    ]
    if not found:
        raise InputError(f"No raster files in {path}: give a file, or the folder that holds the band files.")
    return sorted([file for file in found if _suffix(file) not in _PICTURES] or found, key=natural_key)


def _distinct_parts(files: Sequence[str]) -> list[str]:
    """Each file's name without the words with which all of them begin and end."""
    words = [re.split(r"[_.\s-]+", os.path.splitext(os.path.basename(file))[0]) for file in files]
    for end in (0, -1):
        while all(len(parts) > 1 and parts[end] == words[0][end] for parts in words):
            words = [parts[1:] if end == 0 else parts[:-1] for parts in words]
    return ["_".join(parts) for parts in words]


def name_files(files: Sequence[str], chosen: bool) -> tuple[dict[str, str], dict[str, str]]:
    """Band files and quality files by name. Files that the user ``chosen`` one by one need no band token."""
    stems = [os.path.splitext(os.path.basename(file))[0] for file in files]
    if len(files) == 1:
        return {band_token(stems[0]) or stems[0]: files[0]}, {}
    parts = _distinct_parts(files)
    names = [band_token(part) or band_token(stem) or part for part, stem in zip(parts, stems)]
    if len({band_key(name) for name in names}) == 1 and not any(map(band_token, parts)):
        names = parts  # the token belongs to the scene's name
    is_band = [not QUALITY_LAYER.search(part) for part in parts]
    if not chosen and sum(keep and bool(band_token(name)) for keep, name in zip(is_band, names)) > 1:
        is_band = [keep and bool(band_token(name)) for keep, name in zip(is_band, names)]
    others = {part: file for part, file, keep in zip(parts, files, is_band) if not keep}
    bands = [(name, file) for name, file, keep in zip(names, files, is_band) if keep]
    if not bands:
        raise InputError(f"{os.path.dirname(files[0])} holds only quality layers: give the band files.")
    key, count = Counter(band_key(name) for name, _ in bands).most_common(1)[0]
    if count > 1:
        same = [os.path.basename(file) for name, file in bands if band_key(name) == key]
        raise InputError(
            f"{same[0]} and {same[1]} are both band {key.upper()}, so these files hold more than one date, "
            "tile or resolution: pick one with a pattern, such as 'folder/*20240115*.tif'."
        )
    if others:
        note(f"Not taken as bands: {', '.join(others)}.")
    if all(band_token(name) for name, _ in bands) or not chosen:
        bands.sort(key=lambda band: natural_key(band_key(band[0])))
    return dict(bands), others
