"""Find and read the layers of vector files, alone or in an archive or a folder."""

import os
import posixpath
import tarfile
import zipfile
import zlib
from collections import Counter
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from xcd.errors import InputError

VECTOR_SUFFIXES = (
    *(".gpkg", ".shp", ".shz", ".gdb", ".fgb", ".sqlite", ".tab", ".mif", ".dxf", ".kmz", ".gpx"),
    *(".geojson", ".geojsonl", ".geojsons", ".topojson"),
)
AMBIGUOUS_SUFFIXES = (".kml", ".gml", ".json")
"""Vector files when they are named, but in an archive often only the metadata of something else."""

PARQUET_SUFFIXES = (".parquet", ".geoparquet")
TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz")
RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".img", ".hdr", ".png", ".jpg", ".bmp", ".nc", "zarr.json", ".zarray")

LAYER_MARK = "|layername="
"""Follows a path to choose one of its layers, as in QGIS."""


class _Layer(NamedTuple):
    dataset: str
    """The path for GDAL."""
    member: str
    """The file in an archive or folder; empty for a file on its own."""
    name: str


def is_vector_path(path: str) -> bool:
    """Tell whether a path is to be read as vectors. An archive or a folder is judged by the names in it."""
    path = os.path.expanduser(path.partition(LAYER_MARK)[0])
    name = _file_name(path)
    if name.removesuffix(".gz").endswith((*VECTOR_SUFFIXES, *AMBIGUOUS_SUFFIXES, *PARQUET_SUFFIXES)):
        return True
    if not _is_container(path):
        return False
    try:
        members = _members(path)
    except InputError:
        return True  # reading it will say what is wrong
    if _datasets_among(members):
        return True
    return not os.path.isdir(path) and not _has_raster(members)


def read_file(path: str, layer: str | None) -> Any:
    """Read one layer as a GeoDataFrame. It need be named only if several hold geometries."""
    import pyogrio

    path, _, named_in_path = path.partition(LAYER_MARK)
    layer = layer or named_in_path or None
    if _file_name(path).endswith(PARQUET_SUFFIXES):
        return _read_parquet(path)
    try:
        chosen = _choose_layer(_layers(path), layer, path)
        return pyogrio.read_dataframe(chosen.dataset, layer=chosen.name)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        cause = "it cannot be reached, or is" if _is_url(path) else "it is damaged or"
        raise InputError(f"Cannot read {path}: {cause} not a vector file. ({error})") from None


def _read_parquet(path: str) -> Any:
    import geopandas

    if not os.path.exists(path):
        raise InputError(f"No such file: {path}")
    try:
        return geopandas.read_parquet(path)
    except ImportError:
        raise InputError(f"Reading {path} needs pyarrow: pip install pyarrow, or save it as a .gpkg.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: it is damaged or not GeoParquet. ({error})") from None


def _is_url(path: str) -> bool:
    return "://" in path or path.startswith("/vsi")


def _file_name(path: str) -> str:
    """Return a path in lower case, without a URL's query or a folder's last slash."""
    if "://" in path:
        path = urlsplit(path).path or path
    return path.rstrip("/\\").lower()


def _is_container(path: str) -> bool:
    name = _file_name(path)
    return name.endswith((".zip", *TAR_SUFFIXES)) or (os.path.isdir(path) and not name.endswith(".gdb"))


def _members(path: str) -> list[str]:
    """List the names in a folder or a local archive."""
    if not os.path.exists(path):
        raise InputError(f"No such file: {path}")
    try:
        if os.path.isdir(path):
            return sorted(os.listdir(path))
        if _file_name(path).endswith(".zip"):
            with zipfile.ZipFile(path) as zipped:
                return zipped.namelist()
        with tarfile.open(path) as tarred:
            return tarred.getnames()
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, tarfile.TarError) as error:
        raise InputError(f"Cannot read {path}: it is damaged or not an archive. ({error})") from None


def _has_raster(members: list[str]) -> bool:
    return any(member.lower().endswith(RASTER_SUFFIXES) for member in members)


