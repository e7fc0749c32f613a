"""A running server, through its OpenAI-compatible routes. Its dialect reads what that API leaves out."""

import logging
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from copy import copy
from dataclasses import replace
from typing import Self

from aiohttp import ClientResponse

from edge_node.engines.base import (
    EngineBadRequest,
    EngineBusy,
    EngineDown,
    EngineError,
    Vitals,
    greedy_request,
)
from edge_node.engines.remote.answers import CacheOverflow, EventFilter, model_cards, read_answer
from edge_node.engines.remote.connection import Connection, read_whole
from edge_node.engines.remote.dialect import NOT_STATED, Dialect, StatedCapacity
from edge_node.engines.remote.llama_cpp import LlamaCppDialect
from edge_node.engines.remote.ollama import OllamaDialect, is_ollama
from edge_node.engines.vllm.dialect import VllmDialect
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import EngineKind, Json, Usage
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.endpoints.embeddings import EmbeddingRequest
from tpmppo.protocol.internal import Traits, Write
from tpmppo.service.streaming import pass_on

_DIALECTS = {dialect.name: dialect for dialect in (VllmDialect, LlamaCppDialect, OllamaDialect, Dialect)}
_BY_OWNER = {"vllm": VllmDialect, "llamacpp": LlamaCppDialect}

log = logging.getLogger(__name__)


class RemoteEngine:
    """It offers every model that the server lists, or of a server that loads them on demand, only one.

    Its default is `model`. The `kind` "auto" asks the server, and takes `model` only where it is listed.
    `token_bytes_otherwise` stands in for the size of a cached token if the model's shape cannot be found.
    `listed` has the cards of all the server's models.
    """

    def __init__(
        self,
        url: str,
        api_key: str | None,
        model: str | None = None,
        token_bytes_otherwise: int = 0,
        *,
        kind: EngineKind = "auto",
        stated: StatedCapacity = NOT_STATED,
    ) -> None:
        self.name: str = "unknown" if kind == "auto" else kind
        self.model = "" if kind == "auto" else model or ""
        self.models, self.traits = list[Json](), Traits()
        self.listed: Mapping[str, Json] = {}
        self._wanted_model, self._token_bytes_otherwise = model, token_bytes_otherwise
        self._kind: str = kind
        self._stated, self._connection = stated, Connection(url, api_key)
        self._dialect = Dialect(self._connection, stated)

    @property
    def url(self) -> str:
        return self._connection.public_url

    def for_model(self, model: str) -> Self:
        """The engine of another model of this server, which loads them on demand."""
        other = copy(self)
        other.model = other._wanted_model = model
        other.models, other.traits = [], Traits(on_demand=True)
        other._kind, other._connection = self.name, self._connection.shared()
        return other

    async def connect(self) -> KvMemory:
        cards = await self._list_models()
        kind = _DIALECTS.get(self._kind) or _BY_OWNER.get(str(next(iter(cards.values())).get("owned_by")))
        kind = kind or (OllamaDialect if await is_ollama(self._connection) else Dialect)
        # In a mixed cell, a capacity that is stated for all is meant for the servers that publish none.
        for_it = self._stated.is_own or kind.name in (self._kind, Dialect.name, OllamaDialect.name)
        dialect = self._dialect = kind(self._connection, self._stated if for_it else NOT_STATED)
        self.model = self._connection.model = await self._default_model(cards)
        # A LoRA adapter's card says nothing of its size.
        dialect.card = cards.get(cards[self.model].get("parent", ""), cards[self.model])
        memory = await dialect.memory()
        self.name, self.traits = dialect.name, dialect.traits
        self._offer(cards)
        return replace(memory, bytes_per_token=memory.bytes_per_token or self._token_bytes_otherwise)

    async def vitals(self) -> Vitals:
        if self.model not in (cards := await self._list_models()):
            raise EngineError(f"{self._connection.title} no longer has the model {self.model!r}.")
        self._offer(cards)  # Adapters come and go while vLLM runs.
        self._dialect.card = cards[self.model]
        return await self._dialect.vitals()

    async def probe(self) -> None:
        """Few servers say that theirs is an embedding model. So one that makes no text is asked for that."""
        embedding = EmbeddingRequest.model_validate({"input": "Hi"})
        try:
            await self.answer(embedding if self.traits.embeds else greedy_request("Hi", 1, exact=True))
        except (EngineDown, EngineBusy):
            raise
        except (EngineError, EngineBadRequest):
            with suppress(EngineError, EngineBadRequest):
                if (
                    not (self.traits.embeds or self.traits.on_demand)
                    and "data" in (await self.answer(embedding))[0]
                ):
                    self.traits = self.traits._replace(embeds=True)
                    return
            raise

    async def count_tokens(self, body: InferenceRequest) -> list[int]:
        return await self._dialect.count_tokens(body)

    async def tokenize(self, body: InferenceRequest) -> bytes:
        return await self._dialect.tokenize(body)

    async def answer(self, body: InferenceRequest) -> tuple[Json, Usage]:
        async with self._call(body) as response:
            answer = read_answer(type(body), await read_whole(response))
            return answer, self._dialect.whole_usage(body.read_usage(answer["usage"]), body)

    async def stream(self, body: InferenceRequest, write: Write) -> tuple[bytes, Usage]:
        asking = body.asking_for_usage()
        events = EventFilter(type(body), hide_usage=asking is not body)
        dialect, refusals, accepted = self._dialect, self._dialect.refusals, False
        try:
            async with self._call(asking) as response:
                accepted = True
                await pass_on(response.content.readany, write, events.filter)
                closing, usage = events.end()
                return closing, dialect.whole_usage(usage, body)
        except EngineError:
            # In a burst, vLLM may find its queue full after it has sent its 200. Under /v1/messages and
            # /v1/responses that looks like any other failure, so only its count of refusals tells.
            if accepted and not events.has_output:
                with suppress(EngineError):
                    await dialect.vitals()
                if dialect.refusals > refusals:
                    raise EngineBusy(f"{self._connection.title} is full. Ask again later.", 503) from None
            raise

    @asynccontextmanager
    async def _call(self, body: InferenceRequest) -> AsyncIterator[ClientResponse]:
        sent = self._dialect.capped(body).sent
        try:
            async with self._connection.call(f"/v1/{body.endpoint}", sent, body.trace) as response:
                yield response
        except CacheOverflow:
            self._dialect.overflowed()
            raise

    async def aclose(self) -> None:
        await self._connection.aclose()

    async def _list_models(self) -> Mapping[str, Json]:
        if not (cards := model_cards(await self._connection.get("/v1/models"))):
            raise EngineError(
                f"{self._connection.title} lists no models at /v1/models. Check its URL, or install a model."
            )
        self.listed = cards
        return cards

    def _offer(self, cards: Mapping[str, Json]) -> None:
        self.models = [cards[self.model]] if self.traits.on_demand else list(cards.values())

    async def _default_model(self, cards: Mapping[str, Json]) -> str:
        title, wanted = self._connection.title, self._wanted_model
        if found := next((name for name in cards if wanted in (name, name.removesuffix(":latest"))), None):
            return found
        if wanted and self._kind != "auto":
            advice = f"Leave out --model, or choose from: {', '.join(cards)}."
            raise EngineError(f"{title} has no model {wanted!r} (404). {advice}")
        if self.traits.on_demand and self.model in cards:  # It has come back after a fault.
            return self.model
        name = await self._dialect.default_model(cards)
        if wanted and name != self.model:
            log.warning("%s has no model %r, so %r is its default.", title, wanted, name)
        return name
