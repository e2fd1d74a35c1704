"""Flags that several subcommands share, and those made from a method's options."""

import dataclasses
import sys
import typing
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from xcd.errors import InputError, check_choice
from xcd.methods import BEST_SUPERVISED, FORMER_SUPERVISED, METHODS, implementation

METHOD_PREFIX = "option_"


def number_or_word(text: str) -> Any:
    """Read text as an int, else as a float, else as it is."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def items(text: str | None) -> list[Any] | None:
    """Read a list that is written with commas."""
    return None if text is None else [number_or_word(item) for item in text.split(",")]


def flag_group(*flags: Callable) -> Callable:
    """Join click's decorators into one."""

    def decorate(function: Callable) -> Callable:
        for flag in reversed(flags):
            function = flag(function)
        return function

    return decorate


overwrite = click.option("--overwrite", is_flag=True, help="Replace existing output files.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


coding = flag_group(
    click.option("--label-column", help="The column of vector labels or a reference that holds the classes."),
    click.option("--label-layer", help="Their layer, if the file has several."),
    click.option("--unchanged", help="The values in them that mean no change."),
    click.option("--unlabelled", help="The values in them that mean no label."),
)

running = flag_group(
    click.option("--workers", type=int, help="Start a local cluster of this many processes; else threads are used."),
    click.option("--memory-limit", default="auto", help="For each of those workers, such as 2GB."),
    click.option("--scheduler", metavar="ADDRESS", help="Use the dask cluster at this address."),
)


def engine(given: dict[str, Any]) -> Any:
    """Return the context in which graphs run where the flags say."""
    from xcd.engine.cluster import running_on

    if given["workers"] is None and given["scheduler"] is None:
        return without_cluster()
    return running_on(given["workers"], given["scheduler"], given["memory_limit"])


@contextmanager
def without_cluster() -> Iterator[None]:
    """Run graphs on threads, unless dask is set up otherwise.

    Dask would choose them too, but only after importing ``distributed`` to look for a client.
    """
    import dask
    import dask.threaded

    already_chosen = "distributed" in sys.modules or dask.config.get("scheduler", None)
    with dask.config.set({} if already_chosen else {"scheduler": dask.threaded.get}):
        yield


def labels(source: str | Sequence[str] | None, given: dict[str, Any]) -> Any:
    """Describe labels or a reference as the flags say that they are coded. None if there are none."""
    from xcd.io.labels import Labels

    if not source:
        return None
    sources = [source] if isinstance(source, str) else list(source)
    unchanged = items(given["unchanged"])
    unlabelled = items(given["unlabelled"])
    return Labels(
        sources[0] if len(sources) == 1 else sources, given["label_column"], unchanged, unlabelled, given["label_layer"]
    )


def method_options(given: dict[str, Any]) -> dict[str, Any]:
    """Collect the method's options that were given, by their names in Python."""
    return {
        name.removeprefix(METHOD_PREFIX): value
        for name, value in given.items()
        if name.startswith(METHOD_PREFIX) and value is not None
    }


def _method_flags(methods: Sequence[str]) -> list[click.Parameter]:
    """Make a flag of each option that any of some methods has."""
    flags: dict[str, click.Parameter] = {}
    for method in methods:
        options = implementation(method).Options
        hints = typing.get_type_hints(options)
        for option in dataclasses.fields(options):
            flags.setdefault(option.name, _flag_of(option, hints[option.name]))
    return list(flags.values())


def _flag_of(option: dataclasses.Field, hint: Any) -> click.Option:
    from xcd.methods.options import kinds_of

    kinds = kinds_of(hint)
    name = option.name.replace("_", "-")
    spelling = f"--{name}"
    settings: dict[str, Any] = {"default": None, "help": option.metadata["help"]}
    if option.default is not None:
        shown = ",".join(map(str, option.default)) if isinstance(option.default, tuple) else option.default
        settings["help"] += f" [{shown}]"
    if kinds[0] is bool:
        spelling = f"--{name}/--no-{name}"
    elif typing.get_origin(kinds[0]) is tuple:
        settings.update(type=items, metavar="A,B,...")
    else:
        settings.update(type=number_or_word if kinds == (float, str) else kinds[0], metavar="VALUE")
    return click.Option([spelling, METHOD_PREFIX + option.name], **settings)


def _value_of(arguments: list[str], *spellings: str) -> str | None:
    """Find the value of a flag before click has parsed the arguments. The last one counts."""
    for position, argument in reversed(list(enumerate(arguments))):
        spelling, equals, value = argument.partition("=")
        if spelling in spellings:
            return value if equals else "".join(arguments[position + 1 : position + 2])
    return None


def _methods_whose_flags_apply(arguments: list[str]) -> list[str]:
    """Tell which methods' options the arguments may hold. None for a stored model, and for the general help."""
    method = _value_of(arguments, "--method", "-m")
    if method is not None:
        return [check_choice("method", method, METHODS)]
    if _value_of(arguments, "--model") is not None or {"-h", "--help"} & set(arguments):
        return []
    if _value_of(arguments, "--tiles") is not None:
        return ["cgan"]
    if _value_of(arguments, "--labels") is not None:
        return [BEST_SUPERVISED, FORMER_SUPERVISED]
    return ["sar"]  # "optical" has the same options


class MethodCommand(click.Command):
    """A command that also takes the options of the method that it is given."""

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*super().get_params(ctx), *ctx.meta.get("xcd.flags", [])]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        methods = _methods_whose_flags_apply(args)
        ctx.meta["xcd.flags"] = _method_flags(methods)
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            advice = "See --method NAME --help." if methods else "A model keeps its own options."
            raise InputError(f"{error.format_message()} {advice}") from None
