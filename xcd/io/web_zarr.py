"""A Zarr store on a web server, read with no further package."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any
from urllib.parse import urlsplit, urlunsplit

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest

from xcd.io.web import Client, Refused, without_signature

METADATA = ("zarr.json", ".zmetadata", ".zgroup", ".zarray", ".zattrs")


def address_of(store_url: str, key: str) -> str:
    """Make the URL of one of a store's files. A signature stays at the end."""
    parts = urlsplit(store_url)
    return urlunsplit(parts._replace(path=f"{parts.path.rstrip('/')}/{key}", fragment=""))


class WebStore(Store):
    """Reads a store whose metadata is consolidated, since a web server cannot list its files."""

    supports_writes = False
    supports_deletes = False
    supports_listing = False
    supports_partial_writes = False

    def __init__(self, url: str, client: Client) -> None:
        super().__init__(read_only=True)
        self.url = url
        self.client = client

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WebStore) and other.url == self.url

    def __repr__(self) -> str:
        return "WebStore()"  # the URL may be secret

    @property
    def location(self) -> str:
        """Which store this is, for tokens."""
        return without_signature(self.url)

    def _fetch(self, key: str, byte_range: Any) -> bytes | None:
        url = address_of(self.url, key)
        try:
            if isinstance(byte_range, RangeByteRequest):
                return self.client.get(url, byte_range.start, byte_range.end).body
            if isinstance(byte_range, OffsetByteRequest):
                return self.client.get(url, byte_range.offset).body
            if isinstance(byte_range, SuffixByteRequest):
                size = self.client.get(url, 0, 1).size or 0
                return self.client.get(url, max(size - byte_range.suffix, 0)).body[-byte_range.suffix :]
            return self.client.get(url).body
        except Refused as error:
            # A missing chunk is an empty one. Buckets answer 403 for what they lack, as for another version's metadata.
            if error.status == 404 or (error.status == 403 and key.endswith(METADATA)):
                return None
            raise

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        body = await asyncio.to_thread(self._fetch, key, byte_range)
        return None if body is None else prototype.buffer.from_bytes(body)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return list(await asyncio.gather(*(self.get(key, prototype, byte_range) for key, byte_range in key_ranges)))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._fetch, key, RangeByteRequest(0, 1)) is not None

    async def set(self, key: str, value: Any) -> None:
        raise NotImplementedError

    async def set_partial_values(self, key_start_values: Any) -> None:
        raise NotImplementedError

    async def delete(self, key: str) -> None:
        raise NotImplementedError

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError
