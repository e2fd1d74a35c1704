"""STAC items in each form, and the cubes that odc-stac and stackstac make of them."""

import functools
import json
import subprocess
import sys

import numpy as np
import pytest

import xcd
from tests.helpers import image, nothing_computed, write
from tests.products import simulated as make
from tests.products.simulated import GROUND, hidden_stripes, stripes
from xcd.opening.image import as_cube
from xcd.products.bands import common_names
from xcd.products.calibration import calibrated

pytestmark = pytest.mark.filterwarnings("error::xcd.InputWarning")

SERVER = """
import http.server, os, sys
os.chdir(sys.argv[1])
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler)
print(server.server_port, flush=True)
server.serve_forever()
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A folder served on loopback, its address, and the file that logs the requests."""
    folder = tmp_path_factory.mktemp("served")
    log = tmp_path_factory.mktemp("log") / "requests"
    command = [sys.executable, "-c", SERVER, folder]
    with log.open("w") as stream, subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stream) as process:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("no_proxy", "127.0.0.1")
            yield folder, f"http://127.0.0.1:{int(process.stdout.readline())}", log
        process.terminate()


class PystacItem:
    """The part of pystac's Item that matters here."""

    def __init__(self, content, path):
        self.assets = content["assets"]
        self.content = {**content, "links": [{"rel": "self", "href": str(path)}]}

    def to_dict(self, include_self_link=True, transform_hrefs=True):
        assert not transform_hrefs, "pystac would fetch the root catalogue"
        return self.content


def assert_is_ground(source, hidden=()):
    pair = xcd.open_pair(source, source, bands=["red", "nir"], calibrate=True)
    expected = np.array([GROUND["red"], GROUND["nir"]])
    for stripe in hidden:
        expected[:, 6 * stripe : 6 * stripe + 6] = np.nan
    np.testing.assert_allclose(pair.image[0], expected, atol=1e-6)
    assert pair.acquired.values[0] == np.datetime64("2023-06-01T10:00:31")
    return pair


@pytest.mark.parametrize("form", ["folder", "file", "dict", "pystac", "collection"])
def test_a_local_item(form, tmp_path):
    item = make.stac_item(tmp_path, base=f"{tmp_path}/" if form in ("dict", "collection") else "", scl=stripes([9, 4]))
    sources = {
        "folder": tmp_path,
        "file": tmp_path / "item.json",
        "dict": item,
        "pystac": PystacItem(item, tmp_path / "item.json"),
        "collection": {"type": "FeatureCollection", "features": [item]},
    }
    assert_is_ground(sources[form], hidden=[0])
    assert xcd.open_pair(sources[form], sources[form]).band.values.tolist() == ["B04", "B08", "B12"]


@pytest.mark.parametrize("form", ["dict", "file", "url"])
def test_a_remote_item(form, server, tmp_path):
    folder, address, log = server
    item = make.stac_item(folder / form, base="" if form == "url" else f"{address}/{form}/", scl=stripes([9, 4]))
    for asset in item["assets"].values():
        asset["href"] += "?sig=SECRET"
    (tmp_path / "item.json").write_text(json.dumps(item))
    sources = {"dict": item, "file": tmp_path / "item.json", "url": f"{address}/url/item.json?token=SECRET"}
    pair = assert_is_ground(sources[form], hidden=[0])
    assert "SECRET" not in str(pair.attrs)
    assert f"/{form}/preview.jpg" not in log.read_text()


@pytest.mark.parametrize("name", ["", "item.json"])
def test_an_item_in_a_folder_opens_nothing_remote(name, server, tmp_path):
    _, address, log = server
    item = make.stac_item(tmp_path)
    item["assets"]["blue"] = {**item["assets"]["red"], "href": f"{address}/never/B02.tif"}
    item["assets"]["red"]["href"] = f"{address}/never/B04.tif"  # downloaded, with the item left as it was
    (tmp_path / "item.json").write_text(json.dumps(item))
    assert_is_ground(tmp_path / name)
    assert xcd.open_pair(tmp_path / name, tmp_path / name).sizes["band"] == 3
    assert "/never/" not in log.read_text()


def test_an_item_whose_files_are_elsewhere(tmp_path):
    with pytest.raises(xcd.InputError, match="B08.tif, which is not there"):
        xcd.open_pair(make.stac_item(tmp_path), tmp_path)


@pytest.mark.parametrize("flag", [True, False])
def test_the_data_decide_on_the_offset(flag, tmp_path):
    make.stac_item(tmp_path / "removed", flag=flag)
    assert "offset is not in them" in assert_is_ground(tmp_path / "removed").attrs["notes"]
    make.stac_item(tmp_path / "kept", offset_in_data=True, flag=flag)
    if flag:
        with pytest.warns(xcd.InputWarning, match="against its metadata"):
            assert_is_ground(tmp_path / "kept")
    else:
        assert_is_ground(tmp_path / "kept")


