"""Which nodes may answer a request: those that offer its model, and have the response that it continues."""

import asyncio
import math
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass

from controller.state.cell import CellState
from controller.state.nodes import RegisteredNode
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

_REMEMBERED_RESPONSES = 50_000
_REMEMBERED_UNKNOWN_NAMES = 1024
_LOOKUP_TIMEOUT_S = 1.0


@dataclass(slots=True)
class Target:
    """`model` and `nodes` are as in a `Spec`. `history_tokens` are those of the response continued."""

    model: str | None
    nodes: frozenset[str] | None
    ready: list[RegisteredNode]
    history_tokens: int


@dataclass(slots=True)
class StoredResponse:
    """An answer of the Responses API: its tokens, prompt and output, and the node that keeps it."""

    tokens: int
    node: str = ""


class Targets:
    """With `strict_models`, a name that no node has ever offered is an error, and does not mean any model."""

    def __init__(self, cell: CellState, *, strict_models: bool) -> None:
        self._cell, self._strict_models = cell, strict_models
        self._lock, self._looked_up_s = asyncio.Lock(), -math.inf
        self._asked_for: OrderedDict[int, None] = OrderedDict()  # Hashes, since a name may be huge.
        self._responses: OrderedDict[str, StoredResponse] = OrderedDict()

    async def find(self, body: InferenceRequest) -> Target:
        """Raises ApiError if no such node is ready.

        An unknown model's name is removed from the body, so that a node's default model answers.
        """
        cell, name = self._cell, body.model if isinstance(body.model, str) else ""
        await self._look_up(name)
        model = name if name in cell.nodes.offered_models else None
        nodes = frozenset(node.name for node in cell.nodes if model in node.models) if model else None
        if stored := self._previous_response(body):
            nodes = frozenset({stored.node}) if nodes is None else nodes & {stored.node}
        if not (ready := cell.nodes.ready(nodes)):
            wanted = " that has the previous response" if stored else f" with {model!r}" if model else ""
            raise cell.rejection_error(Reason.NO_READY_NODE, f"No node{wanted} is ready. See /nodes.", 503)
        if name and not model and self._strict_models:
            detail = f"The model `{name[:256]}` does not exist. /v1/models lists those that do."
            raise ApiError(404, "model_not_found", detail, param="model")
        if not model and isinstance(body.model, str | None):
            body.sent.pop("model", None)
        return Target(model, nodes, ready, stored.tokens if stored else 0)

    def remember(self, body: InferenceRequest, stored: StoredResponse, answer_start: bytes) -> None:
        """Note which node keeps this answer, if a later request can continue it."""
        if stored_id := body.stored_id(answer_start):
            self._responses[stored_id] = stored
            if len(self._responses) > _REMEMBERED_RESPONSES:
                self._responses.popitem(last=False)

    async def _look_up(self, name: str) -> None:
        """Ask the nodes for their models, if this name is new.

        A LoRA adapter is often used the moment it is loaded, before its node reports it. Its name would then
        count as unknown, and the base model would answer.
        """
        cell, arrived_s = self._cell, self._cell.clock()
        if not name or name in cell.nodes.offered_models or hash(name) in self._asked_for:
            return
        async with self._lock:  # One lookup serves all the names that arrived before it started.
            if self._looked_up_s <= arrived_s and hash(name) not in self._asked_for:
                started_s = cell.clock()
                await asyncio.gather(*map(self._ask, cell.nodes.ready()))
                self._looked_up_s = started_s
            self._asked_for[hash(name)] = None
            if len(self._asked_for) > _REMEMBERED_UNKNOWN_NAMES:
                self._asked_for.popitem(last=False)

    async def _ask(self, node: RegisteredNode) -> None:
        with suppress(ApiError, TimeoutError):
            async with asyncio.timeout(_LOOKUP_TIMEOUT_S):
                models = await node.api.list_models()
            if not node.down:
                self._cell.nodes.update(node.status.model_copy(update={"models": models}))

    def _previous_response(self, body: InferenceRequest) -> StoredResponse | None:
        if (previous := body.previous_id) is None:
            return None
        if previous not in self._responses:
            detail = f"Response with id '{previous[:256]}' not found. Send the whole conversation as input."
            raise ApiError(404, "previous_response_not_found", detail, param="previous_response_id")
        return self._responses[previous]
