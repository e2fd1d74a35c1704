"""A web server on loopback that logs what it sends, and can be slow or fail.

It runs in a process of its own, since GDAL may hold the GIL while it waits. The first part of a path says how the
server behaves, as in ``/delay=50,fault=503,every=15/before.tif``. Any other word there only makes the address new.
"""

import contextlib
import itertools
import json
import re
import subprocess
import sys
import threading
import time
import urllib.request
from collections import defaultdict
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple


class Request(NamedTuple):
    method: str
    name: str
    status: int
    start: int
    sent: int
    """Bytes of the file."""
    time: float


class Server(NamedTuple):
    address: str

    def url(self, name: str, behaviour: str) -> str:
        return f"{self.address}/{behaviour}/{name}"

    def requests(self) -> list[Request]:
        """Return the requests since the last call."""
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with without_proxy.open(f"{self.address}/log") as response:
            return [Request(*request) for request in json.load(response)]


@contextlib.contextmanager
def serving(folder: Path) -> Iterator[Server]:
    with subprocess.Popen([sys.executable, __file__], cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Server(f"http://127.0.0.1:{process.stdout.readline().strip()}")
        finally:
            process.terminate()


LOG: list[Request] = []
COUNTERS: dict[str, Iterator[int]] = defaultdict(lambda: itertools.count(1))
LOCK = threading.Lock()


class Handler(BaseHTTPRequestHandler):
    """Knows ``delay`` in ms, and a ``fault`` (a status, "drop" or "cut") in ``every`` nth request ``after`` some."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        if self.path == "/log":
            return self.send_log()
        behaviour, _, name = self.path[1:].partition("?")[0].partition("/")
        settings = dict(word.partition("=")[::2] for word in behaviour.split(","))
        with LOCK:
            number = next(COUNTERS[behaviour])
        is_faulty = number > int(settings.get("after", 0)) and number % int(settings.get("every", 1)) == 0
        fault = settings.get("fault", "") if is_faulty else ""
        time.sleep(int(settings.get("delay", 0)) / 1000)
        if fault == "drop":
            self.close_connection = True
            return self.record(name, 0)
        if fault.isdigit() or not Path(name).is_file():
            status = int(fault) if fault.isdigit() else 404
            self.record(name, status)
            return self.send_head(status, 0)
        return self.send_file(name, cut=fault == "cut")

    do_HEAD = do_GET

    def send_file(self, name, cut):
        size = Path(name).stat().st_size
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        start = int(asked[1]) if asked else 0
        stop = min(int(asked[2]) + 1, size) if asked and asked[2] else size
        status = 206 if asked else 200
        body = b""
        if self.command == "GET":
            with open(name, "rb") as file:
                file.seek(start)
                body = file.read((stop - start) // 2 if cut else stop - start)
        self.record(name, status, start, len(body))
        headers = {"Accept-Ranges": "bytes", "ETag": f'"{Path(name).stat().st_mtime_ns}"'}
        if asked:
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
        self.send_head(status, stop - start, headers)
        self.wfile.write(body)
        self.close_connection |= cut

    def send_log(self):
        with LOCK:
            body = json.dumps(LOG).encode()
            LOG.clear()
        self.send_head(200, len(body))
        self.wfile.write(body)

    def send_head(self, status, length, headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": length, **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()

    def record(self, name, status, start=0, sent=0):
        with LOCK:
            LOG.append(Request(self.command, name, status, start, sent, time.time()))


class QuietServer(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, request, client_address):
        """A client may hang up."""


if __name__ == "__main__":
    host = sys.argv[1] if sys.argv[1:] else "127.0.0.1"  # a benchmark gives an address in its own network namespace
    server = QuietServer((host, 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
