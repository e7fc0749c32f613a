"""A running server, through its OpenAI-compatible routes. Its dialect reads what that API leaves out."""

import logging
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import replace
from typing import Literal

from aiohttp import ClientResponse

from edge_node.engines.base import EngineBusy, EngineError, Vitals
from edge_node.engines.remote.answers import EventFilter, model_cards, read_answer
from edge_node.engines.remote.connection import Connection, read_whole
from edge_node.engines.remote.dialect import NOT_STATED, Dialect, StatedCapacity
from edge_node.engines.remote.llama_cpp import LlamaCppDialect
from edge_node.engines.vllm.dialect import VllmDialect
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import Json, Usage
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.internal import Write
from tpmppo.service.streaming import pass_on

Kind = Literal["auto", "vllm", "llama-cpp", "openai"]

_DIALECTS = {dialect.name: dialect for dialect in (VllmDialect, LlamaCppDialect, Dialect)}
_BY_OWNER = {"vllm": VllmDialect, "llamacpp": LlamaCppDialect}

log = logging.getLogger(__name__)


class RemoteEngine:
    """It offers every model that the server lists. The default is `model`, or else the first.

    The `kind` "auto" goes by the server's model cards, and takes `model` only where it is listed.
    `token_bytes_otherwise` stands in for the size of a cached token if the model's shape cannot be found.
    """

    def __init__(
        self,
        url: str,
        api_key: str | None,
        model: str | None = None,
        token_bytes_otherwise: int = 0,
        *,
        kind: Kind = "auto",
        stated: StatedCapacity = NOT_STATED,
    ) -> None:
        self.name: str = "unknown" if kind == "auto" else kind
        self.model = "" if kind == "auto" else model or ""
        self.models: list[Json] = []
        self.takes_token_ids = False
        self._wanted_model, self._token_bytes_otherwise = model, token_bytes_otherwise
        self._kind, self._stated = kind, stated
        self._connection = Connection(url, api_key)
        self._dialect = Dialect(self._connection, stated)

    async def connect(self) -> KvMemory:
        cards, wanted = await self._list_models(), self._wanted_model
        if wanted and wanted not in cards and self._kind != "auto":
            raise EngineError(
                f"{self._connection.title} has no model {wanted!r} (404). "
                f"Leave out --model, or choose from: {', '.join(cards)}."
            )
        card = cards.get(wanted or "") or next(iter(cards.values()))
        if wanted and card["id"] not in (wanted, self.model):
            log.warning(
                "%s has no model %r, so %r is its default.", self._connection.title, wanted, card["id"]
            )
        self.model = self._connection.model = card["id"]
        dialect = _DIALECTS.get(self._kind) or _BY_OWNER.get(str(card.get("owned_by")), Dialect)
        # In a mixed cell, the stated capacity is meant for the servers that publish none.
        stated = self._stated if dialect.name in (self._kind, Dialect.name) else NOT_STATED
        self._dialect = dialect(self._connection, stated)
        # A LoRA adapter's card says nothing of its size.
        memory = await self._dialect.memory(cards.get(card.get("parent", ""), card))
        self.name, self.takes_token_ids = self._dialect.name, self._dialect.takes_token_ids
        return replace(memory, bytes_per_token=memory.bytes_per_token or self._token_bytes_otherwise)

    async def vitals(self) -> Vitals:
        vitals = await self._dialect.vitals()
        if self.model not in await self._list_models():  # Adapters come and go while vLLM runs.
            raise EngineError(f"{self._connection.title} no longer has the model {self.model!r}.")
        return vitals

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

    def _call(self, body: InferenceRequest) -> AbstractAsyncContextManager[ClientResponse]:
        return self._connection.call(f"/v1/{body.endpoint}", self._dialect.capped(body).sent, body.trace)

    async def aclose(self) -> None:
        await self._connection.aclose()

    async def _list_models(self) -> dict[str, Json]:
        if not (cards := model_cards(await self._connection.get("/v1/models"))):
            raise EngineError(f"{self._connection.title} lists no models at /v1/models. Check its URL.")
        self.models = list(cards.values())
        return cards
