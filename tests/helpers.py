"""Small images and files for the tests."""

from contextlib import contextmanager

import dask
import numpy as np
import rasterio
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr
from affine import Affine
from scipy import ndimage

from xcd.cli import main

TRANSFORM = Affine(10, 0, 500_000, 0, -10, 4_200_000)
CRS = "EPSG:32650"


def noisy(shape, seed=0, holes=False, levels=None):
    """Positive blobs with noise on them, as float32."""
    rng = np.random.default_rng(seed)
    blobs = ndimage.gaussian_filter(rng.normal(size=shape), [0] * (len(shape) - 2) + [2, 2])
    values = np.clip(100 + 25 * blobs / blobs.std() + rng.normal(0, 6, shape), 1, None)
    values = values if levels is None else np.floor(values * levels / 200)
    if holes:
        values[..., 8:15, 10:21] = values[..., rng.random(shape[-2:]) < 0.01] = np.nan
    return values.astype(np.float32)


def image(values, transform=TRANSFORM, crs=CRS):
    """A georeferenced DataArray of (time, band, y, x), or of its last dimensions."""
    rows, cols = (np.arange(n) + 0.5 for n in values.shape[-2:])
    coords = {"y": transform.f + transform.e * rows, "x": transform.c + transform.a * cols}
    array = xr.DataArray(values, coords, ("time", "band", "y", "x")[-values.ndim :])
    return array.rio.write_crs(crs).rio.write_transform(transform)


def change_map(classes, names=("unchanged", "changed"), **place):
    attrs = {"_FillValue": 255, "flag_values": list(range(len(names))), "flag_meanings": " ".join(names)}
    return image(np.asarray(classes, np.uint8), **place).assign_attrs(attrs).to_dataset(name="change")


def ragged(array, seed=0, parts=4):
    """Chunks of random sizes, one of them a single pixel wide."""
    rng = np.random.default_rng(seed)
    chunks = {}
    for dim in ("y", "x"):
        cuts = rng.integers(1, array.sizes[dim] - 1, parts - 1)
        chunks[dim] = tuple(np.diff(np.unique([0, *cuts, cuts[0] + 1, array.sizes[dim]])).tolist())
    return array.chunk(chunks)


def write(path, values, transform=TRANSFORM, crs=CRS, driver="GTiff", edit=None, **profile):
    values = values[None] if values.ndim == 2 else values
    shape = dict(zip(("count", "height", "width"), values.shape))
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", driver, dtype=values.dtype, transform=transform, crs=crs, **shape, **profile) as file:
        file.write(values)
        if edit:
            edit(file)
    return str(path)


def read(path):
    with rasterio.open(path) as file:
        return file.read(1)


@contextmanager
def nothing_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        yield


def run(capsys, *arguments):
    """The command's exit status, output and messages."""
    try:
        main([str(argument) for argument in arguments])
        status = 0
    except SystemExit as end:
        status = end.code
    return status, *capsys.readouterr()


def river(side):
    """A line one pixel wide that winds through the whole of a square."""
    line = np.zeros((side, side), bool)
    line[1:-1:2, 1:-1] = line[2:-2:4, -2] = line[4:-2:4, 1] = True
    return line


def claiming(path, side):
    """A tiny file whose header claims a huge image."""
    band = '<VRTRasterBand dataType="Byte" band="1"/>'
    path.write_text(f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}">{band}</VRTDataset>')
    return path
