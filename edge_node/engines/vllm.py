"""A running vLLM server, through its OpenAI-compatible routes and its metrics."""

import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import httpx

from edge_node.engines.base import EngineDown, EngineError, EngineRefusal, Json, Vitals, Write, wants_usage
from edge_node.engines.model_shape import token_bytes
from edge_node.engines.vllm_answers import EventFilter, checked_answer, error_for
from edge_node.engines.vllm_metrics import read_metrics
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.generate import TokenizeRequest
from tpmppo.protocol.internal import Endpoint
from tpmppo.service.client import http_client

# For routes that do no inference. Each is tried twice, so one slow moment is not a fault.
PATIENCE_S = 3.0
_TOKENIZE_PATIENCE_S = 30.0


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
        self._client = http_client(api_key)
        self._client.base_url = url.rstrip("/").removesuffix("/v1")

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
        async with self._call("/tokenize", body, _TOKENIZE_PATIENCE_S) as response:
            return int(json.loads(await response.aread())["count"])

    async def answer(self, endpoint: Endpoint, body: Json) -> Json:
        async with self._call(f"/v1/{endpoint}", body) as response:
            answer = checked_answer(json.loads(await response.aread()))
            answer["usage"]["completion_tokens"] = int(answer["usage"]["completion_tokens"])
            return answer

    async def stream(self, endpoint: Endpoint, body: Json, write: Write) -> int:
        options = body.get("stream_options") or {}
        if not isinstance(options, dict):
            raise EngineRefusal("stream_options must be an object.")
        events = EventFilter(keep_usage=wants_usage(body))
        counted = body | {"stream_options": options | {"include_usage": True}}
        async with self._call(f"/v1/{endpoint}", counted) as response:
            async for chunk in response.aiter_bytes():
                if passed := events.feed(chunk):
                    await write(passed)
        return events.output_tokens()

    async def close(self) -> None:
        await self._client.aclose()

    @property
    def _title(self) -> str:
        # Only the host and port, since a URL may hold a password.
        return f"The engine at {self._client.base_url.netloc.decode()}"

    async def _get(self, path: str) -> str:
        async def once() -> str:
            try:
                async with self._call(path, None, PATIENCE_S) as response:
                    await response.aread()
                    return response.text
            except EngineRefusal as refusal:
                raise EngineError(f"{self._title} refuses {path} (400): {refusal}") from None

        try:
            return await once()
        except EngineError:
            return await once()

    @asynccontextmanager
    async def _call(
        self, path: str, body: Json | None, patience_s: float | None = None
    ) -> AsyncIterator[httpx.Response]:
        """Leaving the block early closes the connection, on which vLLM aborts the request."""
        content = None if body is None else json.dumps(body | {"model": self.model})
        try:
            async with self._client.stream(
                "GET" if body is None else "POST",
                path,
                content=content,
                timeout=httpx.Timeout(patience_s, connect=PATIENCE_S),
            ) as response:
                if not response.is_success:
                    await response.aread()
                    raise error_for(response.status_code, response.text, f"{self._title}, on {path},")
                yield response
        except httpx.TimeoutException:
            raise EngineDown(f"{self._title} is hung: it does not answer. Restart it.") from None
        except httpx.HTTPError:
            raise EngineDown(f"{self._title} is down or still starting. Check it, and its URL.") from None
        except (ValueError, LookupError, TypeError, AttributeError):
            raise EngineError(f"{self._title} does not answer {path} as vLLM does. Check its URL.") from None
