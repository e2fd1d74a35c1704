"""Start or join a ``distributed`` cluster, and check early that its workers can do the job."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from dask.task_spec import DataNode

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field
from xcd.engine.graph import Graph
from xcd.errors import InputError, check_int, note
from xcd.version import __version__

ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": 2**25, "MALLOC_TRIM_THRESHOLD_": 2**27}
"""Dask's own setting makes glibc ask the system anew for every array, which can double a task's time."""


@contextmanager
def running_on(workers: int | None = None, scheduler: str | None = None, memory: str = "auto") -> Iterator[None]:
    """Inside the block, run on ``workers`` local processes, on the given scheduler, or else on threads."""
    if workers is None and scheduler is None:
        yield
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers to start a cluster or --scheduler to join one, not both.")
    from distributed import Client, LocalCluster

    if scheduler is not None:
        try:
            client = Client(scheduler, timeout=dask.config.get("xcd.connect-timeout", 10))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a dask scheduler at {scheduler}: check the address. ({error})") from None
        with client:
            yield
        return
    try:
        dask.utils.parse_bytes("1" if memory == "auto" else memory)
    except ValueError:
        raise InputError(f"Cannot read {memory!r} as an amount of memory: write it like 2GB.") from None
    environment = "distributed.nanny.pre-spawn-environ"
    with dask.config.set({environment: {**dask.config.get(environment), **ALLOCATOR}}):
        cluster = LocalCluster(
            n_workers=check_int("--workers", workers, 1, 8 * (os.cpu_count() or 1)),
            threads_per_worker=1,
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
    with cluster, Client(cluster):
        yield


def check_workers(client: Any, graph: Graph) -> None:
    """Fail now, and clearly, if the cluster lacks this xcd or cannot read the graph's files."""

    def version() -> str | None:  # nested, so that it travels by value to processes without xcd
        import importlib

        try:
            return str(importlib.import_module("xcd.version").__version__)
        except ImportError:
            return None

    found = {"The scheduler": client.run_on_scheduler(version)}
    workers = client.run(version, on_error="ignore")
    if not workers:
        note("The cluster has no workers yet; waiting for one.")
    found.update({f"Worker {address}": theirs for address, theirs in workers.items()})
    for who, theirs in found.items():
        if theirs != __version__:
            has = "does not have xcd" if theirs is None else f"has xcd {theirs}"
            raise InputError(f"{who} {has}: install xarray-cd {__version__} wherever the cluster runs.")
    for address, problem in client.run(_first_problem, _sources(graph), on_error="ignore").items():
        if problem:
            raise InputError(f"Worker {address} {problem}: put the input where every worker sees it at that path.")


def _sources(graph: Graph) -> list[Field]:
    """The fields that read from outside, in this graph and those that it builds on."""
    layers = [layer for base in graph.bases.values() for layer in base.dask.layers.values()]
    nodes = [node for tasks in (graph.tasks, *(x for x in layers if x.is_materialized())) for node in tasks.values()]
    readers = [node.value for node in nodes if isinstance(node, DataNode) and isinstance(node.value, Evaluator)]
    fields = {token: field for reader in readers for token, field in reader.nodes.items()}
    return [field for field in fields.values() if type(field).check is not Field.check]


def _first_problem(sources: list[Field]) -> str | None:
    for source in sources:
        try:
            source.check()
        except InputError as error:
            return str(error)
    return None
