"""A type checker follows a chain of ``.cd`` calls, and checks each."""

import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("mypy")

PROGRAM = """\
import xcd

pair = xcd.open_pair("before.tif", "after.tif")
result = pair.cd.glcm(window=5).isel(x=slice(9)).cd.detect("cva")
kappa: float = result.cd.score("reference.tif").kappa
pair.cd.detcet()
pair.cd.glcm(windw=5)
result.cd.sieve("ten")
name: str = pair.cd.fit()
xcd.open_pair("only one")
"""


def test_mistakes_in_a_chain_are_found_and_nothing_else():
    command = [sys.executable, "-m", "mypy", "--config-file=", "--follow-imports=silent", "-c", PROGRAM]
    cache = ["--cache-dir", ".mypy_cache/typing"]
    checked = subprocess.run(command + cache, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    lines_with_errors = {int(line.split(":")[1]) for line in checked.stdout.splitlines() if ": error:" in line}
    assert lines_with_errors == {6, 7, 8, 9, 10}, checked.stdout
