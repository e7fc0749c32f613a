"""A request in the controller: its states, the queue in which it waits, and its id."""

import asyncio
import itertools
import secrets
from collections import Counter, OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING

from tpmppo.model.channel import UNREACHABLE, WIRED, Link
from tpmppo.model.outcome import Outcome
from tpmppo.model.snapshot import Node, Request
from tpmppo.protocol.schedule import Assigned, Rejected

if TYPE_CHECKING:
    from controller.state.nodes import RegisteredNode

MAX_WAITING = 4096
MAX_WAITING_PER_USER = 1024
_REMEMBERED_IDS = 50_000


class State(Enum):
    NEW = auto()  # Not submitted yet.
    WAITING = auto()  # In the queue, until a slot decides it.
    ANNOUNCING = auto()  # Given to a node, which has yet to accept it.
    RUNNING = auto()  # Accepted by its node. Its user has the ticket.
    INTERRUPTED = auto()  # Its node failed it, and the proxy has yet to retry it or give up.
    ENDED = auto()  # Counted, once.


# Only `CellState._transition` changes a request's state, and only along these edges.
TRANSITIONS = {
    State.NEW: {State.WAITING, State.ENDED},
    State.WAITING: {State.ANNOUNCING, State.ENDED},
    State.ANNOUNCING: {State.RUNNING, State.WAITING, State.ENDED},
    State.RUNNING: {State.INTERRUPTED, State.WAITING, State.ENDED},
    State.INTERRUPTED: {State.WAITING, State.ENDED},
    State.ENDED: set[State](),
}


@dataclass(slots=True, eq=False)
class TrackedRequest:
    """One request, from its arrival until it is counted.

    `links` is None for a wired user who may use every node. A `proxied` request can be tried again after
    its node has failed it, because the controller holds its prompt.
    """

    user_id: str
    input_tokens: int
    max_output_tokens: int
    slo_s: float
    arrived_s: float
    links: dict[str, Link] | None = None
    proxied: bool = False

    state: State = field(default=State.NEW, init=False)
    abandoned: bool = field(default=False, init=False)
    refused_announcements: int = field(default=0, init=False)
    # The nodes on which an attempt failed, and until when each is avoided.
    avoid_until_s: dict[str, float] = field(default_factory=dict, init=False)

    # The rest is about the present attempt. The id is new for each, so a late report is not counted.
    id: str = field(default="", init=False)
    slot: int = field(default=0, init=False)
    node: "RegisteredNode | None" = field(default=None, init=False)
    running_since_s: float = field(default=0.0, init=False)
    interrupted_as: Outcome = field(default=Outcome.FAILED, init=False)
    answer: Assigned | Rejected | None = field(default=None, init=False)
    answered: asyncio.Event = field(default_factory=asyncio.Event, init=False)
    node_lost: asyncio.Event = field(default_factory=asyncio.Event, init=False)

    async def wait_for_answer(self) -> Assigned | Rejected:
        """A ticket, once a node has accepted the request, or its rejection."""
        while self.answer is None:
            await self.answered.wait()
        return self.answer

    def link(self, node: str) -> Link:
        return WIRED if self.links is None else self.links.get(node, UNREACHABLE)

    def remaining_s(self, now_s: float) -> float:
        return self.arrived_s + self.slo_s - now_s

    def view(self, nodes: Sequence[Node], now_s: float) -> Request:
        """The request as a scheduler sees it."""
        links = tuple(self.link(node.name) if self._may_use(node, now_s) else UNREACHABLE for node in nodes)
        return Request(self.input_tokens, self.max_output_tokens, self.slo_s, now_s - self.arrived_s, links)

    def _may_use(self, node: Node, now_s: float) -> bool:
        """Not if the node is avoided, cannot hold the request, or is too far even with its whole band."""
        link = self.link(node.name)
        return (
            self.avoid_until_s.get(node.name, now_s) <= now_s
            and node.memory.holds(self.input_tokens + self.max_output_tokens)
            and self.input_tokens * link.uplink_s_per_token + link.downlink_s_per_token <= self.slo_s
        )


class WaitingQueue:
    """The requests that wait for a decision, with a limit for each user and one for all."""

    def __init__(self) -> None:
        self._requests: dict[TrackedRequest, None] = {}
        self._per_user: Counter[str] = Counter()

    def __len__(self) -> int:
        return len(self._requests)

    def full_for(self, user_id: str) -> str | None:
        """Which limit keeps this user out, if any does."""
        if len(self._requests) >= MAX_WAITING:
            return f"{MAX_WAITING} requests are already waiting"
        if self._per_user[user_id] >= MAX_WAITING_PER_USER:
            return f"This user already has {MAX_WAITING_PER_USER} requests waiting"
        return None

    def add(self, request: TrackedRequest) -> None:
        self._requests[request] = None
        self._per_user[request.user_id] += 1

    def remove(self, request: TrackedRequest) -> None:
        del self._requests[request]
        self._per_user[request.user_id] -= 1
        if not self._per_user[request.user_id]:
            del self._per_user[request.user_id]

    def in_arrival_order(self) -> list[TrackedRequest]:
        return sorted(self._requests, key=lambda request: request.arrived_s)


class RequestIds:
    """Ids with a prefix for this process. So a repeated report is recognised without a list of ended ids."""

    def __init__(self) -> None:
        self._prefix = f"{secrets.token_hex(4)}-"
        self._numbers = itertools.count(1)
        self._inherited: OrderedDict[str, None] = OrderedDict()

    def new(self) -> str:
        return f"{self._prefix}{next(self._numbers)}"

    def inherit(self, request_id: str) -> bool:
        """Whether this id is from an earlier controller, and has not been seen here before."""
        if request_id.startswith(self._prefix) or request_id in self._inherited:
            return False
        self._inherited[request_id] = None
        if len(self._inherited) > _REMEMBERED_IDS:
            self._inherited.popitem(last=False)
        return True
