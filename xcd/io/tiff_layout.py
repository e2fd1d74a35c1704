"""Where in a TIFF file its description and the bytes of each tile lie, so that just those can be fetched."""

import math
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xcd.engine.window import Shape, Window

Span = tuple[int, int]
"""A run of bytes: its first, and the one after its last."""

ReadSpans = Callable[[Sequence[Span]], list[bytes]]
Tags = dict[int, np.ndarray]

SIGNATURES = (b"II*\x00", b"II+\x00", b"MM\x00*", b"MM\x00+")

KIND = 254
WIDTH = 256
HEIGHT = 257
COMPRESSION = 259
STRIP_STARTS = 273
STRIP_HEIGHT = 278
STRIP_LENGTHS = 279
SUBDIRECTORIES = 330
TILE_WIDTH = 322
TILE_HEIGHT = 323
TILE_STARTS = 324
TILE_LENGTHS = 325

OVERVIEW = 1
MASK = 4
"""Bits of the tag ``KIND``."""

OLD_JPEG = 6
JPEG = 7
"""The first keeps its tables elsewhere in the file. With the second, opening the file reads its first tile."""

TYPE_SIZES = {3: 2, 8: 2, 4: 4, 9: 4, 11: 4, 13: 4, 5: 8, 10: 8, 12: 8, 16: 8, 17: 8, 18: 8}
"""Bytes of a value, by the code of its type. Other types take one."""

UNSIGNED_TYPES = (3, 4, 16)
MOST_DIRECTORIES = 64
LARGEST_DIRECTORY = 2**26
"""In bytes, with the values of its tags."""


class TileTable(NamedTuple):
    """The tiles or strips of the image, or of its mask."""

    block: Shape
    starts: np.ndarray
    stops: np.ndarray
    """Both are (plane, row, column). There is a plane for each band, or one for all."""

    def spans(self, window: Window) -> list[Span]:
        """List the bytes of the tiles under a window."""
        height, width = self.block
        rows = slice(window.top // height, math.ceil(window.bottom / height))
        cols = slice(window.left // width, math.ceil(window.right / width))
        return list(zip(self.starts[:, rows, cols].ravel().tolist(), self.stops[:, rows, cols].ravel().tolist()))


class TiffLayout(NamedTuple):
    """All that GDAL reads of a file when it reads the full resolution."""

    description: list[Span]
    """The file's first bytes, its directories and the values of their tags."""
    tables: list[TileTable]

    def spans(self, window: Window) -> list[Span]:
        """List the bytes of the image and of its mask under a window."""
        return [span for table in self.tables for span in table.spans(window)]

    @property
    def end(self) -> int:
        """The least size of a file that is whole."""
        return max(int(table.stops.max()) for table in self.tables)


def read_layout(read_spans: ReadSpans) -> TiffLayout | None:
    """Follow the directories of a TIFF or a BigTIFF. Return None if they are damaged, or of an unusual kind."""
    description: list[Span] = []

    def read_and_note(spans: Sequence[Span]) -> list[bytes]:
        if sum(stop - start for start, stop in spans) > LARGEST_DIRECTORY:
            raise ValueError("The directory is too large.")
        description.extend(spans)
        return read_spans(spans)

    try:
        image, *others = _directories(read_and_note)
        masks = [tags for tags in others if _number(tags, KIND, 0) & (OVERVIEW | MASK) == MASK]
        if SUBDIRECTORIES in image or _number(image, COMPRESSION, 1) == OLD_JPEG:
            return None
        layout = TiffLayout(description, [_tile_table(tags) for tags in (image, *masks)])
        if _number(image, COMPRESSION, 1) == JPEG:
            description.extend(layout.spans(Window(0, 1, 0, 1)))
        return layout if layout.end else None
    except (ValueError, LookupError, ZeroDivisionError, struct.error):
        return None


def _directories(read_spans: ReadSpans) -> list[Tags]:
    """Read the whole-numbered tags of the image, its overviews and their masks. Other tags are only fetched."""
    (head,) = read_spans([(0, 16)])
    order = "<" if head.startswith(b"II") else ">"
    is_big = b"+" in head[2:4]
    pointer = struct.Struct(order + ("Q" if is_big else "I"))
    counter = struct.Struct(order + ("Q" if is_big else "H"))
    entry = struct.Struct(order + ("HHQ8s" if is_big else "HHI4s"))

    directories: list[Tags] = []
    (position,) = pointer.unpack_from(head, pointer.size)
    while position:
        if len(directories) == MOST_DIRECTORIES:
            raise ValueError("There are too many directories.")
        first_entry = position + counter.size
        (entry_count,) = counter.unpack(read_spans([(position, first_entry)])[0])
        (listing,) = read_spans([(first_entry, first_entry + entry_count * entry.size + pointer.size)])
        (position,) = pointer.unpack(listing[-pointer.size :])

        types = {}
        contents = {}
        stored_elsewhere = {}
        for tag, code, count, content in entry.iter_unpack(listing[: -pointer.size]):
            types[tag] = code
            length = count * TYPE_SIZES.get(code, 1)
            if length <= pointer.size:
                contents[tag] = content[:length]
            else:
                (start,) = pointer.unpack(content)
                stored_elsewhere[tag] = (start, start + length)
        contents.update(zip(stored_elsewhere, read_spans(list(stored_elsewhere.values()))))
        numbers = {tag: f"{order}u{TYPE_SIZES[code]}" for tag, code in types.items() if code in UNSIGNED_TYPES}
        directories.append({tag: np.frombuffer(contents[tag], dtype) for tag, dtype in numbers.items()})
    return directories


def _number(tags: Tags, tag: int, default: int) -> int:
    return int(tags[tag][0]) if tag in tags else default


def _tile_table(tags: Tags) -> TileTable:
    height = int(tags[HEIGHT][0])
    width = int(tags[WIDTH][0])
    is_tiled = TILE_WIDTH in tags
    block = (_number(tags, TILE_HEIGHT if is_tiled else STRIP_HEIGHT, height), _number(tags, TILE_WIDTH, width))
    grid = (-1, math.ceil(height / block[0]), math.ceil(width / block[1]))
    starts = tags[TILE_STARTS if is_tiled else STRIP_STARTS].astype(np.int64).reshape(grid)
    lengths = tags[TILE_LENGTHS if is_tiled else STRIP_LENGTHS].astype(np.int64).reshape(starts.shape)
    if (starts < 0).any() or (lengths < 0).any() or (lengths[starts > 0] == 0).any():
        raise ValueError("The places of the tiles are not stated.")
    return TileTable(block, starts, starts + lengths)
