"""Find out why a file could not be read, so that the message names the true cause and a whole file is not blamed."""

import os
import re

from xcd.errors import InputError
from xcd.io.settings import Settings
from xcd.io.web import HEAD_BYTES, Client, Refused, refusal, uses_network, web_address

_CONVERT = "convert it to GeoTIFF with a program that reads it, such as QGIS or a full build of GDAL"
_UNPACK = "unpack it, and give the raster or the folder inside"

SIGNATURES = (
    (rb"\x0e\x03\x13\x01", f"it is HDF4, which this GDAL does not read: {_CONVERT}"),
    (rb"CDF\x05", "it is NetCDF in the CDF-5 format: convert it with nccopy -k nc4"),
    (rb"msid", f"it is MrSID, which this GDAL does not read: {_CONVERT}"),
    (rb"version https://git-lfs", "it is a Git LFS pointer and not the file itself: fetch that with git lfs pull"),
    (rb"(?is)\s*<(!doctype html|html)", "it is a web page, such as a login or an error page: download the image again"),
    (rb"(?s).{0,400}<Dimap_Document", "it is a DIMAP header: give the band files, such as the .img files in its .data"),
    (rb"ENVI\s", "it is an ENVI header: give the data file beside it"),
    (rb"PK\x03\x04|\x1f\x8b|BZh|\xfd7zXZ|7z\xbc\xaf|Rar!|(?s:.{257})ustar", f"it is an archive: {_UNPACK}"),
    (rb"\x00\x00\x27\x0a|SQLite format 3|fgb\x03", "it holds vectors or tables, and no raster: give an image"),
    (rb"\x93NUMPY", "it is a NumPy array: load it, and give the array to xcd.open_pair"),
    (rb"MATLAB 5", f"it is a MATLAB file: {_CONVERT}"),
    (rb"%PDF", "it is a PDF: give an image"),
)
"""How files begin that are whole but are no raster that xcd reads, and what to say of each."""

RASTER_SIGNATURES = rb"II[*+]\x00|MM\x00[*+]|\xff\xd8|\x89PNG|\x89HDF|CDF|BM|GIF8|\xff\x4f|\x00\x00\x00\x0cjP|\s*<VRT"
RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".bmp", ".vrt", ".nc", ".nc4", ".h5")


def unreadable(path: str, reason: str, settings: Settings | None = None, expected: str = "a raster") -> InputError:
    """Word the failure to read a path, of which a library has said ``reason``."""
    reason = " ".join(reason.split())
    url = web_address(path)
    status = re.search(r"(?:HTTP (?:response|error) code|response_code)\W+(?:on \S+ )?([45]\d\d)", reason)
    if status:
        return refusal(path, int(status[1]))
    try:
        head = _first_bytes(path) if url is None else _first_bytes_from_server(url, settings)
    except InputError as error:
        return error
    except PermissionError:
        return InputError(f"Cannot read {path}: permission denied. Make the file readable for this user.")
    cause = _cause_in_reason(path, reason) or (None if head is None else _cause_in_content(path, head, reason))
    if cause is None and uses_network(path):
        failure = Refused(f"Cannot read {path}: the transfer broke off, or it is truncated or damaged. ({reason})")
        failure.may_pass = True
        return failure
    if cause is None:
        return InputError(f"Cannot read {path}: it is truncated, damaged or not {expected}. ({reason})")
    return InputError(f"Cannot read {path}: {cause}.")


def _first_bytes(path: str) -> bytes | None:
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        return file.read(HEAD_BYTES)


def _first_bytes_from_server(url: str, settings: Settings | None) -> bytes:
    return Client(settings or Settings.current()).get(url, 0, HEAD_BYTES, retry=False).body


def _cause_in_reason(path: str, reason: str) -> str | None:
    missing = re.search(r"([^:]+): No such file or directory", reason)
    if missing and os.path.isfile(path):
        return f"it refers to {missing[1].strip()}, which is missing: put that back, or correct the reference"
    if missing or "does not exist in the file system" in reason:
        return f"there is no such file, or it cannot be reached: check the path ({reason})"
    if re.search(r"missing codec|compression support is not configured|[Cc]odec not available", reason):
        return f"it is compressed in a way that this installation does not read ({reason}): {_CONVERT}"
    if "Range downloading not supported" in reason:
        return "its server sends only whole files: download it"
    if re.search(r"resolve host|connect to|[Cc]redentials|AWS_|GS_|AZURE_|Access ?Denied", reason):
        return f"its server could not be reached, or refused: check the network and your credentials ({reason})"
    if "Too many open files" in reason:
        return "too many files are open: raise the limit with ulimit -n"
    return None


def _cause_in_content(path: str, head: bytes, reason: str) -> str | None:
    if not head:
        return "it is empty, as after a download that failed: fetch it again"
    if re.match(RASTER_SIGNATURES, head):
        return None
    is_unknown_format = bool(re.search(r"not recognized as|did not find a match|signature", reason))
    for signature, cause in SIGNATURES:
        if re.match(signature, head):
            return cause
    if is_unknown_format and not path.lower().endswith(RASTER_SUFFIXES):
        if b"\x00" not in head:
            return "it is text, such as metadata or vectors, and not a raster: give the image, or its folder"
        return f"it is not a raster in a format that this GDAL knows: put any header file beside it, or {_CONVERT}"
    return None
