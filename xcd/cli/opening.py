"""The flags that say how images are opened."""

import os
from typing import Any

import click

from xcd.cli.flags import flag_group, items


def _each_date(text: str | None) -> Any:
    """One value for both dates, or two with a comma between them, of which one may be empty."""
    if text is None or os.path.exists(text):
        return text
    values = [None if value == "" else value for value in items(text) or ()]
    return values[0] if len(values) == 1 else tuple(values)


opening_flags = flag_group(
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
