"""The choices of format that large files depend on."""

import numpy as np
import pytest
import rasterio

from tests.helpers import CRS, TRANSFORM, image, noisy
from xcd.io import geotiff
from xcd.raster.grid import Grid

BIGTIFF_VERSION = 43


@pytest.mark.parametrize("compress", ["deflate", "zstd"])
@pytest.mark.parametrize(("side", "is_bigtiff"), [(600, False), (32_700, True)])
def test_a_compressed_file_is_a_bigtiff_if_it_could_pass_4_gb(side, is_bigtiff, compress, tmp_path):
    """The larger image is just under 4 GiB, and grows past that if its values do not compress."""
    grid = Grid(shape=(side, side), transform=TRANSFORM, crs=CRS)
    geotiff.create(tmp_path / "a.tif", grid, ["magnitude"], np.float32, 0, compress).close()
    with open(tmp_path / "a.tif", "rb") as file:
        assert (BIGTIFF_VERSION in file.read(4)) == is_bigtiff


def test_a_compression_that_gdal_lacks_is_noticed():
    assert geotiff._can_write("deflate")
    assert not geotiff._can_write("unheard-of")


@pytest.mark.parametrize(("has_zstd", "draft"), [(True, "zstd"), (False, "deflate")])
def test_a_cog_has_the_compression_asked_for_whatever_its_draft_had(has_zstd, draft, tmp_path, monkeypatch):
    copy_as_cog = geotiff.copy_as_cog
    drafts = []

    def noting_the_draft(source, *arguments):
        with rasterio.open(source) as file:
            drafts.append(file.profile["compress"])
        copy_as_cog(source, *arguments)

    monkeypatch.setattr(geotiff, "_can_write", lambda compress: has_zstd)
    monkeypatch.setattr(geotiff, "copy_as_cog", noting_the_draft)
    stack = image(noisy((2, 1, 300, 300), holes=True))
    stack.cd.to_raster(tmp_path / "a.tif", cog=True)
    assert drafts == [draft]
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.profile["compress"] == "deflate"
        np.testing.assert_array_equal(file.read(), stack.values[:, 0])
