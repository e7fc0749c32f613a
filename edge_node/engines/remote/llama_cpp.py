"""llama.cpp's server: its slots, the context of each, and its token counts.

Its `/slots` and `/metrics` wait for the present batch, which on a small device can take a minute. So they
are not read, and the node counts progress itself.
"""

import asyncio
import json

import numpy as np

from edge_node.engines.base import EngineBadRequest, EngineDown, EngineError, Uncountable, greedy_request
from edge_node.engines.remote.answers import UNREADABLE
from edge_node.engines.remote.connection import token_count
from edge_node.engines.remote.dialect import Dialect
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import Json, Usage
from tpmppo.protocol.endpoints.base import InferenceRequest
from tpmppo.protocol.generate import random_prompt

# Without --parallel the server has this many slots, and they share one context. No route says so.
_DEFAULT_SLOTS = 4
_LONGEST_TRIAL_TOKENS, _TRIAL_TIMEOUT_S = 8192, 30.0
_TRIAL_OUTPUT_TOKENS = 32  # So that the first prompt is still there when the second is whole.


class LlamaCppDialect(Dialect):
    name = "llama-cpp"
    takes_token_ids = True

    async def memory(self, card: Json) -> KvMemory:
        try:
            props = json.loads(await self._connection.get("/props"))
            slots, context = map(
                token_count, (props["total_slots"], props["default_generation_settings"]["n_ctx"])
            )
        except UNREADABLE:
            slots = context = 0
        if slots < 1 or context < 2:
            raise EngineError(
                f"{self._connection.title} does not state its slots as llama.cpp does. "
                "Check its URL, and start it with one model."
            )
        self._max_requests = slots
        shared = not self._stated.kv_tokens and slots == _DEFAULT_SLOTS and not await self._holds_two(context)
        return KvMemory(self._stated.kv_tokens or (context if shared else slots * context), 0, context)

    async def count_tokens(self, body: InferenceRequest) -> list[int]:
        ask, prompts = self._connection.tokenize, body.prompts
        if body.has_media or body.endpoint not in ("completions", "chat/completions", "messages"):
            raise Uncountable("llama.cpp has no route that counts such a request.")
        if body.endpoint == "messages":
            return [await ask("/v1/messages/count_tokens", body.sent, "input_tokens", token_count)]
        if body.endpoint == "chat/completions":
            prompts = [await ask("/apply-template", body.sent, "prompt", str)]

        return [
            await ask("/tokenize", {"content": p, "add_special": True}, "tokens", len)
            if isinstance(p, str)
            else len(p)
            for p in prompts
        ]

    def whole_usage(self, usage: Usage, body: InferenceRequest) -> Usage:
        """It states the usage of only one of several sequences, so the others are taken to be the same."""
        prompts = len(body.prompts)
        if (sequences := prompts * body.sequences_per_prompt) == 1:
            return usage
        return Usage(prompts * usage.input_tokens, sequences * usage.output_tokens, None)

    async def _holds_two(self, context_tokens: int) -> bool:
        """Whether two prompts of over half a context run at once. If that takes long to try, assume not."""
        if not 4 * _TRIAL_OUTPUT_TOKENS < context_tokens <= _LONGEST_TRIAL_TOKENS:
            return False
        rng = np.random.default_rng()
        prompts = [random_prompt(rng, context_tokens // 2 + _TRIAL_OUTPUT_TOKENS) for _ in range(2)]
        body = greedy_request("", _TRIAL_OUTPUT_TOKENS, exact=True).sent | {"prompt": prompts}
        try:
            async with asyncio.timeout(_TRIAL_TIMEOUT_S), self._connection.call("/v1/completions", body):
                return True
        except EngineDown:
            raise
        except (EngineError, EngineBadRequest, TimeoutError):
            return False
