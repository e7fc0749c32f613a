"""What a node can learn from any server with OpenAI's API. The dialects of vLLM and llama.cpp know more."""

from typing import NamedTuple

from edge_node.engines.base import EngineBadRequest, EngineError, Uncountable, Vitals
from edge_node.engines.remote.connection import Connection
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.inference import COMPLETION_DEFAULT_CAP, Endpoint, Json, read_request
from tpmppo.protocol.internal import Usage


class StatedCapacity(NamedTuple):
    """From the flags of the same names, for a server that does not publish it."""

    kv_tokens: int | None = None
    context_tokens: int | None = None
    max_requests: int | None = None


NOT_STATED = StatedCapacity()


class Dialect:
    """One lasts from a connection to the next fault, since the server may come back with other settings."""

    name = "openai"
    takes_token_ids = False

    def __init__(self, connection: Connection, stated: StatedCapacity) -> None:
        self._connection, self._stated = connection, stated
        self._max_requests = stated.max_requests

    async def memory(self, card: Json) -> KvMemory:
        """Of the model with this card. A size of 0 bytes a token stands for an unknown one."""
        kv_tokens, context_tokens, max_requests = self._stated
        if not context_tokens and isinstance(card.get("max_model_len"), int):
            context_tokens = card["max_model_len"]
        if not context_tokens or not (kv_tokens or max_requests):
            raise EngineError(
                f"{self._connection.title} does not publish its capacity as vLLM and llama.cpp do. "
                "Give `serve` or `node` --context-tokens, and --max-requests or --kv-tokens."
            )
        return KvMemory(kv_tokens or context_tokens * (max_requests or 1), 0, context_tokens)

    async def vitals(self, progress: int) -> Vitals:
        """`progress` is the node's own count, which stands in for the tokens that the engine has made."""
        return Vitals(None, progress, prefix_hit_tokens=None, max_sequences=self._max_requests)

    async def count_tokens(self, endpoint: Endpoint, body: Json) -> list[int]:
        prompts = read_request(endpoint, body).prompts
        if any(isinstance(prompt, str) for prompt in prompts):
            raise Uncountable("This engine has no route that counts a prompt's tokens.")
        return list(map(len, prompts))

    def capped(self, endpoint: Endpoint, body: Json) -> Json:
        """The body, held to the cap that it was planned with. Servers differ on a missing or negative one."""
        cap = read_request(endpoint, body).cap
        if "n_predict" in body or (cap or 0) < 0:
            detail = "Set the length with a max_tokens above 0, or leave it out."
            raise EngineBadRequest(400, "invalid_input", detail, param="max_tokens")
        return (
            body | {"max_tokens": COMPLETION_DEFAULT_CAP}
            if cap is None and endpoint == "completions"
            else body
        )

    def whole_usage(self, usage: Usage, endpoint: Endpoint, body: Json) -> Usage:
        """An answer's usage, mended where the server states only a part."""
        return usage
