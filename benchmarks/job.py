"""One method from files to a file, in a process of its own: ``job METHOD BEFORE AFTER REFERENCE OUTPUT [WORKERS]``."""

import json
import sys
import time
import warnings
from typing import Any

import dask

import xcd
from xcd.engine.cluster import running_on
from xcd.io.raster import FileField
from xcd.methods import SUPERVISED


def mapped(pair: Any, method: str, reference: Any) -> Any:
    if method == "segment":
        return pair.cd.segment(300)
    options = {"steps": 30, "reduction": 4} if method == "cgan" else {}  # its training has its own benchmark
    return pair.cd.detect(method, labels=reference if method in SUPERVISED else None, **options)


def main(method: str, before: str, after: str, reference: str, output: str, workers: str | None = None) -> None:
    warnings.simplefilter("ignore", xcd.InputWarning)
    dask.config.set({"xcd.progress": False})
    read, compute = [0], FileField.compute

    def counted(self: FileField, window: Any) -> Any:
        read.append(window.size * self.header.path.endswith("before.tif"))
        return compute(self, window)

    FileField.compute = counted  # type: ignore[method-assign, assignment]
    with running_on(workers and int(workers), memory="1.5GB"):  # type: ignore[arg-type]
        client = sys.modules["distributed"].get_client() if workers else None
        started, start = client and set(client.nthreads()), time.perf_counter()
        used = time.process_time()
        pair = xcd.open_pair(before, after)
        mapped(pair, method, reference).cd.to_raster(output, overwrite=True)
        found = {"seconds": time.perf_counter() - start, "passes": sum(read) / (pair.sizes["y"] * pair.sizes["x"])}
        found["busy"] = (time.process_time() - used) / found["seconds"]
        print(json.dumps({**found, "restarted": client and len(started - set(client.nthreads()))}))


if __name__ == "__main__":
    main(*sys.argv[1:])
