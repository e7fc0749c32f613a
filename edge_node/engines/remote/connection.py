"""Calls to an engine's server, whose failures become errors that name it and the fix."""

import asyncio
import json
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import aiohttp

from edge_node.engines.base import EngineBadRequest, EngineDown, EngineError
from edge_node.engines.remote.answers import SEE_ITS_LOG, error_for
from tpmppo.protocol.base import Json, dump_json
from tpmppo.service.client import HttpClient

# For routes that do no inference. Each is tried twice, so one slow moment is not a fault.
TIMEOUT_S = 3.0
_TOKENIZE_TIMEOUT_S = 30.0


class Connection:
    """`model` goes into each body that names none. `log_path` is set if the node keeps the server's log."""

    def __init__(self, url: str, api_key: str | None) -> None:
        self.url, self.model = url.rstrip("/").removesuffix("/v1"), ""
        self.log_path: Path | None = None
        self._client = HttpClient(api_key)

    @property
    def title(self) -> str:
        # Only the host and port, since a URL may hold a password.
        return f"The engine at {urlsplit(self.url).netloc.rpartition('@')[2]}"

    async def get(self, path: str) -> str:
        async def once() -> str:
            try:
                async with self.call(path, None, timeout_s=TIMEOUT_S) as response:
                    return await response.text(errors="replace")
            except EngineBadRequest as error:
                raise EngineError(f"{self.title} refuses {path} (400): {error}") from None

        try:
            return await once()
        except EngineError:
            return await once()

    async def tokenize(self, path: str, body: Json, field: str, kind: type) -> Any:
        """One field of what a route answers that renders or counts a prompt."""
        async with self.call(path, body, timeout_s=_TOKENIZE_TIMEOUT_S) as response:
            return kind(json.loads(await response.read())[field])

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
                    raise error_for(response.status, await response.read(), f"{self.title}, on {path},")
                yield response
        except EngineError as error:
            raise EngineError(str(error).replace(SEE_ITS_LOG, self._advice(SEE_ITS_LOG))) from None
        except TimeoutError:
            raise EngineDown(
                f"{self.title} is hung: it does not answer. {self._advice('Restart it.')}"
            ) from None
        except aiohttp.ClientError:
            advice = self._advice("Check it, and its URL.")
            raise EngineDown(f"{self.title} is down or still starting. {advice}") from None
        except (ValueError, LookupError, TypeError, AttributeError):
            raise EngineError(f"{self.title} answers {path} in an unknown form. Check its URL.") from None

    async def aclose(self) -> None:
        await self._client.aclose()

    def _advice(self, otherwise: str) -> str:
        return f"See its log, {self.log_path}." if self.log_path else otherwise
