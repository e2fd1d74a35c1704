"""Write under a temporary name and rename, so that an output is either whole or absent."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xcd.engine.scratch import removed_on_termination
from xcd.errors import InputError

PathLike = str | os.PathLike[str]

_RASTER_SIDECARS = (".aux.xml", ".ovr", ".msk")
SIDECARS = {".tif": _RASTER_SIDECARS, ".tiff": _RASTER_SIDECARS, ".gpkg": ("-wal", "-shm", "-journal", ".aux.xml")}
"""What other programs keep beside a file, and would apply to a new file of the same name."""


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse, before any work, an output that could not be written."""
    if "://" in os.fspath(path):
        raise InputError(f"Outputs are local files, and {path} is a URL: write a file, and upload it.")
    target = Path(path).expanduser()
    if target.is_dir() and target.suffix.lower() != ".zarr":
        raise InputError(f"{target} is a folder: give the name of a file.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists: pass overwrite=True (--overwrite) to replace it.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist: create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"The folder {target.parent} cannot be written to: choose another.")
    return target


@contextmanager
def replacing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a path in a hidden folder beside ``path``. On success, the files written there take their places.

    The named file moves last, so whatever belongs to it is there when it appears.
    """
    target = check_output(path, overwrite)
    scratch = target.absolute().parent / f".xcd-{secrets.token_hex(6)}.partial"
    scratch.mkdir()
    try:
        with removed_on_termination(str(scratch)):
            yield scratch / target.name
            check_output(target, overwrite)
            _move_into_place(scratch, target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move_into_place(scratch: Path, target: Path) -> None:
    written = sorted(scratch.iterdir(), key=lambda file: file.name == target.name)
    for file in written:
        _flush_to_disk(file)
    for file in written:
        _remove_sidecars(target.with_name(file.name))
    for file in written:
        file.replace(target.with_name(file.name))


def _flush_to_disk(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _remove_sidecars(path: Path) -> None:
    """Remove an old file's overviews, statistics and journal. SQLite would replay the journal into the new file."""
    for ending in SIDECARS.get(path.suffix.lower(), ()):
        sidecar = f"{path}{ending}"
        if os.path.lexists(sidecar):
            os.remove(sidecar)
