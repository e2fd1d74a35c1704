"""The step and the method that the contributing page walks through work as it says."""

import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from scipy import ndimage

import xcd
from tests.helpers import image, noisy, ragged

PAGE = Path(__file__).parent.parent / "docs" / "contributing.md"


@pytest.fixture
def example(monkeypatch):
    """The page's code, as the module of a method."""
    module = ModuleType("xcd.methods.example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr("xcd.methods.METHODS", ("example",))
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)), vars(module))
    return module


def test_the_step(example):
    values = noisy((2, 1, 40, 40))
    expected = values - ndimage.gaussian_filter(values, (0, 0, 2, 2), truncate=3)
    detail = example.high_pass(ragged(image(values))).values
    np.testing.assert_allclose(detail[..., 6:-6, 6:-6], expected[..., 6:-6, 6:-6], atol=1e-3)


def test_the_method(example, optical, tmp_path):
    pair, _ = optical
    pair.cd.fit("example", share=0.2).save(tmp_path / "example.xcd")
    result = pair.cd.predict(xcd.load_model(tmp_path / "example.xcd"))
    assert float(result.change.mean()) == pytest.approx(0.2, abs=0.001)
