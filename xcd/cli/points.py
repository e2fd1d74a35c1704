"""The subcommands that compare a map with reference data."""

import json
from typing import Any

import click

from xcd.cli import flags
from xcd.cli.answers import map_argument, opened_map
from xcd.errors import note


@click.command()
@map_argument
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
        scores = opened_map(given).cd.score(reference, iou=flags.items(given["iou"]), min_area=given["min_area"])
    click.echo(json.dumps(scores.to_dict()) if given["as_json"] else scores)


@click.command()
@map_argument
@click.option("-o", "--output", required=True, help="A .csv, .gpkg or .geojson file.")
@click.option(
    "--size", default="100", show_default=True, help="Points in each class, or as in 400,100, unchanged first."
)
@click.option("--seed", default=0, help="Seeds the sample.")
@flags.overwrite
@flags.running
def sample(**given: Any) -> None:
    """Draw stratified validation points from a MAP. Fill in their column 'reference', then run xcd estimate."""
    with flags.engine(given):
        points = opened_map(given).cd.sample_points(
            flags.items(given["size"]), path=given["output"], seed=given["seed"], overwrite=given["overwrite"]
        )
    note(f"Wrote {len(points)} points to {given['output']}")


@click.command()
@map_argument
@click.argument("points")
@click.option("--column", default="reference", show_default=True, help="The column of true classes.")
@flags.as_json
@flags.running
def estimate(**given: Any) -> None:
    """Estimate areas and accuracies, with 95% intervals, from a MAP and its labelled POINTS."""
    with flags.engine(given):
        areas = opened_map(given).cd.estimate_area(given["points"], column=given["column"])
    click.echo(json.dumps(areas.to_dict()) if given["as_json"] else areas)


@click.command()
@map_argument
@click.option("-o", "--output", required=True, help="A .csv, .gpkg or .geojson file.")
@click.option("-n", "--size", default=20, show_default=True, help="How many points.")
@click.option("--images", nargs=2, metavar="BEFORE AFTER", help="The two dates, so that the points differ in colour.")
@click.option("--labels", multiple=True, help="What is labelled already, to keep away from. May be repeated.")
@click.option("--seed", default=0, help="Seeds the choice.")
@flags.overwrite
@flags.coding
@flags.running
def suggest(**given: Any) -> None:
    """Suggest the points of a MAP most worth labelling. Fill in their column 'reference', and use as --labels."""
    import xcd

    with flags.engine(given):
        points = opened_map(given).cd.suggest_points(
            given["size"],
            pair=xcd.open_pair(*given["images"]) if given["images"] else None,
            labels=flags.labels(list(given["labels"]) or None, given),
            path=given["output"],
            seed=given["seed"],
            overwrite=given["overwrite"],
        )
    note(f"Wrote {len(points)} points to {given['output']}")


COMMANDS = (score, sample, estimate, suggest)
