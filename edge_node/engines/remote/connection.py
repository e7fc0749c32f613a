"""Calls to an engine's server, whose failures become errors that name it and the fix."""

import asyncio
import errno
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from copy import copy
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import urlsplit

import aiohttp
from pydantic_core import from_json

from edge_node.engines.base import EngineBadRequest, EngineDown, EngineError, EngineHung
from edge_node.engines.remote.answers import SEE_ITS_LOG, UNREADABLE, error_for
from tpmppo.model.scenario import MAX_TOKENS
from tpmppo.protocol.base import Json, dump_json, whole_number
from tpmppo.protocol.generate import count_in
from tpmppo.service.client import HttpClient

# For routes that do no inference. Each is tried twice, so one slow moment is not a fault.
TIMEOUT_S = 3.0
_TOKENIZE_TIMEOUT_S = 30.0
_SHARED_FOR_S = 1.5  # A little longer than the time between a node's looks at its engine.
MAX_ANSWER_BYTES = 256 * 2**20

T = TypeVar("T")


async def read_whole(response: aiohttp.ClientResponse) -> bytes:
    """Raises ValueError if the body has no end."""
    chunks, size = [], 0
    while chunk := await response.content.readany():
        chunks.append(chunk)
        if (size := size + len(chunk)) > MAX_ANSWER_BYTES:
            raise ValueError("The answer has no end.")
    return b"".join(chunks)


def token_count(value: object) -> int:
    return whole_number(value, 10 * MAX_TOKENS)


class Connection:
    """`model` goes into each body that names none. `log_path` is set if the node keeps the server's log."""

    def __init__(self, url: str, api_key: str | None) -> None:
        self.url, self.model = url.rstrip("/").removesuffix("/v1"), ""
        self.log_path: Path | None = None
        self._client, self._is_shared = HttpClient(api_key), False
        self._pages: dict[str, tuple[float, str]] = {}  # The last answer to each GET, and when it was asked.

    def shared(self) -> Self:
        """A connection for another of the server's models. It uses this one's sockets and recent pages."""
        other = copy(self)
        other._is_shared = True
        return other

    @property
    def public_url(self) -> str:
        """Without any password."""
        parts = urlsplit(self.url)
        return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()

    @property
    def title(self) -> str:
        return f"The engine at {urlsplit(self.public_url).netloc}"

    async def get(self, path: str) -> str:
        now_s, page = time.monotonic(), self._pages.get(path)
        if not (self._is_shared and page and now_s - page[0] < _SHARED_FOR_S):
            page = self._pages[path] = now_s, await self.ask(path)
        return page[1]

    async def ask(self, path: str, body: Json | None = None) -> str:
        """The answer of a route that does no inference."""

        async def once() -> str:
            try:
                async with self.call(path, body, timeout_s=TIMEOUT_S) as response:
                    return (await read_whole(response)).decode("utf-8-sig", errors="replace")
            except EngineBadRequest as error:
                raise EngineError(f"{self.title} refuses {path} ({error.status}): {error}") from None

        try:
            return await once()
        except EngineError:
            return await once()

    async def tokenize(self, path: str, body: Json, field: str, read: Callable[[Any], T]) -> T:
        """One field of what a route answers that renders or counts a prompt."""
        async with self.call(path, body, timeout_s=_TOKENIZE_TIMEOUT_S) as response:
            return read(from_json(await read_whole(response))[field])

    async def tokenize_as_vllm(self, body: Json) -> tuple[int, bytes]:
        """The count, and the whole answer."""
        async with self.call("/tokenize", body, timeout_s=_TOKENIZE_TIMEOUT_S) as response:
            return token_count(count_in(answer := await read_whole(response))), answer

    @asynccontextmanager
    async def call(
        self,
        path: str,
        body: Json | None,
        headers: Mapping[str, str] | None = None,
        timeout_s: float | None = None,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Leaving the block early closes the connection, on which the engine aborts the request."""
        url, content = self.url + path, None if body is None else dump_json({"model": self.model} | body)
        try:
            async with asyncio.timeout(timeout_s), self._client.open(url, content, headers) as response:
                if response.status != 200:
                    subject, retry_after = (
                        f"{self.title}, on {path},",
                        response.headers.get("Retry-After", ""),
                    )
                    raise error_for(response.status, await read_whole(response), subject, retry_after)
                if timeout_s is None:  # An inference may have made the server swap its models.
                    self._pages.clear()
                yield response
        except EngineError as error:
            error.args = (str(error).replace(SEE_ITS_LOG, self._advice(SEE_ITS_LOG)),)
            raise
        except TimeoutError:
            raise EngineHung(
                f"{self.title} is hung: it does not answer. {self._advice('Restart it.')}"
            ) from None
        except aiohttp.ClientError as error:
            raise self._unreached(error) from None
        except UNREADABLE:
            raise EngineError(
                f"{self.title} answers {path} in an unknown form, or with absurd values. Check its URL."
            ) from None

    async def aclose(self) -> None:
        if not self._is_shared:
            await self._client.aclose()

    def _unreached(self, error: aiohttp.ClientError) -> EngineError:
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            why = str(getattr(error.certificate_error, "verify_message", "")).rstrip(".")
            return EngineError(
                f"{self.title} has a TLS certificate that is not trusted: {why}. For a private CA, set "
                "SSL_CERT_FILE to its PEM file. The certificate must be in date, and name the URL's host."
            )
        if isinstance(error, aiohttp.ClientSSLError):
            return EngineError(f"{self.title} fails the TLS handshake. If it has no TLS, use http:// for it.")
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
            return EngineError(f"{self.title} cannot be called: too many open files. Raise `ulimit -n`.")
        return EngineDown(f"{self.title} is down or still starting. {self._advice('Check it, and its URL.')}")

    def _advice(self, otherwise: str) -> str:
        return f"See its log, {self.log_path}." if self.log_path else otherwise
