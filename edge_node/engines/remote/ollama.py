"""Ollama: which of its models are loaded, and the kind and the context of each."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress

from edge_node.engines.base import EngineDown, EngineError, Vitals
from edge_node.engines.remote.answers import UNREADABLE
from edge_node.engines.remote.connection import Connection, token_count
from edge_node.engines.remote.dialect import USUAL_CONTEXT_TOKENS, Dialect, StatedCapacity
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import Json
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.endpoints.base import ChoicesRequest
from tpmppo.protocol.internal import Traits

_OWN_CONTEXT = re.compile(r"^num_ctx\s+(\d{2,7})$", re.MULTILINE)
_RUNNER_LINES = re.compile(r"^(?:FROM|ADAPTER|PARAMETER num_(?!predict|keep)).*", re.MULTILINE)


async def is_ollama(connection: Connection) -> bool:
    try:
        await _loaded_models(connection)
    except EngineError:
        return False
    return True


class OllamaDialect(Dialect):
    name = "ollama"
    traits = Traits(on_demand=True, truncates=True, open_caps=True, slow_to_abort=True)

    def __init__(self, connection: Connection, stated: StatedCapacity) -> None:
        super().__init__(connection, stated)
        self._context_tokens = USUAL_CONTEXT_TOKENS
        self._own: Json = {}  # What `/api/show` says of its model.
        self._sharing: dict[str, bool] = {}  # Whether each other model has the same runner.

    async def default_model(self, cards: Mapping[str, Json]) -> str:
        """A chat model, and if possible one that is loaded."""
        loaded = await _loaded_models(self._connection)
        for name in sorted(cards, key=lambda name: name not in loaded):
            with suppress(*UNREADABLE):
                if "completion" in (await self._about(name))["capabilities"]:
                    return name
        return next(iter(cards))

    async def memory(self) -> KvMemory:
        name = self.card["id"]
        about = self._own = await self._about(name)
        with suppress(*UNREADABLE):
            trained = (n for key, n in about["model_info"].items() if key.endswith(".context_length"))
            own = _OWN_CONTEXT.search(about.get("parameters", ""))
            self._context_tokens = min(
                int(own[1]) if own else USUAL_CONTEXT_TOKENS, *map(token_count, trained)
            )
        embeds = about.get("capabilities") == ["embedding"]
        names = name.lower(), name.lower().removesuffix(":latest")
        # A model of Ollama's cloud takes no slot here.
        hidden_slots = not (embeds or self._stated.max_requests or about.get("remote_host"))
        self.traits = self.traits._replace(embeds=embeds, hidden_slots=hidden_slots, other_names=names)
        return self._memory()

    async def vitals(self) -> Vitals:
        loaded = await _loaded_models(self._connection)
        runners = [each for each in loaded.values() if await self._runs_it(each)]
        with suppress(*UNREADABLE):  # Older versions state no context.
            self._context_tokens = token_count(runners[0]["context_length"]) or self._context_tokens
        most = 1 if self.traits.embeds else self._stated.max_requests
        return Vitals(None, None, None, max_sequences=most, loaded=bool(runners), memory=self._memory())

    def capped(self, body: InferenceRequest) -> InferenceRequest:
        """It reads only `max_tokens`."""
        if isinstance(body, ChoicesRequest) and body.cap not in (None, body.max_tokens):
            return body.with_fields({"max_tokens": body.cap})
        return body

    def _memory(self) -> KvMemory:
        kv_tokens, context_tokens, max_requests, _ = self._stated
        context_tokens = max(context_tokens or self._context_tokens, 2)
        return KvMemory(kv_tokens or context_tokens * (max_requests or 1), 0, context_tokens)

    async def _runs_it(self, runner: Json) -> bool:
        """Models with the same weights and context share a runner, which is listed under only one name."""
        name = runner["name"]
        if name == self.card["id"] or _shape(runner) != _shape(self._own):
            return bool(name == self.card["id"])
        if name not in self._sharing:
            own, other = (
                _RUNNER_LINES.findall(str(n.get("modelfile"))) for n in (self._own, await self._about(name))
            )
            self._sharing[name] = bool(own) and sorted(own) == sorted(other)
        return self._sharing[name]

    async def _about(self, name: str) -> Json:
        """What a model's files say. This does not load it. A damaged model must not stop the others."""
        try:
            return dict(json.loads(await self._connection.ask("/api/show", {"model": name})))
        except EngineDown:
            raise
        except (EngineError, *UNREADABLE):
            return {}


def _shape(model: Json) -> object:
    details = model.get("details")
    return isinstance(details, dict) and (details.get("parameter_size"), details.get("quantization_level"))


async def _loaded_models(connection: Connection) -> dict[str, Json]:
    try:
        models = json.loads(await connection.get("/api/ps"))["models"]
        return {each["name"]: each for each in models}
    except UNREADABLE:
        raise EngineError(
            f"{connection.title} does not answer /api/ps as Ollama does. Check its URL."
        ) from None
