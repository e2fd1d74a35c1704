"""``xcd info``."""

import json
from collections.abc import Iterator
from typing import Any

import click

from xcd.cli import flags
from xcd.cli.opening import opening_options, reading_flags


@click.command()
@click.argument("path")
@click.argument("other", metavar="[PATH]", required=False)
@flags.as_json
@reading_flags
def info(**given: Any) -> None:
    """Show what xcd sees in a PATH: product, date, grid, bands, scaling and mask. For two, also how they pair."""
    from xcd.opening.info import describe_sources
    from xcd.opening.stack import Options

    keywords = opening_options(given)
    grid = keywords.pop("grid")
    paths = [given["path"]] if given["other"] is None else [given["path"], given["other"]]
    description = describe_sources(paths, Options(**keywords), grid)
    click.echo(json.dumps(description) if given["as_json"] else "\n".join(_lines(description)).rstrip())


def _line(heading: str, text: str) -> str:
    return f"  {heading:<9}{text}"


def _lines(description: dict[str, Any]) -> Iterator[str]:
    if description["date_count"] > len(description["dates"]):
        yield f"{description['date_count']} dates, of which these are the first and the last.\n"
    for date in description["dates"]:
        yield from _date_lines(date)
        yield ""
    if "pair" in description:
        yield from _pair_lines(description["pair"])


def _grid_text(grid: dict[str, Any]) -> str:
    size = f"{grid['rows']} x {grid['columns']} pixels"
    if grid["pixel_size"] is None:
        return f"{size}, without georeferencing"
    return f"{size} of {grid['pixel_size']:.4g} {grid['pixel_units'] or 'units'}; {grid['extent']}"


def _scaling_text(band: dict[str, Any]) -> str:
    declared = f"the file declares {band['declared_scaling']}" if band["declared_scaling"] else ""
    if band["calibration"] is None:
        return declared or "no scaling is known"
    if band["calibration"] == band["declared_scaling"] or band["calibration"] == "value":
        return f"{band['quantity']} = {band['calibration']}"
    return f"{band['quantity']} = {band['calibration']}, with --calibrate" + (f"; {declared}" if declared else "")


def _date_lines(date: dict[str, Any]) -> Iterator[str]:
    yield date["source"]
    sensor = f"; the bands are numbered as in {date['sensor']}" if date["sensor"] else ""
    yield _line("Product", date["product"] or f"none that is known{sensor}")
    acquired = (date["acquired"] or "not known").removesuffix("T00:00:00Z")  # midnight is a day without a time
    yield _line("Date", acquired.replace("T", " ").replace("Z", " UTC"))
    yield _line("Grid", _grid_text(date["grid"]))
    name_width = max(len(band["name"]) for band in date["bands"])
    for number, band in enumerate(date["bands"]):
        size = "" if band["pixel_size"] is None else f"{band['pixel_size']:.4g} {date['grid']['pixel_units'] or ''}"
        text = f"{band['name']:<{name_width}}  {band['common_name'] or '-':<8} {size:>6}  {_scaling_text(band)}"
        yield _line("" if number else "Bands", text)
    if date["units"]:
        yield _line("Units", date["units"])
    mask = date["mask"]
    yield _line("Mask", f"{mask['layers']} hides {mask['hidden']}" if mask else "none")


def _pair_lines(pair: dict[str, Any]) -> Iterator[str]:
    yield "As a pair"
    if pair["overlap"]:
        first, second = pair["overlap"]["shares"]
        yield _line("Overlap", f"{first:.0%} of the first and {second:.0%} of the second")
        yield _line("Grid", _grid_text(pair["overlap"]))
    if pair["bands"]:
        yield _line("Bands", ", ".join(one if one == other else f"{one} with {other}" for one, other in pair["bands"]))
    for problem in pair["problems"]:
        yield _line("Problem", problem)
