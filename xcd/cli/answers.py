"""The subcommands that start from a map."""

import json
from typing import Any

import click

from xcd.cli import flags
from xcd.errors import note

_map = click.argument("change", metavar="MAP")


def _opened(given: dict[str, Any]) -> Any:
    import xcd

    return xcd.open_result(given["change"])


def _print(table: Any, as_json: bool) -> None:
    click.echo(
        table.reset_index().to_json(orient="records") if as_json else table.to_string(float_format="{:,.2f}".format)
    )


@click.command()
@_map
@click.argument("reference")
@click.option("--iou", help="Score connected regions too, at these thresholds, such as 0.1,0.3,0.5.")
@click.option("--min-area", default=0, help="Leave smaller regions out of those scores.")
@flags.as_json
@flags.coding
@flags.running
def score(**given: Any) -> None:
    """Score a MAP against a REFERENCE, raster or vector."""
    with flags.engine(given):
        reference = flags.labels(given["reference"], given)
        scores = _opened(given).cd.score(reference, iou=flags.items(given["iou"]), min_area=given["min_area"])
    click.echo(json.dumps(scores.to_dict()) if given["as_json"] else scores)


@click.command()
@_map
@click.option("--zones", help="Polygons, for each of which the areas are given.")
@click.option("--zone-column", help="The column that names them.")
@flags.as_json
@flags.running
def area(**given: Any) -> None:
    """Print the pixels and hectares of each class of a MAP."""
    with flags.engine(given):
        _print(_opened(given).cd.area(given["zones"], column=given["zone_column"]), given["as_json"])


@click.command()
@_map
@click.option("-o", "--output", required=True, help="A .gpkg or .geojson file.")
@flags.overwrite
@flags.running
def polygons(**given: Any) -> None:
    """Write the changed regions of a MAP as polygons."""
    with flags.engine(given):
        _opened(given).cd.to_polygons(given["output"], overwrite=given["overwrite"])
    note(f"Wrote {given['output']}")


@click.command()
@_map
@click.option("-o", "--output", required=True, help="A .csv, .gpkg or .geojson file.")
@click.option("--size", default="100", show_default=True, help="Points in each class, or a number for each.")
@click.option("--seed", default=0, help="Seeds the sample.")
@flags.overwrite
@flags.running
def sample(**given: Any) -> None:
    """Draw stratified validation points from a MAP. Fill in their column 'reference', then run xcd estimate."""
    with flags.engine(given):
        settings = {"path": given["output"], "seed": given["seed"], "overwrite": given["overwrite"]}
        points = _opened(given).cd.sample_points(flags.items(given["size"]), **settings)
    note(f"Wrote {len(points)} points to {given['output']}")


@click.command()
@_map
@click.argument("points")
@click.option("--column", default="reference", show_default=True, help="The column of true classes.")
@flags.as_json
@flags.running
def estimate(**given: Any) -> None:
    """Estimate areas and accuracies, with 95% intervals, from a MAP and its labelled POINTS."""
    with flags.engine(given):
        found = _opened(given).cd.estimate_area(given["points"], column=given["column"])
    click.echo(json.dumps(found.to_dict()) if given["as_json"] else found)


@click.command()
@_map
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
        _opened(given).cd.plot(pair, reference=reference, path=given["output"], overwrite=given["overwrite"])
    note(f"Wrote {given['output']}")


COMMANDS = (score, area, polygons, sample, estimate, plot)
