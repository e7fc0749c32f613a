"""Which nodes may answer a request: those that offer its model, and have the response that it continues."""

import asyncio
import math
import re
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from controller.config.file import Config
from controller.state.cell import CellState
from controller.state.nodes import ANY_CHAT_MODEL, RegisteredNode, Wanted
from tpmppo.protocol.base import dump_json
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

ANY_MODEL = "any"
_REMEMBERED_RESPONSES = 50_000
_REMEMBERED_UNKNOWN_NAMES = 1024
_LOOKUP_TIMEOUT_S = 1.0
# A request waits for a node that has just joined, and is still getting to know its engine.
_JOINING_S, _JOINING_POLL_S = 3.0, 0.02
_MOST_NAMES_LISTED = 50


@dataclass(slots=True)
class Target:
    """`model` and `nodes` are as in a `Spec`. `history_tokens` are those of the response continued.

    `alias` is the name that was asked for, if the engines know it by others.
    """

    model: str | None
    wanted: Wanted
    nodes: frozenset[str] | None
    ready: list[RegisteredNode]
    history_tokens: int = 0
    alias: str | None = None

    @property
    def has_open_caps(self) -> bool:
        return any(node.status.traits.open_caps for node in self.ready)

    def body_for(self, node: RegisteredNode, body: InferenceRequest) -> InferenceRequest:
        if self.wanted.models and (self.alias or not self.model):
            return body.model_copy(update={"sent": body.sent | {"model": node.model_for(self.wanted.models)}})
        return body

    def renaming(self, node: RegisteredNode) -> Callable[[bytes], bytes]:
        """Puts the alias in place of the node's names in an answer. In its text a quote would be escaped."""
        own = b"|".join(re.escape(dump_json(name)) for name in node.models)
        pattern, field = re.compile(b'"model": ?(?:%b)' % own), b'"model":' + dump_json(self.alias)
        return lambda answer: pattern.sub(lambda _: field, answer)


@dataclass(slots=True)
class StoredResponse:
    """An answer of the Responses API: all its tokens, its tenant, and the node that keeps it."""

    tokens: int
    tenant: str
    node: str = ""


