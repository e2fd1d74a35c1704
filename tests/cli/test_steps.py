"""``xcd index`` and ``xcd apply``."""

import numpy as np
import pytest
import rasterio

from tests.helpers import noisy, run, write

VALUES = noisy((2, 2, 30, 40))


@pytest.fixture
def dates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [write(tmp_path / f"{name}.tif", values) for name, values in zip("ab", VALUES)]


def written():
    with rasterio.open("out.tif") as file:
        return file.read()


def test_the_difference_of_an_index(dates, capsys):
    options = ["--name", "ndvi", "--band-names", "nir,red", "--difference"]
    assert run(capsys, "index", *dates, "-o", "out.tif", *options)[0] == 0
    nir, red = VALUES.swapaxes(0, 1)
    np.testing.assert_allclose(written(), np.diff((nir - red) / (nir + red), axis=0), atol=1e-6)


def test_a_function_from_a_file(dates, tmp_path, capsys):
    (tmp_path / "mine.py").write_text("GAIN = 3\n\ndef gained(values):\n    return GAIN * values\n")
    assert run(capsys, "apply", *dates, "-o", "out.tif", "--function", "mine.py:gained", "--halo", 1)[0] == 0
    np.testing.assert_array_equal(written(), 3 * VALUES.reshape(4, 30, 40))


@pytest.mark.parametrize(
    ("address", "message"),
    [("sqrt", "FILE.py:NAME"), ("gone.py:f", "No such file"), ("gone:f", "Cannot load"), ("numpy:f", "no function")],
)
def test_a_function_that_cannot_be_found(address, message, dates, capsys):
    status, _, said = run(capsys, "apply", *dates, "-o", "out.tif", "--function", address, "--halo", 0)
    assert status == 2
    assert message in said
