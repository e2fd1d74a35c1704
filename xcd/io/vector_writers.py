"""Write tables of geometries to a GeoPackage or to GeoJSON, a batch at a time."""

import errno
import json
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from xcd.errors import InputError
from xcd.io.atomic import PathLike

DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON"}

DECIMALS = 9
"""Of a degree in GeoJSON: a tenth of a millimetre, which serves the finest drone images."""

AddBatch = Callable[[Any], None]
"""Adds the rows of a GeoDataFrame to a file."""


def vector_driver(path: PathLike) -> str:
    """Name the format that an output's suffix asks for."""
    suffix = os.path.splitext(path)[1].lower()
    if suffix not in DRIVERS:
        raise InputError(f"{path} is not the name of a GeoPackage or GeoJSON file: end it with .gpkg or .geojson.")
    return DRIVERS[suffix]


def write_vector(table: Any, path: Path, kind: str) -> None:
    """Write a GeoDataFrame whose geometries are of one ``kind``, such as ``"Point"``."""
    with vector_writer(path, table.crs, kind) as add:
        add(table)


def vector_writer(path: Path, crs: Any, kind: str) -> AbstractContextManager[AddBatch]:
    """Open a new file for batches of rows in a pyproj CRS. At least one must be added, though it be empty."""
    if vector_driver(path) == "GeoJSON":
        return _geojson_writer(path, crs)
    return _geopackage_writer(path, crs, kind)


def _columns(table: Any) -> dict[str, np.ndarray]:
    """Return the columns besides the geometry. Dates are written as days."""
    columns = {}
    for name in table.columns.drop(table.geometry.name):
        values = table[name].to_numpy()
        if values.dtype.kind == "M":
            values = values.astype("datetime64[D]")
        columns[str(name)] = values
    return columns


@contextmanager
def _geopackage_writer(path: Path, crs: Any, kind: str) -> Iterator[AddBatch]:
    """Write under a plain name and move the file, since pyogrio reads ``!`` and ``;`` in a path as in a URL."""
    import pyogrio.raw  # write_dataframe would pass on only those CRSs that WKT 1 can hold
    import shapely
    from pyogrio.util import vsi_path

    parent = os.path.abspath(path.parent)
    usable = parent.isascii() and vsi_path(os.path.join(parent, "a")) == os.path.join(parent, "a")
    with tempfile.TemporaryDirectory(dir=parent if usable else None) as folder:
        plain = os.path.join(folder, "output.gpkg")
        options = {"layer": _layer_name(path), "driver": "GPKG", "geometry_type": kind, "crs": crs and crs.to_wkt()}

        def add(table: Any) -> None:
            columns = _columns(table)
            geometries = shapely.to_wkb(table.geometry.to_numpy())
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "'crs' was not provided")
                    pyogrio.raw.write(
                        plain,
                        geometries,
                        list(columns.values()),
                        list(columns),
                        append=os.path.exists(plain),
                        **options,
                    )
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
                raise OSError(errno.EIO, f"Cannot write {path.name}: is the disk full? ({error})") from None

        yield add
        shutil.move(plain, path)


def _layer_name(path: Path) -> str:
    """Name the layer after its file, as far as GeoPackage and SQLite allow."""
    name = path.stem.encode(errors="replace").decode()
    allowed = re.match(r"\w", name) and not name.lower().startswith(("gpkg", "sqlite_", "rtree_"))
    return name if allowed else f"layer_{name}"


@contextmanager
def _geojson_writer(path: Path, crs: Any) -> Iterator[AddBatch]:
    """Follow RFC 7946: WGS 84, no ``crs`` member, outer rings anticlockwise, and a cut at the antimeridian."""
    import shapely

    from xcd.raster.outlines import outlines_in_wgs84, wgs84_transformer

    if crs is None:
        raise InputError("The map has no CRS, and GeoJSON would be read as degrees: write a .gpkg instead.")
    if wgs84_transformer(crs) is None:
        raise InputError(
            f"GeoJSON is in WGS 84, to which the map's CRS ({crs.name}) is not tied: write a .gpkg instead."
        )

    with path.open("w", encoding="utf-8") as file:
        file.write(f'{{"type": "FeatureCollection", "name": {json.dumps(path.stem)}, "features": [')
        separator = "\n"

        def add(table: Any) -> None:
            nonlocal separator
            shapes = outlines_in_wgs84(table.geometry.to_numpy(), crs)
            shapes = shapely.transform(shapes, lambda points: points.round(DECIMALS))
            geometries = shapely.to_geojson(shapely.reverse(shapely.normalize(shapes)))  # the normal form is clockwise
            columns = {name: _json_values(values) for name, values in _columns(table).items()}
            for row, geometry in enumerate(geometries):
                properties = json.dumps({name: values[row] for name, values in columns.items()})
                file.write(f'{separator}{{"type": "Feature", "properties": {properties}, "geometry": {geometry}}}')
                separator = ",\n"

        yield add
        file.write("\n]}\n")


def _json_values(values: np.ndarray) -> list[Any]:
    """Convert a column to Python values, with None for what JSON cannot hold."""
    import pandas as pd

    missing = ~np.isfinite(values) if values.dtype.kind == "f" else pd.isna(values)
    plain = values.astype(str) if values.dtype.kind == "M" else values
    return [None if gap else value for value, gap in zip(plain.tolist(), missing)]
