"""The HTTP client for calls within a cell, and to engines."""

import asyncio
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from functools import cached_property
from typing import NamedTuple
from urllib.parse import urlsplit

import aiohttp
from aiohttp.connector import Connection
from pydantic import BaseModel, ValidationError

from tpmppo.protocol.base import ErrorBody
from tpmppo.service.errors import ApiError
from tpmppo.service.gate import bearer

# All that a call can raise because of its peer, its URL or the network.
NETWORK_ERRORS = aiohttp.ClientError, TimeoutError
_CONNECT_TIMEOUT_S = 2.0
# vLLM closes a connection that has been idle for 5 s. Letting go first means never writing to a closing one.
_KEEP_ALIVE_S = 2.0


def is_http_url(text: str) -> bool:
    try:
        parts = urlsplit(text)
        has_a_host = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
    return has_a_host and text.isprintable() and " " not in text


class HttpAnswer(NamedTuple):
    status: int
    body: bytes
    retry_after: str | None = None

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    def error(self) -> ApiError:
        """The error that one of our services answered with."""
        headers = {"Retry-After": self.retry_after} if self.retry_after else {}
        try:
            return ApiError(self.status, headers=headers, **dict(ErrorBody.model_validate_json(self.body)))
        except ValidationError:
            return ApiError(self.status, "unexpected_answer", f"HTTP {self.status}.")

    def checked(self) -> bytes:
        if not self.ok:
            raise self.error()
        return self.body


class _Response(aiohttp.ClientResponse):
    """llama.cpp closes its connection after each stream without saying so, so none is used again."""

    async def start(self, connection: Connection) -> aiohttp.ClientResponse:
        protocol = connection.protocol
        assert protocol is not None
        await super().start(connection)
        if self.headers.get("Server") == "llama.cpp" and self.content_length is None:
            if self.connection:
                protocol.force_close()
            else:  # The whole stream came at once, and the connection is back in the pool.
                protocol.close()
        return self


class HttpClient:
    """It sends `key` as a bearer token. A call may last a whole batch, so none is limited by default."""

    def __init__(self, key: str | None = None) -> None:
        self._headers = {"Content-Type": "application/json"} | (bearer(key) if key else {})

    async def call(
        self, url: str, message: BaseModel | bytes | None = None, timeout_s: float | None = None
    ) -> HttpAnswer:
        """POST the message, or GET if there is none, and read the whole answer."""
        body = message.model_dump_json().encode() if isinstance(message, BaseModel) else message
        async with asyncio.timeout(timeout_s), self.open(url, body) as response:
            return HttpAnswer(response.status, await response.read())

    def open(
        self, url: str, body: bytes | None, headers: Mapping[str, str] | None = None
    ) -> AbstractAsyncContextManager[aiohttp.ClientResponse]:
        """A call whose answer is read as it comes. Leaving the block early closes the connection."""
        method = "GET" if body is None else "POST"
        return self._session.request(method, url, data=body, headers=headers, allow_redirects=False)

    async def aclose(self) -> None:
        await self._session.close()

    @cached_property
    def _session(self) -> aiohttp.ClientSession:
        """Made at its first use, because it needs a running event loop."""
        return aiohttp.ClientSession(
            headers=self._headers,
            response_class=_Response,
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_ALIVE_S),
            timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_TIMEOUT_S),
        )
