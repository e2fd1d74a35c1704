"""Models and results that a release stored open, and give the maps that they gave."""

import json
import shutil

import numpy as np
import pytest

import xcd
from tests.released import cases

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

RELEASE = cases.FOLDER / "87f6ab3"
RECORD = json.loads((RELEASE / "surface.json").read_text())
FORMER_DEFAULTS = {"gcforest": {"scan_sizes": (2, 2)}}
"""The options that restore a default which has changed since the release."""

UNAFFECTED_BY_LIBRARIES = ("cva", "irmad", "log-ratio")


def assert_same_layers(result, method):
    """Class maps must be equal. Floats may differ by the rounding of another processor."""
    with np.load(RELEASE / f"{method}.npz") as expected:
        for name, values in expected.items():
            assert result[name].dtype == values.dtype
            if name in ("probability", "magnitude"):
                np.testing.assert_allclose(result[name], values, rtol=1e-4, atol=1e-5)
            else:
                np.testing.assert_array_equal(result[name], values)


@pytest.mark.parametrize("method", cases.OPTIONS)
def test_a_stored_model_gives_the_same_result(method):
    pair, _ = cases.stored_pair(method)
    result = pair.cd.predict(RELEASE / f"{method}.xcd")
    assert_same_layers(result, method)
    released = RECORD["results"][method]
    assert set(released["attributes"]) - {"notes", "warnings"} <= set(result.attrs)
    for name, attributes in released["variables"].items():
        assert set(attributes) <= set(result[name].attrs)


@pytest.mark.parametrize("method", [name for name in cases.OPTIONS if name != "cgan"])
def test_a_seeded_fit_gives_the_same_result(method, monkeypatch):
    """Training a network rounds differently on each kind of processor, so ``"cgan"`` is left out."""
    if method not in UNAFFECTED_BY_LIBRARIES and RECORD["libraries"] != cases.LIBRARIES:
        pytest.skip(f"the random draws were stored with {RECORD['libraries']}")
    pair, _ = cases.stored_pair(method)
    monkeypatch.setitem(cases.OPTIONS, method, {**cases.OPTIONS[method], **FORMER_DEFAULTS.get(method, {})})
    assert_same_layers(pair.cd.predict(cases.fit(method)), method)


def test_a_stored_zarr_result_opens_whole(tmp_path):
    shutil.unpack_archive(RELEASE / "result.zip", tmp_path)
    result = xcd.open_result(tmp_path / "result.zarr")
    assert_same_layers(result, "sar")
    assert result.attrs["method"] == "sar"
    assert result.rio.crs == "EPSG:32650"


def test_a_stored_map_opens_whole():
    result = xcd.open_result(RELEASE / "change.tif")
    with np.load(RELEASE / "sar.npz") as expected:
        np.testing.assert_array_equal(result.change, expected["change"])
    assert result.change.attrs["flag_meanings"] == "unchanged changed"
    assert result.attrs["method"] == "sar"
    assert result.rio.crs == "EPSG:32650"
