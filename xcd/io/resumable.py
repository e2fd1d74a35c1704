"""Write a result to Zarr block by block, so that an interrupted run can go on where it stopped."""

import json
import os
import shutil
import warnings
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xcd.engine.field import Field
from xcd.engine.graph import window_values
from xcd.engine.run import stream_windows
from xcd.engine.window import CHUNK_SIDE, Window, chunk_windows, regular_chunks
from xcd.errors import InputError, note
from xcd.io.atomic import PathLike, check_output
from xcd.raster.classes import class_attrs, class_names, is_class_map
from xcd.raster.coordinates import Image, geo_coords_of, with_yx
from xcd.raster.dates import is_date_map
from xcd.raster.record import RECORD
from xcd.raster.result import layer_fields, safe_attrs

DATE_ATTRS = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
"""How CF says that whole numbers are dates. xarray reads the least int64 as NaT."""


def to_zarr(result: Image, path: PathLike, *, overwrite: bool = False) -> None:
    """Compute a result and write all its layers to Zarr, resuming an interrupted run of the same job.

    Blocks gather in ``PATH.partial``, which takes the output's name when it is whole. Workers need
    not see the folder. A run with other inputs or options is refused unless ``overwrite`` is set.

    Parameters
    ----------
    path
        Ends in ``.zarr``.
    overwrite
        Replace an existing output, or an unfinished run of another job.

    Examples
    --------
    >>> pair, _ = xcd.simulate_pair(64)
    >>> pair.cd.detect("log-ratio", threshold=2).cd.to_zarr("change.zarr")
    >>> sorted(xcd.open_result("change.zarr").data_vars)
    ['change', 'magnitude']
    """
    import zarr

    target = _check_store_name(path, overwrite)
    dataset = _as_maps(result)
    fields = layer_fields(dataset)
    empty = _empty_like(dataset, fields)
    job = _describe_job(empty, fields)
    windows = [window for _, window in chunk_windows(regular_chunks((dataset.sizes["y"], dataset.sizes["x"])))]

    run = _UnfinishedRun(target)
    if run.can_resume(job, overwrite):
        remaining = run.remaining(windows)
        note(f"Resuming: {len(windows) - len(remaining)} of {len(windows)} blocks are written already.")
    else:
        run.begin(empty, job)
        remaining = windows
    arrays = [zarr.open_array(run.store / name, mode="r+") for name in fields]

    def write(window: Window, layers: list[np.ndarray]) -> None:
        for array, values in zip(arrays, layers):
            array[window.top : window.bottom, window.left : window.right] = values
        run.record(window)

    stream_windows(f"Writing {target.name}", list(fields.values()), remaining, _stored_values, write)
    run.finish()


def _check_store_name(path: PathLike, overwrite: bool) -> Path:
    if not os.fspath(path).rstrip("/").lower().endswith(".zarr"):
        raise InputError(f"{path} is not the name of a Zarr store: end it with .zarr.")
    target = check_output(path, overwrite)
    if target.is_dir() and not any((target / mark).exists() for mark in ("zarr.json", ".zgroup")):
        raise InputError(f"{target} is a folder and not a Zarr store, so it is not replaced: choose another name.")
    return target


def _as_maps(result: Image) -> xr.Dataset:
    """Return a Dataset whose variables are all maps. Single values, such as a grid mapping, become coordinates."""
    dataset = with_yx(result)
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name=dataset.name or "change")
    dataset = dataset.set_coords([name for name, array in dataset.data_vars.items() if not array.dims])
    if not dataset.data_vars or any(set(array.dims) != {"y", "x"} for array in dataset.data_vars.values()):
        raise InputError("cd.to_zarr writes maps of y and x: for images and stacks, use xarray's own to_zarr.")
    return dataset


def _empty_like(result: xr.Dataset, fields: dict[str, Field]) -> xr.Dataset:
    """Return all that is stored but the pixels."""
    variables = {}
    for name, field in fields.items():
        attrs = safe_attrs(result[name].attrs)
        dtype = field.dtype
        if is_date_map(result[name]):
            attrs.update(DATE_ATTRS)
            dtype = np.dtype(np.int64)
        elif is_class_map(result[name]):
            attrs.update(class_attrs(class_names(result[name])))
            attrs.pop(RECORD, None)
        variables[name] = (("y", "x"), da.empty(field.shape, dtype=dtype, chunks=CHUNK_SIDE), attrs)
    return xr.Dataset(variables, result.drop_vars(fields).coords, safe_attrs(result.attrs))


def _describe_job(empty: xr.Dataset, fields: dict[str, Field]) -> dict[str, Any]:
    """Describe all that decides a store's contents. A field's token follows the data behind it."""
    grid = geo_coords_of(empty).grid
    names = {name: empty[name].attrs.get("flag_meanings") for name in fields}
    return {
        "parameters": f"{empty.attrs.get('method')} {empty.attrs.get('parameters')}",
        "layers": [field.token for field in fields.values()],
        "layout": tokenize(names, grid.shape, tuple(grid.transform), grid.crs and grid.crs.to_wkt()),
    }


def _stored_values(window: Window, *arrays: np.ndarray) -> list[np.ndarray]:
    layers = [window_values(window, array) for array in arrays]
    return [layer.view(np.int64) if layer.dtype.kind == "M" else layer for layer in layers]


class _UnfinishedRun:
    """The folder ``PATH.partial``: the store so far, which job it is for, and a journal of its finished blocks."""

    def __init__(self, target: Path) -> None:
        self.target = target
        self.folder = target.with_name(target.name + ".partial")
        self.store = self.folder / "store"
        self.job_file = self.folder / "run.json"
        self.journal = self.folder / "done"

    def can_resume(self, job: dict[str, Any], overwrite: bool) -> bool:
        """Tell whether an earlier run of this job is here. Another job's is refused, unless it may be replaced."""
        if not (self.store.is_dir() and self.journal.exists()):
            return False
        try:
            earlier = dict(json.loads(self.job_file.read_text()))
        except (OSError, TypeError, ValueError):
            return False  # it stopped before its first block
        if earlier == job or overwrite:
            return earlier == job
        difference = "other options"
        if earlier.get("parameters") == job["parameters"]:
            difference = "other inputs, or with files that have changed since"
        raise InputError(
            f"{self.folder} holds an unfinished run with {difference}, which cannot be resumed: repeat that run "
            "exactly, or start anew with overwrite=True (--overwrite)."
        )

    def begin(self, empty: xr.Dataset, job: dict[str, Any]) -> None:
        """Write all but the pixels, and last the record of which job this is."""
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of Zarr features that are not yet in its specification
            empty.to_zarr(self.store, compute=False)
        self.journal.touch()
        draft = self.folder / "run.new"
        draft.write_text(json.dumps(job))
        draft.replace(self.job_file)

    @staticmethod
    def _entry(window: Window) -> str:
        """Name a block. An entry that was cut short lacks its semicolon, and so names none."""
        return f"{window.top},{window.left};"

    def record(self, window: Window) -> None:
        with self.journal.open("a") as journal:
            journal.write(f" {self._entry(window)}\n")

    def remaining(self, windows: list[Window]) -> list[Window]:
        finished = set(self.journal.read_text(errors="replace").split())
        return [window for window in windows if self._entry(window) not in finished]

    def finish(self) -> None:
        """Put the store in its place."""
        if self.target.exists():
            self.target.replace(self.folder / "replaced")
        self.store.replace(self.target)
        shutil.rmtree(self.folder)
