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

from xcd.engine.field import Field
from xcd.engine.graph import window_values
from xcd.engine.run import stream_windows
from xcd.engine.window import CHUNK_SIDE, Window, chunk_windows, regular_chunks
from xcd.errors import InputError, note
from xcd.io.atomic import PathLike, check_output
from xcd.raster.coordinates import with_yx
from xcd.raster.result import layer_fields


def _layers(window: Window, *arrays: np.ndarray) -> list[np.ndarray]:
    return [window_values(window, array) for array in arrays]


def _begin(result: xr.Dataset, fields: dict[str, Field], folder: Path, run: dict[str, Any]) -> None:
    """Write all but the pixels, and last the record of which run this is."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    empty = {
        n: (("y", "x"), da.empty(f.shape, dtype=f.dtype, chunks=CHUNK_SIDE), result[n].attrs) for n, f in fields.items()
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of Zarr features that are not yet in its specification
        xr.Dataset(empty, result.drop_vars(fields).coords, result.attrs).to_zarr(folder / "store", compute=False)
    (folder / "done").touch()
    (folder / "run.new").write_text(json.dumps(run))
    (folder / "run.new").replace(folder / "run.json")


def _finished(folder: Path, run: dict[str, Any], overwrite: bool) -> set[str] | None:
    """The blocks that an earlier run of the same job wrote; None if there is nothing to go on from."""
    if not (folder / "run.json").exists():
        return None
    earlier = json.loads((folder / "run.json").read_text())
    if earlier == run:
        return {line for line in (folder / "done").read_text().split() if line.endswith(";")}
    if overwrite:
        return None
    what = "options" if earlier["parameters"] != run["parameters"] else "inputs"
    raise InputError(
        f"{folder} holds an unfinished run with other {what}, which cannot be resumed: repeat that run exactly, "
        "or start anew with overwrite=True (--overwrite)."
    )


def to_zarr(result: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Compute a result and write all its layers to Zarr, resuming an interrupted run of the same job.

    Blocks gather in ``PATH.partial``, which takes the output's name when it is whole. Workers need
    not see the folder. A run with other inputs or options is refused unless ``overwrite`` is set.

    Parameters
    ----------
    path
        Ends in ``.zarr``.
    overwrite
        Replace an existing output, or an unfinished run of another job.
    """
    import zarr

    if not os.fspath(path).rstrip("/").lower().endswith(".zarr"):
        raise InputError(f"{path} is not the name of a Zarr store: end it with .zarr.")
    target, result = check_output(path, overwrite), with_yx(result)
    result = result.to_dataset(name=result.name or "change") if isinstance(result, xr.DataArray) else result
    if len(fields := layer_fields(result)) != len(result.data_vars) or not fields:
        raise InputError("cd.to_zarr writes maps of y and x: for images and stacks, use xarray's own to_zarr.")
    if target.is_dir() and not any((target / mark).exists() for mark in ("zarr.json", ".zgroup")):
        raise InputError(f"{target} is a folder and not a Zarr store, so it is not replaced: choose another name.")
    folder, parameters = target.with_name(target.name + ".partial"), str(result.attrs.get("parameters"))
    run = {"parameters": f"{result.attrs.get('method')} {parameters}", "layers": [f.token for f in fields.values()]}
    places = [window for _, window in chunk_windows(regular_chunks(next(iter(fields.values())).shape))]
    if (done := _finished(folder, run, overwrite)) is None:
        _begin(result, fields, folder, run)
    else:
        note(f"Resuming: {len(done)} of {len(places)} blocks are written already.")
    arrays = [zarr.open_array(str(folder / "store" / name), mode="r+") for name in fields]
    with (folder / "done").open("a") as journal:

        def write(window: Window, layers: list[np.ndarray]) -> None:
            for array, values in zip(arrays, layers):
                array[window.top : window.bottom, window.left : window.right] = values
            print(f" {window.top},{window.left};", file=journal, flush=True)

        left = [window for window in places if f"{window.top},{window.left};" not in (done or ())]
        stream_windows(f"Writing {target.name}", list(fields.values()), left, _layers, write)
    if target.exists():
        target.replace(folder / "replaced")
    (folder / "store").replace(target)
    shutil.rmtree(folder)