def _datasets_among(members: list[str]) -> list[str]:
    """Pick the vector files among some names. A geodatabase is a folder, known by the files in it."""
    names = set()
    for member in members:
        parts = posixpath.normpath(member.replace("\\", "/")).split("/")
        if any(part.startswith("._") or part == "__MACOSX" for part in parts):
            continue
        in_database = [position for position, part in enumerate(parts) if part.lower().endswith(".gdb")]
        names.add("/".join(parts[: in_database[0] + 1] if in_database else parts))
    datasets = sorted(name for name in names if name.lower().endswith(VECTOR_SUFFIXES))
    if datasets or _has_raster(members):
        return datasets
    return sorted(name for name in names if name.lower().endswith(AMBIGUOUS_SUFFIXES))


def _literal(path: str) -> str:
    """Spell a local path so that pyogrio does not read it as a URL, in which ``!`` and ``;`` have a meaning."""
    from pyogrio.util import vsi_path

    path = os.path.abspath(path)
    return path if vsi_path(path) == path else f"/vsisubfile/0,{path}"


def _datasets(path: str) -> dict[str, str]:
    """Return GDAL's path for each vector file that a path holds, by its name there."""
    name = _file_name(path)
    if _is_url(path):
        zipped = name.endswith(".zip") and path.startswith(("http://", "https://"))
        return {"": f"/vsizip/{{/vsicurl/{path}}}" if zipped else path}
    if not _is_container(path):
        return {"": _single_dataset(path)}

    members = _members(path)
    whole = os.path.abspath(path)
    if name.endswith(".gdb.zip") and not _datasets_among(members):  # the database's files, without their folder
        return {"": f"/vsizip/{whole}"}
    datasets = {member: _in_container(whole, member) for member in _datasets_among(members)}
    if not datasets:
        raise InputError(f"{path} holds no vector file, such as a shapefile or a GeoPackage.")
    return datasets


def _single_dataset(path: str) -> str:
    if os.path.exists(path):
        return f"/vsigzip/{os.path.abspath(path)}" if _file_name(path).endswith(".gz") else _literal(path)
    for suffix in (".zip", *TAR_SUFFIXES):  # one file of an archive, as in outlines.zip/west.shp
        for separator in "/!":
            end = path.lower().find(suffix + separator) + len(suffix)
            if end >= len(suffix) and os.path.isfile(path[:end]):
                return _in_container(os.path.abspath(path[:end]), path[end + 1 :].lstrip("/"))
    raise InputError(f"No such file: {path}")


def _in_container(container: str, member: str) -> str:
    if os.path.isdir(container):
        return _literal(os.path.join(container, member))
    system = "vsizip" if container.lower().endswith(".zip") else "vsitar"
    return f"/{system}/{container}/{member}"


def _layers(path: str) -> list[_Layer]:
    """List the layers that have geometries. Of several, the empty ones are left out."""
    import pyogrio

    layers = []
    for member, dataset in _datasets(path).items():
        layers += [_Layer(dataset, member, name) for name, geometry in pyogrio.list_layers(dataset) if geometry]
    if len(layers) < 2:
        return layers
    filled = [layer for layer in layers if len(pyogrio.read_bounds(layer.dataset, layer.name, max_features=1)[0])]
    return filled or layers


def _choose_layer(layers: list[_Layer], wanted: str | None, path: str) -> _Layer:
    if not layers:
        raise InputError(f"{path} has no layer with geometries.")
    if wanted is None and len(layers) == 1:
        return layers[0]
    uses = Counter(layer.name for layer in layers)
    by_name = {layer.name if uses[layer.name] == 1 else f"{layer.member}:{layer.name}": layer for layer in layers}
    if wanted not in by_name:
        raise InputError(
            f"{path} has the layers {list(by_name)}: choose one, as in '{path}{LAYER_MARK}{next(iter(by_name))}', "
            "or for labels with xcd.Labels(path, layer=...)."
        )
    return by_name[wanted]
