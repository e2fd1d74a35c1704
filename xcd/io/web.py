"""Ask a web server about a file, and read the stores that GDAL does not, with the user's settings for GDAL."""

import base64
import hashlib
import http.client
import io
import re
import ssl
import time
import urllib.error
import urllib.request
from collections import OrderedDict
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote, unquote, urlsplit, urlunsplit

from xcd.errors import InputError, without_secrets
from xcd.io.settings import DEFAULTS, Settings
from xcd.raster.versions import Version

TRANSIENT = (408, 429, 500, *range(502, 600))
"""The statuses after which a request is repeated."""

_BROKE_OFF = (
    ConnectionResetError,
    ConnectionAbortedError,
    BrokenPipeError,
    TimeoutError,
    ssl.SSLEOFError,
    http.client.IncompleteRead,
)

TIMEOUT_SECONDS = 30
LONGEST_BACKOFF_SECONDS = 4
LONGEST_WAIT_SECONDS = 60
HEAD_BYTES = 2**14
BLOCK_BYTES = 2**19
CACHED_BLOCKS = 16

LONGEST_SKIP = 2**24
"""From a server that sends only whole files, so many bytes are fetched and dropped to reach a part."""

_NETWORK = re.compile(r"/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs)|(?<![a-z])(https?|ftp|s3|gs|az|oss)://")
_SIGNATURE = re.compile(
    r"x-(amz|goog)-.*|sig|signature|expires|policy|key-pair-id|awsaccesskeyid|googleaccessid|(access_)?token|"
    r"s[eprtv]|spr|sk(oid|tid|[estv])",
    re.IGNORECASE,
)
"""The parameters with which Amazon, Google and Azure sign a URL. They do not say which file is meant."""


class Refused(InputError):
    """A request that failed."""

    status: int | None = None
    may_pass = False
    """Whether it is worth asking again."""


class Response(NamedTuple):
    body: bytes
    size: int | None
    """That of the whole file."""
    validators: tuple[str | None, str | None]
    """Its ETag, and when it was last modified."""
    is_part: bool = False
    """Whether the server sent just the bytes that were asked for."""


def uses_network(path: str) -> bool:
    """Whether GDAL fetches the path from a server."""
    return bool(_NETWORK.search(path))


def web_address(path: str) -> str | None:
    """Find the HTTP address of the file behind one of GDAL's paths, which may lead into an archive."""
    match = re.search(r"https?://[^\"{}]+", path)
    if match is None:
        return None
    if match.start() == 0:
        return match.group()
    return re.sub(r"(\.(zip|tar|tgz))[/!].*", r"\1", match.group(), flags=re.IGNORECASE)


def without_signature(path: str) -> str:
    """Reduce a URL to what says which file it is, so that a new signature makes no new input."""
    if not path.startswith(("http://", "https://")):
        return path
    parts = urlsplit(path)
    query = [item for item in parse_qsl(parts.query, keep_blank_values=True) if not _SIGNATURE.fullmatch(item[0])]
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path} {query}"


def refusal(url: str, status: int | None, reason: Any = None) -> Refused:
    """Word a failed request, with its cure."""
    if status in (401, 403):
        cause = (
            "access was refused. A signed URL may have expired; otherwise give credentials, "
            "as in the environment variable GDAL_HTTP_HEADERS"
        )
    elif status in (404, 410):
        cause = "there is no such file on the server. Check the address"
    elif status is not None:
        cause = "the server could not serve it. Try again later, or download the file"
    else:
        cause = f"the server could not be reached, or broke off ({reason}). Check the address and the network"
    phrase = next((known.phrase for known in HTTPStatus if known == status), "")
    answer = "" if status is None else f"HTTP {status} {phrase}, "
    error = Refused(f"Cannot read {url}: {answer}{cause}.")
    error.status = status
    error.may_pass = status in TRANSIENT or isinstance(reason, _BROKE_OFF)
    return error


