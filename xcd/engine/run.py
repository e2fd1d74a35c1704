"""Run graphs on whichever scheduler is active, handing results over as they finish."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import dask
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.task_spec import TaskRef

from xcd.engine.cluster import check_workers
from xcd.engine.evaluator import Evaluator
from xcd.engine.field import Field
from xcd.engine.graph import Graph, bounded_chunks
from xcd.engine.handles import sharing_handles
from xcd.engine.progress import progress
from xcd.engine.threads import threaded_get
from xcd.engine.window import Chunks, Window, chunk_windows


def active_client() -> Any:
    """The ``distributed`` client that would run a graph now, if any."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def stream(graph: Graph, results: Sequence[TaskRef], consume: Callable[[int, Any], None], label: str) -> None:
    """Call ``consume(position, value)`` in this thread for each result, in any order, and then drop it."""
    client = active_client()
    with progress(label) as update:
        if client is None:
            _stream_locally(graph, results, consume, update)
        else:
            _stream_from_cluster(client, graph, results, consume, update)


def _discard(*values: Any) -> None:
    return None


def _stream_locally(graph: Graph, results: Sequence[TaskRef], consume: Callable, update: Callable) -> None:
    waiting = {result.key: position for position, result in enumerate(results)}
    ends = [graph.task("done", (position,), _discard, result) for position, result in enumerate(results)]

    def finished(key: Any, value: Any, tasks: Any, state: dict, worker: Any) -> None:
        if key in waiting:
            consume(waiting.pop(key), value)
        done = len(state["finished"])
        update(done / (done + sum(len(state[kind]) for kind in ("ready", "waiting", "running"))))

    layers = graph.delayed(ends[:1])[0].dask
    keys = [end.key for end in ends]
    get = get_scheduler() or dask.threaded.get
    if get is dask.threaded.get and dask.config.get("pool", None) is None:
        get = threaded_get
    callbacks = [*Callback.active, (None, None, None, finished, None)]
    np.empty(2**25 - 2**14, np.uint8)  # once it has freed this much, glibc keeps smaller arrays' pages for reuse
    with sharing_handles():
        get(dict(layers.cull(set(keys))), keys, callbacks=callbacks, optimize_graph=False)
    if waiting:
        raise RuntimeError("This dask scheduler does not report finished tasks; use threads or distributed.")


def _submit(client: Any, graph: Graph, results: Sequence[TaskRef]) -> tuple[list[Any], Any]:
    check_workers(client, graph)
    keys = [result.key for result in results]
    layers = graph.delayed(results[:1])[0].dask.cull(set(keys))
    return client.get(layers, keys, sync=False), layers


def hold(graph: Graph, results: Sequence[TaskRef], label: str) -> list[Any]:
    """Compute results on the active cluster and leave them there, as futures."""
    from distributed import as_completed

    futures, _ = _submit(active_client(), graph, results)
    with progress(label) as update:
        for done, future in enumerate(as_completed(futures, loop=futures[0].client.loop), 1):
            if future.status == "error":
                future.result()
            update(done / len(futures))
    return futures


def _stream_from_cluster(
    client: Any, graph: Graph, results: Sequence[TaskRef], consume: Callable, update: Callable
) -> None:
    from distributed import as_completed

    position = {result.key: index for index, result in enumerate(results)}
    futures, layers = _submit(client, graph, results)
    try:
        if len(futures) == 1:
            _watch(client, futures[0], layers, update)
        for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
            consume(position[future.key], future.result())
            future.release()
            update(done / len(futures))
    finally:
        for future in futures:
            future.release()


def _unfinished(names: set[str], dask_scheduler: Any) -> tuple[int, int]:
    groups = [group for name, group in dask_scheduler.task_groups.items() if name in names]
    pending = sum(g.states[state] for g in groups for state in ("waiting", "queued", "processing", "no-worker"))
    return pending, sum(sum(group.states.values()) for group in groups)


def _watch(client: Any, future: Any, layers: Any, update: Callable) -> None:
    """Show how far the tasks behind a single result have come."""
    names = {key[0] for key in layers if isinstance(key, tuple)}
    while not future.done():
        try:
            future.exception(timeout=1)
        except TimeoutError:
            pending, total = client.run_on_scheduler(_unfinished, names)
            update(1 - pending / total if total else 0.0)


def compute(graph: Graph, result: TaskRef, label: str) -> Any:
    """The value of one task."""
    values: list[Any] = []
    stream(graph, [result], lambda position, value: values.append(value), label)
    return values[0]


def reduce_scene(
    label: str, fields: Sequence[Field], part: Callable, combine: Callable, *args: Any, halo: int = 0
) -> Any:
    """One pass over the scene: ``part(window, *arrays, *args)``, merged by ``combine(parts, *args)``.

    The merge must be exact (integers, minima, sets), so that the chunks cannot show.
    """
    chunks = bounded_chunks(max(fields, key=lambda field: field.pixel_bytes))
    graph = Graph(part.__name__.strip("_"), [f.token for f in fields], chunks, args, halo)
    add = graph.per_window("", part, fields, halo)
    parts = [add(index, window, *args) for index, window in chunk_windows(chunks)]
    return compute(graph, graph.reduce("merge", parts, combine, *args), label)


def stream_windows(
    label: str,
    fields: Sequence[Field],
    places: Chunks | Sequence[Window],
    function: Callable,
    consume: Callable[[Window, Any], None],
    *args: Any,
) -> None:
    """Stream ``function(window, *arrays, *args)`` for each window to ``consume(window, value)``."""
    chosen = [place for _, place in chunk_windows(places)] if isinstance(places, tuple) else list(places)
    graph = Graph(function.__name__.strip("_"), [field.token for field in fields], places, args)
    add = graph.per_window("", function, fields)
    shared = [graph.data(f"argument{position}", value) for position, value in enumerate(args)]
    results = [add((position,), window, *shared) for position, window in enumerate(chosen)]
    if results:
        stream(graph, results, lambda position, value: consume(chosen[position], value), label)


def _copy(window: Window, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return arrays


def compute_fields(fields: Sequence[Field]) -> list[np.ndarray]:
    """Whole fields of one scene. Threads write straight into the result, so that it is never held twice."""
    outputs, whole = (
        [np.empty(field.leading_shape + field.shape, field.dtype) for field in fields],
        Window.of(fields[0].shape),
    )
    chunks = bounded_chunks(max(fields, key=lambda field: field.pixel_bytes))

    def place(window: Window, arrays: tuple[np.ndarray, ...]) -> None:
        for out, values in zip(outputs, arrays):
            out[window.within(whole)] = values

    if get_scheduler() not in (None, dask.threaded.get, dask.local.get_sync):
        stream_windows("Computing", fields, chunks, _copy, place)
        return outputs
    graph = Graph("in_memory", [field.token for field in fields])
    add, shared = graph.per_window("", Evaluator.read_into, fields), graph.data("outputs", outputs)
    stream(graph, [add(index, window, shared, whole) for index, window in chunk_windows(chunks)], _discard, "Computing")
    return outputs
