"""The flags that say how images are opened."""

import os
from typing import Any

import click

from xcd.cli.flags import flag_group, items
from xcd.errors import InputError

reading_flags = flag_group(
    click.option("--bands", help="Labels, common names such as red, or positions from 1, with commas between them."),
    click.option(
        "--band-names",
        multiple=True,
        help="Name the files' bands in order, such as swir16,nir,green. Give it twice to name each date's.",
    ),
    click.option("--calibrate", is_flag=True, help="Convert to reflectance or backscatter by the product's metadata."),
    click.option("--bounds", help="LEFT,BOTTOM,RIGHT,TOP in the images' CRS, or a file of polygons."),
    click.option("--no-mask", is_flag=True, help="Keep the clouds that a product's quality layer would hide."),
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
)
"""Those that stand for the keywords of ``open_pair``."""

opening_flags = flag_group(
    reading_flags,
    click.option("--coregister", is_flag=False, flag_value="translation", help="Align first [translation, affine]."),
    click.option("--normalize", is_flag=False, flag_value="irmad", help="Normalise [irmad, mean_std, histogram]."),
)


def _each_date(text: str | None) -> Any:
    """Read one value for both dates, or two with a comma between them, of which one may be empty."""
    if text is None or os.path.exists(text):
        return text
    values = [None if value == "" else value for value in items(text) or ()]
    return values[0] if len(values) == 1 else tuple(values)


def _mask(given: dict[str, Any]) -> Any:
    if given["no_mask"]:
        if given["mask"] is not None:
            raise InputError("--mask and --no-mask contradict each other: give one.")
        return False
    mask = _each_date(given["mask"])
    return tuple(map(_false_or_same, mask)) if isinstance(mask, tuple) else _false_or_same(mask)


def _false_or_same(mask: Any) -> Any:
    return False if str(mask).lower() == "false" else mask


def _band_names(texts: tuple[str, ...]) -> Any:
    lists = [[name.strip() for name in text.split(",")] if text else None for text in texts]
    return lists if len(lists) > 1 else lists[0] if lists else None


def opening_options(given: dict[str, Any]) -> dict[str, Any]:
    """Turn the reading flags into the keywords of ``open_pair``."""
    bounds = given["bounds"]
    is_box = bounds and "," in bounds and not os.path.exists(bounds)
    return {
        "chunks": "auto" if given["chunks"] is None else given["chunks"],
        "bands": items(given["bands"]),
        "band_names": _band_names(given["band_names"]),
        "calibrate": given["calibrate"],
        "bounds": items(bounds) if is_box else bounds,
        "mask": _mask(given),
        "mask_values": items(given["mask_values"]),
        "mask_bits": items(given["mask_bits"]),
        **{name: _each_date(given[name]) for name in ("nodata", "units", "scale_factor", "add_offset")},
        **{name: given[name] for name in ("grid", "resampling")},
    }


def opened_pair(given: dict[str, Any]) -> Any:
    """Open the pair, and prepare it as the flags say."""
    import xcd

    pair = xcd.open_pair(given["before"], given["after"], **opening_options(given))
    if given["coregister"]:
        pair = pair.cd.coregister(given["coregister"])
    if given["normalize"]:
        pair = pair.cd.normalize(given["normalize"])
    return pair
