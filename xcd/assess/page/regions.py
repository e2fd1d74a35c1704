"""The list of the largest regions."""

from typing import Any

import pandas as pd
import xarray as xr

from xcd.assess.polygons import largest_regions
from xcd.engine.window import Shape, Window

MOST_REGIONS = 30
CHIP_SIDE = 512
"""The most of a region that is shown at full resolution, in pixels."""

SMALLEST_CHIP = 96
MARGIN = 24
"""Pixels that are shown around a region."""


def describe_regions(result: xr.Dataset) -> list[dict[str, Any]]:
    """List the largest changed regions, each with its ``box``, the ``chip`` to show, and its ``facts`` in words."""
    shape = result.sizes["y"], result.sizes["x"]
    regions = []
    for region in largest_regions(result, MOST_REGIONS).to_dict("records"):
        box = region["box"]
        chip = _chip(box, region["inner_pixel"], shape)
        regions.append({"box": list(box), "chip": list(chip), "facts": _facts(region, result)})
    return regions


def window_around(row: int, col: int, side: int, shape: Shape) -> Window:
    """Return a square about a pixel, moved or cut to lie within the scene."""
    top = max(min(row - side // 2, shape[0] - side), 0)
    left = max(min(col - side // 2, shape[1] - side), 0)
    return Window(top, top + side, left, left + side) & Window.of(shape)


def _chip(box: Window, inner_pixel: tuple[int, int], shape: Shape) -> Window:
    """Frame a whole region if it fits, and else a part of it: the middle of its box may lie outside it."""
    side = max(max(box.shape) + 2 * MARGIN, SMALLEST_CHIP)
    if max(box.shape) > CHIP_SIDE:
        return window_around(*inner_pixel, CHIP_SIDE, shape)
    return window_around((box.top + box.bottom) // 2, (box.left + box.right) // 2, min(side, CHIP_SIDE), shape)


def _facts(region: dict[Any, Any], result: xr.Dataset) -> list[tuple[str, str]]:
    """Give a region's area, how sure the map is of it, its classes and its dates, each under a heading."""
    hectares = region["hectares"]
    area = f"{region['pixels']:,} pixels"
    if pd.notna(hectares):
        area = f"{hectares:,.1f} ha" if hectares >= 1 else f"{hectares:.2g} ha"
    facts = [("Area", area)]
    if "mean_probability" in region:
        facts.append(("Confidence", f"{region['mean_probability']:.0%}"))
    elif "mean_magnitude" in region:
        threshold = result.attrs.get("threshold")
        if isinstance(threshold, int | float) and threshold > 0:
            facts.append(("Confidence", f"{region['mean_magnitude'] / threshold:.1f} × threshold"))
        else:
            facts.append(("Magnitude", f"{region['mean_magnitude']:.3g}"))
    elif "mean_dnbr" in region:
        facts.append(("dNBR", f"{region['mean_dnbr']:.2f}"))
    facts += [(heading.capitalize(), str(name).replace("_", " ")) for heading, name in region["classes"].items()]
    if "date" in region:
        facts += [(heading, _day(region[name])) for heading, name in (("Date", "date"), ("From", "first_date"))]
    return facts


def _day(date: Any) -> str:
    return "" if pd.isna(date) else str(date)[:10]
