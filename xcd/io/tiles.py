"""Training tiles for the network: folders of triples, each two dates and their change map."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import NODATA
from xcd.engine.window import Window
from xcd.errors import InputError
from xcd.io.naming import RASTER_SUFFIXES, natural_key
from xcd.io.raster import FileField, read_header
from xcd.raster.decoding import scaled

Triple = tuple[np.ndarray, np.ndarray]
"""An image of (2, band, y, x), and its map of (y, x)."""

CACHE_BYTES = 2**29
LARGEST_TILE = 4096
FOLDER_NAMES = (("a",), ("b",), ("out", "label", "labels"))
"""What the folders of the first dates, the second dates and the maps may be called, in lower case."""

MID_GREY = 127
"""In a map that is a picture, changed is brighter than this."""

RANGE_TILES = 50
RANGE_STEP = 4
"""The bands' ranges are those of every fourth row and column of about fifty tiles."""


def _read_image(path: Path, is_map: bool = False) -> np.ndarray:
    """Read a whole tile as (band, y, x). A GeoTIFF map's colour table is only for display, and is ignored."""
    header = read_header(str(path))
    if max(header.grid.shape) > LARGEST_TILE:
        raise InputError(f"{path} is over {LARGEST_TILE} pixels a side: train on it as a pair with labels instead.")
    field = FileField(header, colours=not is_map or header.driver != "GTiff")
    values = field if header.palette is not None else scaled(field, header.scales, header.offsets)
    return Evaluator(values).read(Window.of(values.shape))[0]


def _read_map(path: Path) -> np.ndarray:
    """Read a map that is coded as 0 and 1, or as black and white."""
    values = _read_image(path, is_map=True)[0]
    highest = np.nanmax(values, initial=0)
    lossy = path.suffix.lower() in (".jpg", ".jpeg")
    if 1 < highest <= MID_GREY and not lossy:
        raise InputError(f"{path} has values up to {highest:g}: code the maps as 0 and 1, or as 0 and 255.")
    changed = values > (MID_GREY if highest > 1 else 0)
    return np.where(np.isnan(values), NODATA, changed).astype(np.uint8)


def _subfolders(folder: Path) -> list[Path]:
    """Find the folders of the first dates, the second dates and the maps."""
    by_name = {}
    if folder.is_dir():
        by_name = {path.name.lower(): path for path in folder.iterdir() if path.is_dir()}
    subfolders = []
    for names in FOLDER_NAMES:
        present = [by_name[name] for name in names if name in by_name]
        if not present:
            raise InputError(f"{folder} must be a folder that holds the folders A, B, and OUT or label.")
        subfolders.append(present[0])
    return subfolders


def _list_triples(folder: Path) -> list[list[Path]]:
    """Match up the files of the three folders by their names."""
    files = {}
    for subfolder in _subfolders(folder):
        files[subfolder] = {path.stem: path for path in subfolder.iterdir() if path.suffix.lower() in RASTER_SUFFIXES}
    stems = set().union(*files.values())
    names = sorted((stem for stem in stems if not stem.startswith(".")), key=natural_key)
    for subfolder, by_name in files.items():
        missing = [name for name in names if name not in by_name]
        if missing:
            raise InputError(
                f"{subfolder} lacks {len(missing)} of the tiles, such as {missing[0]}: add or remove them."
            )
    return [[by_name[name] for by_name in files.values()] for name in names]


class TileFolder(Sequence):
    """The triples in ``A``, ``B`` and ``OUT``, read when asked for and cached while there is room."""

    def __init__(self, folder: Path) -> None:
        self.paths = _list_triples(folder)
        self.cache: dict[int, Triple] = {}
        self.free_bytes = CACHE_BYTES
        self.bands = 0

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Triple:  # type: ignore[override]
        if index in self.cache:
            return self.cache[index]
        image, change = self._read(*self.paths[index])
        if self.free_bytes > 0:
            self.cache[index] = image, change
            self.free_bytes -= image.nbytes + change.nbytes
        return image, change

    def _read(self, before_path: Path, after_path: Path, map_path: Path) -> Triple:
        before = _read_image(before_path)
        after = _read_image(after_path)
        change = _read_map(map_path)
        self.bands = self.bands or len(before)
        if not before.shape == after.shape == (self.bands, *change.shape):
            raise InputError(
                f"The tiles named {before_path.stem} have the shapes {before.shape}, {after.shape} and "
                f"{change.shape}: all three must have one size, and every image {self.bands} bands."
            )
        image = np.stack([before, after])
        fits_a_byte = image.min() >= 0 and image.max() <= 255 and np.array_equal(image, image.round())
        return image.astype(np.uint8) if fits_a_byte else image, change


def open_tiles(tiles: Any) -> Sequence[Triple]:
    """Open a folder of tiles, or take a sequence of triples, and check the first."""
    triples = TileFolder(Path(tiles).expanduser()) if isinstance(tiles, str | os.PathLike) else tiles
    if not isinstance(triples, Sequence) or len(triples) < 2:
        raise InputError("Training needs at least two tiles, one of them for validation.")
    image, change = triples[0]
    if np.ndim(image) != 4 or len(image) != 2 or np.shape(change) != np.shape(image)[2:]:
        raise InputError("Each tile must be an image of shape (2, band, y, x) and a map of shape (y, x).")
    if not np.isin(change, (0, 1, NODATA)).all():
        raise InputError("A tile's map must hold 0, 1, or 255 for unlabelled.")
    return triples


def value_ranges(triples: Sequence[Triple]) -> np.ndarray:
    """Return (band, 2): the 1st and the 99th percentile of each band, in some of the tiles."""
    samples = []
    for index in range(0, len(triples), math.ceil(len(triples) / RANGE_TILES)):
        image, _ = triples[index]
        samples.append(image[..., ::RANGE_STEP, ::RANGE_STEP].reshape(2, image.shape[1], -1))
    values = np.concatenate(samples, axis=2).astype(np.float32)
    return np.nanquantile(values, [0.01, 0.99], axis=(0, 2)).T
