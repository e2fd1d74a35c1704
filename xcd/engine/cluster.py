"""Start or join a ``distributed`` cluster, and check early that its workers can do the job."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import dask
from dask.task_spec import DataNode

from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field
from xcd.engine.graph import Graph
from xcd.errors import InputError, check_int, note
from xcd.version import __version__

_CHECKED: WeakKeyDictionary[Any, set[tuple[str, str]]] = WeakKeyDictionary()
"""For each client, the workers that passed: by address and xcd's version, and by address and a source's token."""


@contextmanager
def running_on(workers: int | None = None, scheduler: str | None = None, memory: str = "auto") -> Iterator[None]:
    """Inside the block, run on ``workers`` local processes, on the given scheduler, or else on threads."""
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers to start a cluster or --scheduler to join one, not both.")
    if scheduler is not None:
        with _connect(scheduler):
            yield
    elif workers is not None:
        with _environment_restored(), _start_cluster(workers, memory) as cluster, _connect(cluster):
            yield
    else:
        yield


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Undo what dask sets in this process's environment whenever it starts a worker.

    That includes ``OMP_NUM_THREADS=1``, with which torch would train here on one thread.
    """
    original = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - original.keys():
            del os.environ[name]
        os.environ.update(original)


def _connect(scheduler: Any) -> Any:
    from distributed import Client

    try:
        return Client(scheduler, timeout=dask.config.get("xcd.connect-timeout", 10))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a dask scheduler at {scheduler}: check the address. ({error})") from None


def _start_cluster(workers: int, memory: str) -> Any:
    """Start worker processes of one thread each, on loopback."""
    from distributed import LocalCluster

    try:
        dask.utils.parse_bytes("1" if memory == "auto" else memory)
    except ValueError:
        raise InputError(f"Cannot read {memory!r} as an amount of memory: write it like 2GB.") from None
    with _environment_restored():
        return LocalCluster(
            n_workers=check_int("--workers", workers, 1, 8 * (os.cpu_count() or 1)),
            threads_per_worker=1,
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )


def check_workers(client: Any, graph: Graph) -> None:
    """Fail now, and clearly, if the cluster lacks this xcd or cannot read the graph's files.

    Each worker is asked once about each thing, and not again before every pass.
    """
    addresses = list(client.nthreads())
    passed = _CHECKED.setdefault(client, set())
    sources = _outside_sources(graph)
    wanted = set(product(addresses, [__version__, *(source.token for source in sources)]))
    if addresses and wanted <= passed:
        return
    if not addresses or not passed.issuperset(product(addresses, [__version__])):
        for process, version in _installed_versions(client).items():
            if version != __version__:
                has = "does not have xcd" if version is None else f"has xcd {version}"
                raise InputError(f"{process} {has}: install xarray-cd {__version__} wherever the cluster runs.")
    for address, problem in client.run(_first_problem, sources, on_error="ignore").items():
        if problem:
            raise InputError(f"Worker {address} {problem}: put the input where every worker sees it at that path.")
    passed |= wanted


def _installed_versions(client: Any) -> dict[str, str | None]:
    """Ask the scheduler and each worker for their version of xcd."""

    def version() -> str | None:  # nested, so that it travels by value to processes without xcd
        import importlib

        try:
            return str(importlib.import_module("xcd.version").__version__)
        except ImportError:
            return None

    of_scheduler = client.run_on_scheduler(version)
    of_workers = client.run(version, on_error="ignore")
    if not of_workers:
        note("The cluster has no workers yet; waiting for one.")
    return {"The scheduler": of_scheduler} | {f"Worker {address}": number for address, number in of_workers.items()}


def _outside_sources(graph: Graph) -> list[Field]:
    """List the fields that read from outside, in this graph and in those that it builds on."""
    layers: list[Any] = [graph.tasks]
    for array in graph.bases.values():
        layers += [layer for layer in array.dask.layers.values() if layer.is_materialized()]
    fields: dict[str, Field] = {}
    for layer in layers:
        for node in layer.values():
            if isinstance(node, DataNode) and isinstance(node.value, Evaluator):
                fields.update(node.value.nodes)
    return [field for field in fields.values() if type(field).check is not Field.check]


def _first_problem(sources: list[Field]) -> str | None:
    for source in sources:
        try:
            source.check()
        except InputError as error:
            return str(error)
    return None
