"""Write a square image of noise, in a process of its own: ``noise SIDE OUTPUT GeoTIFF|COG COMPRESSION``.

Each value is a hash of its place, so that any window can be computed again without the rest.
"""

import sys
from typing import Any

import dask
import dask.array as da
import numpy as np
import rioxarray  # noqa: F401 (registers its accessor)
import xarray as xr

import xcd  # noqa: F401 (registers its accessor)

BANDS = 4
CHUNK = 1024
PIXEL_METRES = 10

Span = tuple[int, int]


def noise(rows: Span, cols: Span) -> np.ndarray:
    """Return a window's float32 (band, y, x), uniform between 0 and 1."""
    row_codes = np.stack([_random_codes(1 + band, rows) for band in range(BANDS)])
    codes = row_codes[:, :, None] * _random_codes(0, cols)
    return codes.astype(np.float32) * np.float32(2**-32)


def _random_codes(seed: int, span: Span) -> np.ndarray:
    """Give each row or column a random odd number, the same for any span that holds it."""
    start, stop = span
    return np.random.default_rng(seed).integers(2**32, size=stop, dtype=np.uint32)[start:] | 1


def _block(block_info: dict[Any, Any]) -> np.ndarray:
    _, rows, cols = block_info[None]["array-location"]
    return noise(rows, cols)


def noise_image(side: int) -> xr.DataArray:
    """Return the noise as a lazy, georeferenced image."""
    chunks = da.core.normalize_chunks((BANDS, CHUNK, CHUNK), (BANDS, side, side))
    values = da.map_blocks(_block, chunks=chunks, meta=np.empty((0, 0, 0), np.float32))
    centres = PIXEL_METRES * (np.arange(side) + 0.5)
    coords = {"y": 5_000_000 - centres, "x": 400_000 + centres}
    return xr.DataArray(values, coords, ("band", "y", "x")).rio.write_crs("EPSG:32633")


def main(side: str, output: str, layout: str, compress: str) -> None:
    dask.config.set({"xcd.progress": False})
    noise_image(int(side)).cd.to_raster(output, cog=layout == "COG", compress=compress)


if __name__ == "__main__":
    main(*sys.argv[1:])
