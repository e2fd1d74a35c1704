"""Model files that are damaged, oversized or from the future, and one from each released format."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import xcd
from tests.helpers import claiming


@pytest.fixture
def edited(sar, tmp_path):
    """Save a model with some of its members replaced."""
    sar[0].cd.fit("sar").save(tmp_path / "good.xcd")
    with zipfile.ZipFile(tmp_path / "good.xcd") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}

    def save(document=None, left=None):
        own = {**json.loads(members["model.json"]), **(document or {})}
        changes = {"model.json": json.dumps(own)}
        if left is not None:
            changes[f"arrays/{own['state']['forest']['left']['array']}.npy"] = left
        with zipfile.ZipFile(tmp_path / "bad.xcd", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in {**members, **changes}.items():
                archive.writestr(name, content)
        return tmp_path / "bad.xcd"

    return save


def npy(array, **options):
    np.save(buffer := io.BytesIO(), array, **options)
    return buffer.getvalue()


class Marker:
    """Unpickling it creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_refusals(edited, tmp_path):
    assert xcd.load_model(edited()).method == "sar"
    pickled = npy(np.array([Marker(tmp_path / "ran")]), allow_pickle=True)
    for changes, message in [
        ({"document": {"format": 99}}, "newer xcd"),
        ({"document": {"method": "os.system"}}, "damaged"),
        ({"document": {"state": []}}, "damaged"),
        ({"left": npy(np.zeros(5, np.int32))}, "damaged"),
        ({"left": pickled}, "damaged"),
    ]:
        with pytest.raises(xcd.InputError, match=message):
            xcd.load_model(edited(**changes))
    assert not (tmp_path / "ran").exists()
    (tmp_path / "cut.xcd").write_bytes((tmp_path / "good.xcd").read_bytes()[:-40])
    with pytest.raises(xcd.InputError, match="damaged"):
        xcd.load_model(tmp_path / "cut.xcd")


CAPPED = """
import resource, sys, psutil, xcd, xcd.methods.sar, xcd.opening.pair
room = psutil.Process().memory_info().vms + 2**28
resource.setrlimit(resource.RLIMIT_AS, (room, room))
for path in sys.argv[1:]:
    try:
        xcd.open_pair(path, path) if path.endswith(".vrt") else xcd.load_model(path)
    except xcd.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is an address space limit")
def test_huge_claims_are_refused_under_a_memory_cap(edited, tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<i4", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(tmp_path / "big.xcd", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("model.json", "{}")
        with archive.open("arrays/0.npy", "w") as file:
            for _ in range(65):
                file.write(bytes(2**24))
    paths = edited(left=header.getvalue()), tmp_path / "big.xcd", claiming(tmp_path / "big.vrt", 1_900_000)
    lines = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, check=True).stdout
    assert [word in line for word, line in zip(("damaged", "too large", "limits"), lines.splitlines())] == [True] * 3


STORED = sorted((Path(__file__).parent.parent / "models").glob("*.xcd"))


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_models_of_released_formats_still_predict(path, sar, optical):
    model = xcd.load_model(path)
    pair, truth = sar if model.bands == ("VV",) else optical
    assert pair.cd.predict(model).cd.score(truth).kappa > 0.8


def test_an_option_that_a_file_lacks_is_what_the_model_was_fitted_with():
    (path,) = (own for own in STORED if "gcforest" in own.name)
    assert xcd.load_model(path).parameters["leaf"] == 1
