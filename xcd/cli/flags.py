"""Flags that several subcommands share, and those made from a method's options."""

import dataclasses
import typing
from collections.abc import Callable
from typing import Any

import click

from xcd.errors import InputError, check_choice
from xcd.methods import BEST_SUPERVISED, METHODS, implementation

METHOD_PREFIX = "option_"


def number_or_word(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def items(text: str | None) -> list[Any] | None:
    """A list written with commas."""
    return None if text is None else [number_or_word(item) for item in text.split(",")]


def flag_group(*flags: Callable) -> Callable:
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
    from xcd.engine.cluster import running_on

    return running_on(given["workers"], given["scheduler"], given["memory_limit"])


def labels(source: str | None, given: dict[str, Any]) -> Any:
    from xcd.io.labels import Labels

    values = items(given["unchanged"]), items(given["unlabelled"])
    return source and Labels(source, given["label_column"], *values, given["label_layer"])


def method_options(given: dict[str, Any]) -> dict[str, Any]:
    chosen = {name: value for name, value in given.items() if name.startswith(METHOD_PREFIX) and value is not None}
    return {name.removeprefix(METHOD_PREFIX): value for name, value in chosen.items()}


def _method_flags(method: str) -> list[click.Parameter]:
    from xcd.methods.options import kinds_of

    options, flags = implementation(method).Options, []
    hints = typing.get_type_hints(options)
    for field in dataclasses.fields(options):
        kinds, flag = kinds_of(hints[field.name]), "--" + field.name.replace("_", "-")
        shown = ",".join(map(str, field.default)) if isinstance(field.default, tuple) else field.default
        settings: dict[str, Any] = {"help": field.metadata["help"] + ("" if shown is None else f" [{shown}]")}
        if kinds[0] is bool:
            flag = f"{flag}/--no-{flag[2:]}"
        elif typing.get_origin(kinds[0]) is tuple:
            settings.update(type=items, metavar="A,B,...")
        else:
            settings.update(type=number_or_word if kinds == (float, str) else kinds[0], metavar="VALUE")
        flags.append(click.Option([flag, METHOD_PREFIX + field.name], default=None, **settings))
    return list(flags)


def _value_of(arguments: list[str], *names: str) -> str | None:
    for position, argument in reversed(list(enumerate(arguments))):
        name, equals, value = argument.partition("=")
        if name in names:
            return value if equals else "".join(arguments[position + 1 : position + 2])
    return None


class MethodCommand(click.Command):
    """A command that also takes the options of the method that it is given."""

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*super().get_params(ctx), *ctx.meta.get("xcd.flags", [])]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        method = _value_of(args, "--method", "-m")
        if method is not None:
            check_choice("method", method, METHODS)
        if method is None and _value_of(args, "--model") is None and not {"-h", "--help"} & set(args):
            tiles, labelled = (_value_of(args, flag) is not None for flag in ("--tiles", "--labels"))
            method = "cgan" if tiles else BEST_SUPERVISED if labelled else "sar"
        ctx.meta["xcd.flags"] = [] if method is None else _method_flags(method)
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            more = "A model keeps its own options." if method is None else "See --method NAME --help."
            raise InputError(f"{error.format_message()} {more}") from None
