"""What a node can learn from any server with OpenAI's API. The dialects of particular engines know more."""

from collections.abc import Mapping
from typing import NamedTuple

from edge_node.engines.base import EngineBadRequest, EngineError, Uncountable, Vitals
from edge_node.engines.remote.connection import Connection
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import Json, Usage, dump_json
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.internal import Traits

# The context to plan with until a model has been loaded, and its server states the true one.
USUAL_CONTEXT_TOKENS = 4096


class StatedCapacity(NamedTuple):
    """From the flags of the same names, for a server that does not publish it."""

    kv_tokens: int | None = None
    context_tokens: int | None = None
    max_requests: int | None = None
    is_own: bool = False  # It was stated for this engine alone.


NOT_STATED = StatedCapacity()


class Dialect:
    """It is made anew after each fault, since the server may come back with other settings.

    `card` is the model's, as the server last listed it.
    """

    name = "openai"
    traits = Traits(slow_to_abort=True)

    def __init__(self, connection: Connection, stated: StatedCapacity) -> None:
        self._connection, self._stated = connection, stated
        self.card: Json = {}
        self.refusals = 0  # The server's count of them as of the last `vitals`, if it has one.

    async def default_model(self, cards: Mapping[str, Json]) -> str:
        return next(iter(cards))

    async def memory(self) -> KvMemory:
        """Get to know the model, and return its KV cache. Its `bytes_per_token` is 0 if that is unknown."""
        kv_tokens, context_tokens, max_requests, _ = self._stated
        if not context_tokens and isinstance(self.card.get("max_model_len"), int):
            context_tokens = self.card["max_model_len"]
        if not context_tokens or not (kv_tokens or max_requests):
            raise EngineError(
                f"{self._connection.title} does not publish its capacity as vLLM, llama.cpp and Ollama do. "
                "Give `serve` or `node` --context-tokens, and --max-requests or --kv-tokens."
            )
        return KvMemory(kv_tokens or context_tokens * (max_requests or 1), 0, context_tokens)

    async def vitals(self) -> Vitals:
        return Vitals(None, None, prefix_hit_tokens=None, max_sequences=self._stated.max_requests)

    async def count_tokens(self, body: InferenceRequest) -> list[int]:
        if any(isinstance(prompt, str) for prompt in body.prompts):
            raise Uncountable("This engine has no route that counts such a request's tokens.")
        return list(map(len, body.prompts))

    async def tokenize(self, body: InferenceRequest) -> bytes:
        return dump_json({"count": sum(await self.count_tokens(body))})

    def capped(self, body: InferenceRequest) -> InferenceRequest:
        """The body with the cap that it was planned with, as servers differ on a missing or negative one."""
        if "n_predict" in body.sent or (body.cap or 0) < 0:
            detail = "Set the length with a max_tokens above 0, or leave it out."
            raise EngineBadRequest(400, "invalid_input", detail, param="max_tokens")
        return body.capped(body.implied_cap)

    def whole_usage(self, usage: Usage, body: InferenceRequest) -> Usage:
        """An answer's usage, completed where the server states only a part."""
        return usage

    def overflowed(self) -> None:
        """The server has failed a request because its KV cache was full."""
