"""Gather what the viewer shows, and put it in one page that asks nothing of the network."""

import base64
import hashlib
import json
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xcd.assess.page import encoding
from xcd.assess.page.imagery import Imagery, Picture, size_of
from xcd.assess.page.regions import describe_regions, window_around
from xcd.engine.window import Shape, Window
from xcd.errors import InputError
from xcd.io.colours import class_colours
from xcd.raster.coordinates import Image
from xcd.raster.grid import Grid, apply_transform
from xcd.raster.outlines import wgs84_transformer
from xcd.raster.result import ChangeMap

PICTURE_BYTES = 21e6
"""For all the viewer's pictures. With the rest, a page stays under 25 MB."""

POINT_BYTES = 7e6
REGION_BYTES = 6e5
"""For the chips of all points, and for the chip of each region."""

MOST_POINTS = 1000
"""In a scene so large that each point needs a chip."""

POINT_CHIP_SIDES = (40, 128)
BYTES_PER_PIXEL = 0.7
"""Of a photograph of noisy ground, at a quality good enough to label."""

LATTICE = 17
"""Points a side between which the page interpolates longitude and latitude."""

PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<link rel="icon" href="data:,">
<style>{style}</style></head>
<body class="{mode}">{header}
{viewer}
{footer}
<script type="application/json" id="data">{data}</script>
<script>{leaflet}</script>
<script>{script}</script>
</body></html>
"""


def viewer_data(
    result: xr.Dataset, maps: dict[str, ChangeMap], pair: Image | None, points: dict[str, Any] | None, bands: Any
) -> dict[str, Any]:
    """Make the viewer's pictures and lists. The result is read several times, so it should be persisted."""
    grid = maps["change"].geo.grid
    imagery = Imagery(maps, pair, result.attrs.get("method"), bands)
    regions = describe_regions(result)
    chips: list[Picture] = []
    if imagery.factor > 1:
        if points is not None:
            chips += _point_chips(points, imagery, grid.shape)
        regions = _add_region_chips(regions, imagery, chips)
    return {
        "shape": list(grid.shape),
        "place": _describe_place(grid),
        "factor": imagery.factor,
        "dates": imagery.dates,
        "colours": [colours.title for colours in imagery.style.colours],
        "maps": [_describe_map(name, classes) for name, classes in maps.items()],
        "notMapped": encoding.NOT_MAPPED,
        "pictures": [imagery.overview, *chips],
        "regions": regions,
        "points": points,
    }


def _point_chips(points: dict[str, Any], imagery: Imagery, shape: Shape) -> list[Picture]:
    """Cut a chip around each point, the smaller the more points there are."""
    count = len(points["pixels"])
    if count > MOST_POINTS:
        raise InputError(
            f"The page of a scene this large takes at most {MOST_POINTS:,} points, not {count:,}: "
            "divide them among several pages."
        )
    photographs = len(imagery.dates) * len(imagery.style.colours)
    side = int(np.clip(np.sqrt(POINT_BYTES / (count * photographs * BYTES_PER_PIXEL)), *POINT_CHIP_SIDES))
    points["side"] = side
    return imagery.chips([window_around(row, col, side, shape) for row, col in points["pixels"]], POINT_BYTES / count)


def _add_region_chips(regions: list[dict[str, Any]], imagery: Imagery, chips: list[Picture]) -> list[dict[str, Any]]:
    """Append the regions' chips, largest first, while there is room. Return the regions that have one."""
    room = PICTURE_BYTES - sum(map(size_of, [imagery.overview, *chips]))
    for position, chip in enumerate(imagery.chips([Window(*region["chip"]) for region in regions], REGION_BYTES)):
        room -= size_of(chip)
        if room < 0 and position > 0:
            return regions[:position]
        chips.append(chip)
    return regions


def _describe_map(variable: str, classes: ChangeMap) -> dict[str, Any]:
    names = [name.replace("_", " ") for name in classes.names]
    return {"title": variable.capitalize(), "classes": names, "colours": class_colours(classes.names)}


def _describe_place(grid: Grid) -> dict[str, Any]:
    """Give what the page needs for coordinates, for the scale bar, and to draw pixels in their true shape."""
    place: dict[str, Any] = {"transform": None, "degrees": None, "pixelMetres": None, "aspect": 1}
    if not grid.placed:
        return place
    transform = grid.transform
    width = float(np.hypot(transform.a, transform.d))
    height = float(np.hypot(transform.b, transform.e))
    crs = None if grid.crs is None else pyproj.CRS.from_wkt(grid.crs.to_wkt())
    if crs is None or not crs.is_geographic:
        place["transform"] = list(transform)[:6]

    degrees = None if crs is None else _degrees(grid, crs)
    if degrees is not None:
        place["degrees"] = degrees.round(7).tolist()
        if crs is not None and crs.is_geographic and not crs.is_derived:
            width *= max(np.cos(np.radians(degrees[1, LATTICE // 2, LATTICE // 2])), 0.05)
    elif crs is not None and not crs.is_geographic and grid.why_no_areas() is None:
        place["pixelMetres"] = width * crs.axis_info[0].unit_conversion_factor
    rows_run_north = not grid.rotated and transform.e > 0
    place["aspect"] = height / width * (-1 if rows_run_north else 1)
    return place


def _degrees(grid: Grid, crs: Any) -> np.ndarray | None:
    """Return (longitude and latitude, row, column) on a lattice; None where that cannot be interpolated."""
    transformer = wgs84_transformer(crs)
    if transformer is None:
        return None
    cols, rows = np.meshgrid(np.linspace(0, grid.shape[1], LATTICE), np.linspace(0, grid.shape[0], LATTICE))
    longitudes, latitudes = transformer.transform(*apply_transform(grid.transform, cols, rows))
    if not np.isfinite([longitudes, latitudes]).all() or np.abs(latitudes).max() > 90:
        return None
    longitudes = np.unwrap(np.unwrap(longitudes, period=360, axis=0), period=360, axis=1)
    around_a_pole = np.abs(np.diff(longitudes, axis=0)).max() > 90
    return None if around_a_pole else np.stack([longitudes, latitudes])


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _permit(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def render_page(data: dict[str, Any], title: str, header: str = "", footer: str = "") -> str:
    """Return the page, with the HTML of ``header`` and ``footer`` around the viewer.

    Its policy lets the browser run only these two scripts, and fetch nothing.
    """
    library = _asset("leaflet/leaflet.js").partition("//# sourceMappingURL")[0]
    leaflet = f"/* Leaflet\n{_asset('leaflet/LICENSE')}*/\n{library}"
    script = '"use strict";\n' + "\n".join(_asset(name) for name in ("drawing.js", "labelling.js", "viewer.js"))
    policy = (
        "default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src {_permit(leaflet)} {_permit(script)}"
    )
    return PAGE.format(
        title=escape(title),
        policy=policy,
        style=_asset("leaflet/leaflet.css") + _asset("page.css"),
        mode="blind" if data["points"] and data["points"]["blind"] else "",
        header=header,
        viewer=_asset("viewer.html"),
        footer=footer,
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),  # so that no name can end the element
        leaflet=leaflet,
        script=script,
    )
