"""Open NetCDF and HDF5 files and Zarr stores, on disk or on a web server, without reading their pixels."""

import os
import posixpath
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import xarray as xr

from xcd.errors import InputError, note, without_secrets
from xcd.io.failures import unreadable
from xcd.io.gdal import check_exists, is_remote
from xcd.io.header import crs_beside_zarr
from xcd.io.naming import is_zarr, natural_key
from xcd.io.settings import Settings
from xcd.io.web import Client, Refused, WebFile, WebVersion
from xcd.raster.axes import SPATIAL_NAMES, spatial_dims
from xcd.raster.georeferencing import is_grid_mapping
from xcd.raster.unloaded import VERSION
from xcd.raster.versions import Version

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
HDF5_SUFFIXES = (".h5", ".hdf5", ".he5")
CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02")

LARGEST_CLASSIC_DOWNLOAD = 2**28
"""Classic NetCDF on a server can only be read whole."""

_NOT_IMAGERY = re.compile(r"/(meta_?data|quality|conditions|ancillary\w*|corrections)(/|$)", re.IGNORECASE)
"""Groups that describe the measurements in another."""

_UNDECODED: dict[str, Any] = {"decode_cf": False, "cache": False}


class Address(NamedTuple):
    """``store#member``: a store, and perhaps a group or a variable in it."""

    store: str
    member: str

    @classmethod
    def of(cls, path: str) -> "Address":
        path = path.removeprefix("file://").removeprefix("/vsicurl/")
        subdataset = re.fullmatch(r'HDF5:"?(.+?)"?://(.+)', path)  # GDAL's form, for which it finds no CRS
        if subdataset:
            return cls(subdataset[1], subdataset[2])
        store, mark, member = path.rpartition("#")
        if mark and not os.path.exists(path) and (os.path.exists(store) or "://" in store):
            return cls(store, member.strip("/"))
        return cls(path, "")

    @property
    def is_on_web(self) -> bool:
        return self.store.startswith(("http://", "https://"))

    @property
    def name(self) -> str:
        return urlsplit(self.store).path if self.is_on_web else self.store

    @property
    def is_zarr(self) -> bool:
        return is_zarr(self.name)


def is_xarray_store(path: str) -> bool:
    """Whether a path is read through xarray, and not through GDAL."""
    address = Address.of(path)
    if address.is_zarr:
        return not _is_zarr_for_gdal(address.store)
    if is_remote(address.store) and not address.is_on_web:
        return False
    if address.name.lower().endswith(HDF5_SUFFIXES):
        return _has_named_axes(address)
    return address.name.lower().endswith(NETCDF_SUFFIXES)


def _is_zarr_for_gdal(store: str) -> bool:
    """Whether a store is a lone array, or in the third format as GDAL writes it, neither of which xarray opens."""
    if store.startswith(("ZARR:", "/vsi")):
        return True
    if os.path.isfile(os.path.join(store, ".zarray")):
        return True
    try:
        with open(os.path.join(store, "zarr.json"), encoding="utf-8", errors="replace") as file:
            metadata = file.read()
    except OSError:
        return False
    is_group = bool(re.search(r'"node_type":\s*"group"', metadata))
    return not is_group or os.path.isfile(os.path.join(store, "pam.aux.xml"))


def _has_named_axes(address: Address) -> bool:
    """Whether an HDF5 file says which of its dimensions are spatial. Bare arrays and HDF-EOS are left to GDAL."""
    try:
        with _reading(address):
            groups = _Store(address).groups()
    except InputError:
        return True
    has_rasters = any(_raster_names(_in_context(name, groups)) for name in groups)
    groups["/"].close()
    return has_rasters


