"""The ``xcd`` command. It imports what a subcommand needs only when that runs."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NoReturn

import click

from xcd.cli import answers, garbage, info, mapping, points, series, steps
from xcd.errors import LOGGER, InputError, InputWarning, without_secrets
from xcd.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="xcd")
def command() -> None:
    """Map change between two satellite images, on a laptop or a dask cluster."""


for _subcommand in (
    info.info,
    mapping.detect,
    mapping.fit,
    mapping.demo,
    *answers.COMMANDS,
    *points.COMMANDS,
    *series.COMMANDS,
    *steps.COMMANDS,
):
    command.add_command(_subcommand)


BAD_INPUT = 2
FAILED = 1
INTERRUPTED = 130


class _NotesToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def _show_once(shown: set[str], message: Any, *details: Any) -> None:
    text = without_secrets(str(message))
    if text not in shown:
        shown.add(text)
        print(f"Warning: {text}", file=sys.stderr)


def _interrupt(number: int, frame: Any) -> NoReturn:
    raise KeyboardInterrupt


@contextmanager
def _in_a_terminal() -> Iterator[None]:
    """Print notes and warnings as plain lines, and take SIGTERM as an interruption."""
    handler = _NotesToStderr()
    earlier_level = LOGGER.level
    earlier_sigterm = signal.signal(signal.SIGTERM, _interrupt)
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = partial(_show_once, set())
            yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(earlier_level)
        signal.signal(signal.SIGTERM, earlier_sigterm)


def _fail(message: str, status: int) -> NoReturn:
    print(f"Error: {without_secrets(' '.join(message.split()))}", file=sys.stderr)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Bad input exits with 2, a failing disk or cluster with 1, an interruption with 130."""
    if arguments is None:  # the process is the command's own
        garbage.exempt_libraries()
    try:
        with _in_a_terminal():
            command.main(arguments, "xcd", standalone_mode=False, windows_expand_args=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.ClickException as error:
        _fail(error.format_message(), BAD_INPUT)
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except (click.Abort, KeyboardInterrupt):
        _fail("Interrupted. No output was left unfinished.", INTERRUPTED)
    except OSError as error:
        reason = error.strerror or str(error)
        _fail(f"{reason}: {error.filename}" if error.filename else reason, FAILED)
    except MemoryError:
        _fail("Out of memory: try smaller --chunks, or fewer workers.", FAILED)
    except Exception as error:
        if type(error).__name__ not in ("KilledWorker", "FutureCancelledError"):
            raise
        _fail(f"The cluster failed, perhaps for lack of memory: {error}", FAILED)
