"""Variables that xarray has opened and not yet read, as fields whose tokens follow their files."""

import hashlib
import io
import os
import pickle
import uuid
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from dask.base import tokenize
from xarray.backends.file_manager import FileManager

from xcd.engine.field import ArraySource, Field
from xcd.engine.window import Shape, Window, regular_chunks
from xcd.errors import InputError
from xcd.raster.versions import FileVersion, Version, with_vrt_sources

VERSION = "xcd_source_version"
"""The key of a variable's encoding that holds the version of its store, if xcd opened it on a server."""


class Unloaded(Field):
    """A variable of which each task reads its own window, and puts the dimensions in the given order."""

    def __init__(self, variable: xr.Variable, order: Sequence[Hashable], version: Version | None = None) -> None:
        self.variable = variable
        self.order = tuple(order)
        recipe = _Recipe(variable._data)
        self.version: Version = version or variable.encoding.get(VERSION) or _version_of(recipe.paths)
        sizes = tuple(variable.sizes[dim] for dim in order)
        shape = (sizes[-2], sizes[-1])
        identity = (recipe.digest or tokenize(variable._data), variable.get_axis_num(self.order), self.version.identity)
        super().__init__(identity, shape, sizes[:-2], variable.dtype, regular_chunks(shape))

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        self.version.verify()
        rows, cols = self.order[-2:]
        part = self.variable.isel({rows: slice(window.top, window.bottom), cols: slice(window.left, window.right)})
        try:
            return np.transpose(part.values, part.get_axis_num(self.order))
        except InputError:
            raise
        except (OSError, RuntimeError, ValueError, EOFError) as error:
            raise InputError(f"Cannot read {self.version.label}; it may be damaged: {error}") from None

    def one_date(self, date: int) -> Field | None:
        if self.leading_shape[0] == 1:
            return self
        return Unloaded(self.variable.isel({self.order[0]: slice(date, date + 1)}), self.order, self.version)

    def check(self) -> None:
        if isinstance(self.version, FileVersion) and not all(map(os.path.exists, self.version.paths)):
            raise InputError(f"cannot see {self.version.label}")


class Verified(Field):
    """A dask array that reads files. Dask names it by their paths, and misses a change inside a store or a VRT."""

    per_date = True

    def __init__(self, source: Field, version: Version) -> None:
        super().__init__(version.identity, source.shape, source.leading_shape, source.dtype, source.chunks, [source])
        self.version = version

    def compute(self, window: Window, *inputs: np.ndarray) -> np.ndarray:
        self.version.verify()
        return inputs[0]


def with_version(field: Field) -> Field:
    """Tie a field that is a user's dask array to the local files that xarray or rioxarray opened for it."""
    if not isinstance(field, ArraySource) or field.memory is not None:
        return field
    paths = []
    for name, layer in field.blocks.dask.layers.items():
        if str(name).startswith("original-"):  # dask's name for the layer that holds a lazy array itself
            paths += _Recipe(list(layer.values())).paths
    return Verified(field, _version_of(sorted(paths))) if paths else field


def _version_of(paths: list[str]) -> Version:
    local = [path for path in with_vrt_sources(paths) if os.path.exists(path)]
    return FileVersion(local[0] if len(set(paths)) == 1 and local else "The image's file", local)


class _Recipe(pickle.Pickler):
    """Which part of which files a lazy array reads, and how it decodes them, in words that any process agrees on.

    A plain pickle will not do, since xarray gives each open file and each lock a random name.
    """

    def __init__(self, lazy_array: Any) -> None:
        stream = io.BytesIO()
        super().__init__(stream)
        self.fast = True  # equal objects then pickle alike, whether or not they are one object
        self.paths: list[str] = []
        self.digest: str | None = None
        try:
            self.dump(lazy_array)
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError):
            return
        self.digest = hashlib.sha256(stream.getvalue()).hexdigest()

    def persistent_id(self, obj: Any) -> str | None:
        kind = type(obj).__name__
        if kind.endswith(("Lock", "lock")):
            return "lock"
        if kind == "StorePath" and hasattr(obj.store, "root"):  # one array of a local Zarr store
            return self._local(os.path.join(obj.store.root, obj.path))
        if kind == "WebStore":
            return obj.location
        if isinstance(obj, FileManager):
            file = (*getattr(obj, "_args", ()), None)[0]
            if isinstance(file, str | os.PathLike):
                path = self._local(file)
            else:
                path = getattr(file, "location", None) or uuid.uuid4().hex
            return f"{path} {sorted(getattr(obj, '_kwargs', {}).items())}"
        return None

    def _local(self, file: Any) -> str:
        if not os.path.exists(file):
            return os.fspath(file)
        self.paths.append(os.path.abspath(file))
        return self.paths[-1]


def shape_in_file(image: xr.Dataset | xr.DataArray) -> Shape | None:
    """Find the size of the local raster that rioxarray read an image from, unless its transform was updated since."""
    arrays = list(image.data_vars.values()) if isinstance(image, xr.Dataset) else [image]
    encoding = arrays[0].encoding if arrays else {}
    if "rasterio_dtype" not in encoding or not os.path.isfile(str(encoding.get("source"))):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with rasterio.open(encoding["source"]) as file:
                return file.shape if file.transform == image.rio.transform() else None
    except rasterio.errors.RasterioError:
        return None
