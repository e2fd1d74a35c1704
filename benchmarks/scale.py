"""Time and memory against the size of the scene and the number of cores, on simulated files.

``XCD_METHODS`` narrows the methods, as in ``XCD_METHODS=sar,gcforest``.
"""

import json
import os
import pickle
import sys
import time
from functools import partial
from typing import Any

import dask
import numpy as np
import psutil
from dask.task_spec import DataNode

import xcd
from benchmarks.common import FULL, SCRATCH, chosen, fastest, heading, measured, row, simulated_files
from benchmarks.job import mapped
from xcd.methods import METHODS, SUPERVISED

QUARTER, TENFOLD = (FULL[0] // 2, FULL[1] // 2), (24_242, 24_324)
CORES_SHAPES = dict.fromkeys(("gcforest", "object-ensemble", "segment", "eitaps", "ob-mmua"), (2048, 2048))
NAMES = os.environ.get("XCD_METHODS", ",".join((*METHODS, "segment"))).split(",")


def sensor(method: str) -> str:
    return "sar" if method in ("sar", "gcforest", "log-ratio") else "optical"


def job(method: str, shape: tuple[int, int], workers: int | None = None) -> dict[str, Any]:
    paths = [*simulated_files(sensor(method), shape), SCRATCH / "map.tif", *([workers] if workers else [])]
    limits = dict.fromkeys(("DASK_NUM_WORKERS", "OMP_NUM_THREADS"), "2")
    _, peak, printed = measured([sys.executable, "-m", "benchmarks.job", method, *paths], **limits)
    return {**json.loads(printed.splitlines()[-1]), "peak": peak}


def sizes() -> None:
    columns = "seconds", "peak GB", "passes", "cores busy", "time against a quarter", "memory against a quarter"
    heading(f"{FULL[0]} x {FULL[1]}, files to file, on two threads", "method", *columns)
    for method in NAMES:
        quarter, full = job(method, QUARTER), job(method, FULL)
        figures = full["peak"], full["passes"], full["busy"], *(full[key] / quarter[key] for key in ("seconds", "peak"))
        row(method, f"{full['seconds']:.0f}", *(f"{own:.2f}" for own in figures))


def _small_model(method: str) -> Any:
    pair, truth = xcd.simulate_pair(200, sensor(method), change=0.25, seed=6)
    options = {"labels": truth} if method in SUPERVISED else {}
    options.update({"steps": 1, "reduction": 4} if method == "cgan" else {})
    return None if method == "segment" else pair.cd.fit(method, **options)


def _seconds_on(count: int, result: Any) -> tuple[float, float]:
    """To compute and write a result on some of the cores; and the share of that which a virtual machine's host took."""
    allowed, stolen = os.sched_getaffinity(0), psutil.cpu_times().steal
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
        shape = CORES_SHAPES.get(method, FULL)
        pair, model = xcd.open_pair(*simulated_files(sensor(method), shape)[:2]), _small_model(method)
        result = mapped(pair, method, None) if model is None else pair.cd.predict(model)
        runs, start = [], time.perf_counter()
        while len(runs) < 2 or time.perf_counter() - start < 20:  # in turns, since the machine's speed drifts
            runs.append([_seconds_on(count, result) for count in (2, 1)])
        two, one = map(min, zip(*runs))
        row(method, f"{shape[0]} x {shape[1]}", f"{one[0] / two[0]:.2f}", f"{two[1]:.0%}, {one[1]:.0%}")


def cluster() -> None:
    heading("The full scene on two workers of 1.5 GB", "method", "seconds", "peak GB of a process", "restarted")
    for method in (name for name in NAMES if name in ("gcforest", "segment", "object-ensemble", "ob-mmua")):
        found = job(method, FULL, workers=2)
        row(method, f"{found['seconds']:.0f}", f"{found['peak']:.2f}", found["restarted"])


def tenfold() -> None:
    heading("590 megapixels on two threads", "method", "seconds", "peak GB", "kappa")
    found = job("sar", TENFOLD)
    kappa = xcd.open_result(SCRATCH / "map.tif").cd.score(simulated_files("sar", TENFOLD)[2]).kappa
    row("sar", f"{found['seconds']:.0f}", f"{found['peak']:.2f}", kappa)


def _graph(method: str, model: Any, side: int) -> tuple[int, float, int, float]:
    """Tasks, their megabytes as estimated from a thousand of them, the most inputs of any, and seconds to build."""
    start, pair = time.perf_counter(), xcd.simulate_pair(side, sensor(method))[0]
    array = mapped(pair, method, None).segments if model is None else pair.cd.predict(model).change
    graph = dict(array.data.dask)
    seconds, tasks = (time.perf_counter() - start, [own for own in graph.values() if not isinstance(own, DataNode)])
    some = tasks[:: max(len(tasks) // 1000, 1)]
    size = len(pickle.dumps(some)) * len(tasks) / len(some)
    size += len(pickle.dumps([own for own in graph.values() if isinstance(own, DataNode)]))
    return len(tasks), size / 1e6, max(len(own.dependencies) for own in tasks), seconds


def graphs() -> None:
    columns = ("tasks", "MB", "most inputs of a task", "seconds to build", "tasks, bytes and inputs against 25,000")
    heading("Prediction graphs for 100,000 x 100,000 pixels, 16 times the area of 25,000 a side", "method", *columns)
    for method in NAMES:
        model = _small_model(method)
        small, large = (_graph(method, model, side) for side in (25_000, 100_000))
        ratios = ", ".join(f"{own:.1f}" for own in np.divide(large, small)[:3])
        row(method, f"{large[0]:,}", f"{large[1]:.0f}", large[2], f"{large[3]:.0f}", ratios)


if __name__ == "__main__":
    chosen({"sizes": sizes, "cores": cores, "cluster": cluster, "tenfold": tenfold, "graphs": graphs})
