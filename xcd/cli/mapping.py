"""``xcd detect``, ``fit`` and ``demo``."""

import os
from pathlib import Path
from typing import Any

import click

from xcd.cli import flags, opening
from xcd.errors import InputError, check_choice, note
from xcd.methods import METHODS

_method = click.option("-m", "--method", help=f"{', '.join(METHODS)}. By default it is chosen from the data.")
_labels = click.option(
    "--labels", multiple=True, help="Training labels: a CSV of points, a vector or a raster. Repeatable."
)
_MORE = "Add --method NAME to --help for that method's options. All take --seed and --min-area."

result_flags = flags.flag_group(
    click.option("-o", "--output", required=True, help="The map: .tif, or .zarr for all layers and resuming."),
    click.option("--layer", nargs=2, multiple=True, metavar="NAME FILE", help="Write another layer, such as water."),
    click.option("--polygons", metavar="FILE", help="Write the changed regions too, as .gpkg or .geojson."),
    click.option("--report", metavar="FILE", help="Write a self-contained HTML page about the result."),
    click.option("--reference", metavar="FILE", help="Score the map against this."),
    click.option("--cog", is_flag=True, help="Write cloud-optimised GeoTIFFs."),
    flags.overwrite,
)


def check_outputs(paths: list[str | None], given: dict[str, Any]) -> None:
    """Refuse now the outputs that would fail after the work is done."""
    from xcd.io.atomic import check_output

    inputs = [given.get(name) for name in ("before", "after", "model", "reference", "mask")]
    inputs += given.get("labels") or ()
    taken = {os.path.realpath(path) for path in inputs if isinstance(path, str)}
    for path in filter(None, paths):
        if os.path.realpath(path) in taken:
            raise InputError(f"{path} is already an input or another output: choose another name.")
        taken.add(os.path.realpath(path))
        check_output(path, given["overwrite"])


def check_result_flags(given: dict[str, Any]) -> None:
    """Refuse now what :func:`write_result` would."""
    from xcd.io.vectors import vector_driver
    from xcd.io.write import check_geotiff_name

    output = given["output"]
    layer_paths = [path for _, path in given["layer"]]
    if not _is_zarr(output):
        check_geotiff_name(output)
    elif given["cog"]:
        raise InputError("--cog is for GeoTIFF output.")
    for path in layer_paths:
        check_geotiff_name(path)
    if given["polygons"]:
        vector_driver(given["polygons"])
    if given["reference"] and not os.path.exists(given["reference"]):
        raise InputError(f"No such file: {given['reference']}")
    check_outputs([output, *layer_paths, given["polygons"], given["report"]], given)


def write_result(result: Any, images: Any, given: dict[str, Any], model: Any = None) -> None:
    """Write all that the flags ask for from one computation of a result, and print its scores."""
    from xcd.io.results import open_result
    from xcd.io.write import companion_path
    from xcd.raster.result import class_variables, persist_result

    output = given["output"]
    overwrite = given["overwrite"]
    reference = flags.labels(given["reference"], given)
    for name, _ in given["layer"]:
        check_choice("layer", name, result.data_vars)

    if _is_zarr(output):
        result.cd.to_zarr(output, overwrite=overwrite)
        result = open_result(output)
    else:
        if given["layer"] or given["polygons"] or given["report"] or reference:
            result = persist_result(result)
        result.cd.to_raster(output, cog=given["cog"], overwrite=overwrite)
    note(f"Wrote {output}")
    for name, path in given["layer"]:
        is_companion = os.path.abspath(path) == os.path.abspath(companion_path(output, name))
        if not (is_companion and name in [*class_variables(result), "date"]):  # to_raster has written those
            result.cd.to_raster(path, variable=name, cog=given["cog"], overwrite=overwrite)
        note(f"Wrote {path}")
    if given["polygons"]:
        result.cd.to_polygons(given["polygons"], overwrite=overwrite)
        note(f"Wrote {given['polygons']}")
    if given["report"]:
        result.cd.report(given["report"], images, reference=reference, model=model, overwrite=overwrite)
        note(f"Wrote {given['report']}")
    if reference:
        click.echo(result.cd.score(reference))


