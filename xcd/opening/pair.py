"""Open two dates as one lazy Dataset on one grid."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xcd.errors import InputError, note, recording, warn
from xcd.io.align import common_grid
from xcd.io.date import Date
from xcd.opening.sources import how_to_pick, open_source
from xcd.opening.stack import Options, match_dates, stack_dates


def open_pair(
    before: Any,
    after: Any,
    *,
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
    """Open two dates of one place, lazily, on one grid over their overlap.

    Only headers, metadata and a few small windows are read. ``nodata``, ``mask``, ``units``,
    ``scale_factor`` and ``add_offset`` take one value for both dates, or ``(before, after)``.

    Parameters
    ----------
    before, after
        A product as it is delivered (a SAFE, a folder, a zip or a tar), a STAC item, a raster
        that GDAL reads, a NetCDF or Zarr store, a folder, pattern or list of band files or
        tiles, or an xarray object. Of a path that holds several dates, ``"PATH@2024-01-15"``
        picks one; if it holds just two, give it as both.
    chunks
        Pixels a side, ``{"y": ..., "x": ...}``, or ``"auto"`` to follow the files' blocks.
    bands
        Labels, common names such as ``"red"``, or positions counted from 1.
    band_names
        Names for the files' bands, in order: one list, or one for each date. STAC's common
        names, polarisations and the names of indices tell the methods which band is which.
    calibrate
        Convert to reflectance or backscatter by the product's metadata. Otherwise values are as
        the files give them, with a warning if the dates are on different scales.
    bounds
        ``(left, bottom, right, top)`` in the images' CRS, or polygons (a vector file, a
        GeoDataFrame or a shapely geometry) outside which there is no data.
    nodata
        A stored value that means no data, besides what the files declare. Giving one, even NaN,
        turns off the search for undeclared fill.
    mask
        By default a recognised quality layer hides cloud, shadow, snow and fill. ``False`` keeps
        them. Or a raster of pixels to hide instead, or the name of a layer that came with the bands.
    mask_values, mask_bits
        The mask's values, or bits counted from 0, that hide a pixel. By default all but 0 do,
        or the usual codes of a layer such as SCL, in which 0 does not mean clear.
    units
        For SAR: ``"amplitude"``, ``"power"`` or ``"dB"``. By default they are the product's, or
        are inferred when needed.
    scale_factor, add_offset
        Replace what the files declare, in ``value = stored * scale_factor + add_offset``.
    grid
        Whose grid to use: ``"before"``, ``"after"``, or ``"coarser"``, which is the first
        date's unless the second's pixels are clearly larger.
    resampling
        ``"nearest"``, ``"bilinear"`` or ``"cubic"``, for bands on another grid.

    Returns
    -------
    xarray.Dataset
        ``image(time, band, y, x)``, float32, with NaN for no data. Where they are known,
        ``acquired(time)`` and ``common_name(band)`` are coordinates.

    Examples
    --------
    >>> simulated, _ = xcd.simulate_pair(64, "optical")
    >>> _ = simulated.isel(time=0).cd.to_raster("2023-06-01.tif", overwrite=True)
    >>> _ = simulated.isel(time=1).cd.to_raster("2024-06-01.tif", overwrite=True)
    >>> names = ["blue", "green", "red", "nir"]
    >>> pair = xcd.open_pair("2023-06-01.tif", "2024-06-01.tif", band_names=names, bands=["nir", "red"])
    >>> pair.band.values.tolist()
    ['nir', 'red']
    >>> pair.acquired.dt.year.values.tolist()
    [2023, 2024]
    """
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
    with recording() as messages:
        dates = open_two_dates(before, after, options.wanted)
        _warn_if_backwards(*dates)
        first, second = match_dates(dates, options)
        first, second, target = common_grid(first, second, grid)
        pair = stack_dates([first, second], target, options)
    attrs = {**pair.attrs, "before": first.label, "after": second.label}
    return replace(pair, attrs=messages.added_to(attrs), times=_time_labels(first, second)).to_xarray("open")


def open_two_dates(before: Any, after: Any, wanted: Sequence[Any] | None = None) -> tuple[Date, Date]:
    """Open one date from each source, or both from one source that is given twice."""
    first = open_source(before, "before", wanted)
    if len(first) == 2 and _is_same_source(before, after):
        return _earlier_first(first)
    return _only_date(first, before, "before"), _only_date(open_source(after, "after", wanted), after, "after")


def _is_same_source(before: Any, after: Any) -> bool:
    if isinstance(before, str | os.PathLike) and isinstance(after, str | os.PathLike):
        return os.path.normpath(before) == os.path.normpath(after)
    return before is after


def _earlier_first(dates: Sequence[Date]) -> tuple[Date, Date]:
    first, second = dates
    if _run_backwards(first, second):
        first, second = second, first
    note("Both dates are taken from the one source" + ("." if first.acquired is None else ", the earlier as before."))
    return first, second


def _only_date(dates: Sequence[Date], source: Any, role: str) -> Date:
    if len(dates) == 1:
        return dates[0]
    if isinstance(source, str | os.PathLike):
        path = os.fspath(source)
        raise InputError(f"{path} holds more than one date, {len(dates)} in all: {how_to_pick(dates, path)}.")
    if isinstance(source, xr.Dataset | xr.DataArray):
        cure = "select one for each argument, as in xcd.open_pair(ds.isel(time=0), ds.isel(time=-1))"
    else:
        cure = "give those of one date, or open them all with xcd.open_series"
    raise InputError(f"{role} has {len(dates)} dates: {cure}.")


def _run_backwards(first: Date, second: Date) -> bool:
    return first.acquired is not None and second.acquired is not None and bool(first.acquired > second.acquired)


def _warn_if_backwards(first: Date, second: Date) -> None:
    if _run_backwards(first, second):
        start, end = np.datetime_as_string(np.array([first.acquired, second.acquired]), unit="auto")
        warn(
            f"The dates run backwards in time, from {start} to {end}, so each change has the opposite "
            "direction. Unless that is meant, give the earlier date first, or use .isel(time=[1, 0])."
        )


def _time_labels(first: Date, second: Date) -> xr.Variable:
    """Keep the labels of two xarray dates; otherwise they are "before" and "after"."""
    times = [first.time, second.time]
    if all(isinstance(time, np.datetime64) for time in times) and first.time != second.time:
        return xr.Variable("time", np.array(times))
    return xr.Variable("time", np.array(["before", "after"], object))
