"""Find the files behind a folder, a pattern or an archive. Archives are read in place, by GDAL."""

import glob
import os
import posixpath
import re
import tarfile
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from xcd.errors import InputError
from xcd.io.naming import RASTER_SUFFIXES, is_zarr, natural_key
from xcd.io.raster import is_remote

PICTURE_SUFFIXES = {".png", ".bmp", ".jpg", ".jpeg"}
ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz")
UNREADABLE_ARCHIVE_SUFFIXES = (".7z", ".rar", ".tar.bz", ".tar.bz2", ".tbz2", ".tar.xz", ".tar.zst")
METADATA_SUFFIXES = (".txt", ".xml", ".json", ".gml")

METADATA_BYTES = 32 * 2**20
"""The largest metadata file that is read, and all that is kept of those in one tar."""

DEEPEST_FOLDER = 6
MOST_ENTRIES = 50_000
"""How far the search for a product goes below a folder that holds no rasters itself."""

_MEMBER = re.compile(r"/vsi(?:zip|tar)/(?:\{(.+)\}|(.+?\.(?:zip|tar|tar\.gz|tgz)))(?:/(.*))?", re.IGNORECASE)
_QUICKLOOK = re.compile(
    r"[-_./\\](ql|quick-?look|thumb\w*|browse)\.(png|jpe?g)$|\.SAFE[/\\](HTML|preview|GRANULE[/\\][^/\\]+[/\\]QI_DATA)[/\\]",
    re.IGNORECASE,
)
"""Pictures of a product, and the folders of a SAFE that hold no bands."""
_ARCHIVE_ERRORS = (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, RuntimeError, ValueError, OSError)


@dataclass(frozen=True)
class Found:
    """Paths to be taken as if they were all that a folder holds. They may be products or archives themselves."""

    paths: Sequence[str]
    label: str


@dataclass(frozen=True)
class Listing:
    """The rasters that a path stands for, each as GDAL opens it."""

    label: str
    files: Sequence[str]
    nested: Sequence[str] = ()
    """Those in its subfolders and archives, if it holds no rasters itself but pictures."""
    listed: bool = False
    """Whether the user named the files one by one."""


class _Archive(NamedTuple):
    members: dict[str, str]
    """The name of each file inside, as GDAL spells it, to its name as stored."""
    metadata: dict[str, bytes]
    """The small text files of a tar, since finding one again means reading the tar from its start."""


def file_name(path: str) -> str:
    """The last part of a path or URL, without a query."""
    without_query = path.split("?")[0] if "://" in path else path
    return os.path.basename(without_query.rstrip("/"))


def file_stem(path: str) -> str:
    return os.path.splitext(file_name(path))[0]


def file_suffix(path: str) -> str:
    return os.path.splitext(file_name(path))[1].lower()


def is_archive(path: str) -> bool:
    """Tell whether a path is a zip or a tar on the disk, other than a zipped Zarr store."""
    name = path.lower()
    return name.endswith(ARCHIVE_SUFFIXES) and not name.endswith(".zarr.zip") and os.path.isfile(path)


def is_raster(path: str) -> bool:
    return file_suffix(path) in RASTER_SUFFIXES or os.path.exists(path + ".hdr")


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_mtime_ns, status.st_size


def _archive(path: str) -> _Archive:
    try:
        return _read_archive(path, _stamp(path))
    except PermissionError:
        raise InputError(f"Cannot read {path}: permission denied.") from None
    except _ARCHIVE_ERRORS as error:
        raise InputError(
            f"Cannot read the archive {path}: it is truncated or damaged, so download it again. ({error})"
        ) from None


@lru_cache(maxsize=16)
def _read_archive(path: str, stamp: tuple[int, int]) -> _Archive:
    metadata = {}
    if path.lower().endswith(".zip"):
        with zipfile.ZipFile(path) as zipped:
            names = [entry.filename for entry in zipped.infolist() if not entry.is_dir()]
    else:
        names = []
        room = METADATA_BYTES
        with tarfile.open(path) as tar:
            for entry in tar:
                if not entry.isfile():
                    continue
                names.append(entry.name)
                content = tar.extractfile(entry)
                if content and entry.name.lower().endswith(METADATA_SUFFIXES) and entry.size <= room:
                    metadata[entry.name] = content.read()
                    room -= entry.size
    members = {name.replace("\\", "/").removeprefix("./"): name for name in names}
    visible = {member: name for member, name in members.items() if not any(map(_is_hidden, member.split("/")))}
    return _Archive(visible, metadata)


def _archive_files(path: str) -> list[str]:
    """List an archive's files as paths for GDAL. Braces let the archive's own path hold any other character."""
    path = os.path.abspath(path)
    system = "/vsizip" if path.lower().endswith(".zip") else "/vsitar"
    root = f"{system}/{path}" if "{" in path or "}" in path else f"{system}/{{{path}}}"
    return [f"{root}/{member}" for member in _archive(path).members]


def _split_member(path: str) -> tuple[str, str] | None:
    """Split a path into an archive on the disk and a name inside it."""
    match = _MEMBER.fullmatch(path)
    if match is None or not os.path.isfile(match[1] or match[2]):
        return None
    return match[1] or match[2], match[3] or ""