class Client:
    """Makes requests with the headers, the credentials and the patience that the user has set for GDAL."""

    def __init__(self, settings: Settings, retries: int | None = None) -> None:
        lines = re.split(r"\r?\n|,\s*(?=[\w-]+\s*:)", str(settings.get("GDAL_HTTP_HEADERS") or ""))
        headers = (line.strip(' "').partition(":") for line in lines)
        self.headers = {name.strip(): value.strip() for name, colon, value in headers if colon}
        for setting, header, form in (
            ("GDAL_HTTP_BEARER", "Authorization", "Bearer {}"),
            ("GDAL_HTTP_COOKIE", "Cookie", "{}"),
            ("GDAL_HTTP_USERAGENT", "User-Agent", "{}"),
        ):
            if settings.get(setting):
                self.headers[header] = form.format(settings.get(setting))
        self.login = settings.get("GDAL_HTTP_USERPWD")
        self.timeout = float(settings.get("GDAL_HTTP_TIMEOUT") or TIMEOUT_SECONDS)
        defaults = DEFAULTS if retries is None else {**DEFAULTS, "GDAL_HTTP_MAX_RETRY": str(retries)}
        patience = {**defaults, **settings.variables, **settings.options}
        delay = float(patience["GDAL_HTTP_RETRY_DELAY"])
        longest = max(delay, LONGEST_BACKOFF_SECONDS)
        self.waits = [min(delay * 2**attempt, longest) for attempt in range(int(patience["GDAL_HTTP_MAX_RETRY"]))]

    def get(self, url: str, start: int = 0, stop: int | None = None, *, retry: bool = True) -> Response:
        """Fetch a file, or some of its bytes. A busy server and a broken connection are tried again."""
        waits = list(self.waits) if retry else []
        while True:
            try:
                return self._get_once(url, start, stop)
            except urllib.error.HTTPError as error:
                error.close()
                if error.code not in TRANSIENT or not waits:
                    raise refusal(url, error.code) from None
                asked = error.headers.get("Retry-After", "")
                time.sleep(max(waits.pop(0), min(int(asked), LONGEST_WAIT_SECONDS) if asked.isdigit() else 0))
            except (OSError, http.client.HTTPException, UnicodeError) as error:
                reason = getattr(error, "reason", error)
                if not isinstance(reason, _BROKE_OFF) or not waits:
                    raise refusal(url, None, reason) from None
                time.sleep(waits.pop(0))

    def _request(self, url: str) -> urllib.request.Request:
        try:
            parts = urlsplit(url)
        except ValueError as error:
            raise refusal(url, None, error) from None
        login, _, host = parts.netloc.rpartition("@")
        path = quote(parts.path, safe="/%:@!$&'()*+,;=~")
        request = urllib.request.Request(urlunsplit((parts.scheme, host, path, parts.query, "")))
        headers = dict(self.headers)
        if login or self.login:
            headers["Authorization"] = "Basic " + base64.b64encode((unquote(login) or self.login).encode()).decode()
        for name, value in headers.items():
            request.add_unredirected_header(name, value)  # another host is not to see them
        return request

    def _get_once(self, url: str, start: int, stop: int | None) -> Response:
        request = self._request(url)
        if start or stop is not None:
            request.add_header("Range", f"bytes={start}-{'' if stop is None else stop - 1}")
        with urllib.request.urlopen(request, timeout=self.timeout) as response:
            is_part = response.status == HTTPStatus.PARTIAL_CONTENT
            if start > LONGEST_SKIP and not is_part:
                raise InputError(f"Cannot read {url} in parts, since its server sends only whole files: download it.")
            headers = response.headers
            stated = headers.get("Content-Range", "").rpartition("/")[2] if is_part else headers.get("Content-Length")
            size = int(stated) if stated and stated.isdigit() else None
            body = response.read() if stop is None or is_part else response.read(stop)
            body = body if is_part else body[start:]
            if size is not None and len(body) < min(size, size if stop is None else stop) - start:
                raise http.client.IncompleteRead(b"")
            return Response(body, size, (headers.get("ETag"), headers.get("Last-Modified")), is_part)


class WebVersion(Version):
    """The version of a file on a web server: what the server says of it, and its first bytes."""

    def __init__(self, label: str, url: str, client: Client, head: Response | None = None) -> None:
        self.url = url
        self.client = client
        head = head or self._ask(HEAD_BYTES, retry=True)
        self.etag = None if head is None else head.validators[0]
        self._stated = None if head is None else (head.size, head.validators)
        super().__init__(label, None if head is None else _identity(head))

    def _ask(self, length: int, retry: bool) -> Response | None:
        try:
            return self.client.get(self.url, 0, length, retry=retry)
        except InputError:  # GDAL knows more ways to log in, and reports its own failures
            return None

    def is_current(self) -> bool:
        if self.identity is None:
            return True
        response = self._ask(1 if self.etag else HEAD_BYTES, retry=False)
        if response is None:
            return True
        if self.etag:
            return (response.size, response.validators) == self._stated
        return _identity(response) == self.identity

    def fetch(self, client: Client, start: int, stop: int) -> bytes:
        """Fetch some bytes of this version, and of no other."""
        response = client.get(self.url, start, stop)
        if (response.size, response.validators) != self._stated:
            raise InputError(f"{self.label} has changed since it was opened: open it again, and repeat what followed.")
        return response.body[: stop - start]


def _identity(head: Response) -> tuple:
    return head.size, head.validators, hashlib.sha256(head.body).hexdigest()


class WebFile(io.RawIOBase):
    """A file on a web server, read in blocks as they are needed."""

    def __init__(self, url: str, client: Client, size: int | None = None) -> None:
        self.url = url
        self.client = client
        self.position = 0
        self.blocks: OrderedDict[int, bytes] = OrderedDict()
        size = size or client.get(url, 0, 1).size
        if size is None:
            raise InputError(f"Cannot read {url} in parts, since its server does not tell its size: download it.")
        self.size = size

    @property
    def location(self) -> str:
        """Which file this is, for tokens."""
        return without_signature(self.url)

    def __repr__(self) -> str:
        return without_secrets(self.url)  # h5py takes this for the file's name

    def __reduce__(self) -> tuple:
        return type(self), (self.url, self.client, self.size)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self.position, io.SEEK_END: self.size}[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        count = max(min(len(out), self.size - self.position), 0)
        done = 0
        while done < count:
            number, offset = divmod(self.position + done, BLOCK_BYTES)
            part = self._block(number)[offset : offset + count - done]
            if not part:
                raise InputError(f"{self.url} has become shorter since it was opened: open it again.")
            out[done : done + len(part)] = part
            done += len(part)
        self.position += count
        return count

    def _block(self, number: int) -> bytes:
        if number not in self.blocks:
            start = number * BLOCK_BYTES
            self.blocks[number] = self.client.get(self.url, start, min(start + BLOCK_BYTES, self.size)).body
            if len(self.blocks) > CACHED_BLOCKS:
                self.blocks.popitem(last=False)
        self.blocks.move_to_end(number)
        return self.blocks[number]