def test_the_offset_is_told_from_a_dark_band_that_was_not_selected(tmp_path):
    make.stac_item(tmp_path, flag=False)
    write(tmp_path / "B08.tif", stripes([3000], np.uint16))
    assert float(xcd.open_pair(tmp_path, tmp_path, bands="nir", calibrate=True).image.mean()) == pytest.approx(0.3)


def stack(layers, **coords):
    """Two dates as stackstac shapes them, from a pair of arrays for each layer."""
    values = np.stack([np.broadcast_to(dates, (2, 48, 48)) for dates in layers.values()], axis=1)
    times = np.array(["2021-06-01", "2023-06-01"], "M8[ns]")
    return image(values.astype(float)).assign_coords(time=times, band=list(layers), **coords)


def odc(layers):
    return stack(layers).astype(np.uint16).to_dataset("band")


RED = make.numbers("red")
NIR = make.numbers("nir")
SCL = np.stack([stripes([9, 6, 4]), stripes([4, 2, 3, 4])])
QA_PIXEL = np.stack([stripes([22280, 21824], np.uint16), stripes([21824, 21952, 23888, 21824], np.uint16)])
LANDSAT = functools.partial(make.numbers, scale=2.75e-5, offset=-0.2)
CUBES = {
    "odc-stac, Sentinel-2": lambda: odc({"red": RED, "nir": NIR, "scl": SCL}),
    "odc-stac, Landsat": lambda: odc({"red": LANDSAT("red"), "nir08": LANDSAT("nir"), "qa_pixel": QA_PIXEL}),
    "stackstac, by number": lambda: stack({"B04": RED, "B08": NIR, "SCL": SCL}),
    "stackstac, rescaled": lambda: stack({"red": GROUND["red"], "nir08": GROUND["nir"], "qa_pixel": QA_PIXEL}),
    "stackstac, HLS": lambda: stack(
        {"B04": RED, "B05": NIR, "Fmask": np.stack([stripes([2, 0]), stripes([0, 32, 8, 0])])},
        id=("time", ["HLS.L30.T50SMH.2021152T100031.v2.0", "HLS.L30.T50SMH.2023152T100031.v2.0"]),
    ),
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kind", CUBES)
def test_a_cube_is_masked_and_calibrated_by_either_way_in(kind, lazy):
    cube = CUBES[kind]().chunk({"x": 20}) if lazy else CUBES[kind]()
    dates = cube.isel(time=0), cube.isel(time=1)
    with nothing_computed():
        decoded = as_cube(cube if lazy else cube.chunk())
        xcd.open_pair(*dates)
    assert [name.removesuffix("08") for name in common_names(decoded)] == ["red", "nir"]
    expected = np.array([[GROUND["red"], GROUND["nir"]]] * 2)
    expected[0, :, :6] = expected[1, :, 12:18] = np.nan
    np.testing.assert_allclose(xcd.open_pair(*dates, calibrate=True).image, expected, atol=3e-5)
    through_accessor = calibrated(as_cube(cube)).to_xarray("test")
    np.testing.assert_allclose(getattr(through_accessor, "image", through_accessor), expected, atol=3e-5)
    assert hidden_stripes(xcd.open_pair(*dates, mask=False)) == []


@pytest.mark.parametrize("opened", [False, True])
def test_a_lazy_cube_is_checked_when_it_is_mapped(opened):
    cube = odc({"B04": np.stack([RED, RED + 1000]), "B08": np.stack([NIR, NIR + 1000]), "SCL": SCL}).chunk()
    pair = xcd.open_pair(cube.isel(time=0), cube.isel(time=1)) if opened else cube
    with pytest.warns(xcd.InputWarning) as warnings:
        result = pair.cd.detect("cva")
    assert any("different scales or offsets" in str(warning.message) for warning in warnings)
    assert result.attrs["notes"].count("by SCL: 12% as cloud") == 2
    assert int((result.change == 255).sum()) == 2 * 6 * 48


def test_an_offset_that_stackstac_took_off_twice_is_put_back():
    cube = stack({"red": GROUND["red"] - 0.1, "nir": GROUND["nir"] - 0.1}, constellation="sentinel-2")
    with pytest.warns(xcd.InputWarning, match="taken off twice"):
        pair = xcd.open_pair(cube, cube, calibrate=True)
    np.testing.assert_allclose(pair.image[1, 0], GROUND["red"], atol=1e-6)


def test_one_band_number_from_two_sensors_in_a_cube():
    cube = stack({"SR_B4": LANDSAT("red")}, platform=("time", ["landsat-7", "landsat-8"]))
    with pytest.warns(xcd.InputWarning, match="nir in one date and red in another"):
        cube.cd.difference()


def test_codes_that_were_scaled_with_the_bands():
    cube = odc({"red": RED, "nir": NIR, "scl": SCL}) / 10_000
    with pytest.warns(xcd.InputWarning, match="scl of before holds fractions"):
        xcd.open_pair(cube.isel(time=0), cube.isel(time=1))
