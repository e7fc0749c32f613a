"""A running vLLM server, through its OpenAI-compatible routes and its metrics."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import aiohttp

from edge_node.engines.base import EngineBadRequest, EngineDown, EngineError, Json, Vitals, Write, wants_usage
from edge_node.engines.vllm.answers import EventFilter, checked_answer, error_for
from edge_node.engines.vllm.metrics import read_metrics
from edge_node.engines.vllm.model_shape import token_bytes
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.generate import TokenizeRequest
from tpmppo.protocol.internal import Endpoint
from tpmppo.service.client import HttpClient
from tpmppo.service.streaming import whole_events

# For routes that do no inference. Each is tried twice, so one slow moment is not a fault.
TIMEOUT_S = 3.0
_TOKENIZE_TIMEOUT_S = 30.0


class VllmEngine:
    """Without a `model`, it takes the first that the server has.

    `token_bytes_otherwise` stands in for the size of a cached token if the model's shape cannot be found.
    """

    name = "vllm"

    def __init__(
        self, url: str, api_key: str | None, model: str | None = None, token_bytes_otherwise: int = 0
    ) -> None:
        self.model = model or ""
        self._wanted_model, self._token_bytes_otherwise = model, token_bytes_otherwise
        self._client = HttpClient(api_key)
        self._url = url.rstrip("/").removesuffix("/v1")

    async def connect(self) -> KvMemory:
        try:
            cards = {card["id"]: card for card in json.loads(await self._get("/v1/models"))["data"]}
            card = cards.get(self._wanted_model) if self._wanted_model else next(iter(cards.values()))
            if card is None:
                raise EngineError(
                    f"{self._title} has no model {self._wanted_model!r} (404). "
                    f"Leave out --model, or choose from: {', '.join(cards)}."
                )
            base = cards.get(card.get("parent"), card)  # A LoRA adapter's card says nothing of its size.
            self.model, context_tokens = card["id"], int(base["max_model_len"])
        except (ValueError, LookupError, TypeError, StopIteration):
            raise EngineError(
                f"{self._title} does not list its models as vLLM does. Check its URL."
            ) from None
        metrics = read_metrics(await self._get("/metrics"))
        size_bytes = await token_bytes(base.get("root") or base["id"], metrics.cache_dtype)
        return KvMemory(
            capacity_tokens=metrics.capacity_tokens,
            bytes_per_token=size_bytes or self._token_bytes_otherwise,
            context_tokens=context_tokens,
            block_tokens=metrics.block_tokens,
        )

    async def vitals(self) -> Vitals:
        return read_metrics(await self._get("/metrics")).vitals

    async def count_tokens(self, request: TokenizeRequest) -> int:
        if isinstance(request.prompt, list):
            return len(request.prompt)
        body = request.model_dump(exclude_none=True)
        async with self._call("/tokenize", body, _TOKENIZE_TIMEOUT_S) as response:
            return int(json.loads(await response.read())["count"])

    async def answer(self, endpoint: Endpoint, body: Json) -> Json:
        async with self._call(f"/v1/{endpoint}", body) as response:
            answer = checked_answer(json.loads(await response.read()))
            answer["usage"]["completion_tokens"] = int(answer["usage"]["completion_tokens"])
            return answer

    async def stream(self, endpoint: Endpoint, body: Json, write: Write) -> int:
        options = body.get("stream_options") or {}
        if not isinstance(options, dict):
            raise EngineBadRequest("stream_options must be an object.")
        events = EventFilter(keep_usage=wants_usage(body))
        counted = body | {"stream_options": options | {"include_usage": True}}
        async with self._call(f"/v1/{endpoint}", counted) as response:
            async for chunk in whole_events(response.content.iter_any()):
                if passed := events.filter(chunk):
                    await write(passed)
        return events.output_tokens()

    async def aclose(self) -> None:
        await self._client.aclose()

    @property
    def _title(self) -> str:
        # Only the host and port, since a URL may hold a password.
        return f"The engine at {urlsplit(self._url).netloc.rpartition('@')[2]}"

    async def _get(self, path: str) -> str:
        async def once() -> str:
            try:
                async with self._call(path, None, TIMEOUT_S) as response:
                    return await response.text(errors="replace")
            except EngineBadRequest as error:
                raise EngineError(f"{self._title} refuses {path} (400): {error}") from None

        try:
            return await once()
        except EngineError:
            return await once()

    @asynccontextmanager
    async def _call(
        self, path: str, body: Json | None, timeout_s: float | None = None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Leaving the block early closes the connection, on which vLLM aborts the request."""
        content = None if body is None else json.dumps(body | {"model": self.model}).encode()
        try:
            async with asyncio.timeout(timeout_s), self._client.open(self._url + path, content) as response:
                if response.status != 200:
                    raise error_for(response.status, await response.read(), f"{self._title}, on {path},")
                yield response
        except TimeoutError:
            raise EngineDown(f"{self._title} is hung: it does not answer. Restart it.") from None
        except aiohttp.ClientError:
            raise EngineDown(f"{self._title} is down or still starting. Check it, and its URL.") from None
        except (ValueError, LookupError, TypeError, AttributeError):
            raise EngineError(f"{self._title} does not answer {path} as vLLM does. Check its URL.") from None
