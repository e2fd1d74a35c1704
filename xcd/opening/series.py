"""Open any number of dates as one lazy Dataset on one grid."""

import glob
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xcd.engine.window import Window
from xcd.errors import InputError, check_choice, note, recording, summarising, warn
from xcd.io.align import CLEARLY_COARSER, common_grid, finest_grid, footprint
from xcd.io.date import Date
from xcd.io.naming import is_zarr
from xcd.opening.days import one_view_a_day
from xcd.opening.scenes import files_by_day, open_scenes
from xcd.opening.stack import Options, match_dates, stack_dates
from xcd.products.bands import POLARISATIONS
from xcd.products.orbits import warn_of_mixed_geometries
from xcd.raster.grid import Grid, check_size

EMPTIEST_EXTENT = 0.1
"""Images that fill less than this share of the box around them are not of one place."""


def open_series(
    source: Any,
    *,
    dates: Sequence[Any] | Mapping[Any, Any] | str | None = None,
    chunks: int | dict[str, Any] | str = "auto",
    bands: Sequence[str | int] | str | int | None = None,
    band_names: Sequence[str] | Sequence[Sequence[str] | None] | str | None = None,
    calibrate: bool = False,
    bounds: Any = None,
    nodata: Any = None,
    mask: Any = None,
    mask_values: Sequence[float] | None = None,
    mask_bits: Sequence[int] | None = None,
    units: Any = None,
    scale_factor: Any = None,
    add_offset: Any = None,
    grid: str = "coarser",
    resampling: str = "bilinear",
) -> xr.Dataset:
    """Open many dates of one place, lazily, on one grid that covers them all, with each date's clouds hidden.

    The files of one day are its bands or its tiles. A pixel that is missing on one date stays valid on the others.

    Parameters
    ----------
    source
        A folder, with its subfolders; a pattern; a list of files, products, lists of band files, STAC
        items or xarray objects; or an xarray object, NetCDF file or Zarr store with ``time``.
    dates
        By default they come from metadata, or else from the names of files or their folders. Otherwise
        a list, with one for each file, folder or item; a dict by file name; or a format such as ``"%d-%m-%Y"``.
    mask
        As for :func:`open_pair`, or a folder or pattern of masks that have the images' days in their names.
    grid
        Whose pixels to use: those of the first date (``"before"``), of the last (``"after"``), or the
        commonest of the coarsest (``"coarser"``).
    chunks, bands, band_names, calibrate, bounds, nodata, mask_values, mask_bits
        As for :func:`open_pair`.
    units, scale_factor, add_offset, resampling
        Likewise. Where that takes a value for each date, give them in the order of the list, or of time for a folder.

    Returns
    -------
    xarray.Dataset
        ``image(time, band, y, x)``, float32, with NaN for no data, sorted by ``time``, in a chunk for each date.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(64)
    >>> for name in ("vv_2024-03-01.tif", "vv_2024-01-15.tif", "vv_2024032.tif"):
    ...     _ = pair.isel(time=0).cd.to_raster(name, overwrite=True)
    >>> xcd.open_series("vv_2024*.tif").time.dt.strftime("%d %b").values.tolist()
    ['15 Jan', '01 Feb', '01 Mar']
    """
    check_choice("grid", grid, ("coarser", "before", "after"))
    options = Options(
        chunks=chunks,
        bands=bands,
        band_names=band_names,
        calibrate=calibrate,
        bounds=bounds,
        nodata=nodata,
        mask=mask,
        mask_values=mask_values,
        mask_bits=mask_bits,
        units=units,
        scale_factor=scale_factor,
        add_offset=add_offset,
        resampling=resampling,
    )
    with recording() as messages, summarising():
        scenes = open_scenes(source, dates, options.wanted)
        options = replace(options, mask=_masks_by_day(mask, scenes))
        if band_names is None:
            _warn_if_partly_radar(scenes)
        scenes = match_dates(scenes, options)
        warn_of_mixed_geometries(scenes)
        scenes, target = covering_grid(scenes, grid)
        times = xr.Variable("time", np.array([scene.acquired for scene in scenes], "datetime64[ns]"))
        series = one_view_a_day(replace(stack_dates(scenes, target, options), times=times))
    return replace(series, attrs=messages.added_to(series.attrs)).to_xarray("open")


