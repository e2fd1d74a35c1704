"""A web server, a dask scheduler, workers and a client, each on a host of its own."""

import json
import signal
import subprocess
import sys
from typing import Any

from benchmarks.hosts_client import Job
from benchmarks.namespaces import Network
from benchmarks.worker_loss import Moment
from tests.io import counting_server

WORKERS = ("worker1", "worker2", "worker3")
HOSTS = ("server", "scheduler", "client", *WORKERS)

SCHEDULER_PORT = 8786
JOB_SECONDS = 1800
"""A job that takes longer is taken to hang."""

DASK = (sys.executable, "-m", "dask")


class Cluster:
    """The processes on a network of ``HOSTS``. They end when the network does."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.server = self._start_server()
        self.scheduler = f"tcp://{network.addresses['scheduler']}:{SCHEDULER_PORT}"
        self._start_dask("scheduler", "scheduler", "--port", SCHEDULER_PORT)
        self.workers: dict[str, subprocess.Popen] = {}

    def run(self, method: str, names: list[str], output_name: str, moments: list[Moment]) -> dict[str, Any]:
        """Map the server's files to a file on the client's disk, with all workers, and return the client's figures."""
        self._start_missing_workers()
        output = str(self.network.root / output_name)
        process_ids = {name: process.pid for name, process in self.workers.items()}
        job = Job(method, names, self.server, self.scheduler, output, process_ids, moments)
        command = [sys.executable, "-m", "benchmarks.hosts_client", json.dumps(job._asdict())]
        client = self.network.start("client", command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        printed, errors = client.communicate(timeout=JOB_SECONDS)
        if client.returncode:
            sys.exit(f'"{method}" failed on the cluster.\n{self._ends_of_logs()}\nclient:\n{errors[-4000:]}')
        return json.loads(printed.splitlines()[-1])

    def killed_workers(self) -> set[str]:
        return {name for name, process in self.workers.items() if process.poll() == -signal.SIGKILL}

    def _start_server(self) -> str:
        address = self.network.addresses["server"]
        command = [sys.executable, counting_server.__file__, address]
        process = self.network.start("server", command, cwd=self.network.disk("server"), stdout=subprocess.PIPE)
        return f"http://{address}:{int(process.stdout.readline())}"

    def _start_missing_workers(self) -> None:
        """Start workers without a nanny, so that the process is the worker itself and stays dead when it is killed."""
        for name in WORKERS:
            if name not in self.workers or self.workers[name].poll() is not None:
                flags = ("--name", name, "--nthreads", 1, "--no-nanny")
                self.workers[name] = self._start_dask(name, "worker", self.scheduler, *flags)

    def _start_dask(self, host: str, *arguments: Any) -> subprocess.Popen:
        address = self.network.addresses[host]
        command = [*DASK, *arguments, "--host", address, "--no-dashboard", "--dashboard-address", f"{address}:0"]
        with (self.network.disk(host) / "dask.log").open("a") as log:
            return self.network.start(host, command, stdout=log, stderr=log)

    def _ends_of_logs(self) -> str:
        logs = sorted(self.network.root.glob("*/dask.log"))
        return "\n".join(f"{log.parent.name}:\n{log.read_text()[-1500:]}" for log in logs)
