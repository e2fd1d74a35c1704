"""Several hosts on one Linux machine, each with its own network, name and disk.

The hosts are joined by a bridge that lies in a namespace too, so the machine's own network is left as it is and no
route leads out. Each host's disk is a folder, which its processes find at one and the same path, ``Network.root``.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

TOOLS = {"ip": "iproute2", "unshare": "util-linux", "setpriv": "util-linux", "mount": "mount", "hostname": "hostname"}
"""The commands that are needed, and Debian's package for each."""

SUBNET = "10.99.0"
SWITCH = "switch"

ENTER_HOST = 'hostname "$1" && mount --bind "$2/$1" "$2" && shift 2 && exec "$@"'
"""Takes a host's name, the root and a command. The host's folder is mounted over the one that holds them all."""


def check_machine() -> None:
    """Exit, saying what is missing, unless this process can make namespaces."""
    if sys.platform != "linux" or os.geteuid() != 0:
        sys.exit("This benchmark makes network and mount namespaces: run it as root, on Linux.")
    for tool, package in TOOLS.items():
        if shutil.which(tool) is None:
            sys.exit(f"This benchmark needs the command `{tool}`: install the package {package}.")
    trial = subprocess.run(["unshare", "--net", "--mount", "--uts", "true"], capture_output=True, text=True)
    if trial.returncode:
        sys.exit(f"This benchmark needs the capabilities SYS_ADMIN and NET_ADMIN. ({trial.stderr.strip()})")


def _ip(arguments: str) -> None:
    subprocess.run(["ip", *arguments.split()], check=True)


def _end(process: subprocess.Popen) -> None:
    process.kill()
    process.wait()


class Network:
    """Hosts that reach only each other. What it makes and starts is undone by ``cleanup``."""

    def __init__(self, root: Path, cleanup: ExitStack) -> None:
        self.root = root
        self.addresses: dict[str, str] = {}
        self._cleanup = cleanup
        switch = self._add_namespace(SWITCH)
        _ip(f"-n {switch} link add name bridge0 type bridge")
        _ip(f"-n {switch} link set bridge0 up")

    def add_host(self, host: str) -> None:
        """Make a host with an address, and a disk that holds a scratch folder and a file ``HOST.marker``."""
        number = len(self.addresses) + 1
        self.addresses[host] = f"{SUBNET}.{number}"
        switch = self._namespace(SWITCH)
        namespace = self._add_namespace(host)
        _ip(f"-n {switch} link add name port{number} type veth peer name eth0 netns {namespace}")
        _ip(f"-n {switch} link set port{number} master bridge0 up")
        _ip(f"-n {namespace} address add {self.addresses[host]}/24 dev eth0")
        _ip(f"-n {namespace} link set eth0 up")
        _ip(f"-n {namespace} link set lo up")
        (self.disk(host) / "scratch").mkdir(parents=True)
        (self.disk(host) / f"{host}.marker").touch()

    def disk(self, host: str) -> Path:
        """Return where a host's files lie, as seen from outside."""
        return self.root / host

    def start(self, host: str, command: Sequence[Any], **options: Any) -> subprocess.Popen:
        """Start a command on a host. Each wrapper gives way to the next, so the process's id is the command's."""
        wrappers = ["setpriv", "--pdeathsig", "KILL", "ip", "netns", "exec", self._namespace(host)]
        wrappers += ["unshare", "--mount", "--uts", "sh", "-c", ENTER_HOST, "sh", host, str(self.root)]
        environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        environment["TMPDIR"] = str(self.root / "scratch")
        process = subprocess.Popen([*wrappers, *map(str, command)], env=environment, text=True, **options)
        self._cleanup.callback(_end, process)
        return process

    def _namespace(self, host: str) -> str:
        return f"xcd-{os.getpid()}-{host}"

    def _add_namespace(self, host: str) -> str:
        namespace = self._namespace(host)
        _ip(f"netns add {namespace}")
        self._cleanup.callback(_ip, f"netns delete {namespace}")
        return namespace


@contextmanager
def network_of(hosts: Sequence[str], parent_folder: Path) -> Iterator[Network]:
    """Make some hosts. Their processes, namespaces and disks go when the block ends."""
    with ExitStack() as cleanup:
        root = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="hosts-", dir=parent_folder))
        network = Network(Path(root).resolve(), cleanup)
        for host in hosts:
            network.add_host(host)
        yield network
