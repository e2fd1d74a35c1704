"""Class names are believed only while they are true."""

import numpy as np
import pytest
import rasterio

import xcd
from tests.events import SEVERITY, event_layers, event_result
from tests.helpers import change_map, nothing_computed

KEEPING = {
    "crop": lambda classes: classes.isel(x=slice(20, 40)),
    "compute": lambda classes: classes.compute(),
    "mask": lambda classes: classes.where(classes["x"] > 500_100),
    "mask with no data": lambda classes: classes.where(classes["x"] > 500_100, 255),
    "erase": lambda classes: classes.where(classes != 1, 0),
}
FALSIFYING = {
    "compare": lambda classes: (classes == 3).astype("uint8"),
    "compare and mask": lambda classes: (classes == 3).where(classes["x"] > 500_100),
    "clip": lambda classes: classes.clip(0, 2),
    "halve": lambda classes: classes // 2,
    "reverse": lambda classes: 3 - classes,
}


@pytest.fixture(params=[None, 17], ids=["numpy", "dask"])
def severity(request):
    return event_result(np.nan_to_num(event_layers()), request.param)["severity"]


@pytest.mark.filterwarnings("error::xcd.InputWarning")
@pytest.mark.parametrize("edit", KEEPING)
def test_names_outlive_selection_and_masking(edit, severity):
    assert tuple(KEEPING[edit](severity).cd.area().index) == SEVERITY


@pytest.mark.parametrize("edit", FALSIFYING)
def test_names_do_not_outlive_arithmetic(edit, severity, tmp_path):
    edited = FALSIFYING[edit](severity)
    with pytest.warns(xcd.InputWarning, match="only numbered"):
        assert not set(edited.cd.area().index) & set(SEVERITY)
    with pytest.warns(xcd.InputWarning, match="only numbered"):
        edited.cd.to_raster(tmp_path / "a.tif")
    assert "low" not in xcd.open_result(tmp_path / "a.tif").change.attrs["flag_meanings"]


@pytest.mark.filterwarnings("error::xcd.InputWarning")
def test_a_comparison_is_binary_and_new_names_are_believed(severity):
    assert list((severity >= 2).cd.area().index) == ["unchanged", "changed"]
    renamed = (severity // 2).assign_attrs(flag_meanings="mild severe")
    assert list(renamed.cd.area().index) == ["mild", "severe"]


def test_an_untouched_map_is_not_read_for_its_names():
    result = event_result()
    with nothing_computed():
        result.isel(x=slice(30))["severity"].cd.regions()


def test_values_beyond_the_classes_are_not_dropped_silently(tmp_path):
    change = change_map(np.eye(5))["change"]
    with pytest.raises(xcd.InputError, match="other values than its classes"):
        (change + change).cd.area()
    with pytest.warns(xcd.InputWarning, match="more classes"):
        (change + change).cd.to_raster(tmp_path / "sum.tif")
    with rasterio.open(tmp_path / "sum.tif") as file:
        assert "flag_meanings" not in file.tags()
