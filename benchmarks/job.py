"""One method from files to a file, in a process of its own: ``job METHOD BEFORE AFTER REFERENCE OUTPUT [WORKERS]``."""

import json
import sys
import time
import warnings
from typing import Any

import dask

import xcd
from xcd.engine.cluster import running_on
from xcd.engine.run import active_client
from xcd.io.raster import FileField
from xcd.methods import SUPERVISED


def mapped(pair: Any, method: str, reference: Any) -> Any:
    if method == "segment":
        return pair.cd.segment(300)
    options = {"steps": 30, "reduction": 4} if method == "cgan" else {}  # its training has its own benchmark
    return pair.cd.detect(method, labels=reference if method in SUPERVISED else None, **options)


def count_pixels_read() -> list[int]:
    """From now on, note the size of each window that this process reads of the first date."""
    sizes = []
    read = FileField.compute

    def counted(field: FileField, window: Any) -> Any:
        if field.header.path.endswith("before.tif"):
            sizes.append(window.size)
        return read(field, window)

    FileField.compute = counted
    return sizes


def worker_addresses() -> set[str]:
    client = active_client()
    return set(client.nthreads()) if client else set()


def main(method: str, before: str, after: str, reference: str, output: str, workers: str | None = None) -> None:
    warnings.simplefilter("ignore", xcd.InputWarning)
    dask.config.set({"xcd.progress": False})
    pixels_read = count_pixels_read()
    with running_on(int(workers) if workers else None, memory="1.5GB"):
        first_workers = worker_addresses()
        start = time.perf_counter()
        processor_start = time.process_time()
        pair = xcd.open_pair(before, after)
        mapped(pair, method, reference).cd.to_raster(output, overwrite=True)
        seconds = time.perf_counter() - start
        figures = {
            "seconds": seconds,
            "passes": sum(pixels_read) / (pair.sizes["y"] * pair.sizes["x"]),
            "busy": (time.process_time() - processor_start) / seconds,
            "restarted": len(first_workers - worker_addresses()),
        }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