def open_store(path: str, *, packed: bool = False) -> xr.Dataset:
    """Open the rasters of a store: those at its root, in its one group of imagery, or at ``path#member``.

    With ``packed``, they keep their stored values, and their attributes still say how to decode them.
    """
    address = Address.of(path)
    with _reading(address):
        store = _Store(address)
        dataset = store.root() if not address.member else None
        if dataset is None or not _raster_names(dataset):
            dataset = _imagery(store.groups(), address)
        rasters = _raster_names(dataset)
        if address.is_zarr:  # its arrays come in whatever order they were found in
            dataset = dataset[sorted(map(str, dataset.data_vars), key=lambda name: natural_key(str(name)))]
        _check_one_grid(dataset, rasters, address)
        dataset = _decoded(dataset, leave_packed=rasters if packed else [])
    for array in dataset.data_vars.values():
        array.encoding["source"] = without_secrets(store.address.store)
        if store.version is not None:
            array.encoding[VERSION] = store.version
    crs = crs_beside_zarr(address.store)
    return dataset if crs is None else dataset.assign_attrs(crs=crs.to_wkt())


def _decoded(dataset: xr.Dataset, leave_packed: list[str]) -> xr.Dataset:
    unpack = {name: name not in leave_packed for name in dataset.variables}
    options: dict[str, Any] = {"mask_and_scale": unpack, "decode_coords": "all", "decode_timedelta": False}
    try:
        return xr.decode_cf(dataset, **options)
    except (ValueError, ImportError):  # times in months, or in a model's calendar, stay numbers
        return xr.decode_cf(dataset, decode_times=False, **options)


def _check_one_grid(dataset: xr.Dataset, rasters: list[str], address: Address) -> None:
    if spatial_dims(dataset) is None:
        raise InputError(
            f"{address.store} has variables on several grids: choose among {', '.join(rasters)} by adding "
            f"#{posixpath.join(address.member, rasters[0])} to the path, or list several such paths."
        )


