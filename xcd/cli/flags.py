"""Flags that several subcommands share, and those made from a method's options."""

import dataclasses
import os
import typing
from collections.abc import Callable
from typing import Any

import click

from xcd.errors import InputError, one_of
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


def _each_date(text: str | None) -> Any:
    """One value for both dates, or two with a comma between them, of which one may be empty."""
    if text is None or os.path.exists(text):
        return text
    values = [None if value == "" else value for value in items(text) or ()]
    return values[0] if len(values) == 1 else tuple(values)


def _flags(*flags: Callable) -> Callable:
    def decorate(function: Callable) -> Callable:
        for flag in reversed(flags):
            function = flag(function)
        return function

    return decorate


overwrite = click.option("--overwrite", is_flag=True, help="Replace existing output files.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")

opening = _flags(
    click.option("--bands", help="Names, or positions from 1, with commas between them."),
    click.option("--bounds", help="LEFT,BOTTOM,RIGHT,TOP in the images' CRS, or a file of polygons."),
    click.option("--nodata", help="A value that means no data. This and the next four take BEFORE,AFTER too."),
    click.option("--mask", help="A raster of pixels to hide, or the name of a quality layer among the bands."),
    click.option("--units", help="For SAR: amplitude, power or dB."),
    click.option("--scale-factor", help="Replaces the files' scale."),
    click.option("--add-offset", help="Replaces the files' offset."),
    click.option("--mask-values", help="The mask's values that hide a pixel."),
    click.option("--mask-bits", help="The mask's bits, from 0, that hide a pixel."),
    click.option("--grid", default="coarser", help="Whose grid to use: coarser, before or after."),
    click.option("--resampling", default="bilinear", help="nearest, bilinear or cubic."),
    click.option("--chunks", type=int, help="Pixels a side."),
    click.option("--coregister", is_flag=False, flag_value="translation", help="Align first [translation, affine]."),
    click.option("--normalize", is_flag=False, flag_value="irmad", help="Normalise [irmad, mean_std, histogram]."),
)

coding = _flags(
    click.option("--label-column", help="The column of vector labels or a reference that holds the classes."),
    click.option("--label-layer", help="Their layer, if the file has several."),
    click.option("--unchanged", help="The values in them that mean no change."),
    click.option("--unlabelled", help="The values in them that mean no label."),
)

running = _flags(
    click.option("--workers", type=int, help="Start a local cluster of this many processes; else threads are used."),
    click.option("--memory-limit", default="auto", help="For each of those workers, such as 2GB."),
    click.option("--scheduler", metavar="ADDRESS", help="Use the dask cluster at this address."),
)


def engine(given: dict[str, Any]) -> Any:
    from xcd.engine.cluster import engine

    return engine(given["workers"], given["scheduler"], given["memory_limit"])


def labels(source: str | None, given: dict[str, Any]) -> Any:
    from xcd.io.labels import Labels

    values = items(given["unchanged"]), items(given["unlabelled"])
    return source and Labels(source, given["label_column"], *values, given["label_layer"])


def opened_pair(given: dict[str, Any]) -> Any:
    """The pair, opened and prepared as the flags say."""
    import xcd

    bounds = given["bounds"]
    pair = xcd.open_pair(
        given["before"],
        given["after"],
        chunks="auto" if given["chunks"] is None else given["chunks"],
        bounds=items(bounds) if bounds and bounds.count(",") and not os.path.exists(bounds) else bounds,
        bands=items(given["bands"]),
        mask_values=items(given["mask_values"]),
        mask_bits=items(given["mask_bits"]),
        **{name: _each_date(given[name]) for name in ("nodata", "mask", "units", "scale_factor", "add_offset")},
        **{name: given[name] for name in ("grid", "resampling")},
    )
    pair = pair.cd.coregister(given["coregister"]) if given["coregister"] else pair
    return pair.cd.normalize(given["normalize"]) if given["normalize"] else pair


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
            one_of("method", method, METHODS)
        if method is None and _value_of(args, "--model") is None and not {"-h", "--help"} & set(args):
            tiles, labelled = (_value_of(args, flag) is not None for flag in ("--tiles", "--labels"))
            method = "cgan" if tiles else BEST_SUPERVISED if labelled else "sar"
        ctx.meta["xcd.flags"] = [] if method is None else _method_flags(method)
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            more = "A model keeps its own options." if method is None else "See --method NAME --help."
            raise InputError(f"{error.format_message()} {more}") from None
