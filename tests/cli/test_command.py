"""The command, as a user types it."""

import dataclasses
import json
import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest

import xcd
from tests.helpers import read, run
from xcd.methods import METHODS, implementation


@pytest.fixture
def files(sar, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, source in (("a", sar[0].isel(time=0)), ("b", sar[0].isel(time=1)), ("truth", sar[1])):
        source.cd.to_raster(f"{name}.tif")
    return "a.tif", "b.tif"


def test_detect_equals_the_accessor(files, capsys):
    options = ["--method", "gcforest", "--patch-sizes", "3,5", "--no-refine", "--samples", 2000, "--seed", 4]
    assert run(capsys, "detect", *files, "-o", "out.tif", *options)[0] == 0
    expected = xcd.open_pair(*files).cd.detect("gcforest", patch_sizes=(3, 5), refine=False, samples=2000, seed=4)
    np.testing.assert_array_equal(read("out.tif"), expected.change)
    assert (
        json.loads(run(capsys, "score", "out.tif", "truth.tif", "--json")[1])
        == expected.cd.score("truth.tif").to_dict()
    )


def test_fit_then_detect_on_workers(files, capsys):
    assert "xcd.Model sar" in run(capsys, "fit", *files, "-o", "m.xcd", "--sensitivity", 0.7)[1]
    assert run(capsys, "detect", *files, "-o", "out.zarr", "--model", "m.xcd", "--workers", 2)[0] == 0
    np.testing.assert_array_equal(
        xcd.open_result("out.zarr").change, xcd.open_pair(*files).cd.detect(sensitivity=0.7).change
    )


def test_from_two_files_to_an_answer(files, capsys):
    extras = ["--polygons", "p.gpkg", "--report", "r.html", "--reference", "truth.tif", "--layer", "direction", "d.tif"]
    status, printed, said = run(
        capsys, "detect", *files, "-o", "out.tif", "--cog", "--coregister", "--min-area", 9, *extras
    )
    assert (status, "kappa" in printed, "Method 'sar'" in said) == (0, True, True)
    areas = json.loads(run(capsys, "area", "out.tif", "--json")[1])
    assert geopandas.read_file("p.gpkg")["hectares"].sum() == pytest.approx(areas[1]["hectares"])
    assert np.nansum(np.abs(read("d.tif"))) == areas[1]["pixels"]
    assert run(capsys, "sample", "out.tif", "-o", "points.gpkg", "--size", "400,100")[0] == 0
    points = geopandas.read_file("points.gpkg")
    points.assign(reference=read("truth.tif")[points["row"], points["col"]]).to_file("points.gpkg")
    estimate = pd.DataFrame(json.loads(run(capsys, "estimate", "out.tif", "points.gpkg", "--json")[1])["classes"])
    assert estimate["area"][1] == pytest.approx(read("truth.tif").sum() / 100, rel=0.1)
    assert run(capsys, "plot", "out.tif", "-o", "a.png", "--images", *files)[0] == 0
    assert run(capsys, "polygons", "out.tif", "-o", "p.geojson")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.tif none.tif -o out.tif", "No such file"),
        ("a.tif -o out.tif", "Missing argument 'AFTER'"),
        ("a.tif b.tif -o truth.tif", "--overwrite"),
        ("a.tif b.tif -o a.tif --overwrite", "already an input"),
        ("a.tif b.tif -o out.png", "GeoTIFF"),
        ("a.tif b.tif -o none/out.tif", "does not exist"),
        ("a.tif b.tif -o out.tif --method nope", "Unknown method"),
        ("a.tif b.tif -o out.tif --trees 3", "No such option"),
        ("a.tif b.tif -o out.tif --method cva --threshold best", "Unknown threshold"),
        ("a.tif b.tif -o out.tif --model a.tif", "not an xcd model"),
        ("a.tif b.tif -o out.tif --bands 3", "no band 3"),
        ("a.tif b.tif -o out.tif --normalize wrongly", "Unknown normalisation"),
        ("a.tif b.tif -o out.tif --workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, files, capsys, tmp_path):
    status, printed, said = run(capsys, "detect", *arguments.split())
    assert (status, printed, said.count("\n"), message in said) == (2, "", 1, True), said
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "b.tif", "truth.tif"]


@pytest.mark.parametrize("method", METHODS)
def test_every_option_has_a_flag(method, capsys):
    printed = run(capsys, "detect", "--method", method, "--help")[1]
    for field in dataclasses.fields(implementation(method).Options):
        assert printed.count(f"  --{field.name.replace('_', '-')} ") == 1


def test_demo(tmp_path, capsys):
    status, printed, _ = run(capsys, "demo", "-o", tmp_path, "--size", 200)
    assert (status, (tmp_path / "demo.png").exists()) == (0, True)
    assert float(printed.split("kappa")[1].split()[0]) > 0.9


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import xcd, xarray; xarray.Dataset().cd", {"torch", "matplotlib", "geopandas", "numba", "sklearn"}),
        ("sys.argv[0] = 'xcd'; from xcd.cli import main; main(['--help'])", {"xarray", "numpy"}),
    ],
)
def test_heavy_libraries_wait_until_needed(code, absent):
    done = subprocess.run(
        [sys.executable, "-c", f"import sys; {code}; print(*sys.modules)"], capture_output=True, text=True, check=True
    )
    assert not absent & set(done.stdout.split())
