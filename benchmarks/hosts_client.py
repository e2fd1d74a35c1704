"""The client of ``benchmarks.hosts``: one method from a web server to a file, on a cluster.

Its one argument is a :class:`Job` as JSON, and it prints its figures as JSON.
"""

import json
import os
import platform
import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import dask

import xcd
from benchmarks import worker_loss
from benchmarks.job import mapped
from tests.io.counting_server import Server
from xcd.engine.cluster import running_on
from xcd.engine.run import active_client
from xcd.engine.scratch import scratch_root

START_SECONDS = 120


class Job(NamedTuple):
    method: str
    names: list[str]
    """Of the two dates and the reference, on the server."""
    server: str
    scheduler: str
    output: str
    process_ids: dict[str, int]
    """By the worker's name."""
    moments: list[worker_loss.Moment]
    """When to kill a worker."""


def surroundings(root: str) -> dict[str, Any]:
    """Say where this process runs, and which hosts' markers and which images it finds on the disk."""
    names = [name for _, _, files in os.walk(root) for name in files]
    return {
        "host": platform.node(),
        "network": os.readlink("/proc/self/ns/net"),
        "scratch": scratch_root(),
        "markers": sorted(name.removesuffix(".marker") for name in names if name.endswith(".marker")),
        "images": sorted(name for name in names if name.endswith(".tif")),
    }


def run(job: Job) -> dict[str, Any]:
    client = active_client()
    client.wait_for_workers(len(job.process_ids), timeout=START_SECONDS)
    client.register_plugin(worker_loss.WorkerLoss(job.moments, job.process_ids))
    server = Server(job.server)
    before, after, reference = (server.url(name, "delay=0") for name in job.names)

    start = time.perf_counter()
    mapped(xcd.open_pair(before, after), job.method, reference).cd.to_raster(job.output)
    seconds = time.perf_counter() - start

    root = str(Path(job.output).parent)
    processes = [surroundings(root), client.run_on_scheduler(surroundings, root)]
    processes += client.run(surroundings, root).values()
    fetched = sum(request.sent for request in server.requests() if request.name in job.names[:2])
    counts = client.run_on_scheduler(worker_loss.report)
    return {"seconds": seconds, "fetched": fetched, "processes": processes, **counts}


def main(arguments: str) -> None:
    job = Job(**json.loads(arguments))
    warnings.simplefilter("ignore", xcd.InputWarning)
    dask.config.set({"xcd.progress": False, "xcd.connect-timeout": START_SECONDS})
    with running_on(scheduler=job.scheduler):
        print(json.dumps(run(job)))


if __name__ == "__main__":
    main(*sys.argv[1:])