def _is_zarr(path: str) -> bool:
    return path.rstrip("/").lower().endswith(".zarr")


@click.command(cls=flags.MethodCommand, epilog=_MORE)
@click.argument("before")
@click.argument("after")
@result_flags
@_method
@_labels
@click.option("--model", help="Apply this model, from xcd fit.")
@click.option("--trusted", help="With --model: the full names of types in its estimator that you trust.")
@opening.opening_flags
@flags.coding
@flags.running
def detect(**given: Any) -> None:
    """Map change between BEFORE and AFTER: rasters, or folders or quoted patterns of band files."""
    import xcd

    if given["model"] and (given["method"] or given["labels"]):
        raise InputError("A model holds its own method and is trained already: leave out --method and --labels.")
    check_result_flags(given)
    model = xcd.load_model(given["model"], trusted=flags.items(given["trusted"])) if given["model"] else None
    with flags.engine(given):
        pair = opening.opened_pair(given)
        if model:
            result = pair.cd.predict(model)
        else:
            labels = flags.labels(given["labels"], given)
            result = pair.cd.detect(given["method"], labels=labels, **flags.method_options(given))
        write_result(result, pair, given, model)


@click.command(cls=flags.MethodCommand, epilog=_MORE)
@click.argument("before", required=False)
@click.argument("after", required=False)
@click.option("-o", "--output", required=True, help="The model file.")
@_method
@_labels
@click.option("--tiles", metavar="FOLDER", help="Train cgan on the folders A, B and OUT in this one.")
@flags.overwrite
@opening.opening_flags
@flags.coding
@flags.running
def fit(**given: Any) -> None:
    """Fit a method to BEFORE and AFTER, or to --tiles, and save the model for xcd detect --model."""
    import xcd

    output = given["output"]
    options = flags.method_options(given)
    if given["tiles"] and (given["before"] or given["labels"] or given["method"] not in (None, "cgan")):
        raise InputError("--tiles trains method cgan, and takes no images or labels beside it.")
    if not given["tiles"] and not given["after"]:
        raise InputError("Give the two dates, BEFORE and AFTER, or --tiles.")
    check_outputs([output], given)
    temporary_checkpoint = (given["tiles"] or given["method"] == "cgan") and "checkpoint" not in options
    if temporary_checkpoint:
        options["checkpoint"] = f"{output}.checkpoint"
    if given["tiles"]:
        model = xcd.fit_tiles(given["tiles"], **options)
    else:
        with flags.engine(given):
            labels = flags.labels(given["labels"], given)
            model = opening.opened_pair(given).cd.fit(given["method"], labels=labels, **options)
    model.save(output, overwrite=given["overwrite"])
    if temporary_checkpoint:
        Path(options["checkpoint"]).unlink(missing_ok=True)
    click.echo(model)


@click.command()
@click.option("-o", "--output", default="xcd-demo", show_default=True, help="The folder to write to.")
@click.option("--size", default=512, show_default=True, help="Pixels a side.")
@click.option("-m", "--method", help="A label-free method; by default it is chosen from the data.")
def demo(output: str, size: int, method: str | None) -> None:
    """Simulate a speckled pair, map its change, draw it and score it. The demo's own files are replaced."""
    with flags.without_cluster():
        _demonstrate(Path(output), size, method)


def _demonstrate(folder: Path, size: int, method: str | None) -> None:
    import xcd

    folder.mkdir(parents=True, exist_ok=True)
    simulated, truth = xcd.simulate_pair(size)
    before, after, reference = (folder / f"demo-{name}.tif" for name in ("before", "after", "reference"))
    simulated.isel(time=0).cd.to_raster(before, overwrite=True)
    simulated.isel(time=1).cd.to_raster(after, overwrite=True)
    truth.cd.to_raster(reference, overwrite=True)
    pair = xcd.open_pair(before, after)
    pair.cd.detect(method).cd.to_raster(folder / "demo-change.tif", overwrite=True)
    result = xcd.open_result(folder / "demo-change.tif")
    result.cd.plot(pair, path=folder / "demo.png", overwrite=True)
    click.echo(result.cd.score(reference))
    note(f"Wrote the images, demo-change.tif and demo.png to {folder}")
