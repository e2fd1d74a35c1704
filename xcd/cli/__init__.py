"""The ``xcd`` command. It imports what a subcommand needs only when that runs."""

import logging
import signal
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

import click

from xcd.cli import answers, mapping, points
from xcd.errors import LOGGER, InputError, InputWarning
from xcd.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="xcd")
def command() -> None:
    """Map change between two satellite images, on a laptop or a dask cluster."""


for _subcommand in (mapping.detect, mapping.fit, mapping.demo, *answers.COMMANDS, *points.COMMANDS):
    command.add_command(_subcommand)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def _show_once(shown: set[str], message: Any, *details: Any) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        print(f"Warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> NoReturn:
    print(f"Error: {' '.join(message.split())}", file=sys.stderr)
    sys.exit(status)


def _terminated(number: int, frame: Any) -> NoReturn:
    raise KeyboardInterrupt


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Bad input exits with 2, a failing disk or cluster with 1, an interruption with 130."""
    handler, level, before = _Lines(), LOGGER.level, signal.signal(signal.SIGTERM, _terminated)
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = partial(_show_once, set())
            command.main(arguments, "xcd", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.ClickException as error:
        _fail(error.format_message(), 2)
    except InputError as error:
        _fail(str(error), 2)
    except (click.Abort, KeyboardInterrupt):
        _fail("Interrupted. No output was left unfinished.", 130)
    except OSError as error:
        _fail(f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}", 1)
    except MemoryError:
        _fail("Out of memory: try smaller --chunks, or fewer workers.", 1)
    except Exception as error:
        if type(error).__name__ not in ("KilledWorker", "FutureCancelledError"):
            raise
        _fail(f"The cluster failed, perhaps for lack of memory: {error}", 1)
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
        signal.signal(signal.SIGTERM, before)
