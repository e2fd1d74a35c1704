"""Run graphs on whichever scheduler is active, handing results over as they finish."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import dask
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import TaskRef

from xcd.engine.batches import batched, cover, pack_batch, reduce_batch
from xcd.engine.cluster import check_workers
from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field
from xcd.engine.graph import Graph, bounded_chunks
from xcd.engine.handles import sharing_handles
from xcd.engine.progress import progress
from xcd.engine.spill import unpack
from xcd.engine.threads import one_thread, threaded_get
from xcd.engine.window import Chunks, Window, chunk_windows

Consumer = Callable[[int, Any], None]
"""Takes the position of a result among those asked for, and its value."""

ShowProgress = Callable[[float], None]

PENDING_STATES = ("waiting", "queued", "processing", "no-worker")

_CLUSTER_SET_ASIDE = ContextVar("cluster_set_aside", default=False)


def reduce_scene(
    label: str, fields: Sequence[Field], part: Callable, combine: Callable, *args: Any, halo: int = 0
) -> Any:
    """Make one pass over the scene: ``part(window, *arrays, *args)``, merged by ``combine(parts, *args)``.

    The merge must be exact (integers, minima, sets), so that the chunks cannot show.
    """
    chunks = _common_chunks(fields)
    windows = [window for _, window in chunk_windows(chunks)]
    batches = batched(windows, fields, cluster_threads(), returned=False)
    identity = ([field.token for field in fields], chunks, [len(batch) for batch in batches], args, halo)
    graph = Graph(part.__name__.strip("_"), *identity)
    add_task = graph.per_window("", reduce_batch, fields, halo)
    parts = [
        add_task((position,), cover(batch), batch, halo, part, combine, *args) for position, batch in enumerate(batches)
    ]
    return compute(graph, graph.reduce("merge", parts, combine, *args), label)


def stream_windows(
    label: str,
    fields: Sequence[Field],
    places: Chunks | Sequence[Window],
    function: Callable,
    consume: Callable[[Window, Any], None],
    *args: Any,
) -> None:
    """Compute ``function(window, *arrays, *args)`` for each window, and hand it to ``consume(window, value)``."""
    windows = [window for _, window in chunk_windows(places)] if isinstance(places, tuple) else list(places)
    if not windows:
        return
    batches = batched(windows, fields, cluster_threads(), returned=True)
    identity = ([field.token for field in fields], places, [len(batch) for batch in batches], args)
    graph = Graph(function.__name__.strip("_"), *identity)
    shared_args = [graph.data(f"argument{position}", value) for position, value in enumerate(args)]
    if active_client() is None:
        add_task = graph.per_window("", function, fields)
        results = [add_task((position,), window, *shared_args) for position, window in enumerate(windows)]
        stream(graph, results, lambda position, value: consume(windows[position], value), label)
        return

    def consume_batch(position: int, values: list[bytes]) -> None:
        for window, value in zip(batches[position], values):
            consume(window, unpack(value))

    add_task = graph.per_window("", pack_batch, fields)
    results = [
        add_task((position,), cover(batch), batch, function, *shared_args) for position, batch in enumerate(batches)
    ]
    stream(graph, results, consume_batch, label)


def compute_fields(fields: Sequence[Field]) -> list[np.ndarray]:
    """Compute whole fields of one scene. Threads write straight into the result, so that it is never held twice."""
    outputs = [np.empty(field.leading_shape + field.shape, field.dtype) for field in fields]
    scene = Window.of(fields[0].shape)
    chunks = _common_chunks(fields)

    def copy_in(window: Window, arrays: tuple[np.ndarray, ...]) -> None:
        for out, values in zip(outputs, arrays):
            out[window.within(scene)] = values

    if not _tasks_share_memory():
        stream_windows("Computing", fields, chunks, _arrays_of, copy_in)
        return outputs
    graph = Graph("in_memory", [field.token for field in fields])
    add_task = graph.per_window("", Evaluator.read_into, fields)
    shared_outputs = graph.data("outputs", outputs)
    tasks = [add_task(index, window, shared_outputs, scene) for index, window in chunk_windows(chunks)]
    stream(graph, tasks, _discard, "Computing")
    return outputs


def compute(graph: Graph, result: TaskRef, label: str) -> Any:
    """Compute the value of one task."""
    values: dict[int, Any] = {}
    stream(graph, [result], values.__setitem__, label)
    return values[0]


def stream(graph: Graph, results: Sequence[TaskRef], consume: Consumer, label: str) -> None:
    """Call ``consume(position, value)`` in this thread for each result, in any order, and then drop the value."""
    client = active_client()
    with progress(label) as show_progress:
        if client is None:
            _stream_locally(graph, results, consume, show_progress)
        else:
            _stream_from_cluster(client, graph, results, consume, show_progress)


def hold(graph: Graph, results: Sequence[TaskRef], label: str) -> list[Any]:
    """Compute results on the active cluster and leave them there, as futures."""
    from distributed import as_completed

    client = active_client()
    futures, _ = _submit(client, graph, results)
    with progress(label) as show_progress:
        for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
            if future.status == "error":
                future.result()
            show_progress(done / len(futures))
    return futures


@contextmanager
def in_this_process() -> Iterator[None]:
    """Inside the block, use threads in place of a cluster. That suits a small array that is already in memory here."""
    token = _CLUSTER_SET_ASIDE.set(_CLUSTER_SET_ASIDE.get() or active_client() is not None)
    try:
        yield
    finally:
        _CLUSTER_SET_ASIDE.reset(token)


def active_client() -> Any:
    """Return the ``distributed`` client that would run a graph now, if any."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(_chosen_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def cluster_threads() -> int:
    """Count the threads of the active cluster's workers; 0 without one."""
    client = active_client()
    return 0 if client is None else sum(client.nthreads().values())


