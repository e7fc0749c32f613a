"""From an OpenAI request to a call: which nodes have its model, its token count, and its cap."""

from collections.abc import Sequence
from dataclasses import dataclass

import httpx
from fastapi import Request

from controller.call import Call
from controller.cell import Cell
from controller.front_door.messages import OpenAiRequest
from controller.front_door.relay import Relay, rejection
from controller.front_door.shedding import Ask, Shedding
from controller.member import Member
from controller.tokenizer import Tokenizer
from tpmppo.model.channel import WIRED
from tpmppo.protocol.internal import Completion
from tpmppo.protocol.schedule import Assigned, Reason, Rejected
from tpmppo.service.problems import Refusal


@dataclass(frozen=True)
class Defaults:
    """For a request that does not say."""

    slo_s: float
    max_tokens: int


class Reception:
    def __init__(
        self, cell: Cell, client: httpx.AsyncClient, tokenizer: Tokenizer, defaults: Defaults
    ) -> None:
        self._cell, self._client, self._tokenizer, self._defaults = cell, client, tokenizer, defaults
        self._shedding = Shedding(cell.clock, lambda: cell.holding)

    async def take(self, asked: OpenAiRequest, request: Request, slo_s: float | None) -> Relay:
        cell, arrived_s, slo_s = self._cell, self._cell.clock(), slo_s or self._defaults.slo_s
        ready = cell.registry.ready(arrived_s)
        # An unknown name means any model, so that a client need change only its base URL.
        serving = [member for member in ready if member.heartbeat.model == asked.model]
        members = serving or ready

        unit, size = asked.prompt_size()
        ask = Ask(
            (asked.model if serving else None, unit), size, asked.own_cap or self._defaults.max_tokens, slo_s
        )
        if self._shedding.sheds(ask):
            raise self._refusal(Reason.NO_CAPACITY, "The cell has no capacity for it. Ask again later.")
        input_tokens = await self._count(members, asked)
        cap = _cap(asked.own_cap, input_tokens, members, self._defaults.max_tokens)
        user_id = (asked.user or (request.client.host if request.client else ""))[:256]
        call = Call(user_id, max(input_tokens, 1), cap, slo_s, arrived_s)
        if len(members) < len(ready):
            call.links = {member.name: WIRED for member in members}

        def learn(answer: Assigned | Rejected) -> None:
            if isinstance(answer, Assigned):
                self._shedding.placed(ask)
            elif answer.reason is Reason.NO_CAPACITY:
                self._shedding.refused(ask)

        completion = Completion(ticket="", endpoint=asked.endpoint, body=asked.with_cap(cap))
        return Relay(cell, self._client, call, completion, learn)

    async def _count(self, members: Sequence[Member], asked: OpenAiRequest) -> int:
        try:
            return await self._tokenizer.count(members, asked.to_count())
        except Refusal as refusal:
            if refusal.blames_the_request:
                raise
            raise self._refusal(Reason(refusal.code), refusal.detail) from None

    def _refusal(self, reason: Reason, detail: str) -> Refusal:
        self._cell.count_refusal(reason)
        return rejection(reason, detail, self._cell.retry_after)


def _cap(own: int | None, input_tokens: int, members: Sequence[Member], default: int) -> int:
    """The default shrinks to fit the context; a cap that the client set is never clipped."""
    rooms = [member.heartbeat.memory.longest_request_tokens for member in members if member.heartbeat.memory]
    if not rooms:
        return own or default
    if input_tokens + (own or 1) > max(rooms):
        raise Refusal(
            400,
            "context_length_exceeded",
            f"The prompt's {input_tokens} tokens and {own or 1} of output exceed the {max(rooms)} that a "
            "request may have. Shorten the prompt, or lower max_tokens.",
        )
    return own or min(default, max(rooms) - input_tokens)
