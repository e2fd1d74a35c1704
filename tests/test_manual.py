"""The examples in the README, the manual and the notebooks run, on simulated files."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import xcd
from tests.helpers import run

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"(<!-- not run -->\n)?```(python|sh)\n(.*?)```", re.DOTALL)
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text())]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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


@pytest.mark.parametrize("name", ["sar-cluster", "own-classifier", "objects-to-area"])
def test_notebooks(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in json.loads((ROOT / "docs/notebooks" / f"{name}.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["scores"].kappa > 0.85
    assert not np.isnan(names["scores"].f1)
