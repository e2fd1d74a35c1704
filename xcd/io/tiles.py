"""Training tiles for the network: folders of them, or windows of one large pair."""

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

CACHE_BYTES = 2**29
LARGEST_TILE = 4096
_FOLDERS = (("a",), ("b",), ("out", "label", "labels"))


def _read(path: Path, is_map: bool = False) -> np.ndarray:
    header = read_header(str(path))
    if max(header.grid.shape) > LARGEST_TILE:
        raise InputError(f"{path} is over {LARGEST_TILE} pixels a side: train on it as a pair with labels instead.")
    stored = FileField(header, colours=not is_map or header.driver != "GTiff")
    field = stored if header.palette is not None else scaled(stored, header.scales, header.offsets)
    return Evaluator(field).read(Window.of(field.shape))[0]


def _read_map(path: Path) -> np.ndarray:
    values = _read(path, is_map=True)[0]
    highest = np.nanmax(values, initial=0)
    if 1 < highest <= 127 and path.suffix.lower() not in (".jpg", ".jpeg"):
        raise InputError(f"{path} has values up to {highest:g}: code the maps as 0 and 1, or as 0 and 255.")
    return np.where(np.isnan(values), NODATA, values > (127 if highest > 1 else 0)).astype(np.uint8)


class TileFolder(Sequence):
    """The triples in ``A``, ``B`` and ``OUT``, read when asked for and kept while there is room."""

    def __init__(self, folder: Path) -> None:
        inside = {sub.name.lower(): sub for sub in folder.iterdir() if sub.is_dir()} if folder.is_dir() else {}
        found = [next((inside[name] for name in names if name in inside), None) for names in _FOLDERS]
        folders = [sub for sub in found if sub is not None]
        if len(folders) < 3:
            raise InputError(f"{folder} must be a folder that holds the folders A, B, and OUT or label.")
        files = [{f.stem: f for f in sub.iterdir() if f.suffix.lower() in RASTER_SUFFIXES} for sub in folders]
        names = sorted({name for own in files for name in own if not name.startswith(".")}, key=natural_key)
        for sub, own in zip(folders, files):
            if missing := [name for name in names if name not in own]:
                raise InputError(f"{sub} lacks {len(missing)} of the tiles, such as {missing[0]}: add or remove them.")
        self.paths = [[own[name] for own in files] for name in names]
        self.kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.room, self.bands = CACHE_BYTES, 0

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        if index in self.kept:
            return self.kept[index]
        first, second, third = self.paths[index]
        before, after, change = _read(first), _read(second), _read_map(third)
        self.bands = self.bands or len(before)
        if not before.shape == after.shape == (self.bands, *change.shape):
            raise InputError(
                f"The tiles named {first.stem} have the shapes {before.shape}, {after.shape} and {change.shape}: "
                f"all three must have one size, and every image {self.bands} bands."
            )
        image = np.stack([before, after])
        if image.min() >= 0 and image.max() <= 255 and np.array_equal(image, image.round()):
            image = image.astype(np.uint8)
        if self.room > 0:
            self.kept[index], self.room = (image, change), self.room - image.nbytes - change.nbytes
        return image, change


def open_tiles(tiles: Any) -> Sequence[tuple[np.ndarray, np.ndarray]]:
    triples = TileFolder(Path(tiles).expanduser()) if isinstance(tiles, str | os.PathLike) else tiles
    if not isinstance(triples, Sequence) or len(triples) < 2:
        raise InputError("Training needs at least two tiles, one of them for validation.")
    image, change = triples[0]
    if np.ndim(image) != 4 or len(image) != 2 or np.shape(change) != np.shape(image)[2:]:
        raise InputError("Each tile must be an image of shape (2, band, y, x) and a map of shape (y, x).")
    if not np.isin(change, (0, 1, NODATA)).all():
        raise InputError("A tile's map must hold 0, 1, or 255 for unlabelled.")
    return triples


def value_ranges(triples: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """(band, 2): the 1st and 99th percentile of some of the tiles."""
    images = (triples[index][0][..., ::4, ::4] for index in range(0, len(triples), -(-len(triples) // 50)))
    values = np.concatenate([image.reshape(2, image.shape[1], -1) for image in images], axis=2)
    return np.nanquantile(values.astype(np.float32), [0.01, 0.99], axis=(0, 2)).T
