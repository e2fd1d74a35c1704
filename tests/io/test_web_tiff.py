"""GeoTIFFs on a web server are fetched once, in few requests, whatever goes wrong on the way."""

import gc
import os
import uuid
from pathlib import Path

import dask
import numpy as np
import pytest
import rasterio

import xcd
from tests.helpers import TRANSFORM, noisy, write
from tests.io.counting_server import serving
from xcd.engine.window import Window, chunk_windows, regular_chunks
from xcd.io import mirror
from xcd.io.raster import FileField, read_header
from xcd.stats.windows import read_windows, spread_windows

SIDE = 768
NAMES = ("before.tif", "after.tif")
BANDS = ["blue", "green", "red", "nir"]
BOUNDS = (*TRANSFORM @ (256, 512), *TRANSFORM @ (512, 256))
"""Four of the 36 tiles."""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cogs")
    pair, _ = xcd.simulate_pair((SIDE, SIDE), "optical")
    for name, values in zip(NAMES, pair.image.values):
        write(
            folder / name, values.astype(np.uint16), driver="COG", blocksize=128, compress="deflate", overviews="none"
        )
    return folder


@pytest.fixture(scope="module")
def running_server(folder):
    with serving(folder) as server:
        yield server


@pytest.fixture
def server(running_server, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("GDAL_HTTP_RETRY_DELAY", "0.002")
    running_server.requests()
    return running_server


def urls(server, behaviour=""):
    behaviour += f",{uuid.uuid4().hex}"
    return [server.url(name, behaviour) for name in NAMES]


def share_fetched(server, folder):
    return sum(request.sent for request in server.requests()) / sum((folder / name).stat().st_size for name in NAMES)


def change(sources, method=None, **options):
    return xcd.open_pair(*sources, band_names=BANDS, chunks=200, **options).cd.detect(method).change.values


@pytest.mark.parametrize("method", ["optical", "burn"])
def test_fit_and_map_together_fetch_the_files_once(method, server, folder):
    remote = change(urls(server), method)
    assert 0.99 < share_fetched(server, folder) < 1.1
    np.testing.assert_array_equal(remote, change([folder / name for name in NAMES], method))


def test_the_workers_of_one_machine_share_what_they_fetch(server, folder, cluster):
    pair = xcd.open_pair(*urls(server), chunks=100, nodata=0)
    for _ in range(2):
        values = pair.image.compute(scheduler=cluster)
    assert share_fetched(server, folder) < 1.3
    np.testing.assert_array_equal(values, xcd.open_pair(*(folder / name for name in NAMES), nodata=0).image)


def test_bounds_fetch_only_their_tiles(server, folder):
    xcd.open_pair(*urls(server), bounds=BOUNDS, band_names=BANDS).image.compute()
    assert share_fetched(server, folder) < 1.3 * 4 / 36


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
@pytest.mark.parametrize(
    ("value", "place"),
    [(0, np.s_[:, :300]), (0, np.s_[:, :257]), (0, np.s_[1, :, 400:]), (65535, np.s_[:, 300:340, 300:340])],
)
def test_fill_within_the_bounds_is_found_as_in_a_local_file(value, place, server, folder):
    with rasterio.open(folder / NAMES[0]) as file:
        values = file.read()
    values[place] = value
    name = f"{uuid.uuid4().hex}.tif"
    local = write(folder / name, values, tiled=True)
    remote = server.url(name, "plain")
    expected = xcd.open_pair(local, local, bounds=BOUNDS).image.values
    assert np.isnan(expected).any()
    np.testing.assert_array_equal(xcd.open_pair(remote, remote, bounds=BOUNDS).image, expected)


def test_opening_takes_two_rounds_of_requests(server):
    read_header(urls(server)[0])
    first, *sidecars = server.requests()
    assert first.sent == 2**14
    assert [request.status for request in sidecars] == [404] * 4


def test_sample_windows_are_all_asked_for_before_the_first_is_read(server, monkeypatch):
    field = FileField(read_header(urls(server)[0]))
    asked_by_then = []
    asked = set()
    real_request = mirror.Copy.request
    real_complete = mirror.Copy.complete
    monkeypatch.setattr(mirror.Copy, "request", lambda *call: asked.update(call[1]) or real_request(*call))
    monkeypatch.setattr(mirror.Copy, "complete", lambda *call: asked_by_then.append(len(asked)) or real_complete(*call))
    read_windows(field, spread_windows(field.shape, 64, 9))
    assert asked_by_then == [len(asked)] * 9


@pytest.mark.parametrize("fault", ["429", "500", "503", "520", "drop", "cut"])
def test_faults_are_tried_again(fault, server, folder):
    pair = xcd.open_pair(*urls(server, f"fault={fault},every=6"), chunks=300)
    np.testing.assert_array_equal(pair.image, xcd.open_pair(*(folder / name for name in NAMES)).image)


@pytest.mark.parametrize(("status", "name", "tries"), [(403, "Forbidden", 1), (404, "Not Found", 1), (503, "Serv", 8)])
def test_a_lasting_refusal_in_the_middle_of_a_run_is_named(status, name, tries, server):
    field = FileField(read_header(urls(server, f"fault={status},after=5")[0]))
    server.requests()
    with pytest.raises(xcd.InputError, match=f"before.tif: HTTP {status} {name}"):
        field.compute(Window(0, 10, 0, 10))
    assert len(server.requests()) <= tries + 1


LAYOUTS = {
    "overviews": {"driver": "COG", "blocksize": 128},
    "strips": {"compress": "lzw"},
    "one strip": {"blockysize": 700},
    "planes": {"tiled": True, "blockxsize": 128, "blockysize": 64, "interleave": "band", "nodata": 7},
    "big-endian BigTIFF": {"tiled": True, "bigtiff": "yes", "endianness": "big"},
    "JPEG": {"driver": "COG", "blocksize": 128, "compress": "jpeg"},
    "mask": {"tiled": True, "edit": lambda file: file.write_mask(np.random.default_rng(0).random(file.shape) > 0.3)},
    "alpha": {"tiled": True, "photometric": "rgb", "alpha": "yes"},
    "directory last": {"tiled": True, "edit": lambda file: file.update_tags(note="long" * 9000)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_window_of_any_layout_is_read_from_an_empty_copy(layout, server, folder):
    values = np.random.default_rng(1).integers(0, 256, (4 if layout == "alpha" else 3, 700, 900), np.uint8)
    name = f"{uuid.uuid4().hex}.tif"
    local = FileField(read_header(write(folder / name, values, **LAYOUTS[layout])))
    for _, window in chunk_windows(regular_chunks(local.shape, 257, 513)):
        remote = FileField(read_header(server.url(name, "plain")))
        assert remote.header.web_tiff is not None
        np.testing.assert_array_equal(remote.compute(window), local.compute(window))


def test_no_data_in_a_file_beside_it_still_counts(server, folder):
    write(folder / "beside.tif", np.full((40, 40), 7, np.uint8))
    band = '<PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand>'
    (folder / "beside.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert read_header(server.url("beside.tif", "plain")).nodata == (7,)


def test_what_gdal_must_fetch_is_kept_too(server, folder):
    with rasterio.Env(GDAL_HTTP_NETRC="NO"):
        pair = xcd.open_pair(*urls(server), chunks=200, nodata=np.nan)
    first = pair.image.values
    server.requests()
    np.testing.assert_array_equal(pair.image, first)
    assert share_fetched(server, folder) < 0.01
    np.testing.assert_array_equal(first, xcd.open_pair(*(folder / name for name in NAMES), nodata=np.nan).image)


def test_a_truncated_or_damaged_file_is_named_by_its_address(server, folder):
    content = (folder / NAMES[0]).read_bytes()
    (folder / "short.tif").write_bytes(content[:-50_000])
    (folder / "damaged.tif").write_bytes(content[:-300_000] + b"\xff" * 300_000)
    for name in ("short.tif", "damaged.tif"):
        with pytest.raises(xcd.InputError, match=f"plain/{name}.*damaged") as error:
            FileField(read_header(server.url(name, "plain"))).compute(Window.of((SIDE, SIDE)))
        assert "spill" not in str(error.value)


def test_two_versions_of_a_file_are_never_mixed(server, folder):
    write(folder / "replaced.tif", noisy((300, 300)), tiled=True)
    header = read_header(server.url("replaced.tif", "plain"))
    write(folder / "replaced.tif", noisy((300, 300)) + 1, tiled=True)
    with (
        pytest.raises(xcd.InputError, match="has changed"),
        header.web_tiff.opened([Window(0, 9, 0, 9)], header.settings),
    ):
        pass


def test_the_copy_is_bounded_and_goes_with_the_image(server, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(mirror, "CAPACITY", 2**19)
    local = FileField(read_header(str(folder / NAMES[0])))
    most = 0
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        remote = FileField(read_header(urls(server)[0]))
        for _, window in chunk_windows(regular_chunks(local.shape, 128)):
            np.testing.assert_array_equal(remote.compute(window), local.compute(window))
            most = max(most, sum(path.stat().st_blocks * 512 for path in Path(tmp_path).rglob("*.spill")))
    assert 2**18 < most < 2**20 < (folder / NAMES[0]).stat().st_size / 3
    del remote
    gc.collect()
    assert not os.listdir(tmp_path)