def files_in(folder: str) -> list[str]:
    """List the files of a folder, on the disk or in an archive. A remote or missing one has none."""
    inside = _split_member(folder)
    if inside is not None:
        archive, directory = inside
        members = [member for member in _archive(archive).members if posixpath.dirname(member) == directory]
        return [f"{folder}/{posixpath.basename(member)}" for member in sorted(members)]
    try:
        names = _file_names(os.path.abspath(folder), _stamp(folder or "."))
    except (OSError, ValueError):
        return []
    return [os.path.join(folder, name) for name in names]


@lru_cache(maxsize=16)
def _file_names(folder: str, stamp: tuple[int, int]) -> list[str]:
    with os.scandir(folder) as entries:
        return sorted(entry.name for entry in entries if entry.is_file() and not _is_hidden(entry.name))


def read_metadata(path: str) -> str:
    """Read a metadata file, on the disk or in an archive."""
    inside = _split_member(path)
    try:
        if inside is None:
            with open(path, "rb") as file:
                content = file.read(METADATA_BYTES)
        elif inside[0].lower().endswith(".zip"):
            with zipfile.ZipFile(inside[0]) as zipped, zipped.open(_archive(inside[0]).members[inside[1]]) as member:
                content = member.read(METADATA_BYTES)
        else:
            tar = _archive(inside[0])
            content = tar.metadata.get(tar.members[inside[1]], b"")
    except _ARCHIVE_ERRORS as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    return content.decode("utf-8-sig", "replace")


def _files_below(paths: Sequence[str], label: str) -> list[str]:
    """List the files in some folders and archives, at any depth that a product has."""
    files: list[str] = []
    seen = 0
    pending = [(path, 0) for path in paths]
    while pending:
        path, depth = pending.pop()
        if is_archive(path):
            files += _archive_files(path)
        elif os.path.isfile(path):
            files.append(path)
        elif os.path.isdir(path) and depth < DEEPEST_FOLDER and not is_zarr(path):
            entries = _entries(path)
            pending += [(entry, depth + 1) for entry in entries]
            seen += len(entries)
        if seen > MOST_ENTRIES:
            raise InputError(f"No raster files in {label}, and too many folders below it: give the product's own.")
    return files


def _entries(folder: str) -> list[str]:
    try:
        return [os.path.join(folder, name) for name in os.listdir(folder) if not _is_hidden(name)]
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}.") from None


def _rasters_among(files: Sequence[str]) -> list[str]:
    """Keep the rasters, in natural order. Pictures are quicklooks unless there is nothing else."""
    rasters = [file for file in files if is_raster(file) and not _QUICKLOOK.search(file)]
    not_pictures = [file for file in rasters if file_suffix(file) not in PICTURE_SUFFIXES]
    return sorted(not_pictures or rasters, key=natural_key)


def list_found(found: Found) -> Listing:
    """List the rasters among some paths, and those below them if there are none."""
    paths = [os.fspath(path) for path in found.paths]
    files = _rasters_among([path for path in paths if os.path.isfile(path) or is_remote(path)])
    granules = [path for path in paths if os.path.basename(path) == "GRANULE"]
    if granules:  # a SAFE: nothing at its root is a band
        return Listing(found.label, (), _rasters_among(_files_below(granules, found.label)))
    if files and file_suffix(files[0]) not in PICTURE_SUFFIXES:
        return Listing(found.label, files)
    containers = [path for path in paths if os.path.isdir(path) or is_archive(path)]
    try:
        nested = _rasters_among(_files_below(containers, found.label))
    except InputError:
        if not files:
            raise
        nested = []
    return Listing(found.label, files, nested)


def list_path(path: str) -> Listing | None:
    """List the rasters in a folder or an archive, or those that a pattern matches. None if it names one dataset."""
    name = file_name(path).lower()
    if is_remote(path):
        if name.endswith(ARCHIVE_SUFFIXES) and path.startswith("http") and not name.endswith(".zarr.zip"):
            raise InputError(f"{path} is an archive on a server, which cannot be listed there: download it first.")
        return None
    if os.path.isdir(path):
        return None if is_zarr(path) else list_found(Found(_entries(path), path))
    if is_archive(path):
        return list_found(Found([path], path))
    if not os.path.exists(path):
        return list_found(Found(matching_paths(path), path)) if glob.has_magic(path) else None
    if name.endswith(UNREADABLE_ARCHIVE_SUFFIXES):
        raise InputError(f"{path} is an archive that cannot be read in place: unpack it, and give the folder.")
    if name.endswith(".dim") and os.path.isdir(path[:-4] + ".data"):  # SNAP keeps the bands beside its header
        return list_found(Found(_entries(path[:-4] + ".data"), path))
    if re.fullmatch(r"mtd_msil\w+\.xml|manifest\.safe", name):
        return list_found(Found(_entries(os.path.dirname(path) or "."), path))
    mtl = re.fullmatch(r"(.+_)mtl\.(txt|xml|json)", name)
    if mtl:
        scene = [file for file in files_in(os.path.dirname(path)) if file_name(file).lower().startswith(mtl[1])]
        return list_found(Found(scene, path))
    return None


def matching_paths(pattern: str) -> list[str]:
    """Expand a pattern. The folders in it that exist are taken as they are, even with brackets in their names."""
    folder = os.path.dirname(pattern)
    while folder and not os.path.isdir(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    rest = pattern[len(folder) :]
    matches = glob.glob(glob.escape(folder) + rest, recursive=True)
    return matches or glob.glob(glob.escape(folder) + rest.replace("[", "[[]"), recursive=True)
