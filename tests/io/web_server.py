"""Serve the working folder on loopback, with ranges, and print the port.

A path with "private" needs a header, one with "signed" a signature, and one with "flaky" fails now and then.
"""

import itertools
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

MISHAPS = itertools.cycle([503, None, None, None, "broken", None, None, None, 429, None, None, None, None])


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def do_GET(self):
        name, _, query = self.path[1:].partition("?")
        if ("private" in name and self.headers.get("X-Key") != "open") or ("signed" in name and "sig=" not in query):
            return self.send_error(403)
        if not Path(name).is_file():
            return self.send_error(404)
        mishap = next(MISHAPS) if "flaky" in name else None
        if isinstance(mishap, int):
            return self.send_error(mishap)
        content = Path(name).read_bytes()
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        start = int(asked[1]) if asked else 0
        body = content[start : int(asked[2]) + 1] if asked and asked[2] else content[start:]
        self.send_response(206 if asked else 200)
        if asked:
            self.send_header("Content-Range", f"bytes {start}-{start + len(body) - 1}/{len(content)}")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", str(Path(name).stat().st_mtime_ns))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if mishap else body)

    do_HEAD = do_GET


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
