"""vLLM's server: its cache and load from its metrics, and its token counts."""

import time

from edge_node.engines.base import EngineError, Uncountable, Vitals
from edge_node.engines.remote.connection import Connection, token_count
from edge_node.engines.remote.dialect import Dialect, StatedCapacity
from edge_node.engines.vllm.metrics import read_metrics
from edge_node.engines.vllm.model_shape import token_bytes
from edge_node.engines.vllm.sequence_limit import SequenceLimit
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import Json, Usage
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.internal import Traits

# The fields that change how vLLM renders a prompt, so /tokenize must get them too.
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


class VllmDialect(Dialect):
    name = "vllm"
    traits = Traits()

    def __init__(self, connection: Connection, stated: StatedCapacity) -> None:
        super().__init__(connection, stated)
        self._sequence_limit = SequenceLimit()

    async def memory(self) -> KvMemory:
        card = self.card
        if not isinstance(context_tokens := card.get("max_model_len"), int):
            raise EngineError(
                f"{self._connection.title} does not list its models as vLLM does. Check its URL."
            )
        if card.get("root") == "emulated":  # The harness's stand-in for vLLM.
            self.name = "emulated"
        metrics = read_metrics(await self._connection.get("/metrics"))
        size_bytes = await token_bytes(card.get("root") or card["id"], metrics.cache_dtype)
        if len(metrics.ranks) > 1:  # A request runs on one rank.
            context_tokens = min(context_tokens, metrics.rank_tokens)
        return KvMemory(metrics.capacity_tokens, size_bytes or 0, context_tokens, metrics.block_tokens)

    async def vitals(self) -> Vitals:
        metrics = read_metrics(await self._connection.get("/metrics"))
        self.refusals = metrics.refusals
        inferred = self._sequence_limit.observe(metrics.ranks, time.monotonic())
        return metrics.vitals(self._stated.max_requests or inferred)

    async def count_tokens(self, body: InferenceRequest) -> list[int]:
        if body.endpoint == "messages":
            if body.has_media:  # That route would spoil vLLM's multimodal cache, and the request then fails.
                raise Uncountable("vLLM cannot safely count a message with media.")
            return [
                await self._connection.tokenize(
                    "/v1/messages/count_tokens", body.sent, "input_tokens", token_count
                )
            ]
        options = {key: body.sent[key] for key in _TOKENIZE_FIELDS if key in body.sent}
        if body.endpoint not in ("chat/completions", "responses"):
            return [
                await self._count(options | {"prompt": p}) if isinstance(p, str) else len(p)
                for p in body.prompts
            ]
        if body.endpoint == "responses" and (body.tools or not all(map(_is_plain_message, body.turns))):
            raise Uncountable("vLLM has no route that counts such a response.")
        chat = {"messages": body.turns, "chat_template_kwargs": _template_options(body.sent)}
        return [await self._count(options | chat)]

    async def tokenize(self, body: InferenceRequest) -> bytes:
        return (await self._connection.tokenize_as_vllm(body.sent))[1]

    def capped(self, body: InferenceRequest) -> InferenceRequest:
        return body

    def whole_usage(self, usage: Usage, body: InferenceRequest) -> Usage:
        """With several prompts, vLLM states the cached tokens of only one, so they count as unknown."""
        return usage._replace(cached_tokens=None) if len(body.prompts) > 1 else usage

    async def _count(self, body: Json) -> int:
        return (await self._connection.tokenize_as_vllm(body))[0]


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
