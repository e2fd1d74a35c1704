"""Memory follows the chunk and not the scene, shown by counting: passes, tasks, and the largest array."""

import dask
import pytest

import xcd
from tests.helpers import write
from tests.released import cases
from xcd.engine.field import LocalField
from xcd.io.raster import FileField

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

TASKS_PER_CHUNK = {
    **dict.fromkeys(cases.OPTIONS, 2.2),
    "sar": 4.2,
    "eitaps": 35,
    "object-ensemble": 115,
    "ob-mmua": 258,
}
"""For an automatic chunk of 1024 pixels a side, which is four tiles of a connected operator."""

PASSES = {"sar": 4.4, "optical": 2.3, "cva": 2.5, "log-ratio": 2.5, "irmad": 3.5}
"""To fit and to map. The sample windows and the halos count too, and on this small scene they are a large share."""


def simulated(method, side):
    sensor = "sar" if method in cases.RADAR_METHODS else "optical"
    return xcd.simulate_pair(side, sensor, change=0.25)[0]


def stored_model(method):
    return cases.FOLDER / "87f6ab3" / f"{method}.xcd"


@pytest.mark.parametrize("method", TASKS_PER_CHUNK)
def test_tasks_grow_with_the_chunks_and_no_faster(method):
    for chunks_a_side in (4, 8):
        change = simulated(method, 1024 * chunks_a_side).cd.predict(stored_model(method)).change.data
        tasks = change.dask.cull(set(dask.core.flatten(change.__dask_keys__())))
        assert len(tasks) / chunks_a_side**2 <= TASKS_PER_CHUNK[method]


@pytest.mark.parametrize("method", PASSES)
def test_passes_over_the_input(method, tmp_path, monkeypatch):
    side = 1280
    dates = simulated(method, side).image.values
    paths = [write(tmp_path / f"{name}.tif", date, tiled=True) for name, date in zip(("before", "after"), dates)]
    pixels_read = []
    read = FileField.compute

    def counted(field, window):
        pixels_read.append(window.size)
        return read(field, window)

    monkeypatch.setattr(FileField, "compute", counted)
    xcd.open_pair(*paths).cd.detect(method).cd.to_raster(tmp_path / "change.tif")
    assert 1 <= sum(pixels_read) / (2 * side**2) <= PASSES[method]


@pytest.mark.parametrize("method", [name for name in cases.OPTIONS if name != "cgan"])
def test_the_largest_array_of_a_task_does_not_grow_with_the_scene(method, tile, monkeypatch):
    """The network of ``"cgan"`` works on fixed tiles that are larger than these scenes."""
    tile(64)
    monkeypatch.setattr("xcd.methods.object_ensemble.TILE", 64)
    monkeypatch.setattr("xcd.classify.tritraining.TILE", 64)
    sizes = []
    compute = LocalField.compute

    def measured(field, window, *inputs):
        values = compute(field, window, *inputs)
        sizes.append(max(array.nbytes for array in (values, *inputs)))
        return values

    largest = []
    for side in (192, 320):
        change = simulated(method, side).compute().chunk(y=64, x=64).cd.predict(stored_model(method)).change
        with monkeypatch.context() as patch:
            patch.setattr(LocalField, "compute", measured)
            change.compute()
        largest.append(max(sizes))
        sizes.clear()
    assert largest[1] == largest[0]
