"""Which nodes may answer a request: those that offer its model, and have the response that it continues."""

import asyncio
import math
import re
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass

from controller.node_api import ApiOf
from controller.state.cell import CellState
from controller.state.nodes import RegisteredNode
from tpmppo.model.channel import WIRED, Link
from tpmppo.protocol.inference import InferenceRequest, Json, ResponsesRequest
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

_REMEMBERED_RESPONSES = 50_000
_REMEMBERED_UNKNOWN_NAMES = 1024
_LOOKUP_TIMEOUT_S = 1.0
_FIRST_ID = re.compile(rb'"id": ?"([^"]{1,256})"')


@dataclass(slots=True)
class Target:
    """`model` is None for any model, and `links` for any node. `history_tokens` precede the prompt there."""

    model: str | None
    ready: list[RegisteredNode]
    links: dict[str, Link] | None
    history_tokens: int

    def addressed(self, body: Json) -> Json:
        """The body without an unknown model's name, so that the node's default model answers."""
        if self.model or not isinstance(body.get("model"), str | None):
            return body
        return {key: value for key, value in body.items() if key != "model"}


@dataclass(slots=True)
class StoredResponse:
    """An answer of the Responses API: its tokens, prompt and output, and the node that keeps it."""

    tokens: int
    node: str = ""


class ModelLookup:
    """Asks the nodes for their models when a request has a name that is new to the controller.

    An adapter is often used the moment it is loaded, before a heartbeat lists it. Without a lookup,
    its name would count as unknown, and the base model would answer.
    """

    def __init__(self, cell: CellState, api_of: ApiOf) -> None:
        self._cell, self._api_of = cell, api_of
        self._lock, self._started_s = asyncio.Lock(), -math.inf
        self._asked_for: OrderedDict[int, None] = OrderedDict()  # Hashes, since a name may be huge.

    async def look_up(self, name: str) -> None:
        cell, arrived_s = self._cell, self._cell.clock()
        if not name or name in cell.nodes.offered_models or hash(name) in self._asked_for:
            return
        async with self._lock:  # One lookup serves all the names that arrived before it started.
            if self._started_s <= arrived_s and hash(name) not in self._asked_for:
                started_s = cell.clock()
                await asyncio.gather(*map(self._ask, cell.nodes.ready(started_s)))
                self._started_s = started_s
            self._asked_for[hash(name)] = None
            if len(self._asked_for) > _REMEMBERED_UNKNOWN_NAMES:
                self._asked_for.popitem(last=False)

    async def _ask(self, node: RegisteredNode) -> None:
        with suppress(ApiError, TimeoutError):
            async with asyncio.timeout(_LOOKUP_TIMEOUT_S):
                self._cell.models_listed(node, await self._api_of(node).list_models())


class Targets:
    """With `strict_models`, a name that no node has ever offered is an error, and does not mean any model."""

    def __init__(self, cell: CellState, api_of: ApiOf, *, strict_models: bool) -> None:
        self._cell, self._strict_models = cell, strict_models
        self._lookup = ModelLookup(cell, api_of)
        self._responses: OrderedDict[str, StoredResponse] = OrderedDict()

    async def find(self, body: InferenceRequest) -> Target:
        """Raises ApiError if no such node is ready."""
        cell, name = self._cell, body.model if isinstance(body.model, str) else ""
        await self._lookup.look_up(name)
        model = name if name in cell.nodes.offered_models else None
        nodes = [node for node in cell.nodes if model is None or model in node.models]
        if stored := self._previous_response(body):
            nodes = [node for node in nodes if node.name == stored.node]
        if not (ready := [node for node in nodes if node.ready(cell.clock())]):
            wanted = " that has the previous response" if stored else f" with {model!r}" if model else ""
            raise cell.rejection_error(Reason.NO_READY_NODE, f"No node{wanted} is ready. See /nodes.", 503)
        if name and not model and self._strict_models:
            detail = f"The model `{name[:256]}` does not exist. /v1/models lists those that do."
            raise ApiError(404, "model_not_found", detail, param="model")
        links = {node.name: WIRED for node in nodes} if model or stored else None
        return Target(model, ready, links, stored.tokens if stored else 0)

    def remember_response(self, answer: bytes, stored: StoredResponse) -> None:
        """`answer` is a whole response or the start of its stream. Both give the response's id first."""
        if found := _FIRST_ID.search(answer):
            self._responses[found[1].decode(errors="replace")] = stored
            if len(self._responses) > _REMEMBERED_RESPONSES:
                self._responses.popitem(last=False)

    def _previous_response(self, body: InferenceRequest) -> StoredResponse | None:
        if not isinstance(body, ResponsesRequest) or (previous := body.previous_response_id) is None:
            return None
        if previous not in self._responses:
            detail = f"Response with id '{previous[:256]}' not found. Send the whole conversation as input."
            raise ApiError(404, "previous_response_not_found", detail, param="previous_response_id")
        return self._responses[previous]
