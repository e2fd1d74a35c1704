"""Time and memory against the size of the scene and the number of cores, on simulated files.

``XCD_METHODS`` narrows the methods, as in ``XCD_METHODS=sar,gcforest``.
"""

import json
import os
import pickle
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import psutil
from dask.task_spec import DataNode

import xcd
from benchmarks.common import FULL, SCRATCH, chosen, fastest, heading, measured, row, simulated_files
from benchmarks.job import mapped
from xcd.methods import EVENTS, METHODS, SUPERVISED

SMALL = (2048, 2048)
QUARTER = (FULL[0] // 2, FULL[1] // 2)
TENFOLD = (24_242, 24_324)
SLOW_METHODS = ("gcforest", "object-ensemble", "segment", "eitaps", "ob-mmua")
GENERAL_METHODS = [name for name in METHODS if name not in EVENTS]
"""The event methods need scenes of their own, and have their own benchmarks."""
NAMES = os.environ.get("XCD_METHODS", ",".join((*GENERAL_METHODS, "segment"))).split(",")


def sensor(method: str) -> str:
    return "sar" if method in ("sar", "gcforest", "log-ratio") else "optical"


def job(
    method: str, shape: tuple[int, int], workers: int | None = None, checkout: Path | None = None
) -> dict[str, Any]:
    """Run a method from files to file in a process of its own, and return its figures."""
    command = [sys.executable, "-m", "benchmarks.job", method, *simulated_files(sensor(method), shape)]
    command += [SCRATCH / "map.tif", workers] if workers else [SCRATCH / "map.tif"]
    _, peak, printed = measured(command, checkout, DASK_NUM_WORKERS="2", OMP_NUM_THREADS="2")
    return {**json.loads(printed.splitlines()[-1]), "peak": peak}


def sizes() -> None:
    columns = "seconds", "peak GB", "passes", "cores busy", "time against a quarter", "memory against a quarter"
    heading(f"{FULL[0]} x {FULL[1]}, files to file, on two threads", "method", *columns)
    for method in NAMES:
        quarter = job(method, QUARTER)
        full = job(method, FULL)
        growth = [full[measure] / quarter[measure] for measure in ("seconds", "peak")]
        figures = [full["peak"], full["passes"], full["busy"], *growth]
        row(method, f"{full['seconds']:.0f}", *(f"{figure:.2f}" for figure in figures))


def _small_model(method: str) -> Any:
    pair, truth = xcd.simulate_pair(200, sensor(method), change=0.25, seed=6)
    options = {"labels": truth} if method in SUPERVISED else {}
    options.update({"steps": 1, "reduction": 4} if method == "cgan" else {})
    return None if method == "segment" else pair.cd.fit(method, **options)


def _seconds_on(count: int, result: Any) -> tuple[float, float]:
    """To compute and write a result on some of the cores; and the share of that which a virtual machine's host took."""
    allowed = os.sched_getaffinity(0)
    stolen = psutil.cpu_times().steal
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        with dask.config.set({"num_workers": count, "xcd.progress": False}):
            seconds = fastest(partial(result.cd.to_raster, SCRATCH / "map.tif", overwrite=True), 1)
    finally:
        os.sched_setaffinity(0, allowed)
    return seconds, (psutil.cpu_times().steal - stolen) / (count * seconds)


def cores() -> None:
    columns = "method", "pixels", "two cores against one", "taken by the host, from two and from one"
    heading("Predicting and writing with a model from a small scene", *columns)
    for method in NAMES:
        shape = SMALL if method in SLOW_METHODS else FULL
        pair = xcd.open_pair(*simulated_files(sensor(method), shape)[:2])
        model = _small_model(method)
        result = mapped(pair, method, None) if model is None else pair.cd.predict(model)
        runs = []
        start = time.perf_counter()
        while len(runs) < 2 or time.perf_counter() - start < 20:  # in turns, since the machine's speed drifts
            runs.append([_seconds_on(count, result) for count in (2, 1)])
        two, one = map(min, zip(*runs))
        row(method, f"{shape[0]} x {shape[1]}", f"{one[0] / two[0]:.2f}", f"{two[1]:.0%}, {one[1]:.0%}")


def cluster() -> None:
    heading("The full scene on two workers of 1.5 GB", "method", "seconds", "peak GB of a process", "restarted")
    for method in (name for name in NAMES if name in ("gcforest", "segment", "object-ensemble", "ob-mmua")):
        figures = job(method, FULL, workers=2)
        row(method, f"{figures['seconds']:.0f}", f"{figures['peak']:.2f}", figures["restarted"])


def tenfold() -> None:
    heading("590 megapixels on two threads", "method", "seconds", "peak GB", "kappa")
    figures = job("sar", TENFOLD)
    kappa = xcd.open_result(SCRATCH / "map.tif").cd.score(simulated_files("sar", TENFOLD)[2]).kappa
    row("sar", f"{figures['seconds']:.0f}", f"{figures['peak']:.2f}", kappa)


class GraphSize(NamedTuple):
    tasks: int
    megabytes: float
    """As estimated from a thousand of the tasks."""
    most_inputs: int
    seconds_to_build: float


def _graph_size(method: str, model: Any, side: int) -> GraphSize:
    start = time.perf_counter()
    pair, _ = xcd.simulate_pair(side, sensor(method))
    array = mapped(pair, method, None).segments if model is None else pair.cd.predict(model).change
    nodes = list(dict(array.data.dask).values())
    seconds = time.perf_counter() - start
    constants = [node for node in nodes if isinstance(node, DataNode)]
    tasks = [node for node in nodes if not isinstance(node, DataNode)]
    some_tasks = tasks[:: max(len(tasks) // 1000, 1)]
    size = len(pickle.dumps(some_tasks)) * len(tasks) / len(some_tasks) + len(pickle.dumps(constants))
    return GraphSize(len(tasks), size / 1e6, max(len(task.dependencies) for task in tasks), seconds)


def graphs() -> None:
    columns = ("tasks", "MB", "most inputs of a task", "seconds to build", "tasks, bytes and inputs against 25,000")
    heading("Prediction graphs for 100,000 x 100,000 pixels, 16 times the area of 25,000 a side", "method", *columns)
    for method in NAMES:
        model = _small_model(method)
        small = _graph_size(method, model, 25_000)
        large = _graph_size(method, model, 100_000)
        growth = ", ".join(f"{ratio:.1f}" for ratio in np.divide(large, small)[:3])
        figures = (f"{large.tasks:,}", f"{large.megabytes:.0f}", large.most_inputs, f"{large.seconds_to_build:.0f}")
        row(method, *figures, growth)


if __name__ == "__main__":
    chosen({"sizes": sizes, "cores": cores, "cluster": cluster, "tenfold": tenfold, "graphs": graphs})
