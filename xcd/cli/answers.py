"""The subcommands that start from a map."""

from typing import Any

import click

from xcd.cli import flags, opening
from xcd.errors import InputError, note

map_argument = click.argument("change", metavar="MAP")
by_period = click.Choice(["day", "month", "quarter", "year"])


def opened_map(given: dict[str, Any]) -> Any:
    """Open the result that the argument MAP names."""
    import xcd

    return xcd.open_result(given["change"])


def _print_table(table: Any, as_json: bool) -> None:
    if as_json:
        click.echo(table.reset_index().to_json(orient="records"))
    elif table.empty:
        click.echo("Nothing has changed.")
    else:
        click.echo(table.to_string(float_format="{:,.2f}".format))


@click.command()
@map_argument
@click.option("--zones", help="Polygons, for each of which the areas are given.")
@click.option("--zone-column", help="The column that names them.")
@click.option("--variable", help="Count only this class variable, such as change, water or severity.")
@click.option("--by", type=by_period, help="For a map with dates: give the changed area of each period.")
@flags.as_json
@flags.running
def area(**given: Any) -> None:
    """Print the pixels and hectares of each class of a MAP."""
    with flags.engine(given):
        result = opened_map(given)
        table = result.cd.area(given["zones"], column=given["zone_column"], variable=given["variable"], by=given["by"])
    _print_table(table, given["as_json"])


@click.command()
@map_argument
@click.option("-o", "--output", required=True, help="A .gpkg file, or a .geojson file in WGS 84.")
@click.option("--variable", help="Trace the classes of this variable, such as water or severity.")
@click.option("--by", type=by_period, help="For a map with dates: divide regions by the period of their change.")
@flags.overwrite
@flags.running
def polygons(**given: Any) -> None:
    """Write the changed regions of a MAP as polygons."""
    with flags.engine(given):
        result = opened_map(given)
        result.cd.to_polygons(given["output"], variable=given["variable"], by=given["by"], overwrite=given["overwrite"])
    note(f"Wrote {given['output']}")


@click.command()
@map_argument
@click.option("-o", "--output", required=True, help="A picture, such as change.png.")
@click.option("--images", nargs=2, metavar="BEFORE AFTER", help="Draw the two dates beside it.")
@click.option("--bands", help="Their one band, or red, green and blue, by name or position. By default true colour.")
@click.option("--variable", help="Draw only this map, such as change, water, severity or date.")
@click.option("--reference", help="Draw the errors against this.")
@flags.overwrite
@flags.coding
@flags.running
def plot(**given: Any) -> None:
    """Draw a MAP, with its other classes and its dates."""
    import xcd

    with flags.engine(given):
        pair = xcd.open_pair(*given["images"]) if given["images"] else None
        opened_map(given).cd.plot(
            pair,
            variable=given["variable"],
            reference=flags.labels(given["reference"], given),
            bands=flags.items(given["bands"]),
            path=given["output"],
            overwrite=given["overwrite"],
        )
    note(f"Wrote {given['output']}")


@click.command()
@map_argument
@click.option("-o", "--output", required=True, help="The page, such as report.html.")
@click.option("--images", nargs=2, metavar="BEFORE AFTER", help="Show the two dates under the map, with a swipe.")
@click.option("--series", help="Or show the first and last clear views of this folder or quoted pattern of dates.")
@click.option("--points", help="Label these points in the page: the file from xcd sample or xcd suggest.")
@click.option("--show", metavar="BANDS", help="One band, or red, green and blue. By default true colour and infrared.")
@click.option("--reference", help="Score the map against this.")
@flags.overwrite
@opening.opening_flags
@flags.coding
@flags.running
def report(**given: Any) -> None:
    """Write one page in which to inspect a MAP and label points. It opens with no server and no network."""
    import xcd
    from xcd.io.atomic import check_output

    if given["images"] and given["series"]:
        raise InputError("Give --images or --series, not both.")
    if not given["output"].lower().endswith((".html", ".htm")):
        raise InputError(f"{given['output']} is not the name of a page: end it with .html.")
    check_output(given["output"], given["overwrite"])
    with flags.engine(given):
        images = None
        if given["images"]:
            images = opening.opened_pair({**given, "before": given["images"][0], "after": given["images"][1]})
        elif given["series"]:
            images = xcd.open_series(given["series"], **opening.opening_options(given))
        opened_map(given).cd.report(
            given["output"],
            images,
            points=given["points"],
            reference=flags.labels(given["reference"], given),
            bands=flags.items(given["show"]),
            overwrite=given["overwrite"],
        )
    note(f"Wrote {given['output']}")


COMMANDS = (area, polygons, plot, report)
