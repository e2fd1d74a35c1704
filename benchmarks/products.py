"""Two full-size Sentinel-2 Level-2A zips, from files to map, beside the time to decode their bands once.

``python -m benchmarks.products [four] [all]`` maps the four 10 m bands, or all twelve. ``XCD_SIDE`` sets another
size than 10,980 pixels: a multiple of 12.

Encoding two scenes would take longer than mapping them. So each band is encoded as one tile and its three edge
tiles, which are then repeated in the code stream. Decoding costs as much as for a scene of distinct tiles. The 10 m
bands have the agency's tiles of 1,024 pixels; the others have 512, where the agency's have 640 and 192.
"""

import os
import struct
import sys
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from rasterio.io import MemoryFile

import xcd
from benchmarks.common import SCRATCH, chosen, heading, measured, row

SIDE = int(os.environ.get("XCD_SIDE", "10980")) // 6 * 6
"""The 60 m bands need a multiple of six."""
TILE = 1024
METRES = {
    **dict.fromkeys(("B02", "B03", "B04", "B08"), 10),
    **dict.fromkeys(("B05", "B06", "B07", "B8A", "B11", "B12"), 20),
    **dict.fromkeys(("B01", "B09"), 60),
}
DAYS = ("20230601", "20230701")
FIELD = 32
NOISE = 12
CHANGED = np.s_[256:448, 256:512]
CLOUD = np.s_[640:896, 512:896]
"""Within each tile of the second date."""
THREADS = 2


