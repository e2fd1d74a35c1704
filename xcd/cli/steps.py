"""The subcommands that write an image, and not a map."""

import importlib
import os
import runpy
from collections.abc import Callable
from typing import Any

import click

from xcd.cli import flags, opening
from xcd.cli.mapping import check_outputs
from xcd.errors import InputError, note

_step_flags = flags.flag_group(
    click.argument("before"),
    click.argument("after"),
    click.option("-o", "--output", required=True, help="A .tif file, with the first date's bands first."),
    click.option("--difference", is_flag=True, help="Write the second date less the first."),
    flags.overwrite,
    opening.opening_flags,
    flags.running,
)


def _write_step(step: Callable[[Any], Any], given: dict[str, Any]) -> None:
    """Open the pair, apply a step to it, and write what that gives."""
    check_outputs([given["output"]], given)
    with flags.engine(given):
        image = step(opening.opened_pair(given))
        if given["difference"]:
            image = image.cd.difference()
        image.cd.to_raster(given["output"], overwrite=given["overwrite"])
    note(f"Wrote {given['output']}")


def _load_function(address: str) -> Callable:
    """Load a function from ``FILE.py:NAME`` or ``MODULE:NAME``."""
    source, _, name = address.rpartition(":")
    if not source:
        raise InputError(f"--function takes FILE.py:NAME or MODULE:NAME, not {address!r}.")
    if source.endswith(".py") and not os.path.exists(source):
        raise InputError(f"No such file: {source}")
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(importlib.import_module(source))
    except (ImportError, SyntaxError) as error:
        raise InputError(f"Cannot load {source}: {error}") from None
    if name not in names:
        raise InputError(f"{source} has no function {name!r}.")
    return names[name]


@click.command()
@click.option("--name", required=True, help="The index, such as nbr, or several with commas between them.")
@_step_flags
def index(**given: Any) -> None:
    """Write spectral indices of BEFORE and AFTER."""
    _write_step(lambda pair: pair.cd.index(flags.items(given["name"])), given)


@click.command()
@click.option("--function", required=True, metavar="FILE.py:NAME", help="Or MODULE:NAME. Its code is run.")
@click.option("--halo", required=True, type=int, help="How many pixels away the function looks.")
@_step_flags
def apply(**given: Any) -> None:
    """Apply your own windowed function to BEFORE and AFTER, as map_overlap does."""
    function = _load_function(given["function"])
    _write_step(lambda pair: pair.cd.map_overlap(function, given["halo"]), given)


COMMANDS = (index, apply)
