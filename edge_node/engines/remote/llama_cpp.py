"""llama.cpp's server: its slots, the context of each, and its token counts. In router mode, each model's.

Its `/slots` and `/metrics` wait for the present batch, which on a small device can take a minute. So they
are not read, and the node counts progress itself.
"""

import json
from collections.abc import Mapping
from urllib.parse import quote

from edge_node.engines.base import EngineBadRequest, EngineError, Uncountable, Vitals, greedy_request
from edge_node.engines.remote.answers import UNREADABLE
from edge_node.engines.remote.connection import read_whole, token_count
from edge_node.engines.remote.dialect import USUAL_CONTEXT_TOKENS, Dialect
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import Json, Usage
from tpmppo.protocol.endpoints.base import InferenceRequest
from tpmppo.protocol.internal import Traits

# Without --parallel the server has this many slots, and they share one context.
_DEFAULT_SLOTS = 4
_TRIAL_TIMEOUT_S = 1.0


class LlamaCppDialect(Dialect):
    name = "llama-cpp"
    traits = Traits(open_caps=True, slow_to_abort=True)
    _slots = _context_tokens = 0  # 0 until the model has been seen loaded.
    _unified = True  # Whether the slots share one context.

    async def default_model(self, cards: Mapping[str, Json]) -> str:
        return min(cards, key=lambda name: (_embeds(cards[name]), not _is_loaded(cards[name])))

    async def memory(self) -> KvMemory:
        if "status" in self.card:  # Router mode.
            aliases = tuple(str(each).lower() for each in _listed(self.card.get("aliases")))
            self.traits = self.traits._replace(on_demand=True, embeds=_embeds(self.card), other_names=aliases)
        await self.vitals()
        return self._memory()

    async def vitals(self) -> Vitals:
        if (loaded := _is_loaded(self.card)) and not self._slots:
            await self._read_slots()
        most = min(filter(None, (self._slots, self._stated.max_requests)), default=None)
        return Vitals(None, None, None, max_sequences=most, loaded=loaded, memory=self._memory())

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

    def capped(self, body: InferenceRequest) -> InferenceRequest:
        """Its own `n_predict` overrides any other cap, so it is held to the one that was planned with."""
        if body.cap is not None and "n_predict" in body.sent:
            own = body.sent["n_predict"]
            return body.with_fields(
                {"n_predict": own if type(own) is int and 0 <= own < body.cap else body.cap}
            )
        return body

    def overflowed(self) -> None:
        self._unified = True

    def _memory(self) -> KvMemory:
        if not self._slots:
            context_tokens = self._stated.context_tokens or USUAL_CONTEXT_TOKENS
            return KvMemory(self._stated.kv_tokens or _DEFAULT_SLOTS * context_tokens, 0, context_tokens)
        contexts = 1 if self._unified else self._slots
        return KvMemory(self._stated.kv_tokens or contexts * self._context_tokens, 0, self._context_tokens)

    async def _read_slots(self) -> None:
        query = f"?model={quote(self.card['id'], safe='')}&autoload=false" if self.traits.on_demand else ""
        try:
            props = json.loads(await self._connection.ask(f"/props{query}"))
            slots, context = map(
                token_count, (props["total_slots"], props["default_generation_settings"]["n_ctx"])
            )
        except UNREADABLE:
            slots = context = 0
        if slots < 1 or context < 2:
            raise EngineError(
                f"{self._connection.title} does not state its slots as llama.cpp does. Check its URL."
            )
        if slots > 1 and not self._stated.kv_tokens:
            self._unified = await self._is_unified(slots, context)
        self._slots, self._context_tokens = slots, context

    async def _is_unified(self, slots: int, context_tokens: int) -> bool:
        """No route says so. But a router lists its flags, and a unified cache drops an idle slot's prompt."""
        if flags := set(_flags(self.card)):
            is_default = slots == _DEFAULT_SLOTS and flags.isdisjoint(("--parallel", "--no-kv-unified"))
            return is_default or "--kv-unified" in flags
        meta = self.card.get("meta")
        if slots == _DEFAULT_SLOTS and isinstance(meta, dict) and meta.get("n_ctx_train") == context_tokens:
            return True  # Its defaults, under which older builds keep an idle slot's prompt too.
        try:
            for slot, prompt in (0, "One two"), (1, "Red blue"), (0, "One two"):
                body = greedy_request(prompt, 1, exact=True).sent | {"id_slot": slot}
                async with self._connection.call("/v1/completions", body, None, _TRIAL_TIMEOUT_S) as response:
                    cached_tokens = json.loads(await read_whole(response))["timings"]["cache_n"]
        except (EngineError, EngineBadRequest):  # It is busy or slow, or makes no text.
            return slots == _DEFAULT_SLOTS
        return not cached_tokens


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else []


def _flags(card: Json) -> list[str]:
    """Those with which a router starts this model."""
    status = card.get("status")
    return [str(flag) for flag in _listed(status.get("args"))] if isinstance(status, dict) else []


def _embeds(card: Json) -> bool:
    return any(flag in ("--embedding", "--embeddings") for flag in _flags(card))


def _is_loaded(card: Json) -> bool:
    status = card.get("status")
    return not isinstance(status, dict) or status.get("value") == "loaded"
