"""Headless Chromium, driven through chromedriver on loopback by the WebDriver protocol."""

import base64
import io
import json
import os
import re
import shutil
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
ELEMENT = "element-6066-11e4-a52e-4f735466cecf"
KEYS = {"end": "\ue010", "home": "\ue011", "left": "\ue012", "right": "\ue014", "tab": "\ue004", "enter": "\ue007"}
PATIENCE = 60
"""Seconds, on a machine that is busy with other tests."""


@contextmanager
def chromium(folder):
    """Yield a browser whose profile and downloads are in a folder. Skip the test where there is none."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program or not shutil.which("chromedriver"):
        pytest.skip("needs Chromium and chromedriver on PATH: on Debian, the packages chromium and chromium-driver")
    flags = [*FLAGS, f"--user-data-dir={folder / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without it
    options = {"binary": program, "args": flags, "prefs": {"download.default_directory": str(folder)}}
    capabilities = {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL", "performance": "ALL"}}

    with subprocess.Popen(["chromedriver", "--port=0"], stdout=subprocess.PIPE, text=True) as driver:
        try:
            ports = (re.search(r"successfully on port (\d+)", line) for line in driver.stdout)
            browser = Browser(f"http://127.0.0.1:{next(filter(None, ports))[1]}/session", folder)
            browser.address += "/" + browser.call("", {"capabilities": {"alwaysMatch": capabilities}})["sessionId"]
            try:
                yield browser
            finally:
                browser.call("", method="DELETE")
        finally:
            driver.terminate()


class Browser:
    def __init__(self, address, downloads):
        self.address = address
        self.downloads = downloads
        self.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def call(self, path, body=None, method=None):
        payload = None if body is None else json.dumps(body).encode()
        try:
            with self.opener.open(urllib.request.Request(self.address + path, payload, method=method)) as answer:
                return json.load(answer)["value"]
        except urllib.error.HTTPError as error:
            raise AssertionError(json.load(error)["value"]["message"]) from None

    def open(self, page, width=1300, height=900):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("/goog/cdp/execute", {"cmd": "Emulation.setDeviceMetricsOverride", "params": size})
        self.call("/url", {"url": "about:blank"})
        self.complaints()
        self.call("/url", {"url": page.as_uri()})
        self.settle()

    def evaluate(self, expression):
        return self.call("/execute/sync", {"script": f"return {expression}", "args": []})

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, "the page never got there"
            time.sleep(0.05)

    def settle(self):
        """Wait until the map has stopped moving and its tiles are drawn."""
        busy = "document.querySelector('.leaflet-tile:not(.leaflet-tile-loaded), .leaflet-pan-anim') !== null"
        self.wait(lambda: not self.evaluate(busy))

    def find(self, selector):
        return self.call("/element", {"using": "css selector", "value": selector})

    def text(self, selector):
        """Return the text that can be seen."""
        return self.call(f"/element/{self.find(selector)[ELEMENT]}/text")

    def click(self, selector):
        self.call(f"/element/{self.find(selector)[ELEMENT]}/click", {})
        self.settle()

    def press(self, *keys):
        strokes = [{"type": kind, "value": KEYS.get(key, key)} for key in keys for kind in ("keyDown", "keyUp")]
        self.call("/actions", {"actions": [{"type": "key", "id": "keyboard", "actions": strokes}]})
        self.settle()

    def point_at(self, selector, drag_by=None):
        """Move the mouse to an element's centre, and perhaps drag it sideways from there."""
        moves = [{"type": "pointerMove", "origin": self.find(selector), "x": 0, "y": 0}]
        if drag_by is not None:
            drag = {"type": "pointerMove", "origin": "pointer", "x": drag_by, "y": 0}
            moves += [{"type": "pointerDown", "button": 0}, drag, {"type": "pointerUp", "button": 0}]
        self.call("/actions", {"actions": [{"type": "pointer", "id": "mouse", "actions": moves}]})

    def screenshot(self, selector=None):
        """Return the window, or one element, as (y, x, RGB)."""
        element = f"/element/{self.find(selector)[ELEMENT]}" if selector else ""
        return _pixels(self.call(f"{element}/screenshot"))

    def canvas(self, selector):
        return _pixels(self.evaluate(f"document.querySelector('{selector}').toDataURL()").partition(",")[2])

    def complaints(self):
        """Return the errors that were logged, and the requests for anything but the page, since the last call."""
        complaints = [
            entry["message"] for entry in self.call("/se/log", {"type": "browser"}) if entry["level"] == "SEVERE"
        ]
        for entry in self.call("/se/log", {"type": "performance"}):
            event = json.loads(entry["message"])["message"]
            if event["method"] == "Network.requestWillBeSent":
                url = event["params"]["request"]["url"]
                is_the_page = url.startswith("file:") and event["params"].get("type") == "Document"
                if not is_the_page and not url.startswith(("data:", "blob:")):
                    complaints.append(f"request for {url}")
        return complaints


def _pixels(encoded):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")).astype(int)
