"""The examples in the README, the manual and the notebooks run, on simulated files."""

import json
import re
import shlex
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import xcd
from tests.helpers import read, run
from tests.products import simulated

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"(<!-- not run -->\n)?```(python|sh)\n(.*?)```", re.DOTALL)
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text())]


def write_downloads(folder):
    """Two zipped Sentinel-2 products, with a flood on a quarter of the ground in the second."""
    land = {"green": 0.06, "nir": 0.35, "swir16": 0.2}
    water = {"green": 0.07, "nir": 0.03, "swir16": 0.01}
    flooded = np.zeros((simulated.SIDE,) * 2, bool)
    flooded[:, : simulated.SIDE // 4] = True
    for name, day, wet in (("S2_before.zip", "20230601", False), ("S2_after.zip", "20230611", flooded)):
        ground = {band: np.where(wet, water[band], land[band]) + simulated.GROUND[band] / 20 for band in land}
        with mock.patch.dict(simulated.GROUND, ground):
            product = simulated.safe(folder, day, bands=("B03", "B08", "B11"))
        simulated.archived(product, "zip").rename(folder / name)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_downloads(tmp_path)
    pair, truth = xcd.simulate_pair(128, "optical", change=0.25, seed=6)
    for name, source in (("before", pair.isel(time=0)), ("after", pair.isel(time=1)), ("reference", truth)):
        source.cd.to_raster(f"{name}.tif")
    points = truth.cd.sample_points(100)
    points[["geometry"]].assign(**{"class": points["map_class"]}).to_file("training.gpkg")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, files, capsys):
    names = {}
    for skipped, language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            program = compile(code, page.name, "exec")
            if not skipped:
                exec(program, names)
        for line in code.replace("\\\n", "").splitlines() if language == "sh" and not skipped else ():
            if line.startswith("xcd "):
                status, _, said = run(capsys, *shlex.split(line, comments=True)[1:])
                assert status == 0, f"{line}: {said}"
    if page.name == "README.md":
        assert read("flood.tif").mean() == read("map.tif").mean() == pytest.approx(0.25, abs=0.03)


def test_every_link_leads_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("name", ["sar-cluster", "own-classifier", "objects-to-area"])
def test_notebooks(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in json.loads((ROOT / "docs/notebooks" / f"{name}.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["scores"].kappa > 0.85
    assert not np.isnan(names["scores"].f1)
