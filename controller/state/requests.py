"""A request in the controller: its states, the queue in which it waits, and its id."""

import asyncio
import itertools
import math
import secrets
from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

from controller.state.prefixes import Prefix
from tpmppo.model.channel import UNREACHABLE, WIRED, Link
from tpmppo.model.latency import inference_s
from tpmppo.model.memory import KvMemory
from tpmppo.model.outcome import DEFAULT_TTFT_S, Limits, Outcome
from tpmppo.model.shape import shape_of
from tpmppo.model.snapshot import Node, Request
from tpmppo.protocol.internal import Admission, Usage
from tpmppo.protocol.schedule import Assigned, Rejected

if TYPE_CHECKING:
    from controller.state.cell import Dispatch
    from controller.state.nodes import RegisteredNode

MAX_WAITING = 4096
MAX_WAITING_PER_USER = 1024
_REMEMBERED_IDS = 50_000

# The (prompt, cap) of the sequences that a snapshot has so far pinned to each node.
Pinned = dict[str, list[tuple[int, int]]]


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


class Ask(NamedTuple):
    """What a client asked for, as a trace records it. An open cap is None."""

    arrived_s: float
    prompt_tokens: list[int]
    cap: int | None
    limits: Limits
    prefix: Prefix


@dataclass(slots=True, eq=False)
class TrackedRequest:
    """One request, from its arrival until it is counted.

    `prompt_tokens` has one item for each sequence, and the cap is each sequence's. `links` is None for a
    wired user who may use every node. A `proxied` request can be tried again after its node has failed it,
    because the controller holds its prompt. `on_usage` gets the engine's counts, if it is answered.
    `slo_s` is its deadline, or one that stands for its other limits.
    """

    user_id: str
    prompt_tokens: list[int]
    max_output_tokens: int
    limits: Limits
    slo_s: float
    arrived_s: float
    links: dict[str, Link] | None = None
    proxied: bool = False
    on_usage: Callable[[Usage], None] | None = None
    prefix: Prefix = field(default_factory=Prefix)
    open_cap: bool = False  # `max_output_tokens` is only what the context has left.

    common_blocks: int = field(default=0, init=False)  # of its prefix, which count as cached everywhere
    state: State = field(default=State.NEW, init=False)
    abandoned: bool = field(default=False, init=False)
    first_token_at_s: float | None = field(default=None, init=False)  # of a proxied stream
    refused_announcements: int = field(default=0, init=False)
    # The nodes on which an attempt failed, and until when each is avoided.
    avoid_until_s: dict[str, float] = field(default_factory=dict, init=False)

    # The rest is about the present attempt. The id is new for each, so a late report is not counted.
    id: str = field(default="", init=False)
    slot: int = field(default=0, init=False)
    node: "RegisteredNode | None" = field(default=None, init=False)
    dispatch: "Dispatch | None" = field(default=None, init=False)
    admission: Admission | None = field(default=None, init=False)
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

    @property
    def ask(self) -> Ask:
        cap = None if self.open_cap else self.max_output_tokens
        return Ask(self.arrived_s, self.prompt_tokens, cap, self.limits, self.prefix)

    @property
    def retried(self) -> bool:
        return bool(self.avoid_until_s)

    def link(self, node: str) -> Link:
        return WIRED if self.links is None else self.links.get(node, UNREACHABLE)

    def remaining_s(self, now_s: float) -> float:
        return self.arrived_s + self.slo_s - now_s

    def may_still_start(self, now_s: float) -> bool:
        """One that limits only its TPOT waits as long as one that states nothing."""
        limit_s = min(self.limits.deadline_s, self.limits.ttft_s)
        return now_s - self.arrived_s < (limit_s if limit_s < math.inf else DEFAULT_TTFT_S)

    def views(
        self, nodes: Sequence[Node], now_s: float, pinned: Pinned, cached: tuple[int, ...]
    ) -> list[Request]:
        """The request as a scheduler sees it: one `Request` for each sequence.

        Several sequences must run together, so they are pinned to one node: the one with the least work.
        """
        usable = [node for node in nodes if self._may_use(node, now_s)]
        if len(self.prompt_tokens) > 1 and usable:
            node = min(usable, key=lambda node: (not node.available, self._work_s(node, pinned)))
            pinned.setdefault(node.name, []).extend(self._lengths)
            usable = [node]
        names, waited_s = {node.name for node in usable}, now_s - self.arrived_s
        links = tuple(self.link(node.name) if node.name in names else UNREACHABLE for node in nodes)
        limits = self.limits.ttft_s, self.limits.tpot_s, self.limits.deadline_s < math.inf
        return [
            Request(prompt, cap, self.slo_s, waited_s, links, *limits, cached)
            for prompt, cap in self._lengths
        ]

    @property
    def _lengths(self) -> list[tuple[int, int]]:
        return [(prompt, self.max_output_tokens) for prompt in self.prompt_tokens]

    def _work_s(self, node: Node, pinned: Pinned) -> float:
        running = [(r.input_tokens, r.max_output_tokens - r.generated_tokens) for r in node.running]
        return inference_s(node.latency, shape_of([*running, *pinned.get(node.name, ()), *self._lengths]))

    def _may_use(self, node: Node, now_s: float) -> bool:
        """Not if the node is avoided, cannot hold the request, or is too far even with its whole band."""
        link = self.link(node.name)
        return (
            self.avoid_until_s.get(node.name, now_s) <= now_s
            and fits(node.memory, self.prompt_tokens, self.max_output_tokens)
            and self.prompt_tokens[0] * link.uplink_s_per_token + link.downlink_s_per_token <= self.slo_s
        )


def fits(memory: KvMemory, prompt_tokens: Sequence[int], cap: int) -> bool:
    """Whether an empty node holds these sequences: each within its context, and all within its cache."""
    if not memory.holds(max(prompt_tokens) + cap):
        return False
    lengths = [(prompt, cap) for prompt in prompt_tokens]
    return len(lengths) == 1 or memory.batch_tokens(lengths) <= memory.capacity_tokens


class WaitingQueue:
    """The requests that wait for a decision, with limits for each user and for all. Each sequence counts."""

    def __init__(self) -> None:
        self._requests: dict[TrackedRequest, None] = {}
        self._per_user: Counter[str] = Counter()
        self._sequences = 0

    def __len__(self) -> int:
        return len(self._requests)

    def full_for(self, user_id: str) -> str | None:
        """Which limit keeps this user out, if any does."""
        if self._sequences >= MAX_WAITING:
            return f"{MAX_WAITING} requests are already waiting"
        if self._per_user[user_id] >= MAX_WAITING_PER_USER:
            return f"This user already has {MAX_WAITING_PER_USER} requests waiting"
        return None

    def add(self, request: TrackedRequest) -> None:
        self._requests[request] = None
        self._per_user[request.user_id] += len(request.prompt_tokens)
        self._sequences += len(request.prompt_tokens)

    def remove(self, request: TrackedRequest) -> None:
        del self._requests[request]
        self._per_user[request.user_id] -= len(request.prompt_tokens)
        self._sequences -= len(request.prompt_tokens)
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
