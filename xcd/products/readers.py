"""The products that xcd knows by their files. To add one, write its ``describe`` and list it here."""

from xcd.products import hls, landsat, planetscope, rtc, sentinel2
from xcd.products.product import BandFile

READERS = (hls.describe, landsat.describe, sentinel2.describe, planetscope.describe, rtc.describe)
"""Each takes a raster's path, and returns the bands that it holds, or none if it is not a band of that product."""


def describe_file(path: str) -> list[BandFile]:
    """Say what the bands of a file are, if it belongs to a known product."""
    for describe in READERS:
        bands = describe(path)
        if bands:
            return bands
    return []