def pattern(band: str, date: int) -> np.ndarray:
    """One tile of a band at 10 m, without noise: square fields, and in the second date a change and a cloud."""
    if band == "SCL":
        values = np.full((TILE, TILE), 4, np.uint8)
        values[CLOUD] = 9 if date else 4
        return values
    rng = np.random.default_rng(list(METRES).index(band))
    values = rng.uniform(1300, 4000, (TILE // FIELD, TILE // FIELD)).repeat(FIELD, axis=0).repeat(FIELD, axis=1)
    if date:
        values[CHANGED] += 1500
        values[CLOUD] = 9000
    return values


def pixels(band: str, date: int, side: int, step: int) -> np.ndarray:
    positions = (np.arange(side) * step + step // 2) % TILE
    values = pattern(band, date)[np.ix_(positions, positions)]
    if band == "SCL":
        return values
    noise = np.random.default_rng([date, list(METRES).index(band), 1]).normal(0, NOISE, values.shape)
    return (values + noise).astype(np.uint16)


def encoded(values: np.ndarray, metres: int, tile: int) -> bytes:
    profile = {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100, "gmljp2": "NO", "resolutions": 5}
    profile.update(crs="EPSG:32633", transform=Affine(metres, 0, 399_960, 0, -metres, 5_100_000), dtype=values.dtype)
    with MemoryFile(ext="jp2") as memory:
        with memory.open(
            height=len(values), width=len(values), count=1, blockxsize=tile, blockysize=tile, **profile
        ) as file:
            file.write(values, 1)
        return memory.read()


def repeated(small: bytes, side: int, tile: int) -> bytes:
    """Enlarge a JPEG 2000 file of 2 x 2 tiles to ``side`` pixels, by repeating all but its last row and column."""
    stream_start = small.index(b"jp2c") + 4
    first_tile = small.index(b"\xff\x90\x00\x0a", stream_start)
    header = bytearray(small[:first_tile])
    struct.pack_into(">II", header, small.index(b"ihdr") + 4, side, side)
    struct.pack_into(">II", header, stream_start + 8, side, side)  # in the marker SIZ
    struct.pack_into(">I", header, stream_start - 8, 0)  # the box now runs to the end of the file

    tiles = []
    position = first_tile
    for _ in range(4):
        (length,) = struct.unpack_from(">I", small, position + 6)
        tiles.append(small[position : position + length])
        position += length
    count = -(-side // tile)
    parts = [bytes(header)]
    for number in range(count * count):
        down, across = divmod(number, count)
        source = tiles[2 * (down == count - 1) + (across == count - 1)]
        parts.append(source[:4] + struct.pack(">H", number) + source[6:])
    return b"".join([*parts, b"\xff\xd9"])


def band_file(band: str, date: int) -> bytes:
    metres = METRES.get(band, 20)
    step = metres // 10
    side = SIDE // step
    if metres == 60:
        return encoded(pixels(band, date, side, step), metres, 512)
    tile = TILE // step
    small = encoded(pixels(band, date, tile + (side % tile or tile), step), metres, tile)
    return repeated(small, side, tile)


def member(day: str, band: str) -> str:
    metres = METRES.get(band, 20)
    return f"{product_name(day)}.SAFE/GRANULE/L2A_T33TUL/IMG_DATA/R{metres}m/T33TUL_{day}T100031_{band}_{metres}m.jp2"


def product_name(day: str) -> str:
    return f"S2A_MSIL2A_{day}T100031_N0509_R122_T33TUL_{day}T174559"


def simulated_zip(date: int) -> Path:
    """Write one date's zip, unless it is there from an earlier run."""
    day = DAYS[date]
    path = SCRATCH / f"products-{SIDE}" / f"{product_name(day)}.zip"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        offsets = "".join(f'<BOA_ADD_OFFSET band_id="{number}">-1000</BOA_ADD_OFFSET>' for number in range(13))
        with zipfile.ZipFile(path.with_suffix(".part"), "w") as archive:
            archive.writestr(f"{product_name(day)}.SAFE/MTD_MSIL2A.xml", f"<Product>{offsets}</Product>")
            for band in (*METRES, "SCL"):
                archive.writestr(member(day, band), band_file(band, date))
        path.with_suffix(".part").rename(path)
    return path


def decode(path: str) -> None:
    with rasterio.open(path) as file:
        for _, window in file.block_windows(1):
            file.read(1, window=window)


def seconds_to_decode(zips: list[Path], bands: list[str]) -> float:
    paths = [f"/vsizip/{path}/{member(day, band)}" for band in (*bands, "SCL") for path, day in zip(zips, DAYS)]
    start = time.perf_counter()
    with ThreadPoolExecutor(THREADS) as threads:
        list(threads.map(decode, paths))
    return time.perf_counter() - start


def agreement(path: Path) -> float:
    """The share of a map's pixels that are changed, unchanged or hidden as simulated, in its last whole tile."""
    expected = np.zeros((TILE, TILE), np.uint8)
    expected[CHANGED] = 1
    expected[CLOUD] = 255
    start = (SIDE // TILE - 1) * TILE
    return float((xcd.open_result(path).change[start : start + TILE, start : start + TILE] == expected).mean())


def to_map(bands: list[str]) -> None:
    with ThreadPoolExecutor(THREADS) as threads:
        zips = list(threads.map(simulated_zip, (0, 1)))
    output = SCRATCH / "products-map.tif"
    selection = [] if len(bands) == len(METRES) else ["--bands", ",".join(bands)]
    command = [sys.executable, "-m", "xcd", "detect", *zips, "-o", output, "--overwrite", *selection]
    seconds, peak, _ = measured(command, DASK_NUM_WORKERS=str(THREADS))
    decoding = seconds_to_decode(zips, bands)
    row(len(bands), f"{seconds:.0f}", f"{decoding:.0f}", f"{seconds / decoding:.1f}", f"{peak:.2f}", agreement(output))


if __name__ == "__main__":
    columns = ("bands", "seconds to the map", "seconds to decode once", "ratio", "peak GB", "pixels as simulated")
    heading(f"Two Sentinel-2 Level-2A zips of {SIDE:,} pixels a side, on {THREADS} threads", *columns)
    chosen({"four": partial(to_map, list(METRES)[:4]), "all": partial(to_map, list(METRES))})
