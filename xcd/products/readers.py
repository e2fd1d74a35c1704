"""The products that xcd knows by their files. To add one, write its ``describe`` and list it here."""

import re

from xcd.io.listing import file_stem
from xcd.products import hls, landsat, planetscope, rtc, sentinel2
from xcd.products.bands import INDICES
from xcd.products.product import BandFile

READERS = (hls.describe, landsat.describe, sentinel2.describe, planetscope.describe, rtc.describe)
"""Each takes a raster's path, and returns the bands that it holds, or none if it is not a band of that product."""


def describe_file(path: str) -> list[BandFile]:
    """Say what the bands of a file are, if it belongs to a known product."""
    if set(re.findall(r"[a-z0-9]+", file_stem(path).lower())) & set(INDICES):
        return []  # made from the bands that its name lists
    for describe in READERS:
        bands = describe(path)
        if bands:
            return bands
    return []