@contextmanager
def _reading(address: Address) -> Iterator[None]:
    """Turn any failure into one clear line."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized|.*not found in variables|.*multiple fill")
            yield
    except InputError:
        raise
    except ImportError as error:
        scheme = urlsplit(address.store).scheme
        package = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}.get(scheme, error.name)
        raise InputError(f"Reading {address.store} needs another package: pip install {package}. ({error})") from None
    except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise unreadable(address.store, reason, expected="an image") from None


class _Store:
    """A store, with what xarray needs to open it."""

    def __init__(self, address: Address) -> None:
        if not is_remote(address.store):
            check_exists(address.store)
            address = address._replace(store=os.path.abspath(address.store))
        self.address = address
        self.source: Any = address.store
        self.options: dict[str, Any] = {"engine": "h5netcdf", "phony_dims": "sort"}
        self.version: Version | None = None
        """That of a store on a server. Each variable of a local one finds its own files."""
        label = without_secrets(address.store)
        if address.is_on_web:
            self._locate_on_web(label)
            return
        if address.is_zarr:
            self.options = {"engine": "zarr", "consolidated": None if is_remote(address.store) else False}
            return
        with open(address.store, "rb") as file:
            if file.read(4) in CLASSIC_SIGNATURES:  # the C library would read the missing end of one as zeros
                self.options = {"engine": "scipy"}

    def _locate_on_web(self, label: str) -> None:
        url = self.address.store
        client = Client(Settings.current())
        if self.address.is_zarr:
            from xcd.io.web_zarr import WebStore

            self.version = WebVersion(label, _consolidated_metadata(url, client), client)
            self.source = WebStore(url, client)
            self.options = {"engine": "zarr", "consolidated": True}
        else:
            self.source = WebFile(url, client)
            self.version = WebVersion(label, url, client)
            if self.source.read(4) in CLASSIC_SIGNATURES:
                if self.source.size > LARGEST_CLASSIC_DOWNLOAD:
                    raise InputError(f"{url} is classic NetCDF, which cannot be read in parts: download it.")
                self.options = {"engine": "scipy"}
            self.source.seek(0)

    def root(self) -> xr.Dataset:
        dataset = xr.open_dataset(self.source, **_UNDECODED, **self.options)
        is_downloaded = self.address.is_on_web and self.options["engine"] == "scipy"
        return dataset.load() if is_downloaded else dataset

    def groups(self) -> dict[str, xr.Dataset]:
        if self.options["engine"] == "scipy":
            return {"/": self.root()}
        return xr.open_groups(self.source, **_UNDECODED, **self.options)


def _consolidated_metadata(url: str, client: Client) -> str:
    """Find the one file that describes a whole Zarr store on a server."""
    from xcd.io.web_zarr import address_of

    failures = []
    for name in (".zmetadata", "zarr.json", ".zgroup"):
        try:
            metadata = client.get(address_of(url, name)).body
        except Refused as failure:
            if failure.status not in (403, 404):
                raise
            failures.append(failure)
            continue
        if name == ".zmetadata" or re.search(rb'"consolidated_metadata":\s*{', metadata):
            return address_of(url, name)
        raise InputError(
            f"{url} has no consolidated metadata, and a web server cannot list its arrays: "
            "download it, or have zarr.consolidate_metadata run on it."
        )
    raise failures[1]


def _raster_names(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name, array in dataset.data_vars.items() if spatial_dims(array) is not None]


def _imagery(groups: dict[str, xr.Dataset], address: Address) -> xr.Dataset:
    """Select the group or the variable that an address names, or else the one group that holds imagery."""
    datasets = {name: _in_context(name, groups) for name in groups}
    with_rasters = sorted(name for name, dataset in datasets.items() if _raster_names(dataset))
    member = f"/{address.member}"
    group, variable = posixpath.split(member)
    if group in with_rasters and variable in _raster_names(datasets[group]):
        dataset = datasets[group]
        mappings = [name for name, array in dataset.data_vars.variables.items() if is_grid_mapping(array)]
        return dataset[[variable, *mappings]]
    if member in with_rasters:
        return datasets[member]

    below = [name for name in with_rasters if name.startswith(member.rstrip("/") + "/")]
    candidates = [name for name in below if not _NOT_IMAGERY.search(name)] or below
    if len(candidates) == 1:
        note(f"The bands of {address.store} are read from its group {candidates[0]}.")
        return datasets[candidates[0]]
    if not with_rasters:
        dims = sorted({str(dim) for dataset in groups.values() for dim in dataset.dims})
        raise InputError(
            f"{address.store} has no variable whose axes are known as spatial, among {', '.join(dims) or 'none'}: "
            "name them y and x, as with ncrename -d, or grid a swath first, with gdalwarp -geoloc."
        )
    choices = [name.strip("/") for name in candidates or with_rasters if name != "/"] or _raster_names(datasets["/"])
    problem = "has imagery in several groups" if candidates else f"has no imagery at {address.member}"
    example = f"#{choices[0]}" if address.is_on_web else f"{address.store}#{choices[0]}"
    raise InputError(f"{address.store} {problem}: add one of {', '.join(choices)} to the path, such as {example}")


def _in_context(name: str, groups: dict[str, xr.Dataset]) -> xr.Dataset:
    """Give a group the coordinates and the grid mapping that it inherits from the groups above it."""
    dataset = _with_named_axes(groups[name])
    while name != "/":
        name = posixpath.dirname(name)
        parent = groups.get(name, xr.Dataset())
        inherited = {}
        for key, variable in parent.variables.items():
            is_axis = variable.dims == (key,) and dataset.sizes.get(key) == variable.size
            if key not in dataset.variables and (is_axis or is_grid_mapping(variable)):
                inherited[key] = variable
        dataset = dataset.assign_coords(inherited).assign_attrs({**parent.attrs, **dataset.attrs})
    return dataset


def _with_named_axes(dataset: xr.Dataset) -> xr.Dataset:
    """Name the axes of plain HDF5 arrays after the vectors of coordinates that lie beside them."""
    vectors = {str(name).lower(): variable for name, variable in dataset.variables.items() if variable.ndim == 1}
    names = next((names for names in SPATIAL_NAMES if set(names) <= set(vectors)), None)
    if names is None or spatial_dims(dataset) is not None:
        return dataset
    y, x = (vectors[name] for name in names)
    named = {}
    for key, variable in dataset.data_vars.variables.items():
        if variable.shape[-2:] == (y.size, x.size):
            named[key] = variable.copy(deep=False)
            named[key].dims = (*variable.dims[:-2], *names)
        elif not variable.ndim:
            named[key] = variable
    axes = {name: (name, vector.values, vector.attrs) for name, vector in zip(names, (y, x))}
    return xr.Dataset(named, axes, dataset.attrs)
