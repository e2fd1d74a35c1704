"""Images on a web server: one on loopback, in a process of its own, since GDAL holds the GIL while it waits."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import rasterio

import xcd
from tests.helpers import CRS, image, noisy, write

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated", "ignore::zarr.errors.ZarrUserWarning")

VALUES = noisy((2, 150, 160))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The served folder, and its address."""
    folder = tmp_path_factory.mktemp("served")
    command = [sys.executable, Path(__file__).with_name("web_server.py")]
    with (
        pytest.MonkeyPatch.context() as patch,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process,
    ):
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setenv("GDAL_HTTP_RETRY_DELAY", "0.01")
        try:
            yield folder, f"http://127.0.0.1:{process.stdout.readline().strip()}"
        finally:
            process.terminate()


def served(server, name, values=VALUES):
    folder, address = server
    dataset = image(values).to_dataset(name="image")
    if name.endswith(".tif"):
        write(folder / name, values, tiled=True, blockxsize=32, blockysize=32)
    elif name.endswith(".zarr"):
        dataset.chunk(80).to_zarr(folder / name, mode="w", zarr_format=2 if "2" in name else 3)
    else:
        dataset.to_netcdf(folder / name, engine="scipy" if "classic" in name else "h5netcdf")
    return f"{address}/{name}"


def first_date(url, chunks=80):
    return xcd.open_pair(url, url, chunks=chunks, nodata=np.nan).image[0]


@pytest.mark.parametrize("name", ["a.tif", "a.nc", "classic.nc", "a.h5", "a.zarr", "format2.zarr"])
def test_a_signed_url_is_read_and_its_signature_is_not_kept(name, server):
    url = served(server, f"signed-{name}")
    pair = xcd.open_pair(f"{url}?sig=SECRET", f"{url}?sig=SECRET")
    np.testing.assert_array_equal(pair.image[0], VALUES)
    assert pair.rio.crs == CRS
    assert "SECRET" not in f"{pair.attrs} {pair.image.attrs} {pair.image.encoding}"
    assert xcd.open_pair(f"{url}?sig=RENEWED", f"{url}?sig=RENEWED").image.data.name == pair.image.data.name


def test_the_users_settings_reach_threads_and_workers(server, cluster):
    urls = [served(server, name) for name in ("private.tif", "private.nc", "private.zarr")]

    def opened():
        with rasterio.Env(GDAL_HTTP_HEADERS="X-Key: open", CPL_VSIL_CURL_NON_CACHED="/vsicurl/http"):
            return [first_date(url) for url in urls]

    with ThreadPoolExecutor(1) as thread:
        dates = thread.submit(opened).result()
    for date in dates:
        np.testing.assert_array_equal(date, VALUES)
        np.testing.assert_array_equal(date.compute(scheduler=cluster), VALUES)


@pytest.mark.parametrize("name", ["replaced.tif", "replaced.nc"])
def test_a_replaced_file_is_noticed_and_no_worker_serves_its_old_pixels(name, server, cluster):
    url = served(server, name)
    rows_of_tiles = {"y": 32, "x": -1}  # each is one range of bytes, which GDAL keeps
    old = first_date(url, rows_of_tiles)
    held = cluster.persist(old)
    np.testing.assert_array_equal(held.compute(scheduler=cluster), VALUES)
    served(server, name, VALUES + 1)
    np.testing.assert_array_equal(first_date(url, rows_of_tiles).compute(scheduler=cluster), VALUES + 1)
    with pytest.raises(xcd.InputError, match="has changed"):
        old.compute()


@pytest.mark.parametrize("name", ["flaky.tif", "flaky.nc", "flaky.zarr"])
def test_a_busy_server_and_broken_connections_are_tried_again(name, server):
    np.testing.assert_array_equal(first_date(served(server, name)), VALUES)


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".zarr"])
@pytest.mark.parametrize(("stem", "message"), [("private", "HTTP 403.*expired"), ("missing", "HTTP 404.*address")])
def test_a_refusal_is_named_at_once(stem, message, suffix, server, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: pytest.fail("it waited"))
    with pytest.raises(xcd.InputError, match=message) as refusal:
        first_date(f"{server[1]}/{stem}-refused{suffix}?sig=SECRET")
    assert "SECRET" not in str(refusal.value)


def test_a_store_that_cannot_be_listed(server):
    image(VALUES).to_dataset(name="image").to_zarr(server[0] / "loose.zarr", consolidated=False)
    with pytest.raises(xcd.InputError, match="no consolidated metadata"):
        first_date(f"{server[1]}/loose.zarr")