def _warn_if_partly_radar(scenes: Sequence[Date]) -> None:
    by_kind = {any(band.common_name in POLARISATIONS for band in scene.bands): scene.label for scene in scenes}
    if len(by_kind) > 1:
        warn(
            f"{by_kind[True]} is radar, and {by_kind[False]} is not known to be. Open radar and optical images as "
            "two series; or, if all are radar, name their bands with band_names= (--band-names)."
        )


def _masks_by_day(mask: Any, scenes: Sequence[Date]) -> Any:
    """Give each scene its own mask, if ``mask`` is a folder or a pattern of them."""
    path = os.fspath(mask) if isinstance(mask, str | os.PathLike) else ""
    is_folder = os.path.isdir(path) and not is_zarr(path)
    if not is_folder and (os.path.exists(path) or "://" in path or not glob.has_magic(path)):
        return mask
    files = files_by_day(path)
    days = np.array([scene.acquired for scene in scenes], "datetime64[D]")
    lacking = [day for day in days if day not in files]
    if len(lacking) == len(days):
        raise InputError(
            f"No file in {path} is named for a day of the series, such as {days[0]}: check mask= (--mask)."
        )
    if lacking:
        warn(f"{path} has no mask for {len(lacking)} of the dates, such as {lacking[0]}, so their clouds stay.")
    return [files.get(day) for day in days]


def covering_grid(scenes: Sequence[Date], prefer: str) -> tuple[list[Date], Grid]:
    """Return the scenes with every band placed, and a grid that covers them all."""
    grids = [finest_grid(scene) for scene in scenes]
    placed = [number for number, grid in enumerate(grids) if grid.placed]
    model = scenes[_model_scene(scenes, grids, placed, prefer) if placed else 0]
    # A picture without georeferencing is laid over the model, as in a pair.
    scenes = [scene if grid.placed else common_grid(model, scene, "before")[1] for scene, grid in zip(scenes, grids)]
    target = finest_grid(model).north_up()
    if not placed:
        return scenes, target

    crs = target.crs or next((grid.crs for grid in grids if grid.crs), None)
    without_crs = [scenes[number].label for number in placed if grids[number].crs is None]
    if crs and without_crs:
        warn(f"{len(without_crs)} of the dates, such as {without_crs[0]}, have no CRS; it is taken to be the others'.")
    target = replace(target, crs=crs)

    labels = {grids[number]: scenes[number].label for number in placed}
    windows = {grid: _window_of(grid, target, label) for grid, label in labels.items()}
    extent = Window.of(target.shape)
    for window in windows.values():
        extent |= window
    if sum(window.size for window in windows.values()) < EMPTIEST_EXTENT * extent.size:
        furthest = max(windows, key=lambda grid: abs(windows[grid].top) + abs(windows[grid].left))
        raise InputError(
            f"The images are not of one place: {model.label} covers {target.describe()}, and {labels[furthest]} "
            f"covers {furthest.describe()}. Choose those of one place with a pattern."
        )
    if extent.shape != target.shape:
        note(
            f"The dates have different footprints; the series covers them all, in {extent.shape[0]} x "
            f"{extent.shape[1]} pixels."
        )
    check_size("The series", extent.shape, len(model.bands))
    return scenes, target.crop(extent)


def _model_scene(scenes: Sequence[Date], grids: Sequence[Grid], placed: list[int], prefer: str) -> int:
    """Choose the scene whose pixels the series takes."""
    in_time = sorted(placed, key=lambda number: scenes[number].acquired)  # type: ignore[arg-type, return-value]
    if prefer != "coarser":
        return in_time[0] if prefer == "before" else in_time[-1]
    counts = Counter(grids[number] for number in in_time)
    sizes = {grid: grid.pixel_size_in(grids[in_time[0]]) for grid in counts}
    coarsest = [grid for grid in counts if sizes[grid] * CLEARLY_COARSER >= max(sizes.values())]
    return grids.index(max(coarsest, key=counts.__getitem__))


def _window_of(grid: Grid, target: Grid, label: str) -> Window:
    """Find the pixels of the target's lattice whose centres a grid covers, beyond the target too."""
    cols, rows = footprint(grid, target)
    finite = np.isfinite(cols) & np.isfinite(rows)
    if not finite.any():
        raise InputError(f"{label} ({grid.describe()}) cannot be projected onto the other dates: check its CRS.")
    edges = (rows[finite].min(), rows[finite].max(), cols[finite].min(), cols[finite].max())
    return Window(*(math.ceil(round(edge, 6) - 0.5) for edge in edges))
