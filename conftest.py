"""Fixtures for the tests, and for the examples in docstrings."""

import os
from pathlib import Path

import numpy as np
import pytest

import xcd
from xcd.stitch import reduction


@pytest.fixture(autouse=True)
def examples_run_apart(request):
    """Run each docstring's example in an empty folder, with ``xcd`` and ``np`` imported."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        request.getfixturevalue("doctest_namespace").update(xcd=xcd, np=np)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("XCD_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real scenes: set XCD_DATA to their folder")
    return Path(folder)


@pytest.fixture
def tile(monkeypatch):
    """Set the side of the tiles across which connected operators work, so that small images have many."""
    return lambda side: monkeypatch.setattr(reduction, "TILE", side)


def _simulated(sensor):
    pair, truth = xcd.simulate_pair((150, 170), sensor, change=0.25, seed=6)
    return pair.compute(), truth.compute()


@pytest.fixture(scope="session")
def sar():
    return _simulated("sar")


@pytest.fixture(scope="session")
def optical():
    return _simulated("optical")


@pytest.fixture(scope="module")
def cluster():
    """Two worker processes on loopback. A test makes it the scheduler with ``cluster.as_current()``."""
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as local, Client(local, set_as_default=False) as client:
        yield client
