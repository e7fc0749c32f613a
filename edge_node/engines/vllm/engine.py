"""A running vLLM server, through its OpenAI-compatible routes and its metrics."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import aiohttp

from edge_node.engines.base import EngineBadRequest, EngineDown, EngineError, Vitals, Write, wants_usage
from edge_node.engines.vllm.answers import EventFilter, checked_answer, error_for, read_usage
from edge_node.engines.vllm.metrics import read_metrics
from edge_node.engines.vllm.model_shape import token_bytes
from edge_node.engines.vllm.sequence_limit import SequenceLimit
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.inference import Endpoint, Json, dump_json, read_request
from tpmppo.protocol.internal import Usage
from tpmppo.service.client import HttpClient
from tpmppo.service.streaming import pass_on

# For routes that do no inference. Each is tried twice, so one slow moment is not a fault.
TIMEOUT_S = 3.0
_TOKENIZE_TIMEOUT_S = 30.0
# What /tokenize needs of a request, beside its prompt or messages, to render it as its own route would.
_TOKENIZE_FIELDS = (
    "model",
    "tools",
    "chat_template",
    "add_special_tokens",
    "add_generation_prompt",
    "continue_final_message",
    "media_io_kwargs",
    "mm_processor_kwargs",
)


class VllmEngine:
    """It offers every model that the server lists. The default is `model`, or else the first.

    `token_bytes_otherwise` stands in for the size of a cached token if the model's shape cannot be found.
    """

    name = "vllm"

    def __init__(
        self, url: str, api_key: str | None, model: str | None = None, token_bytes_otherwise: int = 0
    ) -> None:
        self.model = model or ""
        self.models: list[Json] = []
        self._wanted_model, self._token_bytes_otherwise = model, token_bytes_otherwise
        self._client = HttpClient(api_key)
        self._url = url.rstrip("/").removesuffix("/v1")
        self._sequence_limit = SequenceLimit()

    async def connect(self) -> KvMemory:
        cards = await self._list_models()
        card = cards.get(self._wanted_model) if self._wanted_model else next(iter(cards.values()))
        if card is None:
            raise EngineError(
                f"{self._title} has no model {self._wanted_model!r} (404). "
                f"Leave out --model, or choose from: {', '.join(cards)}."
            )
        base = cards.get(card.get("parent", ""), card)  # A LoRA adapter's card says nothing of its size.
        if not isinstance(context_tokens := base.get("max_model_len"), int):
            raise EngineError(f"{self._title} does not list its models as vLLM does. Check its URL.")
        self.model = card["id"]
        self.name = "emulated" if base.get("root") == "emulated" else "vllm"  # as the harness's server says
        metrics = read_metrics(await self._get("/metrics"))
        size_bytes = await token_bytes(base.get("root") or base["id"], metrics.cache_dtype)
        if len(metrics.ranks) > 1:  # A request runs on one rank.
            context_tokens = min(context_tokens, metrics.rank_tokens)
        self._sequence_limit = SequenceLimit()  # It may have been restarted with other flags.
        return KvMemory(
            capacity_tokens=metrics.capacity_tokens,
            bytes_per_token=size_bytes or self._token_bytes_otherwise,
            context_tokens=context_tokens,
            block_tokens=metrics.block_tokens,
        )

    async def vitals(self) -> Vitals:
        metrics = read_metrics(await self._get("/metrics"))
        if self.model not in await self._list_models():  # Adapters come and go while vLLM runs.
            raise EngineError(f"{self._title} no longer has the model {self.model!r}.")
        return metrics.vitals(self._sequence_limit.observe(metrics.ranks, time.monotonic()))

    async def count_tokens(self, endpoint: Endpoint, body: Json) -> list[int]:
        if endpoint == "messages":
            return [await self._count("/v1/messages/count_tokens", body, "input_tokens")]
        request = read_request(endpoint, body)
        options = {key: body[key] for key in _TOKENIZE_FIELDS if key in body}
        if endpoint == "completions":
            return [
                await self._count("/tokenize", options | {"prompt": p}) if isinstance(p, str) else len(p)
                for p in request.prompts
            ]
        if endpoint == "responses" and (request.tools or not all(map(_is_plain_message, request.turns))):
            raise EngineBadRequest(400, "invalid_input", "vLLM has no route that counts such a response.")
        chat = {"messages": request.turns, "chat_template_kwargs": _template_options(body)}
        return [await self._count("/tokenize", options | chat)]

    async def answer(
        self, endpoint: Endpoint, body: Json, headers: Mapping[str, str] | None = None
    ) -> tuple[Json, Usage]:
        async with self._call(f"/v1/{endpoint}", body, headers) as response:
            answer = checked_answer(json.loads(await response.read()))
            return answer, _of_all_prompts(read_usage(answer["usage"]), body)

    async def stream(
        self, endpoint: Endpoint, body: Json, headers: Mapping[str, str], write: Write
    ) -> tuple[bytes, Usage]:
        # The other two APIs always send their usage. Invalid options are left for vLLM to refuse.
        if hide_usage := endpoint.endswith("completions") and wants_usage(body) is False:
            body = body | {"stream_options": {"include_usage": True}}
        events = EventFilter(hide_usage=hide_usage)
        async with self._call(f"/v1/{endpoint}", body, headers) as response:
            await pass_on(response.content.readany, write, events.filter)
            closing, usage = events.end()
            return closing, _of_all_prompts(usage, body)

    async def aclose(self) -> None:
        await self._client.aclose()

    @property
    def _title(self) -> str:
        # Only the host and port, since a URL may hold a password.
        return f"The engine at {urlsplit(self._url).netloc.rpartition('@')[2]}"

    async def _list_models(self) -> dict[str, Json]:
        cards = {}
        with suppress(ValueError, LookupError, TypeError):
            cards = {str(card["id"]): card for card in json.loads(await self._get("/v1/models"))["data"]}
        if not cards:
            raise EngineError(f"{self._title} does not list its models as vLLM does. Check its URL.")
        self.models = list(cards.values())
        return cards

    async def _count(self, path: str, body: Json, field: str = "count") -> int:
        async with self._call(path, body, timeout_s=_TOKENIZE_TIMEOUT_S) as response:
            return int(json.loads(await response.read())[field])

    async def _get(self, path: str) -> str:
        async def once() -> str:
            try:
                async with self._call(path, None, timeout_s=TIMEOUT_S) as response:
                    return await response.text(errors="replace")
            except EngineBadRequest as error:
                raise EngineError(f"{self._title} refuses {path} (400): {error}") from None

        try:
            return await once()
        except EngineError:
            return await once()

    @asynccontextmanager
    async def _call(
        self,
        path: str,
        body: Json | None,
        headers: Mapping[str, str] | None = None,
        timeout_s: float | None = None,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Leaving the block early closes the connection, on which vLLM aborts the request."""
        url, content = self._url + path, None if body is None else dump_json({"model": self.model} | body)
        try:
            async with asyncio.timeout(timeout_s), self._client.open(url, content, headers) as response:
                if response.status != 200:
                    raise error_for(response.status, await response.read(), f"{self._title}, on {path},")
                yield response
        except TimeoutError:
            raise EngineDown(f"{self._title} is hung: it does not answer. Restart it.") from None
        except aiohttp.ClientError:
            raise EngineDown(f"{self._title} is down or still starting. Check it, and its URL.") from None
        except (ValueError, LookupError, TypeError, AttributeError):
            raise EngineError(f"{self._title} does not answer {path} as vLLM does. Check its URL.") from None


def _of_all_prompts(usage: Usage, body: Json) -> Usage:
    """Of a completion with several prompts, vLLM states the cached tokens of only one."""
    prompt = body.get("prompt")
    several = isinstance(prompt, list) and len(prompt) > 1 and not isinstance(prompt[0], int)
    return usage._replace(cached_tokens=None) if several else usage


def _is_plain_message(item: object) -> bool:
    """Whether an item of a response's input is rendered just as it would be in a chat."""
    if not isinstance(item, dict) or not isinstance(item.get("content"), str):
        return False
    return item.get("role") in ("system", "user", "assistant")


def _template_options(body: Json) -> object:
    """A chat's `chat_template_kwargs`, with what vLLM's chat route adds to them from other fields."""
    options = body.get("chat_template_kwargs") or {}
    if not isinstance(options, dict):
        return options
    if effort := body.get("reasoning_effort"):
        options = {"enable_thinking": effort != "none"} | options | {"reasoning_effort": effort}
    return options | ({"documents": body["documents"]} if body.get("documents") else {})
