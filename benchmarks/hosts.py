"""Maps from a cluster whose hosts share no disk, against those from threads, also when workers are killed.

The hosts are network and mount namespaces on this machine, so this needs root and iproute2. The input is a pair of
COGs on a web server. ``XCD_METHODS`` chooses other methods, and ``XCD_SIDE`` another size than 1300 x 1300.
"""

import os
import signal
import sys
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import rasterio

import xcd
from benchmarks.common import SCRATCH, heading, row
from benchmarks.hosts_cluster import HOSTS, WORKERS, Cluster
from benchmarks.job import mapped
from benchmarks.namespaces import check_machine, network_of
from benchmarks.remote import write_cogs
from benchmarks.scale import sensor
from benchmarks.worker_loss import STORED, Moment, moments_to_kill

SIDE = int(os.environ.get("XCD_SIDE", "1300"))
METHODS = os.environ.get("XCD_METHODS", "optical,sar,eitaps,ob-mmua,object-ensemble").split(",")

FAILURES: list[str] = []


class Input(NamedTuple):
    method: str
    paths: list[Path]
    """The two dates and the reference, on the server's disk."""
    expected: np.ndarray
    """The map from threads and local files."""


def require(condition: bool, failure: str) -> None:
    if not condition:
        FAILURES.append(failure)


def take_map(path: Path) -> np.ndarray:
    """Read a map, and delete its file."""
    with rasterio.open(path) as file:
        values = file.read()
    path.unlink()
    return values


def prepare(method: str, cluster: Cluster) -> Input:
    """Put a method's files on the server, and map them in this process."""
    folder = cluster.network.disk("server")
    paths = [folder / f"{sensor(method)}-{name}.tif" for name in ("before", "after", "reference")]
    if not paths[0].exists():
        write_cogs(folder, sensor(method), SIDE)
    output = cluster.network.root / "threads.tif"
    mapped(xcd.open_pair(*paths[:2]), method, paths[2]).cd.to_raster(output, overwrite=True)
    expected = take_map(output)
    require(expected.min() < expected.max(), f'The map of "{method}" is blank, so it shows nothing.')
    return Input(method, paths, expected)


def run_on_hosts(cluster: Cluster, given: Input, moments: list[Moment]) -> dict[str, Any]:
    """Fit and map on the cluster, check the run, and print its row."""
    figures = cluster.run(given.method, [path.name for path in given.paths], "map.tif", moments)
    differing = np.count_nonzero(take_map(cluster.network.disk("client") / "map.tif") != given.expected)
    require(not differing, f'"{given.method}", {len(moments)} workers killed: {differing} pixels differ.')
    check_isolation(figures["processes"], cluster.network.root)
    check_kills(given.method, figures, len(moments), cluster.killed_workers())
    fetched = figures["fetched"] / sum(path.stat().st_size for path in given.paths[:2])
    row(given.method, len(moments), f"{figures['seconds']:.0f}", figures["tasks"], f"{fetched:.2f}", differing)
    return figures


def check_isolation(processes: list[dict[str, Any]], root: Path) -> None:
    """See that each process had a network and a disk to itself, and that only the client found the map."""
    networks = {process["network"] for process in processes} - {os.readlink("/proc/self/ns/net")}
    require(len(networks) == len(processes), "Some processes share a network.")
    for process in processes:
        host = process["host"]
        images = [name for name in process["images"] if host != "client" or not name.startswith("map.")]
        require(process["markers"] == [host], f"{host} sees the disks of {process['markers']}.")
        require(not images, f"{host} sees {images}.")
        require(Path(process["scratch"]).is_relative_to(root), f"{host} keeps scratch files outside its disk.")


def check_kills(method: str, figures: dict[str, Any], wanted: int, dead: set[str]) -> None:
    """See that the workers died in the middle of the run, and took results with them that were computed again."""
    killed = {kill["worker"] for kill in figures["kills"]}
    require(len(dead) == wanted and dead == killed, f'"{method}": {len(dead)} workers died, and {wanted} were to.')
    for kill in figures["kills"]:
        worker = f'"{method}": {kill["worker"]}'
        require(kill["again"] > 0, f"{worker} held nothing that was computed again.")
        if STORED in figures["results"]:
            require(kill["connected"] > 0, f"{worker} held nothing of a connected operator.")


def print_kills(kills: dict[str, list[dict[str, Any]]]) -> None:
    columns = ("tasks done", "pending in that pass", "results lost", "of connected operators", "computed again")
    heading("When each worker was killed", "method", *columns)
    for method, of_method in kills.items():
        for kill in of_method:
            row(method, kill["done"], kill["pending"], kill["lost"], kill["connected"], kill["again"])


def print_hosts(processes: list[dict[str, Any]]) -> None:
    heading("What each process saw, once the map was written", "host", "network", "disks", "images")
    for process in processes:
        row(process["host"], process["network"], ", ".join(process["markers"]), ", ".join(process["images"]))


def compare(cluster: Cluster) -> None:
    columns = ("workers killed", "seconds", "tasks run", "fetched / files", "pixels that differ from threads")
    heading(f"Two COGs of {SIDE} x {SIDE} pixels, on {len(WORKERS)} workers", "method", *columns)
    kills = {}
    for method in METHODS:
        given = prepare(method, cluster)
        undisturbed = run_on_hosts(cluster, given, [])
        kills[method] = run_on_hosts(cluster, given, moments_to_kill(undisturbed["results"]))["kills"]
    print_kills(kills)
    print_hosts(undisturbed["processes"])


def main() -> None:
    check_machine()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)  # so that the namespaces go, as they do on Ctrl-C
    dask.config.set({"xcd.progress": False})
    SCRATCH.mkdir(exist_ok=True)
    with network_of(HOSTS, SCRATCH) as network:
        compare(Cluster(network))
    sys.exit("\n".join(FAILURES) or None)


if __name__ == "__main__":
    main()