def _chosen_scheduler() -> Any:
    """Return the scheduler that the user chose, if any. Dask would import ``distributed`` to look for a client."""
    if _CLUSTER_SET_ASIDE.get():
        return None
    if "distributed" not in sys.modules and dask.config.get("scheduler", None) is None:
        return None
    return get_scheduler()


def _tasks_share_memory() -> bool:
    """Tell whether tasks run in this process, and so can write to its arrays."""
    get = _chosen_scheduler()
    if get is dask.local.get_sync:
        return True
    pool = dask.config.get("pool", None)
    return get in (None, dask.threaded.get) and (pool is None or isinstance(pool, ThreadPoolExecutor))


def _common_chunks(fields: Sequence[Field]) -> Chunks:
    return bounded_chunks(max(fields, key=lambda field: field.pixel_bytes))


def _arrays_of(window: Window, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return arrays


def _discard(*values: Any) -> None:
    return None


def _needed_tasks(graph: Graph, keys: list[Any]) -> HighLevelGraph:
    return graph.layers(graph.name()).cull(set(keys))


def _stream_locally(graph: Graph, results: Sequence[TaskRef], consume: Consumer, show_progress: ShowProgress) -> None:
    """Take each result from dask's callback. Dask is asked only for tasks that discard them, so it holds none."""
    waiting = {result.key: position for position, result in enumerate(results)}
    keys = [graph.task("done", (position,), _discard, result).key for position, result in enumerate(results)]

    def after_task(key: Any, value: Any, tasks: Any, state: dict, worker: Any) -> None:
        if key in waiting:
            consume(waiting.pop(key), value)
        done = len(state["finished"])
        to_do = sum(len(state[kind]) for kind in ("ready", "waiting", "running"))
        show_progress(done / (done + to_do))

    get = _chosen_scheduler() or dask.threaded.get
    if get is dask.threaded.get and dask.config.get("pool", None) is None:
        get = threaded_get
    callbacks = [*Callback.active, (None, None, None, after_task, None)]
    np.empty(2**25 - 2**14, np.uint8)  # once it has freed this much, glibc keeps smaller arrays' pages for reuse
    with sharing_handles(), one_thread():  # held for the whole pass, since setting BLAS's limit takes a thread
        get(dict(_needed_tasks(graph, keys)), keys, callbacks=callbacks, optimize_graph=False)
    if waiting:
        raise RuntimeError("This dask scheduler does not report finished tasks; use threads or distributed.")


def _submit(client: Any, graph: Graph, results: Sequence[TaskRef]) -> tuple[list[Any], HighLevelGraph]:
    """Start the results on a cluster. Returns their futures, and the tasks behind them."""
    check_workers(client, graph)
    keys = [result.key for result in results]
    tasks = _needed_tasks(graph, keys)
    return client.get(tasks, keys, sync=False), tasks


def _stream_from_cluster(
    client: Any, graph: Graph, results: Sequence[TaskRef], consume: Consumer, show_progress: ShowProgress
) -> None:
    from distributed import as_completed

    positions = {result.key: position for position, result in enumerate(results)}
    futures, tasks = _submit(client, graph, results)
    try:
        if len(futures) == 1:
            _watch(client, futures[0], tasks, show_progress)
        for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
            consume(positions[future.key], future.result())
            future.release()
            show_progress(done / len(futures))
    finally:
        for future in futures:
            future.release()


def _watch(client: Any, future: Any, tasks: HighLevelGraph, show_progress: ShowProgress) -> None:
    """Show how far the tasks behind a single result have come."""
    group_names = {key[0] for key in tasks if isinstance(key, tuple)}
    while not future.done():
        try:
            future.exception(timeout=1)
        except TimeoutError:
            show_progress(client.run_on_scheduler(_share_done, group_names))


def _share_done(group_names: set[str], dask_scheduler: Any) -> float:
    groups = [group for name, group in dask_scheduler.task_groups.items() if name in group_names]
    pending = sum(group.states[state] for group in groups for state in PENDING_STATES)
    total = sum(sum(group.states.values()) for group in groups)
    return 1 - pending / total if total else 0.0
