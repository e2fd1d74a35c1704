"""The subcommands that start from a map."""

from typing import Any

import click

from xcd.cli import flags
from xcd.errors import note

map_argument = click.argument("change", metavar="MAP")


def opened_map(given: dict[str, Any]) -> Any:
    import xcd

    return xcd.open_result(given["change"])


def _print(table: Any, as_json: bool) -> None:
    click.echo(
        table.reset_index().to_json(orient="records") if as_json else table.to_string(float_format="{:,.2f}".format)
    )


@click.command()
@map_argument
@click.option("--zones", help="Polygons, for each of which the areas are given.")
@click.option("--zone-column", help="The column that names them.")
@flags.as_json
@flags.running
def area(**given: Any) -> None:
    """Print the pixels and hectares of each class of a MAP."""
    with flags.engine(given):
        _print(opened_map(given).cd.area(given["zones"], column=given["zone_column"]), given["as_json"])


@click.command()
@map_argument
@click.option("-o", "--output", required=True, help="A .gpkg or .geojson file.")
@flags.overwrite
@flags.running
def polygons(**given: Any) -> None:
    """Write the changed regions of a MAP as polygons."""
    with flags.engine(given):
        opened_map(given).cd.to_polygons(given["output"], overwrite=given["overwrite"])
    note(f"Wrote {given['output']}")


@click.command()
@map_argument
@click.option("-o", "--output", required=True, help="A picture, such as change.png.")
@click.option("--images", nargs=2, metavar="BEFORE AFTER", help="Draw the two dates beside it.")
@click.option("--reference", help="Draw the errors against this.")
@flags.overwrite
@flags.coding
@flags.running
def plot(**given: Any) -> None:
    """Draw a MAP."""
    import xcd

    with flags.engine(given):
        pair, reference = (given["images"] and xcd.open_pair(*given["images"]), flags.labels(given["reference"], given))
        opened_map(given).cd.plot(pair, reference=reference, path=given["output"], overwrite=given["overwrite"])
    note(f"Wrote {given['output']}")


COMMANDS = (area, polygons, plot)
