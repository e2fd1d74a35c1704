"""Write under a temporary name and rename, so that an output is either whole or absent."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xcd.errors import InputError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse, before any work, an output that could not be written."""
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
    """Yield a path in a hidden folder beside ``path``; on success, what was written there takes its place."""
    target = check_output(path, overwrite)
    scratch = target.parent / f".xcd-{secrets.token_hex(6)}.partial"
    scratch.mkdir()
    try:
        yield scratch / target.name
        check_output(target, overwrite)
        for written in sorted(scratch.iterdir(), key=lambda file: file.name == target.name):
            with written.open("rb+") as file:
                os.fsync(file.fileno())
            written.replace(target.with_name(written.name))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