class Targets:
    """A name that no node has offered means any model, unless that would hide a mistake.

    With `strict_models` it is always an error. With a config, or a server that swaps chat models, only the
    name `any` is not.
    """

    def __init__(self, cell: CellState, *, strict_models: bool) -> None:
        self.aliases: dict[str, tuple[str, ...]] = {}
        self._cell, self._strict_models, self._has_config = cell, strict_models, False
        self._lock, self._looked_up_s = asyncio.Lock(), -math.inf
        self._asked_for: OrderedDict[int, None] = OrderedDict()  # Hashes, since a name may be huge.
        self._responses: OrderedDict[str, StoredResponse] = OrderedDict()

    def apply(self, config: Config) -> None:
        self.aliases, self._has_config = {name: tuple(each) for name, each in config.aliases.items()}, True

    async def find(self, body: InferenceRequest, tenant: str = "", *, keyed: bool = False) -> Target:
        """Raises ApiError if no such node is ready. `keyed` says that the tenant has shown its key.

        An unknown model's name is removed from the body, so that a node's default model answers.
        """
        nodes, name = self._cell.nodes, body.model if isinstance(body.model, str) else ""
        if not (model := self.known_as(name)) and name:
            await self._look_up(name)
            model = self.known_as(name)
        if model and not self.allows(tenant, model):
            raise self._unknown(name, tenant)
        wanted = Wanted(self.aliases.get(model, (model,))) if model else self._default(tenant, body.embeds)
        if stored := self._previous_response(body, tenant if keyed else None):
            wanted = wanted._replace(node=stored.node)
        if not nodes.ready(nodes.serving(wanted)):
            await self._let_nodes_join()
        if name and not model and nodes.ready() and self._is_a_mistake(name):
            raise self._unknown(name, tenant)
        if not (ready := nodes.ready(nodes.serving(wanted))):
            if body.embeds and not wanted.models and len(nodes.ready()) == len([*nodes]) > 0:
                raise ApiError(404, "model_not_found", "No engine has an embedding model.", param="model")
            which = " that has the previous response" if stored else f" with {model!r}" if model else ""
            raise self._cell.rejection_error(
                Reason.NO_READY_NODE, f"No node{which} is ready. See /nodes.", 503
            )
        if not model and isinstance(body.model, str | None):
            body.sent.pop("model", None)
        alias = model if model in self.aliases else None
        return Target(model, wanted, nodes.serving(wanted), ready, stored.tokens if stored else 0, alias)

    def allows(self, tenant: str, model: str) -> bool:
        allowed = (named := self._cell.tenants.named.get(tenant)) and named.models
        return not allowed or model in allowed or model in map(self.known_as, allowed)

    def allowed_models(self, tenant: str) -> tuple[str, ...]:
        """The engines' names for the only models that a tenant may use. Empty if it may use any."""
        names = (named.models or ()) if (named := self._cell.tenants.named.get(tenant)) else ()
        return tuple(each for name in names for each in self.aliases.get(name, (name,)))

    def offering(self, tenant: str) -> dict[str, list[RegisteredNode]]:
        """The ready nodes for each name that a tenant may ask for."""
        ready = self._cell.nodes.ready()
        names = {name: (name,) for node in ready for name in node.models} | self.aliases
        found = {name: [node for node in ready if node.model_for(names[name])] for name in names}
        return {name: nodes for name, nodes in found.items() if nodes and self.allows(tenant, name)}

    def remember(self, body: InferenceRequest, stored: StoredResponse, answer_start: bytes) -> None:
        """Note which node keeps this answer, if a later request can continue it."""
        if stored_id := body.stored_id(answer_start):
            # A client may choose the id, so it must not take over another tenant's.
            if self._responses.get(stored_id, stored).tenant == stored.tenant:
                self._responses[stored_id] = stored
            if len(self._responses) > _REMEMBERED_RESPONSES:
                self._responses.popitem(last=False)

    def known_as(self, name: str) -> str | None:
        """An alias, or a node's own name for this model."""
        if not name or name in self.aliases or name in self._cell.nodes.offered_models:
            return name or None
        return next(filter(None, (node.model_for([name]) for node in self._cell.nodes)), None)

    def _default(self, tenant: str, embeds: bool) -> Wanted:
        """For a request that names no model. Vectors of different models must not be mixed."""
        allowed = self.allowed_models(tenant)
        if not (allowed or embeds):
            return ANY_CHAT_MODEL
        nodes: Sequence[RegisteredNode] = [n for n in self._cell.nodes if n.status.traits.embeds == embeds]
        models = [model for node in nodes if (model := node.model_for(allowed or [node.status.model]))]
        return Wanted(tuple(models[:1] if embeds else dict.fromkeys(models)) or allowed, embeds)

    def _is_a_mistake(self, name: str) -> bool:
        swapped = [
            n.server for n in self._cell.nodes if n.status.traits.on_demand and not n.status.traits.embeds
        ]
        has_a_choice = self._has_config or len(set(swapped)) < len(swapped)
        return self._strict_models or (has_a_choice and name != ANY_MODEL)

    def _unknown(self, name: str, tenant: str) -> ApiError:
        names = ", ".join(list(self.offering(tenant))[:_MOST_NAMES_LISTED])
        detail = f"The model `{name[:256]}` does not exist. /v1/models lists those that do: {names}."
        return ApiError(404, "model_not_found", detail, param="model")

    async def _let_nodes_join(self) -> None:
        for _ in range(round(_JOINING_S / _JOINING_POLL_S)):
            since_s = self._cell.clock() - _JOINING_S
            if not any(n.status.state == "starting" and n.joined_s > since_s for n in self._cell.nodes):
                return
            await asyncio.sleep(_JOINING_POLL_S)

    async def _look_up(self, name: str) -> None:
        """Ask the nodes for their models, if this name is new.

        A model or a LoRA adapter is often used the moment it is there, before its node reports it. Its name
        would then count as unknown, and another model might answer.
        """
        cell, arrived_s = self._cell, self._cell.clock()
        if hash(name) in self._asked_for:
            return
        async with self._lock:  # One lookup serves all the names that arrived before it started.
            if self._looked_up_s <= arrived_s and hash(name) not in self._asked_for:
                await self._let_nodes_join()
                started_s = cell.clock()
                await asyncio.gather(*map(self._ask, cell.nodes.ready()))
                await self._let_nodes_join()
                self._looked_up_s = started_s
            self._asked_for[hash(name)] = None
            if len(self._asked_for) > _REMEMBERED_UNKNOWN_NAMES:
                self._asked_for.popitem(last=False)

    async def _ask(self, node: RegisteredNode) -> None:
        with suppress(ApiError, TimeoutError):
            async with asyncio.timeout(_LOOKUP_TIMEOUT_S):
                models = await node.api.list_models()
            if not node.down and node.name in self._cell.nodes:
                self._cell.nodes.update(node.status.model_copy(update={"models": models}))

    def _previous_response(self, body: InferenceRequest, only_of: str | None) -> StoredResponse | None:
        if (previous := body.previous_id) is None:
            return None
        if (stored := self._responses.get(previous)) is None or only_of not in (None, stored.tenant):
            detail = f"Response with id '{previous[:256]}' not found. Send the whole conversation as input."
            raise ApiError(404, "previous_response_not_found", detail, param="previous_response_id")
        return stored
