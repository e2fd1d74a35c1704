"""A real scheduler and workers on loopback, started as the manual says, and things going wrong."""

import os
import resource
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import xcd
from tests.helpers import read, run

BIN = Path(sys.executable).parent


@contextmanager
def process(*command):
    started = subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL, start_new_session=True)
    try:
        yield started
    finally:
        os.killpg(started.pid, signal.SIGKILL)
        started.wait()


@pytest.fixture(scope="module")
def scheduler():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    listening = "--host", "127.0.0.1", "--port", port, "--dashboard-address", "127.0.0.1:0"
    with (
        process(BIN / "dask", "scheduler", *listening),
        Client(f"tcp://127.0.0.1:{port}", timeout=60, set_as_default=False) as client,
    ):
        yield client


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@contextmanager
def workers(client, count=1, *options, wrapper=()):
    until(lambda: not client.nthreads())
    listening = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"
    with process(
        *wrapper,
        BIN / "dask",
        "worker",
        client.scheduler.address,
        *listening,
        "--nworkers",
        count,
        "--nthreads",
        1,
        *options,
    ):
        until(lambda: len(client.nthreads()) == count)
        yield client.scheduler.address


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """Two files, and their map."""
    folder, (pair, _) = tmp_path_factory.mktemp("input"), xcd.simulate_pair(1500)
    paths = [folder / "a.tif", folder / "b.tif"]
    for date, path in enumerate(paths):
        pair.isel(time=date).cd.to_raster(path)
    return paths, xcd.open_pair(*paths).cd.detect().change.values


def test_a_worker_killed_in_each_stage(scheduler, scene, tmp_path, capsys, monkeypatch):
    killed = []

    @contextmanager
    def killing(label):
        """Stands in for the progress bar, and kills a worker that holds results once the stage is under way."""

        def update(share):
            if label not in killed:
                killed.append(label)
                holding = {worker: len(keys) for worker, keys in scheduler.has_what().items()}
                os.kill(scheduler.run(os.getpid)[victim := max(holding, key=holding.get)], signal.SIGKILL)
                until(lambda: victim not in scheduler.nthreads() and len(scheduler.nthreads()) == 2)

        yield update

    monkeypatch.setattr("xcd.engine.run.progress", killing)
    with workers(scheduler, 2) as address:
        status = run(capsys, "detect", *scene[0], "-o", tmp_path / "out.tif", "--scheduler", address, "--chunks", 400)
    assert status[0] == 0, status
    assert {"Comparing", "Writing out.tif"} <= set(
        killed
    )  # a pass of the fit; and predicting, block by block to the writer
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), scene[1])


def hiding(folder):
    """A prefix under which a command sees the folder as empty and read-only."""
    wrapper = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o ro none "$0" && exec "$@"', str(folder)]
    if sys.platform != "linux" or subprocess.run([*wrapper, "true"], capture_output=True).returncode:
        pytest.skip("needs mount namespaces")
    return wrapper


def test_workers_need_not_see_the_output(scheduler, scene, tmp_path, capsys):
    with workers(scheduler, wrapper=hiding(tmp_path)) as address:
        assert run(capsys, "detect", *scene[0], "-o", tmp_path / "out.tif", "--scheduler", address)[0] == 0
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), scene[1])


@pytest.mark.parametrize("message", ["cannot see", "does not have xcd"])
def test_workers_that_cannot_do_the_job(message, scheduler, scene, tmp_path, capsys):
    blind = message == "cannot see"
    options = () if blind else ("--preload", "import sys; sys.modules['xcd'] = None")
    with workers(scheduler, 1, *options, wrapper=hiding(scene[0][0].parent) if blind else ()) as address:
        status, _, said = run(capsys, "detect", *scene[0], "-o", tmp_path / "out.tif", "--scheduler", address)
    assert (status, message in said.splitlines()[-1], list(tmp_path.iterdir())) == (2, True, [])


def replacing(scene, output, **options):
    output.write_bytes(b"old")
    command = [BIN / "xcd", "detect", *scene[0], "-o", output, "--overwrite", "--method", "log-ratio", "--window", "99"]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_an_interrupted_client_leaves_the_old_output(sent, status, scene, tmp_path):
    started = replacing(scene, tmp_path / "out.tif", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    until(lambda: list(tmp_path.glob(".xcd-*/out.tif")))
    started.send_signal(sent)
    assert "Traceback" not in started.communicate()[1]
    assert (started.returncode, (tmp_path / "out.tif").read_bytes()) == (status, b"old")
    assert sent == signal.SIGKILL or len(list(tmp_path.iterdir())) == 1


def test_a_full_disk_leaves_the_old_output(scene, tmp_path):
    xcd.open_pair(*scene[0]).cd.detect("log-ratio", window=3)  # so that the run need not write compiled kernels
    started = replacing(
        scene, tmp_path / "out.tif", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))
    )
    assert "is the disk full" in started.communicate()[1].splitlines()[-1]
    assert (started.returncode, [path.read_bytes() for path in tmp_path.iterdir()]) == (1, [b"old"])
